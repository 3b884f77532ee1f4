//! `forefetch record`.

use std::ffi::OsString;
use std::io::{ErrorKind, IsTerminal};
use std::path::PathBuf;
use std::process::{Child, ExitCode};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use collector::probe::{Probe, Scope};
use collector::recorder::{self, Exclusions, Progress, Recorder, Settings, drain};
use engine::event::{Event, Flags, Op};
use fetch::privileges::{self, CapabilitySet};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use serde_json::json;
use store::trace::{self, Retention};
use tokio::signal::unix::{SignalKind, signal};

use crate::caller::{Account, Caller, Ids};
use crate::scope::{self, ScopeArgs};
use crate::units::{budget, period};
use crate::{child, destination, output};

/// Record which files are read, into a Parquet trace (needs root)
///
/// It watches the whole machine until Ctrl-C or --duration, unless narrowed by --under, --cgroup
/// or a COMMAND. With a COMMAND it records that and its descendants, and passes on its input,
/// output and exit status. Under sudo, COMMAND runs as the calling user, who also owns the trace.
///
/// With both --cgroup and a COMMAND, it records that cgroup while COMMAND runs. That is the way to
/// record a container, which is no descendant of `docker run`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder to write; an existing trace is added to
    #[arg(short, long, value_name = "TRACE")]
    output: PathBuf,

    /// Stop recording after this long, such as 90s or 24h; a COMMAND runs on to its end
    #[arg(long, value_name = "TIME", value_parser = period)]
    duration: Option<Duration>,

    #[command(flatten)]
    scope: ScopeArgs,

    /// Leave out the paths that match GLOB, and all below them (repeatable)
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<OsString>,

    /// Leave out this user's processes, by name or number (repeatable)
    #[arg(long, value_name = "USER", value_parser = Account::ids_of)]
    exclude_user: Vec<Ids>,

    /// Leave out this program and what it starts, by name or path (repeatable)
    #[arg(long, value_name = "PROGRAM", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    exclude_program: Vec<String>,

    /// Delete this host's files once they are this old, such as 7d
    #[arg(long, value_name = "TIME", value_parser = period)]
    max_age: Option<Duration>,

    /// Delete this host's oldest files to stay within this size, such as 1GiB
    #[arg(long, value_name = "SIZE", value_parser = budget)]
    max_size: Option<u64>,

    /// Begin a new file this often
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = period)]
    rotate_every: Duration,

    /// Begin a new file at this size
    #[arg(long, value_name = "SIZE", default_value = "32MiB", value_parser = budget)]
    rotate_size: u64,

    /// Print the totals as JSON at the end
    #[arg(long)]
    json: bool,

    /// The command to record, with its arguments
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

impl Args {
    fn settings(&self) -> Result<Settings> {
        Ok(Settings {
            exclusions: Exclusions {
                paths: scope::excluded(&self.exclude)?,
                uids: self.exclude_user.concat(),
                programs: self
                    .exclude_program
                    .iter()
                    .map(|name| name.as_str().into())
                    .collect(),
            },
            retention: Retention {
                age: self.max_age,
                bytes: self.max_size,
            },
            rotate_every: self.rotate_every,
            rotate_bytes: self.rotate_size,
        })
    }

    /// The trace belongs to whoever called sudo, unless only root can write there.
    fn start_recorder(&self, settings: &Settings) -> Result<Recorder> {
        let start_with = |kept| {
            privileges::on_thread_with(kept | self.signalling(), || {
                Recorder::start(&self.output, &trace::this_host(), settings.clone(), None)
            })
        };
        let start = || start_with(privileges::storing([&*self.output]));
        match Caller::of_sudo()?.map(|caller| caller.with_files(|| start_with(privileges::NONE))) {
            Some(Err(recorder::Error::Trace(trace::Error::Write { cause, .. })))
                if cause.kind() == ErrorKind::PermissionDenied =>
            {
                Ok(start()?)
            }
            started => Ok(started.unwrap_or_else(start)?),
        }
    }

    /// Any thread may have to pass a signal on to the command, which may be another user's.
    fn signalling(&self) -> CapabilitySet {
        match self.command.is_empty() {
            true => privileges::NONE,
            false => CapabilitySet::KILL,
        }
    }

    /// Why a recording may be empty.
    fn likely_cause(&self) -> String {
        let options = [
            ("--exclude", !self.exclude.is_empty()),
            ("--exclude-user", !self.exclude_user.is_empty()),
            ("--exclude-program", !self.exclude_program.is_empty()),
        ];
        let given = options
            .into_iter()
            .filter(|option| option.1)
            .map(|option| option.0);
        match &self.scope.given().chain(given).collect::<Vec<_>>()[..] {
            [] => "record for longer, while programs are at work".into(),
            given => format!("check {}", given.join(" and ")),
        }
    }

