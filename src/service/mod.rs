//! The service: one probe, whose events the agent acts on and the recorder writes down.
//!
//! ```text
//! probe ─▶ agent ─tap─▶ recorder ─segments─▶ learner ─tables─▶ agent
//! ```
//!
//! Each has threads of its own. This module only passes messages between them.

mod config;
pub mod control;
pub mod forget;
mod learner;
mod metrics;
mod pace;
mod prune;
mod session;
mod startup;
pub mod state;
mod study;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use agent::{Agent, TableSummary};
use anyhow::{Context, Result, anyhow};
use collector::probe::{Probe, Scope};
use collector::recorder::Recorder;
use engine::event::Event;
use engine::table::Table;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use self::config::Config;
use self::control::{Control, Request};
use self::forget::Removed;
use self::learner::{Learner, News};
use self::state::State;

const TICK: Duration = Duration::from_secs(15);
/// A user's cron job looks like a login, and must not have the disk read everything each time.
const LEAST_BETWEEN_WARM_UPS: Duration = Duration::from_secs(600);

pub struct Options {
    pub state: State,
    pub scope: Scope,
    pub socket: PathBuf,
    pub config: Option<PathBuf>,
    /// Overrides the file's.
    pub train_every: Option<Duration>,
}

impl Options {
    fn load_config(&self) -> Result<Config> {
        let mut config = Config::load(self.config.as_deref())?;
        config.train_every = self.train_every.unwrap_or(config.train_every);
        config.agent.profiles =
            agent::Settings::load_profiles(store::profile::DEFAULT_FOLDER.as_ref());
        Ok(config)
    }
}

struct Service {
    options: Options,
    config: Config,
    agent: Agent,
    recorder: Recorder,
    learner: Learner,
    /// The table that we gave the agent last, by which we notice one that was pushed.
    given: TableSummary,
    yielded: bool,
    tables: u64,
    warmed: Option<Instant>,
    /// The disk space that the traces must leave to the rest of the state.
    reserved: u64,
    metrics: metrics::TextFile,
}

/// Serves until SIGTERM or SIGINT.
pub async fn run(options: Options) -> Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let config = options.load_config()?;
    let probe = Probe::attach(&options.scope)?;
    let state = options.state.clone();
    let _lock = state.lock()?;
    let (mut table, bookmark) = state.load();
    prune::drop_old_one_offs(&mut table);
    let (sender, mut news) = tokio::sync::mpsc::unbounded_channel();
    let (learner, study) = Learner::start(&state, &config, (&table, bookmark), sender)?;
    let mut service = Service::start(options, config, probe, table, learner)?;
    let control = Control::open(&state, &service.options.socket);
    log::info!(
        "ready, with {} learned episodes in {}",
        service.given.episodes,
        state.folder().display()
    );
    notify(&[NotifyState::Ready]);
    if session::has_just_booted() {
        service.warm_up();
    }

    let mut tick = tokio::time::interval(TICK);
    tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let outcome = loop {
        tokio::select! {
            _ = interrupt.recv() => break Ok(()),
            _ = terminate.recv() => break Ok(()),
            _ = hangup.recv() => service.reload(),
            request = control.accept() => service.forget(request).await,
            news = news.recv() => match news {
                Some(news) => service.take(news),
                None => break Err(anyhow!("the learner has failed; start the service again")),
            },
            _ = tick.tick() => if let Err(error) = service.look_around() {
                break Err(error);
            },
        }
    };
    notify(&[NotifyState::Stopping]);
    drop(control);
    service.stop();
    let _printed_already = study.join();
    outcome
}

impl Service {
    fn start(
        options: Options,
        config: Config,
        probe: Probe,
        table: Table,
        learner: Learner,
    ) -> Result<Self> {
        let state = &options.state;
        let reserved = state.table_room();
        let recorder = Recorder::start(
            &state.trace(),
            &state.host(),
            config.recorder(reserved),
            Some(learner.listener()),
        )?;
        let sink = recorder.sink();
        let given = TableSummary::from(&table);
        let agent = Agent::start(
            probe,
            table,
            agent::Options {
                socket: Some(options.socket.clone()),
                settings: config.agent.clone(),
                tap: Some(Box::new(move |events: &[Event]| sink.send(events.to_vec()))),
            },
        )?;
        Ok(Self {
            options,
            config,
            agent,
            recorder,
            learner,
            given,
            yielded: false,
            tables: 0,
            warmed: None,
            reserved,
            metrics: metrics::TextFile::default(),
        })
    }

