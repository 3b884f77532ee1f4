//! Loads the eBPF programs of `probe-ebpf`, and turns what they send into [`Event`]s.
//!
//! Nothing is pinned and no watched file is held open: when the [`Probe`] is dropped or its
//! process dies, the kernel removes everything.

mod btf;
mod cgroup;
mod clock;
mod decode;
mod error;
mod kernel;
mod leases;
mod load;
mod names;
mod programs;
mod root;
mod scope;
mod silences;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::AtomicU8;

use clock::Clock;
use decode::Decoder;
use engine::event::{Event, Op};
use engine::watch::Control;
pub use error::{Error, OLDEST};
pub use kernel::{Support, Tracepoint, support};
use load::{Loaded, Plain};
use probe_ebpf::{request, wake};
use programs::Failure;
pub use scope::Scope;

/// The most records that one [`Probe::drain`] takes.
const BATCH: usize = 4096;
/// Asking what the kernel has skipped takes a system call for each program.
const SKIPPED_AGE_NS: u64 = 1_000_000_000;

/// When a probe's descriptor becomes readable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Wake {
    /// Once the ring is an eighth full. The caller also drains on a timer.
    #[default]
    Batch,
    /// Also on `Launch`, `Exec` and `Exit`.
    Launches,
    /// On every event.
    Any,
}

/// The attached programs, and the ring that they fill.
///
/// Events come in the order in which their calls ended, and carry the time at which they began.
/// The threads of the attaching process are never reported.
pub struct Probe {
    loaded: Loaded,
    decoder: Decoder,
    clock: Clock,
    spawner: Spawner,
    scope: Scope,
    wake: Wake,
    is_resting: bool,
    /// When the last rest ended, since the boot.
    attached_ns: u64,
    /// The kernel's count of skipped runs, and when that was read.
    skipped: (u64, u64),
    reported_lost: u64,
}

impl Probe {
    /// Room for some 70,000 events. A ring's pages count twice towards resident memory.
    pub const DEFAULT_RING_BYTES: u32 = 8 << 20;

    pub fn attach(scope: &Scope) -> Result<Self, Error> {
        Self::attach_with_ring(scope, Self::DEFAULT_RING_BYTES)
    }

    /// `ring_bytes` is rounded up to a power of two, and to at least 64 KiB.
    pub fn attach_with_ring(scope: &Scope, ring_bytes: u32) -> Result<Self, Error> {
        Self::load(scope, ring_bytes, false)
    }

    /// A probe that takes [controls](Self::control). It cannot follow a command.
    pub fn attach_for_service(scope: &Scope, ring_bytes: u32) -> Result<Self, Error> {
        Self::load(scope, ring_bytes, true)
    }

    fn load(scope: &Scope, ring_bytes: u32, may_rest: bool) -> Result<Self, Error> {
        let ring_bytes = ring_bytes.clamp(1 << 16, 1 << 30).next_power_of_two();
        let mut loaded = load::attach(scope, ring_bytes, may_rest)?;
        ask(loaded.token, request::START);
        if loaded.waker.next().is_none() {
            return Err(Error::Silent);
        }
        Ok(Self {
            spawner: Spawner {
                token: scope.descendants_only.then_some(loaded.token),
            },
            scope: scope.clone(),
            loaded,
            decoder: Decoder::default(),
            clock: Clock::new(),
            wake: Wake::default(),
            is_resting: false,
            attached_ns: 0,
            skipped: (0, 0),
            reported_lost: 0,
        })
    }

    /// Starts `command`, which is followed from its exec on.
    pub fn spawn(&self, command: Command) -> io::Result<Child> {
        self.spawner.spawn(command)
    }

    /// A handle that can start commands while another thread owns the probe.
    pub fn spawner(&self) -> Spawner {
        self.spawner.clone()
    }

    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// The kernel sets one of these as soon as any process takes a lease on a file: that at the
    /// inode number, modulo their count. It clears none.
    pub fn lease_marks(&self) -> Arc<impl AsRef<[AtomicU8]> + Send + Sync + use<>> {
        Arc::clone(&self.loaded.leases)
    }

    /// The time on the clock that events are stamped with.
    pub fn now_ns(&self) -> i64 {
        self.clock.now_ns()
    }

    /// Holds for later events, so drain after asking to be woken more often.
    pub fn set_wake(&mut self, wake: Wake) {
        if std::mem::replace(&mut self.wake, wake) != wake
            && let Err(error) = self.publish()
        {
            log::warn!("cannot tell the probe when to wake: {error}");
        }
    }

