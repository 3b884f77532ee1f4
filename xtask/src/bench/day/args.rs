//! The options of `bench day`.

use bytesize::ByteSize;

use super::contender::Contender;
use crate::disk::Speed;

/// The launches of a working day, with the service, with preload and with neither
///
/// The service's state, trace and log stay in the data folder until the next run: after day one
/// in `day/forefetch`, and after day two in `day/forefetch-DISK`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disks to measure day two on
    #[arg(long, value_delimiter = ',', default_value = "network,hdd,local")]
    pub disks: Vec<Speed>,

    /// The prefetchers to compare; `none` and `warm` always run
    #[arg(long, value_delimiter = ',', default_value = "preload,forefetch")]
    pub contenders: Vec<Contender>,

    /// Decides the order of the tasks and the length of the pauses
    #[arg(long, default_value_t = 1)]
    pub seed: u64,

    /// The memory for the programs, the page cache and the prefetcher together
    #[arg(long, value_name = "SIZE", default_value = "768MiB")]
    pub memory: ByteSize,

    /// The disk of day one
    #[arg(long, value_name = "DISK", default_value = "network")]
    pub teach_on: Speed,

    /// How often to play day two; the run with the median total is reported
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    pub runs: u32,

    /// Take `none`, `warm` and `preload` from earlier runs of the same days, where there are any
    #[arg(long)]
    pub reuse_baselines: bool,

    /// Start day two from what was learned in the last day one, if that was the same day
    #[arg(long)]
    pub reuse_day_one: bool,
}
