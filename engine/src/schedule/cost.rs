//! What a device's requests cost, and how many it is given at once.

use std::time::Duration;

use crate::profile::Profile;
use crate::tuning::schedule::{
    COMPRESSION_RATIO, IDLE_LATENCIES, ISSUE_S, LEAST_FLIGHT_BYTES, LEAST_PROBABILITY, MAX_DEPTH,
    MERGE_LATENCIES, QUEUE_S, QUEUED_DEPTH, QUICK_FLIGHT_BYTES, QUICK_LATENCY_S, READAHEAD_PAGES,
    SHORTEST_IDLE_GAP, SLOW_MERGE_LATENCIES, SLOW_OCCUPANCY_S, SURE_DEPTH,
};
use crate::{PAGE_BYTES, Pages};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceId(pub u64);

/// What is known of a device before the engine has timed it.
#[derive(Clone, Copy, Debug)]
pub struct Device {
    pub id: DeviceId,
    /// Whether its id may go to another device once it is unmounted.
    pub is_anonymous: bool,
    pub profile: Option<Cost>,
    /// The longest request, in pages.
    pub largest: u32,
    /// Whether the block device itself can be read: for inode tables, to open files by inode
    /// number, and for the gaps between files.
    pub has_volume: bool,
    /// Whether a process or another machine answers for it, so that advice may not work.
    pub has_server: bool,
    /// The pages that its file system decompresses together; 1 where it compresses nothing.
    pub cluster: u32,
}

