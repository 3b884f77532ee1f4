//! Waiting for what another process does in its own time.

use std::time::{Duration, Instant};

/// Long enough for an emulated or overloaded machine. Only a failing test waits this long.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Polls until `look` gives something, and fails the test if it never does.
///
/// `look` only observes. One that did the action under test again would hide its failures.
#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        let is_late = start.elapsed() > TIMEOUT;
        if let Some(value) = look() {
            return value;
        }
        assert!(!is_late, "gave up waiting for {what}");
        std::thread::sleep(
            (start.elapsed() / 8).clamp(Duration::from_millis(5), Duration::from_millis(200)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}
