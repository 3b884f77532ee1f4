//! `forefetch forget`.

use std::path::PathBuf;
use std::process::ExitCode;

use agent::forget::Removed;
use anyhow::{Result, bail, ensure};

use crate::output;
use crate::service::forget::Prefixes;
use crate::service::links;
use crate::service::state::{self, State};
use crate::socket::SocketArg;

/// Remove a file or folder from the service's trace and table
///
/// It works whether or not the service is running. What is used again is recorded again, unless
/// it is excluded in the settings. With --trace or --table it cleans those instead.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file, or the folder with all below it; it need not exist any more
    path: PathBuf,

    /// The service's state [default: that of the running service, else /var/lib/forefetch]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,

    #[command(flatten)]
    socket: SocketArg,

    /// A trace to clean (repeatable)
    #[arg(long, value_name = "TRACE")]
    trace: Vec<PathBuf>,

    /// A table to clean (repeatable)
    #[arg(long, value_name = "TABLE")]
    table: Vec<PathBuf>,

    /// Print what was removed as JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    fn state(&self) -> Result<State> {
        let folder = match &self.state_dir {
            Some(folder) => folder.clone(),
            None => match links::state_link(&self.socket.path).read_link() {
                Ok(folder) => folder,
                Err(_) if self.socket.path.as_os_str() == agent::DEFAULT_SOCKET => {
                    state::DEFAULT_FOLDER.into()
                }
                Err(_) => bail!(
                    "no service is running on {}; name its --state-dir",
                    self.socket.path.display()
                ),
            },
        };
        ensure!(
            folder.is_dir(),
            "there is no state in {}; name it with --state-dir, or give --trace or --table",
            folder.display()
        );
        Ok(State::at(&folder))
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    let prefixes = Prefixes::of(&args.path)?;
    let mut removed = Removed::default();
    if args.state_dir.is_some() || (args.trace.is_empty() && args.table.is_empty()) {
        removed = prefixes.remove_from_state(&args.state()?)?;
    }
    for table in &args.table {
        removed.table_files += prefixes.remove_from_table_file(table)?;
    }
    let mut code = ExitCode::SUCCESS;
    for trace in &args.trace {
        let forgotten = prefixes.remove_from_trace(trace)?;
        removed.events += forgotten.events;
        for damaged in forgotten.unreadable {
            log::error!("{damaged}; it may still hold the name");
            code = ExitCode::FAILURE;
        }
    }
    if args.json {
        output::json(&removed)?;
    } else {
        let Removed {
            events,
            table_files,
        } = removed;
        output::line(format!(
            "forgot {}: events {events}, table files {table_files}",
            prefixes.0[0]
        ))?;
    }
    Ok(code)
}
