//! What the training thread does: train, make a table when one is due, and save it.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use analyzer::predictors::Spec;
use analyzer::train::{Options, Trainer};
use anyhow::Result;
use collector::privacy::Matcher;
use engine::layout::Layout;
use engine::learn::{RetrainTrigger, StartupLearner, prune};
use engine::table::Table;
use engine::tuning::learn::MAX_TRAINER_REFERENCES;
use fetch::privileges;
use fetch::usage::thread_time;
use store::trace::Trace;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use super::boot::{self, Boot};
use super::config::Config;
use super::layout::Placer;
use super::packs;
use super::state::{Bookmark, State, nanoseconds};

const NICENESS: i32 = 10;

pub enum Instruction {
    /// The events from this time on. The token counts the backlog.
    Learn(Trace, i64, Arc<()>),
    Configure(Box<Config>),
    Forget(Box<Matcher>, Reply),
    Stop,
}

/// For the number of files that have left the table.
pub type Reply = oneshot::Sender<Result<usize>>;

pub enum Notice {
    Table(Table),
    Layout(Arc<Layout>),
    /// The processor time of learning from a segment, or of making a table.
    Trained(Duration),
    /// The table that has forgotten, which must be in force when the answer is given.
    Forgot(Table, Box<Matcher>, Reply, Result<usize>),
}

pub struct Training {
    state: State,
    notices: UnboundedSender<Notice>,
    spec: Spec,
    trainer: Trainer,
    startup: StartupLearner,
    placer: Placer,
    /// Whether this boot's first login is still to be learned.
    awaits_login: bool,
    /// Older events come from an earlier run, and their logins are over.
    started_ns: i64,
    bookmark: Bookmark,
    trigger: RetrainTrigger,
    /// What the trigger's times count from.
    started: Instant,
}

fn resumed(spec: &Spec, table: &Table) -> Trainer {
    let mut trainer = Trainer::new(spec, Options::default());
    trainer.resume(table);
    trainer
}

/// `table`, with the packs that it lacks. They are saved with the next table.
pub fn with_packs(table: Table, config: &Config, bookmark: &mut Bookmark) -> Table {
    let mut packs = packs::untaken(config, &table, bookmark).peekable();
    if packs.peek().is_none() {
        drop(packs);
        return table;
    }
    let (mut trainer, mut startup) = (
        resumed(&config.predictor, &table),
        StartupLearner::resume(&table),
    );
    for pack in packs {
        trainer.adopt(&pack);
        startup.adopt(&pack);
    }
    table_of(&trainer, &startup)
}

fn table_of(trainer: &Trainer, startup: &StartupLearner) -> Table {
    let mut builder = trainer.builder();
    startup.export(&mut builder);
    builder.table
}

impl Training {
    pub fn new(
        state: &State,
        config: &Config,
        table: &Table,
        layout: Arc<Layout>,
        mut bookmark: Bookmark,
        boot: Boot,
        notices: UnboundedSender<Notice>,
    ) -> Self {
        let started_ns = nanoseconds(SystemTime::now());
        // What was replayed would go unseen, and pass for unused.
        let awaits_login = bookmark.boot_id != boot::boot_id() && boot != Boot::Untraced;
        if boot != Boot::Over {
            bookmark.boot_id = boot::boot_id();
        }
        let mut startup = StartupLearner::resume(table);
        if boot == Boot::Traced {
            startup.open_window(started_ns);
        }
        Self {
            state: state.clone(),
            notices,
            spec: config.predictor.clone(),
            trainer: resumed(&config.predictor, table),
            startup,
            placer: Placer::new(layout, config.agent.exclusion().is_none()),
            awaits_login,
            started_ns,
            bookmark,
            trigger: RetrainTrigger::new(table, config.train_every),
            started: Instant::now(),
        }
    }

