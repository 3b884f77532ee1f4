//! The service: one probe, whose events the agent acts on and the recorder writes down.
//!
//! ```text
//! probe ─▶ agent ─tap─▶ recorder ─segments─▶ training ─tables─▶ agent
//! ```
//!
//! Each has threads of its own. This module only passes messages between them.

mod boot;
mod config;
pub mod forget;
pub mod image;
mod layout;
pub mod links;
mod metrics;
mod packs;
pub mod state;
mod training;
mod training_thread;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use agent::forget::{FolderId, Handler, Removed};
use agent::{Agent, WatchMode};
use anyhow::Result;
use collector::privacy::{Pattern, Patterns};
use collector::probe::{Probe, Scope};
use collector::recorder::Recorder;
use engine::layout::Layout;
use engine::learn::prune;
use engine::table::Table;
use fetch::privileges;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

use self::boot::Boot;
use self::config::Config;
use self::links::Links;
use self::state::State;
use self::training::Notice;
use self::training_thread::TrainingThread;

/// Enough for any launch, since the agent drains it every few milliseconds.
const RING_BYTES: u32 = 2 << 20;
const TICK: Duration = Duration::from_secs(15);
/// How often an excluded user who is unknown is asked for again.
const USER_RETRY: Duration = Duration::from_secs(2);

/// The service has failed while it ran. Unlike an error at its start, that may not happen again.
#[derive(Debug, thiserror::Error)]
#[error("{0} has failed; start the service again")]
pub struct Fault(&'static str);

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
    training: TrainingThread,
    /// The agent has refused the latest table.
    has_pushed_table: bool,
    tables: u64,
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
    let ring_bytes = match config.agent.watch {
        WatchMode::Auto => RING_BYTES,
        WatchMode::Always => Probe::DEFAULT_RING_BYTES,
    };
    let attach = || Probe::attach_for_service(&options.scope, ring_bytes);
    // Otherwise the probe comes first, since that is what a user without the rights is told of.
    let is_booting = boot::has_just_booted() && rustix::process::geteuid().is_root();
    let probe = (!is_booting).then(attach).transpose()?;
    let state = options.state.clone();
    let _lock = state.lock()?;
    let (mut table, mut bookmark) = state.load();
    prune::drop_old_one_offs(&mut table);
    if table.predictor.is_empty() {
        table.predictor = config.predictor.to_string();
    }
    let table = training::with_packs(table, &config, &mut bookmark);
    let layout = Arc::new(state.load_layout());
    let boot = match boot::has_just_booted() {
        true => Boot::begin(&config, &table, &mut bookmark),
        false => Boot::Over,
    };
    if boot == Boot::Untraced {
        tokio::select! {
            _ = interrupt.recv() => return Ok(()),
            _ = terminate.recv() => return Ok(()),
            () = boot::replay(&config, &table, &layout, &options.scope) => {}
        }
    }
    let probe = probe.map_or_else(attach, Ok)?;
    let (sender, mut notices) = mpsc::unbounded_channel();
    let (training, thread) = TrainingThread::start(
        &state,
        &config,
        (&table, layout.clone(), bookmark),
        boot,
        sender,
    )?;
    let (handler, mut forget_requests) = forget_handler(&state)?;
    let episodes = table.episodes.len();
    let mut service = Service::start(options, config, probe, (table, layout), training, handler)?;
    let links = Links::create(&state, &service.options.socket);
    let files = [
        Some(&service.options.socket),
        service.config.metrics.as_ref(),
    ];
    let folders = files.into_iter().flatten().filter_map(|file| file.parent());
    privileges::keep(privileges::storing(folders.chain([state.folder()])));
    log::info!(
        "ready, with {episodes} learned episodes in {}",
        state.folder().display()
    );
    notify(&[NotifyState::Ready]);
    fetch::memory::release_code();

    let mut tick = tokio::time::interval(TICK);
    tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut retry = tokio::time::interval(USER_RETRY);
    retry.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let outcome = loop {
        tokio::select! {
            _ = interrupt.recv() => break Ok(()),
            _ = terminate.recv() => break Ok(()),
            _ = hangup.recv() => service.reload(),
            _ = retry.tick(), if service.config.awaits_users() => service.find_users(),
            Some((patterns, reply)) = forget_requests.recv() => service.forget(patterns, reply),
            notice = notices.recv() => match notice {
                Some(notice) => service.handle(notice),
                None => break Err(Fault("training").into()),
            },
            _ = tick.tick() => if let Err(error) = service.housekeep() {
                break Err(error);
            },
        }
    };
    notify(&[NotifyState::Stopping]);
    drop(links);
    service.stop();
    let _printed_already = thread.join();
    outcome
}

type ForgetReply = oneshot::Sender<Result<Removed>>;

/// Passes each `forget` from the thread of its connection to the service's loop.
fn forget_handler(
    state: &State,
) -> Result<(Handler, mpsc::UnboundedReceiver<(Patterns, ForgetReply)>)> {
    let (sender, requests) = mpsc::unbounded_channel();
    let remove = move |patterns: Vec<Pattern>| {
        let (reply, answer): (ForgetReply, _) = oneshot::channel();
        let _noticed_by_the_answer = sender.send((Patterns::new(&patterns), reply));
        let answer = answer
            .blocking_recv()
            .or(Err("the service is stopping; run this again"))?;
        answer.map_err(|error| format!("{error:#}"))
    };
    let handler = Handler {
        state: FolderId::of(&state.folder().metadata()?),
        remove: Box::new(remove),
    };
    Ok((handler, requests))
}

