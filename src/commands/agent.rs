//! `forefetch agent`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use agent::{Agent, Battery, Options, Settings};
use anyhow::{Result, bail};
use bytesize::ByteSize;
use collector::probe::Probe;
use fetch::privileges;
use tokio::signal::unix::{SignalKind, signal};

use crate::scope::{self, ScopeArgs};
use crate::socket::SocketArg;

/// The agent reads the ring as it fills, so a small one does.
const RING_BYTES: u32 = 2 << 20;

/// Prefetch from a table until stopped (needs root)
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The table to start with; without one, nothing is fetched until a `push`
    #[arg(long)]
    table: Option<PathBuf>,

    #[command(flatten)]
    scope: ScopeArgs,

    #[command(flatten)]
    socket: SocketArg,

    /// The most that may be fetched and not yet used [default: a quarter of the spare memory]
    #[arg(long, value_name = "SIZE")]
    memory_budget: Option<ByteSize>,

    /// Fetch only for programs that have started, not for those expected next
    #[arg(long)]
    no_anticipate: bool,

    /// What to fetch on battery power: full, launches (no anticipation) or off
    #[arg(long, value_name = "POLICY", default_value = "launches")]
    on_battery: Battery,

    /// Never fetch paths that match GLOB, or any below them (repeatable)
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<OsString>,

    /// The folder of device profiles from `calibrate`
    #[arg(long, value_name = "DIR", default_value = store::profile::DEFAULT_FOLDER)]
    profiles: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(serve(args))
}

async fn serve(args: Args) -> Result<ExitCode> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    let exclude = scope::excluded(&args.exclude)?;
    // Loading the probe needs much memory for a moment, and so does loading a table.
    let probe = Probe::attach_with_ring(&args.scope.resolve()?, RING_BYTES);
    let table = args
        .table
        .as_deref()
        .map(store::table::load)
        .transpose()?
        .unwrap_or_default();
    let settings = Settings {
        watch: agent::WatchMode::Always,
        memory_budget: args.memory_budget.map(|size| size.as_u64()),
        anticipate: !args.no_anticipate,
        on_battery: args.on_battery,
        exclude,
        profiles: Settings::load_profiles(&args.profiles),
        ..Settings::default()
    };

    let files = table.files.len();
    let agent = Agent::start(
        probe?,
        table,
        Options {
            socket: Some(args.socket.path.clone()),
            settings,
            ..Options::default()
        },
    )?;
    privileges::keep(privileges::storing(args.socket.path.parent()));
    log::info!(
        "prefetching with a table of {files} paths; listening on {}",
        args.socket.path.display()
    );
    while agent.is_running() {
        tokio::select! {
            _ = terminate.recv() => return Ok(ExitCode::SUCCESS),
            _ = interrupt.recv() => return Ok(ExitCode::SUCCESS),
            () = tokio::time::sleep(Duration::from_secs(5)) => {}
        }
    }
    bail!("the agent has failed; please report the message above")
}
