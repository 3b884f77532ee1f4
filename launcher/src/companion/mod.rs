//! A process that works beside this one, unnoticed by the program that this one becomes.
//!
//! All that can fail, hang or use much memory is done there. This process only waits briefly to
//! hear how it went, so that a warning comes before anything that the command writes.

mod child;
mod isolate;
mod link;
mod owner;
mod placement;

use std::os::fd::AsFd;
use std::time::Duration;

use rustix::process::{self, Signal};

use self::child::{exit, reap};
pub use self::child::{fork, run_and_exit};
pub use self::isolate::{block_signals, follow_user, make_room};
pub use self::link::{Answer, Link};
pub use self::owner::Owner;
use self::placement::Placement;

/// The longest that the command is kept waiting for the companion to get ready, and for a prefetch
/// that has to come before it.
const PATIENCE: Duration = Duration::from_secs(2);
/// The companion and its threads take one in so many of the processes that may still be started.
const TASK_DIVISOR: u64 = 4;
/// Its main thread, a worker, and the thread that starts workers.
const LEAST_THREADS: u64 = 3;

/// What the work in the companion is given.
pub struct Companion {
    pub link: Link,
    /// The process that becomes the command.
    pub owner: Owner,
    /// How many threads it may start.
    pub threads: u64,
    placement: Placement,
}

/// Runs `work` in a new process, which has none of this one's descriptors.
///
/// The process must have no other thread.
pub fn start(work: impl FnOnce(&mut Companion) -> Result<(), String>) -> Result<(), String> {
    let cannot = |why: &dyn std::fmt::Display| format!("cannot start the prefetcher: {why}");
    let placement = Placement::choose().map_err(|why| cannot(&why))?;
    let tasks = fetch::usage::spare_tasks() / TASK_DIVISOR;
    let tasks = tasks.saturating_sub(u64::from(placement == Placement::Kept));
    if tasks < LEAST_THREADS {
        return Err(cannot(&"too few processes are left under the limit"));
    }
    let owner = process::getpid();
    let (ours, theirs) = Link::pair().map_err(|error| cannot(&error))?;
    let child = placement.fork().map_err(|error| cannot(&error))?;
    let Some(child) = child else {
        let inherited = crate::process::open_files(owner).collect();
        isolate::leave_command(theirs.as_fd());
        let link = placement.descend(owner, theirs);
        make_room(link.as_fd());
        let mut companion = Companion {
            link,
            owner: Owner::new(owner, inherited),
            threads: tasks - 1,
            placement,
        };
        run_and_exit(|| {
            if let Err(problem) = work(&mut companion) {
                companion.link.fail(&problem);
            }
            0
        })
    };
    drop(theirs);
    let answer = ours.wait(Some(PATIENCE));
    match placement {
        Placement::Orphan => reap(child),
        Placement::Before => {
            if answer == Answer::Ready {
                ours.wait(Some(PATIENCE));
            }
            let _has_ended = process::kill_process(child, Signal::KILL);
            reap(child);
        }
        Placement::Kept | Placement::Sibling => {}
    }
    match answer {
        Answer::Ready | Answer::Traced | Answer::Late => Ok(()),
        Answer::Failed(problem) => Err(problem),
        Answer::Gone => {
            Err("the prefetcher was killed, for want of memory or by a seccomp filter".into())
        }
    }
}

impl Companion {
    /// Makes sure that it can run at the same time as the command, even if that leaves a zombie.
    pub fn stay(&mut self) {
        if self.placement == Placement::Before && fork().is_ok_and(|it| it.is_some()) {
            exit(0);
        }
    }
}
