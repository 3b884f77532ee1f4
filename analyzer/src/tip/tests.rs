use engine::event::Comm;
use engine::profile::Profile;

use super::disclosure::Disclosure;
use super::machine::{Counters, Hardware, Machine};
use super::workload::{Recorded, Workload};
use crate::simulate::units::{FileKey, Nanos};

/// Reads of one block as (program, file, block), 200 µs apart. Only "hinter" hints.
struct Experiment {
    workload: Workload,
    disclosure: Disclosure,
    profile: Profile,
}

type Access = (&'static str, u64, u64);

impl Experiment {
    fn new(accesses: impl IntoIterator<Item = Access>, accuracy: f64) -> Self {
        let read = |(number, (program, file, block)): (u64, Access)| Recorded {
            at: Nanos(number * 200_000),
            program: Comm::new(program.as_bytes()),
            file: FileKey(file),
            blocks: block..block + 1,
        };
        let recorded: Vec<Recorded> = (0..).zip(accesses).map(read).collect();
        let workload = Workload::new(&recorded, Nanos(0));
        Self {
            disclosure: Disclosure::new(&workload, accuracy, |name| name.as_bytes() == b"hinter"),
            workload,
            // A horizon of 50 blocks, and clusters of up to 8.
            profile: Profile {
                call_s: 200e-6,
                largest_request_bytes: 32 << 10,
                ..Profile::new("disk", 0.010, 1e8, 1.0)
            },
        }
    }

    fn machine(&self, cache_blocks: usize, disks: u8) -> Machine<'_> {
        let hardware = Hardware {
            profile: &self.profile,
            disks,
            block_bytes: 4096,
            cache_blocks,
            readahead_blocks: 0,
        };
        Machine::new(&self.workload, &self.disclosure, hardware)
    }

    fn run(&self, cache_blocks: usize, disks: u8) -> Counters {
        let mut machine = self.machine(cache_blocks, disks);
        (0..self.workload.reads.len()).for_each(|read| machine.play(read));
        machine.counters
    }
}

fn scans(program: &'static str, file: u64, blocks: u64) -> impl Iterator<Item = Access> {
    (0..blocks).cycle().map(move |block| (program, file, block))
}

fn small_files(program: &'static str) -> impl Iterator<Item = Access> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..2000).map(move |_| (program, random.u64(..), 0))
}

#[test]
fn a_repeated_scan_comes_out_as_most_recently_used() {
    let experiment = Experiment::new(scans("hinter", 1, 1000).take(5000), 1.0);
    let mut machine = experiment.machine(800, 1);
    (0..1000).for_each(|read| machine.play(read));
    // LRU would now hold the end of the file, and lose each block just before it is needed.
    assert!((0..700).all(|block| machine.contains(block)));
    assert!((800..900).all(|block| !machine.contains(block)));
    (1000..5000).for_each(|read| machine.play(read));
    // What does not fit is fetched on each later pass, and prefetching takes some buffers.
    let fetched = machine.counters.fetched;
    assert!((1800..=1800 + 4 * 64).contains(&fetched), "{fetched}");

    let unhinted = Experiment::new(scans("other", 1, 1000).take(5000), 1.0);
    assert_eq!(unhinted.run(800, 1).fetched, 5000);
}

#[test]
fn buffers_go_back_to_an_unhinted_competitor_once_its_working_set_fits() {
    let turns = scans("hinter", 1, 1000).zip(scans("other", 2, 600));
    let experiment = Experiment::new(turns.flat_map(<[_; 2]>::from).take(24_000), 1.0);
    let shares = |cache_blocks| {
        let mut machine = experiment.machine(cache_blocks, 1);
        (0..16_000).for_each(|read| machine.play(read));
        let held = |blocks: std::ops::Range<u32>| blocks.filter(|&b| machine.contains(b)).count();
        (held(0..1000), held(1000..1600))
    };
    let (hinter, other) = shares(500);
    assert!(hinter >= 490 && other <= 10, "{hinter} {other}");
    let (hinter, other) = shares(700);
    assert!(hinter <= 100 && other == 600, "{hinter} {other}");
    let (hinter, other) = shares(1200);
    assert!(hinter >= 580 && other == 600, "{hinter} {other}");
}

#[test]
fn only_hints_turn_more_disks_into_less_waiting() {
    let wait = |program, disks| {
        let counters = Experiment::new(small_files(program), 1.0).run(500, disks);
        counters.wait.as_secs()
    };
    assert_eq!(wait("other", 1), wait("other", 10));
    assert!(wait("hinter", 4) < 0.35 * wait("hinter", 1));
    assert!(wait("hinter", 10) < 0.6 * wait("hinter", 4));
}

#[test]
fn prefetching_stops_at_the_horizon_with_buffers_to_spare() {
    let experiment = Experiment::new(small_files("hinter"), 1.0);
    let mut machine = experiment.machine(5000, 1);
    machine.play(0);
    assert_eq!(machine.counters.fetched, 50);
}

#[test]
fn neighbours_hinted_in_any_order_share_a_request() {
    let mut blocks: Vec<u64> = (0..800).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut blocks);
    let accesses = blocks.into_iter().map(|block| ("hinter", 1, block));
    let counters = Experiment::new(accesses, 1.0).run(1000, 1);
    assert_eq!((counters.fetched, counters.requests), (800, 100));
}

#[test]
fn a_cache_smaller_than_the_horizon_still_makes_whole_requests() {
    let counters = Experiment::new(scans("hinter", 1, 800).take(800), 1.0).run(20, 1);
    assert_eq!((counters.fetched, counters.requests), (800, 100));
}

#[test]
fn less_accurate_hints_save_less() {
    let wait = |accuracy| {
        Experiment::new(small_files("hinter"), accuracy)
            .run(200, 10)
            .wait
    };
    assert!(wait(1.0) < wait(0.9) && wait(0.9) < wait(0.5) && wait(0.5) < wait(0.0));
}

#[test]
fn any_mix_of_streams_accounts_for_every_buffer() {
    let mut random = fastrand::Rng::with_seed(1);
    for cache_blocks in [1, 2, 7, 60] {
        let programs = ["hinter", "other"];
        let mut access = |_| {
            (
                programs[random.usize(..2)],
                random.u64(..3),
                random.u64(..40),
            )
        };
        let experiment = Experiment::new((0..3000).map(&mut access), 0.8);
        let mut machine = experiment.machine(cache_blocks, 3);
        (0..3000).for_each(|read| machine.play(read));
        let cached = (0..120).filter(|&block| machine.contains(block)).count();
        assert!((cache_blocks.saturating_sub(8)..=cache_blocks).contains(&cached));
        assert_eq!(
            machine.counters.fetched - machine.counters.evictions,
            cached as u64
        );
    }
}
