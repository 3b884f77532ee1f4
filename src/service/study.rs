//! What the learner's thread does: train, make a table when one is due, and save it.

use std::sync::OnceLock;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant, SystemTime};

use analyzer::predictors::Spec;
use analyzer::train::{Options, Trainer};
use anyhow::Result;
use engine::table::Table;
use rustix::time::{ClockId, clock_gettime};
use store::trace::Trace;
use tokio::sync::mpsc::UnboundedSender;

use super::config::Config;
use super::forget::Subject;
use super::learner::{Job, News};
use super::pace::{Allowance, Curiosity};
use super::prune::drop_old_one_offs;
use super::session::{self, Logins};
use super::startup::Startup;
use super::state::{Bookmark, State, nanoseconds};

const NICENESS: i32 = 10;
/// A trainer's counts grow with each new name. After this many references it starts afresh from
/// its table, which holds only what proved useful.
const FRESH_START: u64 = 50_000;
const LOGOUT_CHECK: Duration = Duration::from_secs(60);

pub struct Study {
    state: State,
    news: UnboundedSender<News>,
    spec: Spec,
    train_every: Duration,
    trainer: Trainer,
    startup: Startup,
    logins: Logins,
    /// Whether this boot's first login is still to be learned.
    awaits_login: bool,
    /// Older events come from an earlier run, and their logins are over.
    started_ns: i64,
    bookmark: Bookmark,
    curiosity: Curiosity,
    /// Seconds of CPU for making tables, and bytes for saving them: an SD card wears.
    cpu: Allowance,
    disk: Allowance,
    /// When the oldest event that is in no table yet was learned.
    untabled: Option<Instant>,
    unsaved: bool,
}

fn resumed(spec: &Spec, table: &Table) -> Trainer {
    let mut trainer = Trainer::new(spec, Options::default());
    trainer.resume(table);
    trainer
}

impl Study {
    pub fn new(
        state: &State,
        config: &Config,
        table: &Table,
        bookmark: Bookmark,
        news: UnboundedSender<News>,
    ) -> Self {
        let started_ns = nanoseconds(SystemTime::now());
        let is_new_boot = bookmark.boot_id != session::boot_id();
        let mut startup = Startup::resume(table);
        if is_new_boot && session::has_just_booted() {
            startup.open_window(started_ns);
        }
        let mut curiosity = Curiosity::default();
        curiosity.satisfy(table);
        Self {
            state: state.clone(),
            news,
            spec: config.predictor.clone(),
            train_every: config.train_every,
            trainer: resumed(&config.predictor, table),
            startup,
            logins: Logins::new(),
            awaits_login: is_new_boot,
            started_ns,
            bookmark,
            curiosity,
            cpu: Allowance::new(5.0, 0.01),
            disk: Allowance::new(f64::from(32 << 20), 4096.0),
            untabled: None,
            unsaved: false,
        }
    }

    pub fn run(mut self, jobs: &Receiver<Job>, stop_by: &OnceLock<Instant>) {
        // On Linux this lowers only the calling thread.
        let _best_effort = rustix::process::nice(NICENESS);
        let is_late = || stop_by.get().is_some_and(|&by| by < Instant::now());
        let mut logout_check = Instant::now() + LOGOUT_CHECK;
        loop {
            let wake = self.due().map_or(logout_check, |due| due.min(logout_check));
            match jobs.recv_timeout(wake.saturating_duration_since(Instant::now())) {
                Ok(Job::Learn(trace, from_ns, _counted)) => self.learn(&trace, from_ns, is_late),
                Ok(Job::Configure(spec, train_every)) => self.configure(spec, train_every),
                Ok(Job::Forget(subject, reply)) => {
                    let files = self.forget(&subject);
                    self.tell(News::Forgot(reply, files));
                }
                Ok(Job::Stop) | Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => {}
            }
            if stop_by.get().is_none() && self.due().is_some_and(|due| due <= Instant::now()) {
                self.publish();
            }
            if logout_check <= Instant::now() {
                self.logins.refresh();
                logout_check = Instant::now() + LOGOUT_CHECK;
            }
        }
        if !is_late() {
            // Nothing is left, so the next start need not open any segment.
            self.bookmark.learned_ns = nanoseconds(SystemTime::now());
        }
        let table = self.table();
        self.save(&table)
            .unwrap_or_else(|error| log::warn!("{error:#}"));
    }

