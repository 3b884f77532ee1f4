//! Griffioen and Appleton's timed simulator: a trace, replayed against a cache and a device.
//!
//! `stream` turns events into calls, an `advisor` supplies tables or guesses, and a `machine`
//! plays both against a `cache` and a `device`. [`run`] does so for many cases at once.
//!
//! A table is run by the agent's own engine, whose commands the machine carries out.

mod advisor;
mod cache;
pub(crate) mod device;
mod equivalent;
mod error;
mod index;
mod machine;
mod names;
pub(crate) mod outcome;
mod pass;
mod policy;
mod queue;
pub(crate) mod readahead;
mod request;
mod setup;
pub(crate) mod stream;
#[cfg(test)]
mod tests;
pub(crate) mod units;

use engine::event::Event;
use store::trace::Trace;

pub use self::error::Error;
pub use self::outcome::{LeadTime, Outcome, Program};
use self::pass::Feed;
pub use self::policy::Policy;
pub use self::queue::Discipline;
pub use self::setup::{Case, Setup, Source};
pub use self::stream::Rules;

/// Simulates `cases`, each from an empty cache, and returns their outcomes in the same order.
///
/// `progress` is told how many more rows are done. A trace may be read more than once.
pub fn run(
    trace: &Trace,
    setup: &Setup,
    cases: &[Case],
    progress: impl Fn(u64),
) -> Result<Vec<Outcome>, Error> {
    let hosts: Vec<_> = trace.hosts().collect();
    let mut feeds: Vec<Feed<'_>> = (hosts.iter())
        .map(|host| Feed::new(move || Box::new(host.events().map(|event| Ok(event?)))))
        .collect();
    run_feeds(&mut feeds, setup, cases, &progress)
}

/// [`run`] on the events of each host, in memory.
pub(crate) fn run_events(
    hosts: &[Vec<Event>],
    setup: &Setup,
    cases: &[Case],
    progress: impl Fn(u64),
) -> Result<Vec<Outcome>, Error> {
    let mut feeds: Vec<Feed<'_>> = (hosts.iter())
        .map(|events| Feed::new(move || Box::new(events.iter().cloned().map(Ok))))
        .collect();
    run_feeds(&mut feeds, setup, cases, &progress)
}

fn run_feeds(
    feeds: &mut [Feed<'_>],
    setup: &Setup,
    cases: &[Case],
    progress: &dyn Fn(u64),
) -> Result<Vec<Outcome>, Error> {
    setup.check(cases)?;
    let mut all = cases.to_vec();
    let baseline_positions: Vec<usize> = (cases.iter())
        .map(|case| {
            let plain = equivalent::plain(case.cache_bytes);
            all.iter()
                .position(|other| *other == plain)
                .unwrap_or_else(|| {
                    all.push(plain);
                    all.len() - 1
                })
        })
        .collect();
    let mut outcomes = pass::run(feeds, setup, &all, progress)?;
    let baselines: Vec<Outcome> = (baseline_positions.iter())
        .map(|&position| outcomes[position].clone())
        .collect();
    outcomes.truncate(cases.len());
    for (outcome, baseline) in outcomes.iter_mut().zip(&baselines) {
        outcome.lru_read_wait_s = Some(baseline.read_wait_s);
    }
    if setup.find_equivalent {
        let simulate = |cases: &[Case]| pass::run(feeds, setup, cases, progress);
        equivalent::compare(&mut outcomes, baselines, setup.rules.block_bytes, simulate)?;
    }
    Ok(outcomes)
}
