//! One run of the command: plain, recorded or prefetched.

use std::ffi::OsString;
use std::io;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use agent::{Agent, Battery, Options, Settings, Tap};
use anyhow::{Context, Result, bail, ensure};
use collector::probe::{Probe, Scope, Spawner};
use engine::event::{Event, Op};
use engine::table::Table;
use indicatif::ProgressBar;

use super::last_words::LastWords;
use crate::child;

/// One run's events are sorted in memory. This many take some 500 MiB.
const MAX_EVENTS: usize = 4_000_000;

pub struct Runner {
    words: Vec<OsString>,
    progress: ProgressBar,
}

impl Runner {
    pub fn new(words: Vec<OsString>, progress: ProgressBar) -> Self {
        Self { words, progress }
    }

    /// With neither probe nor agent.
    pub fn plain(&self, label: &'static str) -> Result<Duration> {
        self.time(label, |mut command| command.spawn())
    }

    /// What the command and its descendants did, in time order.
    pub fn recorded(&self) -> Result<Vec<Event>> {
        let (sender, batches) = mpsc::channel();
        let mut seen = 0;
        let tap = move |_, batch: Vec<Event>| {
            let has_room = seen <= MAX_EVENTS && !batch.is_empty();
            seen += batch.len();
            let _nobody_listens = has_room.then(|| sender.send(batch));
        };
        let (agent, spawner) = watch(Table::default(), Some(Box::new(tap)))?;
        self.time("learning", |command| spawner.spawn(command))?;
        agent.stop();
        let mut events: Vec<Event> = batches.try_iter().flatten().collect();
        ensure!(
            events.len() <= MAX_EVENTS,
            "the command made over {MAX_EVENTS} file accesses; measure a shorter run of it"
        );
        if events.iter().any(|event| event.op == Op::Lost) {
            self.progress.suspend(|| {
                log::warn!(
                    "some accesses came too fast to be recorded; the gain may be understated"
                );
            });
        }
        events.sort_by_key(|event| event.time_ns);
        Ok(events)
    }

    /// The time with an agent that has `table`, and the bytes that it fetched.
    pub fn prefetched(&self, table: Table, evict: impl FnOnce()) -> Result<(Duration, u64)> {
        let (agent, spawner) = watch(table, None)?;
        // Only now, since starting the agent could load a shared library again.
        evict();
        let time = self.time("prefetched", |command| spawner.spawn(command))?;
        let status = agent.status().context("the agent has failed")?;
        Ok((time, status.total.fetched_bytes))
    }

    fn time(
        &self,
        label: &'static str,
        spawn: impl FnOnce(Command) -> io::Result<Child>,
    ) -> Result<Duration> {
        self.progress.set_message(label);
        self.progress.inc(1);
        let ((output, stdout), (errors, stderr)) = (LastWords::listen()?, LastWords::listen()?);
        let mut command = child::command(&self.words)?;
        command.stdin(Stdio::null()).stdout(stdout).stderr(stderr);
        let start = Instant::now();
        let running = spawn(command).with_context(|| child::cannot_run(&self.words))?;
        let status = child::wait(running)?;
        let time = start.elapsed();
        if !status.success() {
            let quoted = |lead, words: LastWords| words.text().map(|text| format!("{lead}{text}"));
            let when = match self.progress.position() {
                1 => String::new(),
                run => format!(" on run {run}"),
            };
            bail!(
                "{} failed{when} ({status}){}{}; measure a command that succeeds each time, without input",
                self.words[0].display(),
                quoted(": ", errors).unwrap_or_default(),
                quoted("; its output ended with: ", output).unwrap_or_default(),
            );
        }
        Ok(time)
    }
}

/// An agent that sees only what the spawner starts, and fetches nothing before it has started.
fn watch(table: Table, tap: Option<Tap>) -> Result<(Agent, Spawner)> {
    let probe = Probe::attach(&Scope {
        descendants_only: true,
        ..Scope::default()
    })?;
    let spawner = probe.spawner();
    let settings = Settings {
        anticipate: false,
        on_battery: Battery::Launches,
        ..Settings::default()
    };
    let options = Options {
        settings,
        tap,
        ..Options::default()
    };
    Ok((Agent::start(probe, table, options)?, spawner))
}
