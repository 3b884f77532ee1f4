//! The thread that trains on each new segment, at low priority.
//!
//! It reads the trace and not the probe, so that falling behind costs no memory, and so that a
//! start after a crash goes on in the same way from the bookmark.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use anyhow::Result;
use collector::privacy::Matcher;
use collector::recorder::Listener;
use engine::layout::Layout;
use engine::table::Table;
use engine::tuning::learn::MAX_UNLEARNED_SEGMENTS;
use store::trace::Trace;
use tokio::sync::{mpsc::UnboundedSender, oneshot};

use super::boot::Boot;
use super::config::Config;
use super::state::{Bookmark, State};
use super::training::{Instruction, Notice, Training};

/// How long a stop waits for the backlog. The next start takes up the rest.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// A handle on the training thread.
#[derive(Clone)]
pub struct TrainingThread {
    instructions: mpsc::Sender<Instruction>,
    backlog: Arc<()>,
    stop_by: Arc<OnceLock<Instant>>,
}

impl TrainingThread {
    /// Goes on from `table`, first with what was recorded after it.
    pub fn start(
        state: &State,
        config: &Config,
        (table, layout, bookmark): (&Table, Arc<Layout>, Bookmark),
        boot: Boot,
        notices: UnboundedSender<Notice>,
    ) -> Result<(Self, std::thread::JoinHandle<()>)> {
        let (instructions, queue) = mpsc::channel();
        let handle = Self {
            instructions,
            backlog: Arc::default(),
            stop_by: Arc::default(),
        };
        for (trace, from_ns) in state.unlearned(&bookmark) {
            handle.post(Instruction::Learn(trace, from_ns, Arc::default()));
        }
        let training = Training::new(state, config, table, layout, bookmark, boot, notices);
        let stop_by = handle.stop_by.clone();
        let thread = std::thread::Builder::new().name("training".into());
        Ok((
            handle,
            thread.spawn(move || training.run(&queue, &stop_by))?,
        ))
    }

    /// Passes on each segment that a recorder seals.
    pub fn listener(&self) -> Listener {
        let handle = self.clone();
        Box::new(move |segments: &[PathBuf]| {
            if Arc::strong_count(&handle.backlog) > MAX_UNLEARNED_SEGMENTS {
                return log::debug!("too busy to learn from the newest segment");
            }
            match Trace::open(segments) {
                Ok(trace) => {
                    handle.post(Instruction::Learn(trace, i64::MIN, handle.backlog.clone()))
                }
                Err(error) => log::warn!("{error}"),
            }
        })
    }

    pub fn configure(&self, config: &Config) {
        self.post(Instruction::Configure(Box::new(config.clone())));
    }

    pub async fn forget(&self, matcher: Matcher) -> Result<usize> {
        let (reply, answer) = oneshot::channel();
        self.post(Instruction::Forget(matcher.into(), reply));
        answer.await?
    }

    /// Asks the thread to save its table and end.
    pub fn stop(&self) {
        self.stop_by.get_or_init(|| Instant::now() + STOP_TIMEOUT);
        self.post(Instruction::Stop);
    }

    fn post(&self, instruction: Instruction) {
        let _noticed_when_the_notices_end = self.instructions.send(instruction);
    }
}
