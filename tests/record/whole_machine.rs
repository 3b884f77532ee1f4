//! Tests that watch or change the whole machine. `cargo xtask vm` runs them.

use rustix::time::{ClockId, clock_gettime, clock_settime};

use crate::common::{Running, needs_disposable_machine};
use crate::setup::Setup;

fn step_clock(seconds: i64) {
    let mut time = clock_gettime(ClockId::Realtime);
    time.tv_sec += seconds;
    clock_settime(ClockId::Realtime, time).unwrap();
}

#[test]
#[ignore = "records the whole machine and sets its clock"]
fn clock_steps_do_not_reorder_a_trace_of_the_whole_machine() {
    if !needs_disposable_machine() {
        return;
    }
    let setup = Setup::new();
    let mut recorder = Running::start_until(&mut setup.record(), "recording to");
    for (name, seconds) in [("a", -86_400), ("b", 2 * 86_400), ("c", -86_400)] {
        setup.touch(name);
        setup.wait_for_open(name);
        step_clock(seconds);
    }
    setup.touch("d");
    recorder.stop();
    assert_eq!(setup.opened(), ["a", "b", "c", "d"]);
    assert!(
        setup
            .events()
            .iter()
            .all(|event| event.pid != recorder.pid() || event.path.is_empty())
    );
}