    /// When to make the next table.
    fn due(&self) -> Option<Instant> {
        let regular = self.untabled.map(|since| since + self.train_every);
        let is_wanted = self.curiosity.is_aroused() || self.trainer.references() >= FRESH_START;
        let eager = is_wanted.then(|| self.cpu.available());
        let to_save = self.unsaved.then(|| self.disk.available());
        [regular, eager, to_save].into_iter().flatten().min()
    }

    fn learn(&mut self, trace: &Trace, from_ns: i64, is_late: impl Fn() -> bool) {
        let events = trace.hosts().flat_map(|host| host.events_from(from_ns));
        for event in events.take_while(|_| !is_late()) {
            let Ok(event) = event.inspect_err(|error| log::warn!("{error}")) else {
                continue;
            };
            if event.time_ns >= self.started_ns && self.logins.is_login(&event) {
                if std::mem::take(&mut self.awaits_login) {
                    self.startup.open_window(event.time_ns);
                }
                self.tell(News::Login);
            }
            self.trainer.observe(&event);
            self.startup.observe(&event);
            self.curiosity.observe(&event);
            self.bookmark.learned_ns = event.time_ns;
            self.untabled.get_or_insert_with(Instant::now);
        }
        if from_ns != i64::MIN {
            // The processes of an earlier run may be gone, and their ids given to others.
            self.trainer.end_stream();
        }
    }

    fn configure(&mut self, spec: Spec, train_every: Duration) {
        if spec != self.spec {
            self.trainer = resumed(&spec, &self.trainer.snapshot());
        }
        (self.spec, self.train_every) = (spec, train_every);
        self.publish();
    }

    fn forget(&mut self, subject: &Subject) -> Result<usize> {
        let mut table = self.table();
        let files = subject.remove_from(&mut table);
        self.trainer = resumed(&self.spec, &table);
        self.startup.forget(|path| subject.covers(path));
        self.curiosity.satisfy(&table);
        let saved = self.save(&table);
        self.tell(News::Table(table));
        saved.map(|()| files)
    }

    fn table(&self) -> Table {
        let mut table = self.trainer.snapshot();
        self.startup.export(&mut table);
        table
    }

    fn publish(&mut self) {
        let before = cpu_seconds();
        let mut table = self.table();
        self.curiosity.satisfy(&table);
        if self.trainer.references() >= FRESH_START {
            drop_old_one_offs(&mut table);
            self.trainer = resumed(&self.spec, &table);
        }
        (self.untabled, self.unsaved) = (None, true);
        // Saving waits for the disk, and the next launch should not wait for that.
        let to_save = (self.disk.available() <= Instant::now()).then(|| table.clone());
        self.tell(News::Table(table));
        if let Some(table) = to_save {
            self.save(&table)
                .unwrap_or_else(|error| log::warn!("{error:#}"));
        }
        self.cpu.spend(cpu_seconds() - before, Instant::now());
    }

    fn save(&mut self, table: &Table) -> Result<()> {
        if self.startup.has_learned() {
            self.bookmark.boot_id = session::boot_id();
        }
        let saved = self.state.save(table, &self.bookmark);
        // A failure is tried again with the next table, not at once.
        self.unsaved = false;
        self.disk
            .spend(self.state.table_room() as f64 / 2.0, Instant::now());
        saved
    }

    fn tell(&self, news: News) {
        let _the_service_is_stopping = self.news.send(news);
    }
}

fn cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}
