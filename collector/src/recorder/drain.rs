//! From the probe's ring to a recorder, where no agent is there to drain it.

use std::io;
use std::os::fd::AsFd;
use std::pin::pin;
use std::time::Duration;

use engine::event::Event;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::Sink;
use crate::probe::Probe;

/// The probe wakes us only when its ring is filling, so a trickle is fetched on a timer.
const POLL: Duration = Duration::from_millis(250);

/// Sends the probe's events to `sink` until `until` is ready and all before that have been sent.
/// It lets the caller `look` at each.
pub async fn drain<T>(
    probe: &mut Probe,
    sink: &Sink,
    until: impl Future<Output = T>,
    mut look: impl FnMut(&Event),
) -> io::Result<T> {
    let waker = probe.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` stays open, and the same, for as long as it lives.
    let waker = unsafe { AsyncFd::register_with_interest(waker, Interest::READABLE) }?;
    let mut until = pin!(until);
    let mut events = Vec::new();
    loop {
        let outcome = tokio::select! {
            outcome = &mut until => Some(outcome),
            ready = waker.readable() => {
                ready?.clear_ready();
                None
            }
            () = tokio::time::sleep(POLL) => None,
        };
        if outcome.is_some() {
            probe.count_skipped();
        }
        // A flood may never let the ring run empty.
        let give_way_ns = probe.now_ns() + POLL.as_nanos() as i64;
        loop {
            let more = probe.drain(&mut events);
            let is_late = events
                .last()
                .is_some_and(|event| event.time_ns > give_way_ns);
            events.iter().for_each(&mut look);
            // The copy is no larger than its events, which is what the queue charges for.
            sink.send(events.split_off(0));
            if !more || is_late {
                break;
            }
        }
        if let Some(outcome) = outcome {
            return Ok(outcome);
        }
    }
}
