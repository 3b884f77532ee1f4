//! `forefetch forget`.

use std::path::PathBuf;
use std::process::ExitCode;

use agent::forget::Removed;
use anyhow::{Context, Result, bail, ensure};
use collector::privacy::{Matcher, Pattern, Patterns};
use engine::Name;

use crate::output;
use crate::service::state::{self, State};
use crate::service::{forget, links};
use crate::socket::SocketArg;

/// Remove files or folders from the service's trace and table
///
/// It works whether or not the service is running. What is used again is recorded again, unless
/// it is excluded in the settings. With --trace or --table it cleans those instead.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Files, folders with all below them, or globs as for --exclude; they need not exist any more
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,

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
    fn patterns(&self) -> Result<Vec<Pattern>> {
        let cwd = match self.paths.iter().all(|path| path.is_absolute()) {
            true => "/".into(),
            false => std::env::current_dir().context("cannot tell the working folder")?,
        };
        let mut patterns = Vec::new();
        for path in &self.paths {
            patterns.extend(Pattern::of_argument(path, &cwd)?);
        }
        Ok(patterns)
    }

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
    let patterns = args.patterns()?;
    let mut removed = Removed::default();
    if args.state_dir.is_some() || (args.trace.is_empty() && args.table.is_empty()) {
        removed = forget::from_state(&args.state()?, &patterns)?;
    }
    let mut matcher = Matcher::new(Patterns::new(&patterns));
    let mut code = ExitCode::SUCCESS;
    for trace in &args.trace {
        let forgotten = store::trace::forget(trace, &mut matcher)?;
        removed.events += forgotten.events;
        for damaged in forgotten.unreadable {
            log::error!("{damaged}; it may still hold the name");
            code = ExitCode::FAILURE;
        }
    }
    // After the traces, which tell which of a table's names were links.
    for table in &args.table {
        removed.table_files += forget::from_table(table, &matcher)?;
    }
    if args.json {
        output::json(&removed)?;
    } else {
        let Removed {
            events,
            table_files,
        } = removed;
        let named = match &args.paths[..] {
            [only] => Name::from(only.as_path()).to_string(),
            several => format!("{} paths", several.len()),
        };
        output::line(match (events, table_files) {
            (0, 0) => format!("nothing matches {named}: events 0, table files 0"),
            _ => format!("forgot {named}: events {events}, table files {table_files}"),
        })?;
    }
    Ok(code)
}
