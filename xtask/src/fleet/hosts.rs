//! Makes up the days of many hosts out of recorded launches.
//!
//! A host has its own pace, leaves out some of the launches, and reads a file of its own in each.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use engine::Name;
use engine::event::{Event, Op};
use fastrand::Rng;
use store::trace::{Trace, Writer};

use crate::shell::Run;

/// Noon of 2026-01-01.
const FIRST_DAY_NS: i64 = 1_767_268_800_000_000_000;
const SECOND_NS: i64 = 1_000_000_000;
/// Further hosts repeat these under other names, which is as much work for the job.
pub const DISTINCT_HOSTS: u64 = 20;
/// In the names of files that one host alone has.
pub const PRIVATE: &str = ".private-";

pub struct Recordings(Vec<Vec<Event>>);

impl Recordings {
    pub fn load(traces: &[PathBuf]) -> Result<Self> {
        let load = |path: &PathBuf| -> Result<Vec<Event>> {
            let trace = Trace::open(std::slice::from_ref(path))?;
            Ok(trace
                .hosts()
                .flat_map(|it| it.events())
                .collect::<Result<_, _>>()?)
        };
        let mut launches: Vec<_> = traces.iter().map(load).collect::<Result<_>>()?;
        launches.sort_by_key(|events| events[0].time_ns);
        Ok(Self(launches))
    }

    /// Adds the first day of `hosts` to `trace`, which has the hosts before them.
    pub fn write_fleet(&self, trace: &Path, hosts: Range<u64>) -> Result<()> {
        for host in hosts {
            if host < DISTINCT_HOSTS {
                self.write_day(trace, host, 0, 0.8)?;
            } else {
                let folders =
                    [host % DISTINCT_HOSTS, host].map(|it| trace.join(format!("host=host{it}")));
                Command::new("cp").arg("-al").args(folders).run()?;
            }
        }
        Ok(())
    }

    /// Each launch takes place with the given `chance`. Returns the number of events.
    pub fn write_day(&self, trace: &Path, host: u64, day: i64, chance: f64) -> Result<usize> {
        let mut random = Rng::with_seed(host << 16 | day as u64);
        let mut writer = Writer::create(trace, &format!("host{host}"))?;
        let (pace, mut count) = (0.8 + random.f64() * 0.4, 0);
        let mut now_ns = FIRST_DAY_NS + day * 86_400 * SECOND_NS;
        for launch in &self.0 {
            if random.f64() >= chance {
                continue;
            }
            let began_ns = now_ns + random.i64(2..20) * SECOND_NS;
            let last_read = launch
                .iter()
                .rfind(|it| it.op == Op::Read && it.inode.is_some());
            for event in launch {
                now_ns = began_ns + ((event.time_ns - launch[0].time_ns) as f64 * pace) as i64;
                let own = Event {
                    time_ns: now_ns,
                    latency_ns: (event.latency_ns as f64 * pace) as u64,
                    ..event.clone()
                };
                writer.push(&own)?;
                if last_read.is_some_and(|it| std::ptr::eq(it, event)) {
                    let suffix = format!("{PRIVATE}{host}");
                    let path = Name::new(&[own.path.as_bytes(), suffix.as_bytes()].concat());
                    writer.push(&Event {
                        path,
                        offset: 0,
                        length: 100,
                        size: Some(100),
                        ..own
                    })?;
                    count += 1;
                }
            }
            count += launch.len();
        }
        writer.finish()?;
        Ok(count)
    }
}