impl Default for Device {
    fn default() -> Self {
        Self {
            id: DeviceId::default(),
            is_anonymous: false,
            profile: None,
            // What `POSIX_FADV_WILLNEED` accepts on a device that says nothing.
            largest: READAHEAD_PAGES,
            has_volume: false,
            has_server: false,
            cluster: 1,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Cost {
    /// The wait for one request on the idle device.
    pub latency_s: f64,
    /// The mean of that wait. It is far longer on a volume that fetches some blocks from elsewhere.
    pub response_s: f64,
    /// How many requests it has been seen to serve at once.
    pub concurrency: f64,
    /// How long one request keeps the device from others, when it is busy.
    pub occupancy_s: f64,
    pub bytes_per_s: f64,
    /// The longest request, in pages.
    pub largest: u32,
    /// Both as for [`Device`].
    pub cluster: u32,
    pub has_server: bool,
}

impl From<&Profile> for Cost {
    fn from(profile: &Profile) -> Self {
        Self {
            latency_s: profile.latency_s,
            response_s: profile.latency_s,
            concurrency: 1.0,
            occupancy_s: profile.latency_s / profile.overlap,
            bytes_per_s: profile.bytes_per_s,
            largest: Pages::covering(0, profile.largest_request_bytes).end,
            cluster: 1,
            has_server: false,
        }
    }
}

impl Cost {
    /// The wait that fetching `bytes` is expected to save, less the delay that it causes others
    /// if the prediction is wrong. Only a positive benefit is worth having.
    pub(crate) fn benefit_s(&self, bytes: u64, probability: f32) -> f64 {
        if probability < LEAST_PROBABILITY {
            return 0.0;
        }
        let requests =
            |pages: u32| (bytes as f64 / (u64::from(pages) * PAGE_BYTES) as f64).max(1.0);
        let transfer_s = bytes as f64 / self.bytes_per_s;
        let saved_s = requests(READAHEAD_PAGES) * self.latency_s + transfer_s;
        let delay_s = requests(self.largest) * self.occupancy_s + transfer_s;
        let chance = f64::from(probability);
        chance * saved_s - (1.0 - chance) * delay_s - ISSUE_S
    }

    /// How long so many `requests` for `bytes` in all keep the device from others.
    pub(crate) fn device_s(&self, requests: f64, bytes: u64) -> f64 {
        requests * self.occupancy_s + bytes as f64 / self.bytes_per_s
    }

    /// The widest gap that is cheaper to read than to skip.
    pub(crate) fn widest_gap_bytes(&self) -> f64 {
        self.occupancy_s * self.bytes_per_s
    }

    pub(crate) fn is_slow(&self) -> bool {
        self.occupancy_s >= SLOW_OCCUPANCY_S
    }

    pub(crate) fn is_quick(&self) -> bool {
        self.latency_s < QUICK_LATENCY_S
    }

    pub(crate) fn is_compressed(&self) -> bool {
        self.cluster > 1
    }

    /// Pages that are needed later are read with their neighbours, if they are this close.
    pub(crate) fn reach(&self) -> u32 {
        if self.is_quick() { 0 } else { READAHEAD_PAGES }
    }

    /// How many requests may be in flight: those that a short queue holds, or about twice what the
    /// device serves at once, which is how it gets the chance to show that it serves more.
    pub(crate) fn depth(&self) -> usize {
        let queued = ((QUEUE_S / self.occupancy_s) as usize).clamp(2, QUEUED_DEPTH);
        queued.max(((2.0 * self.concurrency - 1.0).round() as usize).min(MAX_DEPTH))
    }

    /// The same while another program waits: what the device serves at once.
    pub(crate) fn shared_depth(&self) -> usize {
        match self.is_quick() {
            true => self.depth(),
            false => ((self.latency_s / self.occupancy_s) as usize).max(1),
        }
    }

    /// The same for what is sure to be read.
    pub(crate) fn sure_depth(&self) -> usize {
        self.depth().max(SURE_DEPTH)
    }

    /// The same for an episode, which starts with less in case it is wrong: with one request,
    /// while nothing speaks for it but its trigger's name.
    pub(crate) fn episode_depth(&self, hits: u8, is_verified: bool) -> usize {
        let first = if self.is_slow() { 1 } else { self.depth() / 2 };
        match hits {
            0 if !is_verified && !self.is_quick() => 1,
            _ => (first << hits).min(self.sure_depth()),
        }
    }

    /// How many bytes may be in flight: twice what the device moves in one latency. More
    /// would be no faster, and every look-up would queue behind them.
    pub(crate) fn flight_bytes(&self) -> u64 {
        let least = match self.is_quick() {
            true => QUICK_FLIGHT_BYTES,
            false => LEAST_FLIGHT_BYTES,
        };
        let ratio = if self.is_compressed() {
            COMPRESSION_RATIO
        } else {
            1
        };
        (((self.latency_s + self.response_s) * self.bytes_per_s) as u64).max(least) * ratio
    }

    /// Pages of one file that are needed this close in time are read together.
    pub(crate) fn merge_window(&self) -> Duration {
        let latencies = match self.is_slow() || self.has_server {
            true => SLOW_MERGE_LATENCIES,
            false => MERGE_LATENCIES,
        };
        Duration::from_secs_f64(self.latency_s * latencies)
    }

    /// The device counts as idle when no program has waited for it for this long.
    pub(crate) fn idle_gap(&self) -> Duration {
        Duration::from_secs_f64(self.latency_s * IDLE_LATENCIES).max(SHORTEST_IDLE_GAP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cost(device: &str) -> Cost {
        Cost::from(&Profile::builtin(device).unwrap())
    }

    #[test]
    fn each_hit_doubles_the_depth_of_an_episode() {
        let depths = |device| [0, 1, 3, 8].map(|hits| cost(device).episode_depth(hits, true));
        assert_eq!(depths("hdd"), [1, 2, 5, 5]);
        assert_eq!(depths("network"), [16, 32, 32, 32]);
        assert_eq!(cost("network").episode_depth(0, false), 1);
    }

    #[test]
    fn a_doubtful_prediction_pays_only_where_it_delays_nobody() {
        assert!(cost("network").benefit_s(4096, 0.4) > 0.0);
        assert!(cost("hdd").benefit_s(4096, 0.4) < 0.0);
        assert!(cost("hdd").benefit_s(4096, 0.7) > 0.0);
        let memory = Cost::from(&Profile::new("memory", 1e-6, 1e10, 1.0));
        assert!(memory.benefit_s(4096, 1.0) < 0.0);
    }
}
