//! `forefetch exec`.

use std::ffi::OsString;
use std::process::ExitCode;
use std::time::Duration;

use launcher::{Launch, Mode};

/// Start a command, and prefetch what it is going to read (no root, eBPF or daemon)
///
/// With neither --pack nor --record, the first run records a pack into ~/.cache/forefetch, and
/// later runs prefetch from it.
///
/// Except with --record, COMMAND takes this process's place, with its pid, signals and descriptors.
/// A pack that cannot be used costs one warning, and COMMAND still runs. `forefetch-exec` is the
/// same as a small static program.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Prefetch from this pack
    #[arg(long, value_name = "PACK")]
    pack: Option<OsString>,

    /// Write the pack of what COMMAND reads
    #[arg(long, value_name = "PACK", conflicts_with = "pack")]
    record: Option<OsString>,

    /// With --record: stop COMMAND after this long, such as 20s
    #[arg(long = "for", value_name = "TIME", requires = "record", conflicts_with = "pack", value_parser = launcher::period)]
    limit: Option<Duration>,

    /// The folder that the pack's names lie below
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: OsString,

    /// The program and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> ExitCode {
    let launch = Launch {
        mode: match (args.pack, args.record) {
            (Some(pack), _) => Mode::Replay(pack.into()),
            (None, Some(pack)) => Mode::Record(pack.into(), args.limit),
            (None, None) => Mode::Automatic,
        },
        root: args.root.into(),
        command: args.command,
    };
    launch.run()
}
