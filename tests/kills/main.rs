//! Kills the recorder and the service at seeded random moments, and looks at what they leave.
//!
//! `cargo xtask kills` runs the long form, which also holds them to the seconds that they may lose.

#[path = "../common/mod.rs"]
mod common;
mod moment;
mod victim;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::common::needs_root;
use crate::moment::Moment;
use crate::victim::{Kind, Victim};

/// How many kills one folder goes through.
const SERIES: u64 = 10;
/// They mostly sleep.
const SIDE_BY_SIDE: usize = 24;

/// Returns the most that a kill cost.
fn kill_repeatedly(kind: Kind, moments: impl Iterator<Item = Moment>) -> Duration {
    let mut victim = Victim::new(kind);
    let most = moments.map(|moment| victim.live_until(moment)).max();
    victim.expect_recovery();
    most.unwrap_or_default()
}

#[test]
fn kills_while_files_are_written_lose_nothing_that_was_stored() {
    if !needs_root() {
        return;
    }
    std::thread::scope(|scope| {
        for (kind, seed) in [(Kind::Recorder, 1), (Kind::Service, 2)] {
            let mut random = fastrand::Rng::with_seed(seed);
            let moments = (0..6).map(move |_| Moment::at_a_change(&mut random));
            scope.spawn(move || kill_repeatedly(kind, moments));
        }
    });
}

#[test]
#[ignore = "takes minutes; `cargo xtask kills` runs it"]
fn no_kill_loses_more_than_the_stated_seconds() {
    if !needs_root() {
        return;
    }
    let setting = |name| -> u64 { std::env::var(name).unwrap().parse().unwrap() };
    let (kills, first) = (setting("FOREFETCH_KILLS"), setting("FOREFETCH_SEED"));
    let (series, next) = (kills.div_ceil(SERIES), AtomicU64::new(0));
    let most_ms = [Kind::Service, Kind::Recorder].map(|kind| (kind, AtomicU64::new(0)));
    let work = || {
        // The service's long lives come first, so that all threads end at about the same time.
        while let number = next.fetch_add(1, Relaxed)
            && let Some((kind, most_ms)) = most_ms.get((number / series) as usize)
        {
            let seed = first + number % series;
            let mut random = fastrand::Rng::with_seed(seed);
            let moments = (0..SERIES).map(|_| Moment::any(&mut random, kind.stated_loss()));
            let lost = kill_repeatedly(*kind, moments);
            assert!(
                lost <= kind.stated_loss(),
                "{kind:?}, seed {seed}: lost {lost:?}"
            );
            most_ms.fetch_max(lost.as_millis() as u64, Relaxed);
        }
    };
    std::thread::scope(|scope| (0..SIDE_BY_SIDE).for_each(|_| drop(scope.spawn(work))));
    for (kind, most_ms) in most_ms {
        let (kills, most) = (series * SERIES, Duration::from_millis(most_ms.into_inner()));
        let stated = kind.stated_loss();
        println!("{kind:?}: {kills} kills lost no stored file, and at most {most:?} of {stated:?}");
    }
}
