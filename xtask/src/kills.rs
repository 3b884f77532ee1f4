//! `cargo xtask kills`: the long form of `tests/kills`, on the optimised binary.

use anyhow::{Context, Result};

use crate::arch::Arch;
use crate::project;
use crate::shell::{self, Run};

/// Kill the recorder and the service at random moments, and check what each kill loses
#[derive(Debug, clap::Args)]
pub struct Args {
    /// How often to kill each of the two
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    kills: u64,

    /// The seed of the first ten kills; each further ten take the next
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub fn run(args: Args) -> Result<()> {
    let forefetch = project::forefetch()?;
    let mut built = Arch::default().test_binaries(&["kills"])?.into_iter();
    let (_, test) = built
        .find(|it| it.0 == "kills")
        .context("cargo built no test")?;
    shell::as_root("env")
        .arg(format!("{}={}", project::BINARY, forefetch.display()))
        .arg(format!("FOREFETCH_KILLS={}", args.kills))
        .arg(format!("FOREFETCH_SEED={}", args.seed))
        .arg(test)
        .args(["--ignored", "--nocapture"])
        .run()
}
