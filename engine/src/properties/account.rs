//! What the account allows, whatever the devices do.

use std::sync::Arc;
use std::time::Duration;

use super::host::Host;
use crate::budget::Budget;
use crate::event::Op;
use crate::schedule::{Device, Estimator, Policy, PredictionId, Queue, Shaper, Want};
use crate::table::File;
use crate::tuning::schedule::MAX_WANTS;
use crate::{Name, Pages};

const SEEDS: std::ops::Range<u64> = 0..10;

fn host(seed: u64) -> Host {
    let mut host = Host::new(seed);
    host.disk.latency = Some(Duration::from_millis(2));
    host.set_budget(1 << 30);
    host
}

/// A cold launch of program 0 that makes the first so many of its reads. Returns the bytes fetched.
fn launch(host: &mut Host, reads: usize) -> u64 {
    host.disk.cached.clear();
    host.disk.commanded.clear();
    let before = host.engine.status(host.now_ns).total.fetched_bytes;
    host.launch(0);
    host.drain(&[0]);
    for (path, pages) in host.reads(0).iter().take(reads) {
        host.does(0, Op::Read, path, *pages);
        host.drain(&[0]);
    }
    host.exit(0);
    host.drain(&[0]);
    host.engine.status(host.now_ns).total.fetched_bytes - before
}

#[test]
fn a_wrong_table_costs_nothing_from_the_third_launch_on_through_swaps_and_restarts() {
    for seed in SEEDS {
        let mut host = host(seed);
        let [first, second] = [0; 2].map(|reads| launch(&mut host, reads));
        assert!(second < first / 2, "seed {seed}: {first}, {second}");
        host.engine
            .set_table(Arc::clone(host.engine.table()), host.now_ns);
        assert_eq!(launch(&mut host, 0), 0, "seed {seed}");
        let (account, mut restarted) = (host.engine.stored_account(), self::host(seed));
        restarted.engine.restore_account(account);
        assert_eq!(launch(&mut restarted, 0), 0, "seed {seed}");
        let stopped = &restarted.engine.status(0).restrictions[0];
        assert!(stopped.is_stopped && (&*stopped.source, &*stopped.mount) == ("launches", "/0"));
    }
}

#[test]
fn a_source_that_has_shrunk_pays_again_once_it_is_right() {
    for seed in SEEDS {
        let mut host = host(seed);
        host.disk.has_all_metadata = true;
        let whole = launch(&mut host, 0);
        let fetched = [usize::MAX; 4].map(|reads| launch(&mut host, reads));
        assert!(
            fetched[3] >= whole * 9 / 10,
            "seed {seed}: {fetched:?} of {whole}"
        );
    }
}

#[test]
fn what_a_program_may_have_used_unseen_is_no_loss_and_a_check_that_finds_it_cold_no_debt() {
    let mut host = host(0);
    for _ in 0..50 {
        (host.disk.cached, host.disk.commanded) = Default::default();
        host.engine.set_resting(false);
        host.launch(0);
        host.drain(&[0]);
        host.engine.set_resting(true);
        host.wait(1);
        host.exit(0);
    }
    assert_eq!(host.engine.status(host.now_ns).restrictions, []);
}

#[test]
fn an_open_that_keeps_a_server_busy_counts_though_little_is_read() {
    let wasted_s = |server_time| {
        let mut host = host(0);
        (host.disk.has_all_metadata, host.disk.server_time) = (true, server_time);
        launch(&mut host, 0);
        host.engine.status(host.now_ns).sources[0].device_s
    };
    assert!(wasted_s(Duration::from_secs(10)) > 10.0 + wasted_s(Duration::ZERO));
}

#[test]
fn a_cached_program_is_soon_checked_no_more_until_it_waits() {
    let mut host = host(0);
    for (path, pages) in host.reads(0) {
        host.disk.cached.entry(path).or_default().insert(pages);
    }
    host.disk.has_all_metadata = true;
    let mut opens = |waits: u32| {
        host.launch(0);
        for page in 0..waits {
            host.does(
                0,
                Op::Read,
                &host.reads(0)[0].0,
                Pages::new(1000 + page, 1001 + page),
            );
        }
        host.drain(&[0]);
        host.exit(0);
        std::mem::take(&mut host.touched).len()
    };
    let checks: Vec<usize> = (0..100).map(|_| opens(0)).collect();
    assert!(
        checks[0] > 0 && checks[30..].iter().all(|&it| it == 0),
        "{checks:?}"
    );
    assert!(opens(1) > 0);
}

#[test]
fn a_held_job_that_fills_the_queue_makes_room_for_the_next() {
    let (estimator, budget) = (Estimator::new(Device::default()), Budget::new(0, None));
    let mut queue: Queue<()> = Queue::new(estimator, Shaper::default(), budget, 1);
    let mut add = |id, depth, count| {
        queue.set_policy(
            PredictionId(id),
            Policy {
                depth,
                ..Policy::LIST
            },
        );
        let want = Want::new(File::unversioned(Name::default()), Vec::new(), 0);
        (
            queue.add(PredictionId(id), vec![want; count], 0),
            queue.load(),
        )
    };
    assert_eq!(add(1, 0, MAX_WANTS + 5), (5, 0));
    assert_eq!(add(2, 1, 100), (MAX_WANTS, 100));
}
