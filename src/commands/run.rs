//! `forefetch run`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use crate::scope::ScopeArgs;
use crate::service::state::{self, State};
use crate::service::{self, Fault, Options};
use crate::socket::SocketArg;
use crate::units::period;

/// The unit restarts the service after this, but not after 1.
const EX_SOFTWARE: u8 = 70;

/// Run the service: record, learn and prefetch, with no configuration (needs root)
///
/// It stays in the foreground until SIGTERM or Ctrl-C, and reads its settings again on SIGHUP.
/// A new program is learned within seconds of its launch, and what is learned survives restarts.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where to keep the trace and the table
    #[arg(long, value_name = "DIR", default_value = state::DEFAULT_FOLDER)]
    state_dir: PathBuf,

    /// Retrain at least this often; a new or waiting program is learned sooner [default: 10m]
    #[arg(long, value_name = "TIME", value_parser = period)]
    train_every: Option<Duration>,

    /// The TOML file of settings [default: /etc/forefetch/config.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    #[command(flatten)]
    socket: SocketArg,

    #[command(flatten)]
    scope: ScopeArgs,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let options = Options {
        state: State::at(&args.state_dir),
        scope: args.scope.resolve()?,
        socket: args.socket.path,
        config: args.config,
        train_every: args.train_every,
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    match runtime.block_on(service::run(options)) {
        Err(error) if error.is::<Fault>() => {
            log::error!("{error}");
            Ok(ExitCode::from(EX_SOFTWARE))
        }
        outcome => outcome.map(|()| ExitCode::SUCCESS),
    }
}