    async fn time_is_up(&self) {
        match self.duration {
            Some(duration) => tokio::time::sleep(duration).await,
            None => std::future::pending().await,
        }
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    destination::refuse_dash("trace", &args.output)?;
    let settings = args.settings()?;
    let has_command = !args.command.is_empty();
    let command = has_command
        .then(|| child::command(&args.command))
        .transpose()?;
    let scope = args.scope.resolve()?;
    let probe = Probe::attach(&Scope {
        descendants_only: has_command && scope.cgroup.is_none(),
        ..scope
    })?;
    let recorder = args.start_recorder(&settings)?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let child = command.map(|command| probe.spawn(command)).transpose();
    privileges::keep(args.signalling());
    let Some(child) = child.with_context(|| child::cannot_run(&args.command))? else {
        runtime.block_on(watch(&args, probe, &recorder))?;
        report(&args, recorder.finish()?)?;
        return Ok(ExitCode::SUCCESS);
    };
    runtime.block_on(follow(&args, probe, recorder, child))
}

/// Records until a signal or the end of the duration.
async fn watch(args: &Args, mut probe: Probe, recorder: &Recorder) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let until = async {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            () = args.time_is_up() => {}
            () = show_progress(recorder) => {}
        }
    };
    log::info!("recording to {}", args.output.display());
    Ok(drain(&mut probe, &recorder.sink(), until, |_| {}).await?)
}

/// Records until `child` ends, or the duration does.
async fn follow(
    args: &Args,
    mut probe: Probe,
    recorder: Recorder,
    child: Child,
) -> Result<ExitCode> {
    let mut waiter = tokio::task::spawn_blocking(move || child::wait(child));
    let until = async {
        tokio::select! {
            status = &mut waiter => Some(status),
            () = args.time_is_up() => None,
        }
    };
    let (mut client, mut has_container) = (None, false);
    let look = |event: &Event| {
        has_container |= event.flags.contains(Flags::CONTAINER);
        if event.op == Op::Exec {
            client = client.or(launcher::engine_client(&event.path));
        }
    };
    let ended = drain(&mut probe, &recorder.sink(), until, look).await?;
    if let Some(client) = client.filter(|_| !has_container) {
        log::warn!(
            "the recording has {client} but no container, since the engine starts those; add --cgroup \
             with their parent, such as /sys/fs/cgroup/system.slice, or run `forefetch-exec --record` inside"
        );
    }
    drop(probe);
    let totals = recorder.finish();
    let status = match ended {
        Some(status) => status,
        None => waiter.await,
    };
    report(args, totals?)?;
    Ok(child::exit_code(status??))
}

/// Keeps a line up to date, if standard error is a terminal. It never ends.
async fn show_progress(recorder: &Recorder) {
    let style = ProgressStyle::with_template("{wide_msg}").expect("the template is valid");
    let line = ProgressBar::no_length().with_style(style);
    let mut before = (Instant::now(), 0);
    while !line.is_hidden() {
        tokio::time::sleep(Duration::from_millis(500)).await;
        let now = recorder.progress();
        let rate = (now.events - before.1) as f64 / before.0.elapsed().as_secs_f64();
        before = (Instant::now(), now.events);
        line.set_message(format!(
            "{} events, {}/s, {} on disk, {} lost{}",
            HumanCount(now.events),
            HumanCount(rate as u64),
            output::bytes(now.bytes),
            HumanCount(now.lost),
            if now.paused { ", paused" } else { "" },
        ));
    }
    std::future::pending().await
}

fn report(args: &Args, totals: Progress) -> Result<()> {
    let Progress {
        events,
        accesses,
        rows,
        lost,
        bytes,
        ..
    } = totals;
    if lost > 0 {
        log::warn!("{lost} events were lost; the trace counts them in its `lost` rows");
    }
    if accesses == 0 && lost == 0 {
        log::warn!(
            "the recording is empty: it has no file access; {}",
            args.likely_cause()
        );
    }
    if args.json {
        return output::json(
            &json!({"events": events, "rows": rows, "lost": lost, "bytes": bytes}),
        );
    }
    // What a command writes to a file or a pipe stays exactly its own.
    if args.command.is_empty() || std::io::stderr().is_terminal() {
        let (trace, bytes) = (args.output.display(), output::bytes(bytes));
        log::info!("recorded {events} events, {lost} lost; {trace} holds {bytes}");
    }
    Ok(())
}
