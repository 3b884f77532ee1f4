//! The thread that trains on each new segment, at low priority.
//!
//! It reads the trace and not the probe, so that falling behind costs no memory, and so that a
//! start after a crash goes on in the same way from the bookmark.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use analyzer::predictors::Spec;
use anyhow::Result;
use collector::recorder::Listener;
use engine::table::Table;
use store::trace::Trace;
use tokio::sync::{mpsc::UnboundedSender, oneshot};

use super::config::Config;
use super::forget::Subject;
use super::state::{Bookmark, State};
use super::study::Study;

/// Each segment that waits is held open. Beyond this many, new ones are recorded but not learned.
const MAX_BACKLOG: usize = 256;
/// How long a stop waits for the backlog. The next start takes up the rest.
const STOP_PATIENCE: Duration = Duration::from_secs(3);

pub enum Job {
    /// The events from this time on. The token counts the backlog.
    Learn(Trace, i64, Arc<()>),
    Configure(Spec, Duration),
    Forget(Subject, Reply),
    Stop,
}

/// For the number of files that have left the table.
pub type Reply = oneshot::Sender<Result<usize>>;

pub enum News {
    Table(Table),
    Login,
    /// Comes after the table that has forgotten, so that the answer is true when it is given.
    Forgot(Reply, Result<usize>),
}

/// The way to the learner's thread.
#[derive(Clone)]
pub struct Learner {
    jobs: mpsc::Sender<Job>,
    backlog: Arc<()>,
    stop_by: Arc<OnceLock<Instant>>,
}

impl Learner {
    /// Goes on from `table`, first with what was recorded after it.
    pub fn start(
        state: &State,
        config: &Config,
        (table, bookmark): (&Table, Bookmark),
        news: UnboundedSender<News>,
    ) -> Result<(Self, std::thread::JoinHandle<()>)> {
        let (jobs, queue) = mpsc::channel();
        let learner = Self {
            jobs,
            backlog: Arc::default(),
            stop_by: Arc::default(),
        };
        if let Some(trace) = state.unlearned(&bookmark) {
            learner.post(Job::Learn(
                trace,
                bookmark.learned_ns.saturating_add(1),
                Arc::default(),
            ));
        }
        let study = Study::new(state, config, table, bookmark, news);
        let stop_by = learner.stop_by.clone();
        let thread = std::thread::Builder::new().name("learner".into());
        Ok((learner, thread.spawn(move || study.run(&queue, &stop_by))?))
    }

    /// Passes on each segment that a recorder seals.
    pub fn listener(&self) -> Listener {
        let learner = self.clone();
        Box::new(move |segments: &[PathBuf]| {
            if Arc::strong_count(&learner.backlog) > MAX_BACKLOG {
                return log::debug!("too busy to learn from the newest segment");
            }
            match Trace::open(segments) {
                Ok(trace) => learner.post(Job::Learn(trace, i64::MIN, learner.backlog.clone())),
                Err(error) => log::warn!("{error}"),
            }
        })
    }

    pub fn configure(&self, config: &Config) {
        self.post(Job::Configure(config.predictor.clone(), config.train_every));
    }

    pub async fn forget(&self, subject: Subject) -> Result<usize> {
        let (reply, answer) = oneshot::channel();
        self.post(Job::Forget(subject, reply));
        answer.await?
    }

    /// Asks the thread to save its table and end.
    pub fn stop(&self) {
        self.stop_by.get_or_init(|| Instant::now() + STOP_PATIENCE);
        self.post(Job::Stop);
    }

    fn post(&self, job: Job) {
        let _noticed_when_the_news_end = self.jobs.send(job);
    }
}