    pub fn run(mut self, instructions: &Receiver<Instruction>, stop_by: &OnceLock<Instant>) {
        privileges::keep(privileges::storing([self.state.folder()]));
        // On Linux this lowers only the calling thread.
        let _best_effort = rustix::process::nice(NICENESS);
        let is_late = || stop_by.get().is_some_and(|&by| by < Instant::now());
        let mut charged = thread_time();
        loop {
            let wait = self
                .due()
                .map(|due| due.saturating_duration_since(Instant::now()));
            match instructions.recv_timeout(wait.unwrap_or(Duration::MAX)) {
                // What an earlier run has left is not this one's to pay for.
                Ok(Instruction::Learn(trace, from_ns, _)) if from_ns != i64::MIN => {
                    self.learn(&trace, from_ns, is_late);
                    charged = thread_time();
                }
                Ok(Instruction::Learn(trace, from_ns, _counted)) => {
                    self.learn(&trace, from_ns, is_late)
                }
                Ok(Instruction::Configure(config)) => self.configure(&config),
                Ok(Instruction::Forget(matcher, reply)) => self.forget(matcher, reply),
                Ok(Instruction::Stop) | Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => {}
            }
            if stop_by.get().is_none() && self.due().is_some_and(|due| due <= Instant::now()) {
                self.publish();
            }
            let spent = thread_time() - charged;
            charged += spent;
            self.trigger.note_cpu_time(spent, self.started.elapsed());
            self.notify(Notice::Trained(spent));
        }
        if !is_late() {
            self.bookmark.pass_all();
        }
        let table = self.table();
        self.place(&table);
        self.save(&table)
            .unwrap_or_else(|error| log::warn!("{error:#}"));
    }

    /// When to make the next table.
    fn due(&self) -> Option<Instant> {
        let due = self.trigger.due(self.trainer.references())?;
        self.started.checked_add(due)
    }

    fn learn(&mut self, trace: &Trace, from_ns: i64, is_late: impl Fn() -> bool) {
        let now = self.started.elapsed();
        let events = trace.hosts().flat_map(|host| host.events_from(from_ns));
        for event in events.take_while(|_| !is_late()) {
            let Ok(event) = event.inspect_err(|error| log::warn!("{error}")) else {
                continue;
            };
            if event.time_ns >= self.started_ns
                && boot::is_login(&event)
                && std::mem::take(&mut self.awaits_login)
            {
                self.startup.open_window(event.time_ns);
            }
            self.trainer.observe(&event);
            self.startup.observe(&event);
            self.trigger.observe(&event, now);
            self.bookmark.pass(trace, &event);
        }
        if from_ns != i64::MIN {
            // The processes of an earlier run may be gone, and their ids given to others.
            self.trainer.end_stream();
        }
    }

    fn configure(&mut self, config: &Config) {
        if config.predictor != self.spec {
            self.trainer = resumed(&config.predictor, &self.trainer.snapshot());
        }
        (self.spec, self.trigger.period) = (config.predictor.clone(), config.train_every);
        self.placer.is_on = config.agent.exclusion().is_none();
        for pack in packs::untaken(config, &self.table(), &mut self.bookmark) {
            self.trainer.adopt(&pack);
            self.startup.adopt(&pack);
        }
        self.publish();
    }

    fn forget(&mut self, matcher: Box<Matcher>, reply: Reply) {
        let mut table = self.table();
        let files = prune::remove_files(&mut table, |path| matcher.covers(path));
        self.trainer = resumed(&self.spec, &table);
        self.startup.forget(|path| matcher.covers(path));
        self.trigger.note_table(&table);
        self.place(&table);
        let files = self.save(&table).map(|()| files);
        self.notify(Notice::Forgot(table, matcher, reply, files));
    }

    fn table(&self) -> Table {
        table_of(&self.trainer, &self.startup)
    }

    fn publish(&mut self) {
        let mut table = self.table();
        self.trigger.note_table(&table);
        if self.trainer.references() >= MAX_TRAINER_REFERENCES {
            prune::drop_old_one_offs(&mut table);
            self.trainer = resumed(&self.spec, &table);
        }
        // Saving waits for the disk, and the next launch should not wait for that.
        self.notify(Notice::Table(table.clone()));
        self.place(&table);
        if self.trigger.may_save(self.started.elapsed()) {
            self.save(&table)
                .unwrap_or_else(|error| log::warn!("{error:#}"));
        }
    }

    fn place(&mut self, table: &Table) {
        if let Some(layout) = self.placer.follow(table) {
            self.notify(Notice::Layout(layout));
        }
    }

    fn save(&mut self, table: &Table) -> Result<()> {
        if self.startup.has_learned() {
            self.bookmark.boot_id = boot::boot_id();
        }
        let saved =
            (self.state.save(table, &self.bookmark)).and_then(|()| self.placer.save(&self.state));
        self.trigger
            .note_save(self.state.table_room() / 2, self.started.elapsed());
        saved
    }

    fn notify(&self, notice: Notice) {
        let _the_service_is_stopping = self.notices.send(notice);
    }
}
