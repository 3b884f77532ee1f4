//! Debian's preload, which runs in the image and in a PID namespace that shows it only our programs.
//!
//! It looks at the running processes once a cycle, and would never notice programs as short as
//! these. So in training its cycle is the shortest possible, and every process lingers at its exit.

use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::bench::testbed::{TRAINING_LAUNCHES, Testbed};
use crate::bench::workloads::{self, Root};
use crate::disk::{Disk, Speed};
use crate::guard::{Child, Mount};
use crate::project;
use crate::shell::{Run, wait_until};
use crate::undo::Undo;

const TIMEOUT: Duration = Duration::from_secs(300);
/// Longer than a cycle and a half, which preload needs to notice a process and read its maps.
const LINGER_S: u64 = 4;
/// How long the disk must have been idle for preload to count as done.
const QUIET: Duration = Duration::from_millis(150);

/// Depends on the image alone, so it is kept with it.
fn state() -> Result<PathBuf> {
    Ok(project::data()?.join("preload.state"))
}

/// Trains preload on all workloads, unless that has been done.
pub fn prepare(testbed: &Testbed) -> Result<()> {
    if state()?.exists() {
        return Ok(());
    }
    eprintln!("xtask: training preload; this takes two minutes");
    let drive = testbed.attach(Speed::Local)?;
    let root = drive.cold()?;
    let tmp = root.path().join("tmp");
    let linger = format!(
        "#include <unistd.h>\n__attribute__((destructor)) static void linger(void) {{ sleep({LINGER_S}); }}"
    );
    fs::write(tmp.join("linger.c"), linger)?;
    root.command(&["gcc", "-shared", "/tmp/linger.c", "-o", "/tmp/linger.so"])
        .run()?;
    let settings = fs::read_to_string(root.path().join("etc/preload.conf"))?
        .replace("\ncycle = 20", "\ncycle = 2")
        .replace("\nminsize = 2000000", "\nminsize = 1");
    fs::write(tmp.join("preload.conf"), settings)?;

    let preload = Preload::spawn(&root, "/tmp/preload.conf")?;
    for _ in 0..TRAINING_LAUNCHES {
        preload.show_all_workloads(&root)?;
        std::thread::sleep(Duration::from_secs(2 * LINGER_S));
    }
    preload.stop()?;
    let learned = fs::read_to_string(tmp.join("preload.state"))?;
    ensure!(learned.contains("/cc1\n"), "preload has not learned gcc");
    Ok(fs::write(state()?, learned)?)
}

pub struct Preload {
    pid: Pid,
    _kill: Undo,
    unshare: Child,
    _proc: Mount,
}

impl Preload {
    /// Starts it with what it has learned and its stock settings, and lets it load all it wants.
    pub fn load(root: &Root, disk: &Disk) -> Result<Self> {
        fs::copy(state()?, root.path().join("tmp/preload.state"))?;
        let mut preload = Self::spawn(root, "/etc/preload.conf")?;
        let (mut served, mut since) = (disk.served()?, Instant::now());
        wait_until("preload to finish loading", TIMEOUT, || {
            preload.unshare.ensure_running("preload")?;
            let now = disk.served()?;
            if now != served || now.in_flight > 0 {
                (served, since) = (now, Instant::now());
            }
            Ok(since.elapsed() > QUIET)
        })?;
        Ok(preload)
    }

    fn spawn(root: &Root, settings: &str) -> Result<Self> {
        // A mount namespace of its own would keep every other mount of the machine alive.
        let script = r#"mount -t proc proc "$1/proc" &&
            exec chroot "$1" /usr/sbin/preload -f -l /tmp/preload.log -s /tmp/preload.state -c "$2""#;
        let proc = Mount::adopt(&root.path().join("proc"));
        let mut unshare = Child::spawn(
            Command::new("unshare")
                .args(["--pid", "--fork", "--kill-child", "sh", "-c", script, "sh"])
                .arg(root.path())
                .arg(settings)
                .stdin(Stdio::null()),
        )?;
        let log = root.path().join("tmp/preload.log");
        wait_until("preload to start", TIMEOUT, || {
            unshare.ensure_running("preload")?;
            Ok(fs::read_to_string(&log).is_ok_and(|text| text.contains("loading state")))
        })?;
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", unshare.id()))?;
        let pid = Pid::from_raw(children.trim().parse()?).context("preload has no id")?;
        // unshare itself holds SIGTERM back. Its child's id stays valid until it has ended.
        let parent = Pid::from_child(&unshare.process);
        Ok(Self {
            pid,
            _kill: Undo::new(move || {
                let _ = kill_process(parent, Signal::KILL);
            }),
            unshare,
            _proc: proc,
        })
    }

    /// Runs `words` where preload can see them.
    pub fn command(&self, root: &Root, words: &[&str]) -> Command {
        let pid = self.pid.as_raw_nonzero().to_string();
        let wrapper = ["nsenter", "--pid", "--target", &pid].map(OsStr::new);
        root.command_under(&wrapper, words)
    }

    fn show_all_workloads(&self, root: &Root) -> Result<()> {
        // preload keeps one set of maps for each executable, that of its newest process. Going
        // backwards makes that the larger of the two Python workloads.
        let mut running = Vec::new();
        for workload in workloads::ALL.iter().rev() {
            let words = [&["env", "LD_PRELOAD=/tmp/linger.so"], &*workload.training()].concat();
            let mut command = self.command(root, &words);
            command.stdout(Stdio::null()).stderr(Stdio::null());
            running.push(Child::spawn(&mut command)?);
        }
        for child in &mut running {
            child.process.wait()?;
        }
        Ok(())
    }

    /// Has it save its state and end.
    fn stop(self) -> Result<()> {
        let Self {
            pid,
            _kill: kill,
            mut unshare,
            _proc,
        } = self;
        kill_process(pid, Signal::TERM)?;
        unshare.process.wait()?;
        kill.cancel();
        Ok(())
    }
}
