//! `forefetch exec`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

/// Start a command, and prefetch beside it from a pack (no root, eBPF or daemon)
///
/// COMMAND takes this process's place, with its pid, signals and descriptors. A pack that cannot be
/// used costs one warning, and COMMAND still runs. `forefetch-exec` is the same as a small static
/// program.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// What `forefetch pack` has written
    #[arg(long, value_name = "PACK")]
    pack: OsString,

    /// The folder that the pack's names lie below
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: PathBuf,

    /// The program and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> ExitCode {
    launcher::exec(args.pack.as_ref(), &args.root, &args.command)
}