    pub fn control(&mut self, control: &Control) {
        if let Err(failure) = self.carry_out(control) {
            log::warn!("cannot control the probe: {}", load::explain(&*failure));
        }
    }

    fn carry_out(&mut self, control: &Control) -> Result<(), Failure> {
        let silences = &mut self.loaded.silences;
        match *control {
            Control::Attach => {
                // Misses are signalled for as long as the tracepoints cannot report them.
                self.attached_ns = clock::since_boot_ns();
                self.publish()?;
                let attached = self.loaded.programs.attach_all();
                self.is_resting = false;
                attached.and(self.publish())?;
            }
            Control::Detach => {
                self.is_resting = true;
                self.publish()?;
                self.loaded.programs.rest()?;
            }
            Control::SilenceExecs(key, silence) => silences.set_execs(key, silence)?,
            Control::SilenceMisses(pid, is_silent) => silences.set_misses(pid, is_silent)?,
            Control::Learned(ref inodes) => silences.set_learned(inodes)?,
        }
        Ok(())
    }

    fn publish(&mut self) -> Result<(), Failure> {
        let wake = match self.wake {
            _ if self.is_resting => wake::RESTING,
            Wake::Batch => wake::BATCH,
            Wake::Launches => wake::LAUNCHES,
            Wake::Any => wake::ANY,
        };
        let attached_ns = self.attached_ns;
        let control = probe_ebpf::Control { attached_ns, wake };
        Ok(self.loaded.control.set(0, Plain(control), 0)?)
    }

    /// Appends a bounded batch of events without blocking, and says whether more are waiting.
    /// Call it until it says no before sleeping on the descriptor.
    ///
    /// Events that found no room in the ring are counted in an [`Op::Lost`], and within a second
    /// so are the runs that the kernel skipped.
    pub fn drain(&mut self, events: &mut Vec<Event>) -> bool {
        self.clock.follow_forward_step();
        let mut more = self.take_batch(events);
        if !more && self.loaded.waker.next().is_some() {
            while self.loaded.waker.next().is_some() {}
            // What came while a wake-up was pending did not send another.
            more = self.take_batch(events);
        }
        if clock::since_boot_ns() >= self.skipped.1 + SKIPPED_AGE_NS {
            self.count_skipped();
        }
        self.report_lost(events);
        self.loaded.logger.flush();
        more
    }

    /// Makes the next drain count all that the kernel has skipped until now.
    pub fn count_skipped(&mut self) {
        self.skipped = (self.loaded.programs.skipped(), clock::since_boot_ns());
    }

    fn take_batch(&mut self, events: &mut Vec<Event>) -> bool {
        for _ in 0..BATCH {
            let Some(record) = self.loaded.events.next() else {
                return false;
            };
            self.decoder.decode(&record, &self.clock, events);
        }
        true
    }

    fn report_lost(&mut self, events: &mut Vec<Event>) {
        let Ok(counts) = self.loaded.lost.get(&0, 0) else {
            return;
        };
        let refused: u64 = counts.iter().flatten().sum();
        let lost = refused + self.decoder.undecodable() + self.skipped.0;
        if lost > self.reported_lost {
            events.push(Event {
                time_ns: self.now_ns(),
                op: Op::Lost,
                length: lost - self.reported_lost,
                ..Event::default()
            });
            self.reported_lost = lost;
        }
    }
}

/// Readable when the probe has been woken; see [`Wake`].
impl AsFd for Probe {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.loaded.waker.as_fd()
    }
}

/// Starts commands that a probe with [`Scope::descendants_only`] follows.
#[derive(Clone)]
pub struct Spawner {
    token: Option<u64>,
}

impl Spawner {
    pub fn spawn(&self, mut command: Command) -> io::Result<Child> {
        if let Some(token) = self.token {
            let ask_to_be_followed = move || {
                ask(token, request::FOLLOW);
                Ok(())
            };
            // SAFETY: the closure makes one system call, which is safe after a fork.
            unsafe { command.pre_exec(ask_to_be_followed) };
        }
        command.spawn()
    }
}

/// Makes a [`request`]. Only the kernel side can tell who the caller is across namespaces, so it
/// takes the form of a failing system call that the probe sees.
fn ask(token: u64, request: u64) {
    // SAFETY: with no descriptor, the buffer is never touched.
    unsafe { libc::syscall(libc::SYS_pread64, -1_i64, 0_u64, request, token) };
}
