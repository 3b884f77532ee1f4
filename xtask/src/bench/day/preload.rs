//! Debian's preload, in the session, where it sees only the day's programs.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::session::Session;
use crate::guard::{Cgroup, Mount};
use crate::shell::wait_until;

const STATE: &str = "tmp/preload.state";
const MEMINFO: &str = "tmp/meminfo";

pub struct Preload {
    /// Where its state is kept between sessions.
    saved: PathBuf,
    /// preload sizes its work by `/proc/meminfo`, which must show the cgroup and not the machine.
    _meminfo: Mount,
}

impl Preload {
    pub fn start(session: &mut Session, folder: &Path, memory: &Cgroup) -> Result<Self> {
        let saved = folder.join("preload.state");
        if saved.exists() {
            fs::copy(&saved, session.path(STATE))?;
        }
        // Its cycle is shortened with the day's pauses, as far as it goes.
        let stock = fs::read_to_string(session.path("etc/preload.conf"))?;
        let settings = stock.replace("\ncycle = 20", "\ncycle = 2");
        ensure!(settings != stock, "preload.conf has no cycle of 20 s");
        fs::write(session.path("tmp/preload.conf"), settings)?;
        fs::write(session.path(MEMINFO), "")?;
        Self::update_meminfo(session, memory)?;
        let meminfo = Mount::adopt(&session.path("proc/meminfo"));
        session.run(&format!("mount --no-mtab --bind /{MEMINFO} /proc/meminfo"))?;
        session.spawn(
            "preload",
            &format!("preload -f -l /tmp/preload.out -c /tmp/preload.conf -s /{STATE}"),
        )?;
        wait_until("preload to start", Duration::from_secs(60), || {
            let log = fs::read_to_string(session.path("tmp/preload.out"));
            Ok(log.is_ok_and(|text| text.contains("loading state")))
        })?;
        Ok(Self {
            saved,
            _meminfo: meminfo,
        })
    }

    pub fn update_meminfo(session: &Session, memory: &Cgroup) -> Result<()> {
        let read = |v1: &str, v2: &str| -> Result<u64> {
            let text = fs::read_to_string(memory.path().join(v1))
                .or_else(|_| fs::read_to_string(memory.path().join(v2)))?;
            Ok(text.trim().parse::<u64>()? >> 10)
        };
        let total = read("memory.limit_in_bytes", "memory.max")?;
        let free = total.saturating_sub(read("memory.usage_in_bytes", "memory.current")?);
        // The stock settings give no weight to `Cached`. In place and at a fixed width, so that
        // preload never finds the file cut short.
        let text = format!("MemTotal: {total:12} kB\nMemFree: {free:12} kB\nCached: 0 kB\n");
        let file = fs::File::options()
            .write(true)
            .open(session.path(MEMINFO))?;
        Ok(file.write_all_at(text.as_bytes(), 0)?)
    }

    /// Has it save its state and end. Returns its processor time, with that of its children.
    pub fn stop(self, session: &mut Session) -> Result<Duration> {
        let stat = fs::read_dir(session.path("proc"))?
            .filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("stat")).ok())
            .find(|stat| stat.contains(" (preload) "))
            .context("preload has ended")?;
        let ticks = stat.split(' ').skip(13).take(4).map(str::parse::<u64>);
        let ticks = ticks.sum::<Result<u64, _>>()?;
        session.stop("preload")?;
        fs::copy(session.path(STATE), &self.saved).context("preload has saved no state")?;
        Ok(Duration::from_millis(
            ticks * 1000 / rustix::param::clock_ticks_per_second(),
        ))
    }
}
