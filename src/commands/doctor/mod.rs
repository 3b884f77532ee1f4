//! `forefetch doctor`.

mod check;
mod disks;
mod kernel;
mod way;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use agent::client;
use anyhow::Result;
use engine::Name;
use serde::Serialize;

use self::check::{Check, Level};
use crate::output;
use crate::socket::SocketArg;

/// Check the kernel, privileges and disks, and say what to do about each problem
///
/// It changes nothing, and fails only if recording and prefetching cannot work as it was run.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Check only how the mount of this folder can be warmed, by reading a few of its files twice
    path: Option<PathBuf>,

    #[command(flatten)]
    socket: SocketArg,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Diagnosis {
    ok: bool,
    checks: Vec<Check>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let checks = match &args.path {
        Some(path) => vec![way::check(path)?],
        None => {
            let mut checks = kernel::checks();
            checks.push(agent(&args.socket.path));
            checks.extend(disks::checks());
            checks
        }
    };
    let ok = checks.iter().all(|check| check.level != Level::Fail);
    let diagnosis = Diagnosis { ok, checks };
    if args.json {
        output::json(&diagnosis)?;
    } else {
        print(&diagnosis.checks)?;
        args.path.map_or_else(|| conclude(ok), |_| Ok(()))?;
    }
    Ok(if ok {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

fn agent(socket: &Path) -> Check {
    match client::status(socket) {
        Ok(status) => match status.paused {
            Some(reason) => Check::note(
                "agent",
                format!("paused: {}", Name::from(reason.as_str())),
                "it goes on by itself when that has passed",
            ),
            None => Check::ok(
                "agent",
                format!(
                    "process {} is serving, and knows {} paths",
                    status.pid, status.table.files
                ),
            ),
        },
        Err(client::Error::NoAgent { .. }) => Check::note(
            "agent",
            format!("none is listening on {}", Name::from(socket)),
            "start one with `systemctl start forefetch` or `forefetch run`",
        ),
        Err(error) => Check::of_error("agent", Level::Note, &error),
    }
}

fn print(checks: &[Check]) -> Result<()> {
    for check in checks {
        let level = match check.level {
            Level::Ok => "ok",
            Level::Note => "note",
            Level::Fail => "FAIL",
        };
        output::line(format_args!(
            "{level:<6}{:<13}{}",
            check.name, check.finding
        ))?;
        if let Some(remedy) = &check.remedy {
            output::line(format_args!("{:<19}-> {remedy}", ""))?;
        }
    }
    Ok(())
}

fn conclude(is_ok: bool) -> Result<()> {
    output::line(match is_ok {
        true => "\nforefetch can record and prefetch here.",
        false => {
            "\nforefetch cannot load its probe like this. The commands that read traces work regardless."
        }
    })
}
