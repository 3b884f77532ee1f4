//! Events in, a rotating trace out.
//!
//! A [`Sink`] puts batches on a bounded queue, and never blocks. The writer's thread filters and
//! merges them, and seals a segment every few seconds. The compactor's thread merges those
//! segments and enforces retention, so that neither delays the writer.

mod compactor;
mod drain;
mod error;
mod exclude;
mod output;
mod progress;
mod queue;
mod schedule;
mod sequential;
mod settings;
#[cfg(test)]
mod tests;
mod writer;

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use store::trace::{Forgotten, Writer};
use tokio::sync::oneshot;

pub use self::drain::drain;
pub use self::error::Error;
pub use self::exclude::Exclusions;
use self::progress::Counters;
pub use self::progress::Progress;
use self::queue::Message;
pub use self::queue::Sink;
pub use self::settings::Settings;
pub use self::writer::Listener;
use crate::privacy::{Matcher, Patterns};

pub struct Recorder {
    sink: Sink,
    counters: Arc<Counters>,
    writer: JoinHandle<Result<(), Error>>,
    compactor: JoinHandle<()>,
}

impl Recorder {
    /// Locks `host`'s part of the trace `folder`, and clears up after any crash.
    ///
    /// With a `listener`, segments are sealed when it suits a learner: right after a launch, and
    /// seldom while nothing starts or waits. A folder that cannot be written only pauses it then.
    pub fn start(
        folder: &Path,
        host: &str,
        settings: Settings,
        listener: Option<Listener>,
    ) -> Result<Self, Error> {
        let segments = match listener {
            Some(_) => Writer::create_unchecked(folder, host)?,
            None => Writer::create(folder, host)?,
        };
        let maintenance = segments.maintenance();
        if let Err(error) = maintenance.recover() {
            log::warn!("{error}");
        }
        let counters = Arc::new(Counters::default());
        let (sink, queue) = queue::new();
        let (tasks, pending) = mpsc::channel();
        let compactor = compactor::Compactor::new(maintenance, counters.clone());
        let writer = writer::WriterThread::new(
            segments,
            folder,
            settings,
            listener,
            tasks,
            counters.clone(),
        );
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        Ok(Self {
            sink,
            counters,
            compactor: thread("compactor")
                .spawn(move || compactor.run(&pending))
                .map_err(Error::Start)?,
            writer: thread("writer")
                .spawn(move || writer.run(&queue))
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
        !self.writer.is_finished() && !self.compactor.is_finished()
    }

    pub fn set_settings(&self, settings: Settings) {
        self.sink.post(Message::Settings(settings));
    }

    /// Removes what `patterns` cover from the trace, and from the events on their way there. The
    /// matcher that comes back knows the other names under which the trace had those files.
    pub fn forget(
        &self,
        patterns: Patterns,
    ) -> impl Future<Output = Result<(Forgotten, Matcher), Error>> + use<> {
        let (reply, answer) = oneshot::channel();
        self.sink.post(Message::Forget(patterns, reply));
        async { Ok(answer.await.map_err(|_| Error::Gone)??) }
    }

    /// Writes what is left, and merges the last segments.
    pub fn finish(self) -> Result<Progress, Error> {
        self.sink.post(Message::Finish);
        let written = self.writer.join().map_err(|_| Error::Gone)?;
        self.compactor.join().map_err(|_| Error::Gone)?;
        written.map(|()| self.counters.read())
    }
}
