//! The cost model. Its currency is seconds saved for each buffer and access.

use engine::profile::Profile;

/// The processor's time for one request to a device, which no prefetch hides.
const DRIVER_S: f64 = 10e-6;
/// For a profile that does not say what a cached read takes.
const LEAST_HIT_S: f64 = 1e-6;

#[derive(Clone, Copy, Debug)]
pub(super) struct Costs {
    disk_s: f64,
    /// The accesses that a program can make in the time of one fetch, if all of them hit.
    pub horizon: u32,
}

impl Costs {
    pub fn new(profile: &Profile, block_bytes: u64) -> Self {
        let bytes = block_bytes as f64;
        let disk_s = profile.latency_s + bytes / profile.bytes_per_s;
        let hit_s = profile.call_s + profile.copy_bytes_per_s.map_or(0.0, |rate| bytes / rate);
        Self {
            disk_s,
            horizon: (disk_s / hit_s.max(LEAST_HIT_S)).ceil() as u32,
        }
    }

    /// What a miss costs over a hit.
    pub fn miss(&self) -> f64 {
        self.disk_s + DRIVER_S
    }

    /// The benefit of one more buffer for prefetching, `ahead` accesses ahead of the program.
    pub fn prefetch(&self, ahead: u32) -> f64 {
        let x = f64::from(ahead);
        match ahead {
            0 => self.disk_s,
            _ if ahead < self.horizon => self.disk_s / (x * (x + 1.0)),
            _ => 0.0,
        }
    }

    /// The cost of ejecting a block that is needed after `ahead` more accesses. Beyond the
    /// horizon it can be fetched back unnoticed, and the buffer is free until then. Within it,
    /// the program also stalls for its share of the fetch.
    pub fn eject(&self, ahead: u32) -> f64 {
        match ahead > self.horizon {
            true => DRIVER_S / f64::from(ahead - self.horizon),
            false => DRIVER_S + self.disk_s / f64::from(ahead.max(1)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn costs() -> Costs {
        let profile = Profile {
            call_s: 100e-6,
            copy_bytes_per_s: None,
            ..Profile::new("disk", 8.95e-3, 4.096e6, 1.0)
        };
        Costs::new(&profile, 4096)
    }

    #[test]
    fn prefetching_gains_nothing_from_the_horizon_on() {
        let costs = costs();
        assert_eq!(costs.horizon, 100);
        assert!(costs.prefetch(99) > 0.0);
        assert_eq!(costs.prefetch(100), 0.0);
    }

    #[test]
    fn ejecting_always_costs_more_than_fetching_back_gains() {
        let costs = costs();
        for ahead in 0..300 {
            assert!(costs.eject(ahead) > costs.prefetch(ahead));
            assert!(costs.eject(ahead) >= costs.eject(ahead + 1));
        }
    }
}
