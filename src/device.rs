//! The arguments that describe a device, for the commands that simulate or model one.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use bytesize::ByteSize;
use engine::profile::Profile;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Device")]
pub struct DeviceArgs {
    /// hdd, network, local, ssd, spindle, or a profile from `forefetch calibrate` [default: hdd]
    #[arg(long, value_name = "NAME")]
    pub device: Option<PathBuf>,

    /// Replace the device's time for a random request, such as 12ms
    #[arg(long, value_name = "TIME", value_parser = span)]
    latency: Option<Duration>,

    /// Replace the device's bytes a second, such as 200MB
    #[arg(long, value_name = "SIZE", value_parser = rate)]
    bandwidth: Option<u64>,

    /// Put the device behind a network with this round trip
    #[arg(long, value_name = "TIME", value_parser = span)]
    round_trip: Option<Duration>,

    /// Put the device behind a network with this many bytes a second
    #[arg(long, value_name = "SIZE", value_parser = rate)]
    link: Option<u64>,
}

impl DeviceArgs {
    pub fn profile(&self) -> Result<Profile> {
        let device = self.device.as_deref().unwrap_or("hdd".as_ref());
        self.adjust(store::profile::find(device)?)
    }

    /// Whether any of these options is in use.
    pub fn is_given(&self) -> bool {
        let (times, rates) = (
            self.latency.or(self.round_trip),
            self.bandwidth.or(self.link),
        );
        self.device.is_some() || times.is_some() || rates.is_some()
    }

    /// Applies everything but `--device`.
    pub fn adjust(&self, mut profile: Profile) -> Result<Profile> {
        if let Some(latency) = self.latency {
            // The parts keep their shares, less a little, so that rounding cannot make them too large.
            let scale = latency.as_secs_f64() / profile.latency_s.max(1e-12) * (1.0 - 1e-12);
            profile.latency_s = latency.as_secs_f64();
            profile.round_trip_s *= scale;
            profile.positioning_s *= scale;
            profile.seek_s *= scale;
        }
        if let Some(rate) = self.bandwidth {
            profile.bytes_per_s = rate as f64;
            (profile.bus_bytes_per_s, profile.burst_bytes) = (None, 0);
        }
        if let Some(round_trip) = self.round_trip {
            profile.latency_s += round_trip.as_secs_f64() * (1.0 + 1e-12);
            profile.round_trip_s += round_trip.as_secs_f64();
        }
        profile.link_bytes_per_s = (self.link.map(|rate| rate as f64)).or(profile.link_bytes_per_s);
        let checked = profile.check();
        checked.map_err(|problem| anyhow!("the device is impossible: {problem}"))?;
        Ok(profile)
    }
}

/// Parses a size such as `4096`, `512KiB` or `1.5GB`.
pub fn size(text: &str) -> Result<u64, &'static str> {
    (text.trim().parse::<ByteSize>().map(|size| size.0)).or(Err("give a size, such as 512KiB"))
}

fn rate(text: &str) -> Result<u64, &'static str> {
    size(text.trim().trim_end_matches("/s")).or(Err("give the bytes in a second, such as 150MB"))
}

/// Parses a time such as `0`, `500us` or `1.5ms`.
pub fn span(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text.trim()).or(Err("give a time with its unit, such as 8ms"))
}
