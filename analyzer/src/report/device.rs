//! Which built-in device a trace was recorded on, to judge by how long its reads waited.

use engine::event::{Event, Flags, Op};
use engine::profile::Profile;

/// From the fastest to the slowest.
const CANDIDATES: [&str; 4] = ["local", "ssd", "network", "hdd"];
/// For a trace that tells nothing.
pub(super) const DEFAULT: &str = "hdd";
const FEWEST_WAITS: u64 = 5;
/// A longer row may be many requests.
const LONGEST_READ: u64 = 256 << 10;
/// Where a trace does not mark the calls that waited, one that took this long is taken to have.
const SLOW_NS: u64 = 1_000_000;

/// For each candidate, the reads whose time is nearest to its own.
type Votes = [u64; CANDIDATES.len()];

pub(super) struct Latencies {
    devices: [Profile; CANDIDATES.len()],
    waited: Votes,
    slow: Votes,
    /// The time in slow reads, less that in the others. A few slow ones may only be preempted.
    slow_lead_ns: i128,
}

pub(super) fn builtin(name: &str) -> Profile {
    Profile::builtin(name).expect("the device is built in")
}

impl Default for Latencies {
    fn default() -> Self {
        Self {
            devices: CANDIDATES.map(builtin),
            waited: Votes::default(),
            slow: Votes::default(),
            slow_lead_ns: 0,
        }
    }
}

impl Latencies {
    #[inline]
    pub fn observe(&mut self, event: &Event) {
        let is_read = matches!(event.op, Op::Read | Op::Fault) && event.length <= LONGEST_READ;
        if !is_read || event.latency_ns == 0 || event.flags.contains(Flags::SPECIAL) {
            return;
        }
        if event.flags.contains(Flags::WAITED) {
            self.waited[self.nearest(event)] += 1;
        } else if event.latency_ns >= SLOW_NS {
            self.slow[self.nearest(event)] += 1;
            self.slow_lead_ns += i128::from(event.latency_ns);
        } else {
            self.slow_lead_ns -= i128::from(event.latency_ns);
        }
    }

    fn nearest(&self, event: &Event) -> usize {
        let distance = |at: &usize| {
            let device = &self.devices[*at];
            let expected_s = device.latency_s + event.length as f64 / device.bytes_per_s;
            (event.latency_ns as f64 * 1e-9 / expected_s).ln().abs()
        };
        let nearest = (0..CANDIDATES.len()).min_by(|a, b| distance(a).total_cmp(&distance(b)));
        nearest.unwrap_or(0)
    }

    /// The device of the median wait.
    pub fn suggestion(&self) -> Option<Profile> {
        let median = |votes: Votes| {
            let total = Some(votes.iter().sum::<u64>()).filter(|&it| it >= FEWEST_WAITS)?;
            (0..votes.len()).find(|&at| votes[..=at].iter().sum::<u64>() * 2 > total)
        };
        let at = median(self.waited).or(median(self.slow).filter(|_| self.slow_lead_ns > 0))?;
        Some(self.devices[at].clone())
    }
}