    fn take(&mut self, news: News) {
        match news {
            News::Table(table) => self.swap(table),
            News::Login => self.warm_up(),
            News::Forgot(reply, files) => drop(reply.send(files)),
        }
    }

    fn swap(&mut self, table: Table) {
        // `push --empty` promises to stop prefetching, so the next table must not undo it.
        if !self.yielded
            && self
                .agent
                .status()
                .is_some_and(|status| status.table != self.given)
        {
            log::info!("a pushed table stays in force until the service is reloaded");
            self.yielded = true;
        }
        if !self.yielded {
            self.given = TableSummary::from(&table);
            self.agent.set_table(table);
            self.tables += 1;
            log::debug!(
                "learned {} episodes and {} rules",
                self.given.episodes,
                self.given.rules
            );
        }
    }

    fn warm_up(&mut self) {
        if self.config.warm_up
            && self
                .warmed
                .is_none_or(|last| last.elapsed() >= LEAST_BETWEEN_WARM_UPS)
        {
            log::info!("warming up");
            self.warmed = Some(Instant::now());
            self.agent.warm_up();
        }
    }

    fn reload(&mut self) {
        match self.options.load_config() {
            Err(error) => log::error!("{error:#}; the old settings stay"),
            Ok(config) => {
                self.agent.set_settings(config.agent.clone());
                self.recorder.set_settings(config.recorder(self.reserved));
                self.learner.configure(&config);
                self.config = config;
                self.yielded = false;
                self.given = self.agent.status().unwrap_or_default().table;
                self.metrics = metrics::TextFile::default();
                self.write_metrics();
                log::info!("reloaded the settings");
            }
        }
    }

    /// Rewriting a large trace takes a while, so the service goes on meanwhile.
    async fn forget(&self, mut request: Request) {
        let subject = match request.read().await {
            Ok(subject) => subject,
            Err(error) => return request.answer(Err(error)).await,
        };
        let passes: Vec<_> = subject
            .0
            .iter()
            .map(|name| self.recorder.forget(name.clone()))
            .collect();
        let (learner, state) = (self.learner.clone(), self.options.state.clone());
        let work = async move {
            let mut events = 0;
            for pass in passes {
                events += forget::discard_damaged(&state, pass.await?)?;
            }
            // By now the learner has been given every segment that held the names.
            Ok(Removed {
                events,
                table_files: learner.forget(subject).await?,
            })
        };
        tokio::spawn(async { request.answer(work.await).await });
    }

    fn look_around(&mut self) -> Result<()> {
        let state = &self.options.state;
        let reserved =
            state.table_room() + state.trim_damaged(self.config.max_size / 8, self.config.max_age);
        if std::mem::replace(&mut self.reserved, reserved) != reserved {
            self.recorder.set_settings(self.config.recorder(reserved));
        }
        self.write_metrics();
        return_free_memory();
        let is_well = self.agent.is_running() && self.recorder.is_running();
        is_well
            .then_some(())
            .context("the agent or the recorder has failed; start the service again")
    }

    fn write_metrics(&mut self) {
        let Some(status) = self.agent.status() else {
            return;
        };
        let text = metrics::render(&status, self.recorder.progress(), self.tables);
        // A file outside the state folder is there for a collector, which runs as another user.
        let (path, mode) = match &self.config.metrics {
            Some(path) => (path.clone(), 0o644),
            None => (self.options.state.metrics(), 0o600),
        };
        self.metrics.update(&path, text, mode);
    }

    /// Each part hands its last work to the next.
    fn stop(mut self) {
        self.write_metrics();
        self.agent.stop();
        if let Err(error) = self.recorder.finish() {
            log::warn!("{error}");
        }
        self.learner.stop();
    }
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(false, states) {
        log::warn!("cannot notify the service manager: {error}");
    }
}

/// Making a table takes memory for a moment, which glibc would keep from the page cache for ever.
fn return_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only gives free pages of the heap back to the kernel.
    unsafe {
        libc::malloc_trim(0)
    };
}
