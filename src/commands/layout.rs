//! `forefetch layout`.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::output;
use crate::service::image;
use crate::service::state::{self, State};

/// Prepare a machine image: note where the learned files lie on its volumes (needs root)
///
/// Run it as the last step of an image build, with the service stopped. A machine that starts from
/// the image then asks its volume for the chunks of its boot, and of each program, all at once.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The service's state
    #[arg(long, value_name = "DIR", default_value = state::DEFAULT_FOLDER)]
    state_dir: PathBuf,

    /// The TOML file of settings [default: /etc/forefetch/config.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (placed, all) = image::prepare(&State::at(&args.state_dir), args.config.as_deref())?;
    output::line(format_args!("placed {placed} of {all} learned paths"))?;
    Ok(ExitCode::SUCCESS)
}
