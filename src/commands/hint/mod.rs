//! `forefetch hint`.

mod list;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use anyhow::{Context, Result};
use engine::Name;
use forefetch_hint::{Error, Hint, Stream};
use rustix::fs::{Access, access};

use self::list::Batches;
use crate::child;
use crate::socket::SocketArg;

/// The longest that the command is held back so that its first hints get there before it.
const HEAD_START: Duration = Duration::from_millis(200);
/// How often to ask whether reading has made room under the quota.
const RETRY: Duration = Duration::from_millis(50);
const FORM: &str =
    "names are taken as they stand, from the working folder, and a range follows tabs";

/// Say what a command will read, so that the agent fetches it ahead
///
/// Name the files in the order in which COMMAND reads them, and again for each time that it
/// does. COMMAND runs even if there is no agent, and its exit status is passed on. Without a
/// COMMAND, the files are loaded now.
#[derive(Debug, clap::Args)]
#[command(group(clap::ArgGroup::new("hints").required(true).multiple(true)))]
pub struct Args {
    /// Files that will be read from start to end, before those of LIST
    #[arg(value_name = "FILE", group = "hints")]
    files: Vec<PathBuf>,

    /// A file of names, or - for standard input: one a line, or each ended by a NUL. A line may
    /// also be NAME, OFFSET and LENGTH in bytes, with tabs between
    #[arg(long, value_name = "LIST", group = "hints")]
    from: Option<PathBuf>,

    #[command(flatten)]
    socket: SocketArg,

    /// The program that reads them, and its arguments
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let batches = list::batches(&args.files, args.from.as_deref())?;
    let stream = Stream::connect_to(&args.socket.path);
    let Some((program, arguments)) = args.command.split_first() else {
        return load(stream?, batches).map(|()| ExitCode::SUCCESS);
    };
    let stream = stream
        .inspect_err(|error| log::warn!("running without hints: {error}"))
        .ok();
    let (begun, wait_for_feeder) = mpsc::sync_channel(1);
    std::thread::spawn(move || feed(stream, batches, begun));
    let _slow_list = wait_for_feeder.recv_timeout(HEAD_START);

    let mut command = Command::new(program);
    if args.from.as_deref().is_some_and(list::is_standard_input) {
        command.stdin(Stdio::null());
    }
    let running = command.args(arguments).spawn();
    let running = running.with_context(|| child::cannot_run(&args.command))?;
    Ok(child::exit_code(child::wait(running)?))
}

/// Sends the list as it comes, and holds the stream open until the process ends.
fn feed(mut stream: Option<Stream>, batches: Batches, begun: SyncSender<()>) {
    let (mut warned, mut is_first) = (false, true);
    // The list is read to its end even with no agent, since its writer may be the command.
    for batch in batches {
        let first = batch.iter().flatten().next().cloned();
        let sent = batch.and_then(|hints| match &mut stream {
            Some(open) => send(open, &hints, &mut warned).inspect_err(|_| stream = None),
            None => Ok(()),
        });
        if let Err(error) = sent {
            log::warn!("going on without further hints: {error:#}");
        }
        let _already_told = begun.try_send(());
        if std::mem::take(&mut is_first) && stream.is_some() {
            first.iter().for_each(warn_if_absent);
        }
    }
    std::mem::forget(stream);
}

/// The agent says nothing about files, so a list in the wrong form, or for another folder, would
/// do nothing in silence. Its first name shows that.
fn warn_if_absent(hint: &Hint) {
    if hint.path().try_exists().is_ok_and(|exists| !exists) {
        let name = Name::from(hint.path());
        log::warn!("the first hinted file, `{name}`, does not exist; {FORM}");
    }
}

fn send(stream: &mut Stream, mut hints: &[Hint], warned: &mut bool) -> Result<()> {
    loop {
        let (accepted, reason) = match stream.extend(hints.iter().cloned()) {
            Err(Error::Quota {
                accepted, reason, ..
            }) => (accepted, reason),
            result => return Ok(result?),
        };
        if !std::mem::replace(warned, true) {
            log::warn!("{reason}; the rest will follow as the command reads");
        }
        hints = hints.get(accepted..).unwrap_or_default();
        std::thread::sleep(RETRY);
    }
}

fn load(mut stream: Stream, batches: Batches) -> Result<()> {
    let mut hints = Vec::new();
    for batch in batches {
        let batch = batch?;
        let (mut rest, mut is_held) = (&batch[..], !hints.is_empty());
        // A load empties the list, and so makes room under the quota.
        while let Err(error) = stream.extend(rest.iter().cloned()) {
            match error {
                Error::Quota { accepted, .. } if accepted > 0 || is_held => {
                    rest = &rest[accepted..]
                }
                error => return Err(error.into()),
            }
            stream.load()?;
            is_held = false;
        }
        hints.extend(batch);
    }
    stream.load()?;
    // The agent says nothing about files. Asking after it has been there costs no disk reads.
    hints.iter().try_for_each(|hint| {
        let path = hint.path();
        let context = || format!("cannot load `{}`", Name::from(path));
        access(path, Access::READ_OK).with_context(context)?;
        anyhow::ensure!(
            !path.is_dir(),
            "{}: it is a folder; list its files",
            context()
        );
        Ok(())
    })
}
