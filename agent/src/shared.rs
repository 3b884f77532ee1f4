//! What the event loop shares with the workers and the streams of hints.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use engine::schedule::{Command, Completion, DeviceId, Ticket};
use engine::{Engine, Name};
use fetch::{Gate, Handle, Scheduler};

pub struct Shared {
    engine: Mutex<Engine<Handle>>,
    pub gate: Gate,
    /// The priority that the agent was started with. Workers must not keep programs from running.
    pub niceness: i32,
    pub processors: usize,
    pub started: Instant,
    /// The probe's clock at `started`, as of its latest step.
    started_ns: AtomicI64,
}

impl Shared {
    pub fn new(now_ns: i64) -> Self {
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            engine: Mutex::new(Engine::new(processors)),
            gate: Gate::default(),
            niceness: rustix::process::getpriority_process(None).unwrap_or(0),
            processors,
            started: Instant::now(),
            started_ns: now_ns.into(),
        }
    }

    /// Nobody waits for a file system while holding it.
    pub fn engine(&self) -> MutexGuard<'_, Engine<Handle>> {
        fetch::lock(&self.engine)
    }

    /// The time on the clock that stamps the events.
    pub fn now_ns(&self) -> i64 {
        self.started_ns.load(Relaxed) + self.started.elapsed().as_nanos() as i64
    }

    pub fn set_clock(&self, now_ns: i64) {
        (self.started_ns).store(now_ns - self.started.elapsed().as_nanos() as i64, Relaxed);
    }
}

/// The engine, as the workers of one device see it.
pub struct DeviceQueue(pub Arc<Shared>, pub DeviceId);

impl Scheduler for DeviceQueue {
    fn has_command(&self) -> bool {
        self.0.engine().has_command(self.1, self.0.now_ns())
    }

    fn next_command(&self) -> Option<Command<Handle>> {
        self.0.engine().next_command(self.1, self.0.now_ns())
    }

    fn complete(
        &self,
        ticket: Ticket,
        completion: Completion<Handle>,
        held: Option<&Name>,
    ) -> Option<Command<Handle>> {
        let (now_ns, mut engine) = (self.0.now_ns(), self.0.engine());
        engine.complete(self.1, ticket, completion, now_ns);
        engine.next_read_of(self.1, held?, now_ns)
    }
}
