//! Read wait, sampled from outside so that it is measured alike for every contender.

use std::fs;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::shell::quote;
use crate::undo::Undo;

const INTERVAL: Duration = Duration::from_millis(3);
/// Sampling pauses for this many times its own cost, so that it takes at most 2% of a core.
const REST: u32 = 50;

/// Runs `command`. Returns its wall time and the time that its threads were blocked, in seconds.
pub fn wall_and_wait(command: &mut Command) -> Result<(f64, f64)> {
    let start = Instant::now();
    let mut child = (command.stdout(Stdio::null()).stderr(Stdio::null()))
        .spawn()
        .with_context(|| format!("cannot start `{}`", quote(command)))?;
    let on_signal = Undo::ending(&child);
    let pid = child.id();
    let (running, ended) = mpsc::channel::<()>();
    let sampler = std::thread::spawn(move || {
        let (mut total, mut last, mut pause) = (Duration::ZERO, start, INTERVAL);
        while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let (now, cpu) = (Instant::now(), own_cpu_time());
            total += (now - last) * blocked_threads(pid);
            last = now;
            pause = INTERVAL.max((own_cpu_time() - cpu) * REST);
        }
        total
    });
    let status = child.wait()?;
    let wall = start.elapsed();
    on_signal.cancel();
    drop(running);
    let wait = sampler.join().ok().context("the sampler panicked")?;
    ensure!(status.success(), "`{}` failed ({status})", quote(command));
    Ok((wall.as_secs_f64(), wait.as_secs_f64()))
}

fn own_cpu_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    time.try_into().unwrap_or_default()
}

/// How many threads of `pid` and its descendants are in uninterruptible sleep.
fn blocked_threads(pid: u32) -> u32 {
    let Ok(threads) = fs::read_dir(format!("/proc/{pid}/task")) else {
        return 0;
    };
    let count = |thread: fs::DirEntry| {
        let read = |name| fs::read_to_string(thread.path().join(name)).unwrap_or_default();
        let children = read("children");
        let children = children.split_whitespace().flat_map(str::parse);
        let below: u32 = children.map(blocked_threads).sum();
        let stat = read("stat");
        let sleeps = (stat.rsplit_once(") ")).is_some_and(|(_, rest)| rest.starts_with('D'));
        // A parent in vfork sleeps that way too, while its child does the waiting.
        below + u32::from(sleeps && (below == 0 || !read("wchan").contains("clone")))
    };
    threads.flatten().map(count).sum()
}