impl Service {
    fn start(
        options: Options,
        config: Config,
        probe: Probe,
        (table, layout): (Table, Arc<Layout>),
        training: TrainingThread,
        forget: Handler,
    ) -> Result<Self> {
        let state = &options.state;
        let reserved = state.table_room();
        let (settings, listener) = (config.recorder(reserved), training.listener());
        let recorder = privileges::on_thread_with(privileges::storing([state.folder()]), || {
            Recorder::start(&state.trace(), &state.host(), settings, Some(listener))
        })?;
        let sink = recorder.sink();
        let agent = Agent::start(
            probe,
            table,
            agent::Options {
                socket: Some(options.socket.clone()),
                settings: config.agent.clone(),
                account: state.load_account(),
                layout,
                forget: Some(forget),
                tap: Some(Box::new(move |unrecorded, recorded| {
                    sink.skip(unrecorded);
                    sink.send(recorded);
                })),
            },
        )?;
        Ok(Self {
            options,
            config,
            agent,
            recorder,
            training,
            has_pushed_table: false,
            tables: 0,
            reserved,
            metrics: metrics::TextFile::default(),
        })
    }

    fn handle(&mut self, notice: Notice) {
        match notice {
            Notice::Table(table) => self.swap(table),
            Notice::Layout(layout) => self.agent.set_layout(layout),
            Notice::Trained(time) => self.agent.record_training(time),
            Notice::Forgot(table, matcher, reply, files) => {
                let in_force = self.agent.forget(|name| matcher.covers(name));
                self.swap(table);
                let pushed = if self.has_pushed_table { in_force } else { 0 };
                drop(reply.send(files.map(|own| own + pushed)));
            }
        }
    }

    fn swap(&mut self, table: Table) {
        let (episodes, rules) = (table.episodes.len(), table.rules.len());
        let is_taken = self.agent.set_table(table);
        let was_refused = std::mem::replace(&mut self.has_pushed_table, !is_taken);
        if is_taken {
            self.tables += 1;
            log::debug!("learned {episodes} episodes and {rules} rules");
        } else if !was_refused {
            log::info!("a pushed table stays in force until the service is reloaded");
        }
    }

    fn save_account(&self, only_news: bool) {
        let account = self.agent.account(only_news);
        if let Some(Err(error)) = account.map(|it| self.options.state.save_account(it)) {
            log::warn!("{error:#}");
        }
    }

    fn reload(&mut self) {
        match self.options.load_config() {
            Err(error) => log::error!("{error:#}; the old settings stay"),
            Ok(config) => {
                self.agent.set_settings(config.agent.clone());
                self.recorder.set_settings(config.recorder(self.reserved));
                self.training.configure(&config);
                self.config = config;
                self.has_pushed_table = false;
                self.metrics = metrics::TextFile::default();
                self.write_metrics();
                log::info!("reloaded the settings");
            }
        }
    }

    fn find_users(&mut self) {
        if self.config.find_users() {
            (self.recorder).set_settings(self.config.recorder(self.reserved));
            log::info!("all excluded users are known; recording");
        }
    }

    /// Rewriting a large trace takes a while, so the service goes on meanwhile.
    fn forget(&self, patterns: Patterns, reply: ForgetReply) {
        let pass = self.recorder.forget(patterns);
        let (training, state) = (self.training.clone(), self.options.state.clone());
        let work = async move {
            let (forgotten, matcher) = pass.await?;
            // By now the trainer has been given every segment that held the names.
            let table_files = training.forget(matcher).await?;
            Ok(Removed {
                events: forget::finish(&state, forgotten)?,
                table_files,
            })
        };
        tokio::spawn(async { drop(reply.send(work.await)) });
    }

    fn housekeep(&mut self) -> Result<()> {
        let state = &self.options.state;
        let reserved =
            state.table_room() + state.trim_damaged(self.config.max_size / 8, self.config.max_age);
        if std::mem::replace(&mut self.reserved, reserved) != reserved {
            self.recorder.set_settings(self.config.recorder(reserved));
        }
        self.save_account(true);
        if self.write_metrics() {
            collector::release_freed_memory();
        }
        let is_running = self.agent.is_running() && self.recorder.is_running();
        is_running
            .then_some(())
            .ok_or(Fault("the agent or the recorder").into())
    }

    /// Returns whether there was anything new.
    fn write_metrics(&mut self) -> bool {
        let Some(status) = self.agent.status() else {
            return false;
        };
        // A file outside the state folder is there for a collector, which runs as another user.
        let (path, mode) = match &self.config.metrics {
            Some(path) => (path.clone(), 0o644),
            None => (self.options.state.metrics(), 0o600),
        };
        (self.metrics).update(&path, mode, &status, self.recorder.progress(), self.tables)
    }

    /// Each part hands its last work to the next.
    fn stop(mut self) {
        self.write_metrics();
        self.save_account(false);
        self.agent.stop();
        if let Err(error) = self.recorder.finish() {
            log::warn!("{error}");
        }
        self.training.stop();
    }
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(false, states) {
        log::warn!("cannot notify the service manager: {error}");
    }
}
