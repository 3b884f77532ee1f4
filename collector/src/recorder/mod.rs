//! Events in, a rotating trace out.
//!
//! A [`Sink`] puts batches on a bounded queue, and never blocks. The scribe's thread filters and
//! merges them, and seals a segment every few seconds. The keeper's thread merges those segments
//! and enforces retention, so that neither delays the scribe.

mod exclude;
mod keeper;
mod output;
mod pump;
mod queue;
mod schedule;
mod scribe;
mod sequential;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use engine::Name;
use store::trace::{self, Forgotten, Retention, Writer};
use tokio::sync::oneshot;

pub use self::exclude::{BadPattern, Exclusions};
pub use self::pump::pump;
use self::queue::Message;
pub use self::queue::Sink;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Trace(#[from] trace::Error),
    #[error("{cause}; the last {lost} events are lost, so make room and record again")]
    Unwritten { lost: u64, cause: trace::Error },
    #[error("cannot start the recorder: {0}")]
    Start(std::io::Error),
    #[error("the recorder has stopped unexpectedly")]
    Gone,
}

/// What can be changed while recording.
#[derive(Clone, Debug)]
pub struct Settings {
    pub exclusions: Exclusions,
    pub retention: Retention,
    /// A new file begins when the current one is this old or this large.
    pub rotate_every: Duration,
    pub rotate_bytes: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            exclusions: Exclusions::default(),
            retention: Retention::default(),
            rotate_every: Duration::from_secs(3600),
            rotate_bytes: 32 << 20,
        }
    }
}

impl Settings {
    /// Retention removes whole files, so each must be a small part of what is kept.
    fn file_bytes(&self) -> u64 {
        (self.retention.bytes).map_or(self.rotate_bytes, |kept| self.rotate_bytes.min(kept / 8))
    }

    fn file_age(&self) -> Duration {
        (self.retention.age).map_or(self.rotate_every, |kept| self.rotate_every.min(kept / 4))
    }
}

/// Is told of each new segment, before the keeper can merge it away.
pub type Listener = Box<dyn FnMut(&[PathBuf]) + Send>;

#[derive(Debug, Default)]
struct Counters {
    events: AtomicU64,
    rows: AtomicU64,
    lost: AtomicU64,
    bytes: AtomicU64,
    paused: AtomicBool,
}

/// The totals so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Events taken in, after exclusions and before sequential reads are merged.
    pub events: u64,
    /// Rows that have reached the disk.
    pub rows: u64,
    pub lost: u64,
    /// The size of this host's part of the trace.
    pub bytes: u64,
    /// Whether the trace cannot be written at present.
    pub paused: bool,
}

impl Counters {
    fn read(&self) -> Progress {
        Progress {
            events: self.events.load(Relaxed),
            rows: self.rows.load(Relaxed),
            lost: self.lost.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            paused: self.paused.load(Relaxed),
        }
    }
}

pub struct Recorder {
    sink: Sink,
    counters: Arc<Counters>,
    scribe: JoinHandle<Result<(), Error>>,
    keeper: JoinHandle<()>,
}

impl Recorder {
    /// Locks `host`'s part of the trace `folder`, and clears up after any crash.
    ///
    /// With a `listener`, segments are sealed when it suits a learner: right after a launch, and
    /// seldom while nothing starts or waits.
    pub fn start(
        folder: &Path,
        host: &str,
        settings: Settings,
        listener: Option<Listener>,
    ) -> Result<Self, Error> {
        let writer = Writer::create(folder, host)?;
        let upkeep = writer.upkeep();
        if let Err(error) = upkeep.recover() {
            log::warn!("{error}");
        }
        let counters = Arc::new(Counters::default());
        let (sink, queue) = queue::new();
        let (chores, to_do) = mpsc::channel();
        let keeper = keeper::Keeper::new(upkeep, counters.clone());
        let scribe =
            scribe::Scribe::new(writer, folder, settings, listener, chores, counters.clone());
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        Ok(Self {
            sink,
            counters,
            keeper: thread("keeper")
                .spawn(move || keeper.run(&to_do))
                .map_err(Error::Start)?,
            scribe: thread("scribe")
                .spawn(move || scribe.run(&queue))
                .map_err(Error::Start)?,
        })
    }

    pub fn sink(&self) -> Sink {
        self.sink.clone()
    }

    pub fn progress(&self) -> Progress {
        self.counters.read()
    }

    /// Whether its threads are at work. They end early only through a fault of their own.
    pub fn is_running(&self) -> bool {
        !self.scribe.is_finished() && !self.keeper.is_finished()
    }

    pub fn set_settings(&self, settings: Settings) {
        self.sink.post(Message::Settings(settings));
    }

    /// Removes `path` and all below it from the trace, and from the events on their way there.
    pub fn forget(&self, path: Name) -> impl Future<Output = Result<Forgotten, Error>> + use<> {
        let (reply, answer) = oneshot::channel();
        self.sink.post(Message::Forget(path, reply));
        async { Ok(answer.await.map_err(|_| Error::Gone)??) }
    }

    /// Writes what is left, and merges the last segments.
    pub fn finish(self) -> Result<Progress, Error> {
        self.sink.post(Message::Finish);
        let written = self.scribe.join().map_err(|_| Error::Gone)?;
        self.keeper.join().map_err(|_| Error::Gone)?;
        written.map(|()| self.counters.read())
    }
}

fn now_ns() -> i64 {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    now.as_nanos() as i64
}
