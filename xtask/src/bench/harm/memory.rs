//! Launches with too little memory, with the agent and without.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use crate::bench::agent::{Agent, Anticipation};
use crate::bench::testbed::{Drive, Testbed};
use crate::bench::workloads::Workload;
use crate::guard::Cgroup;
use crate::report::{self, MIB};
use crate::shell::Run;
use crate::stats::Summary;

#[derive(Debug, Serialize)]
pub struct Outcome {
    workload: &'static str,
    without_s: Summary,
    with_s: Summary,
    slowdown: f64,
    fetched_bytes: Summary,
}

/// A launch's wall time, and the bytes that the agent fetched for it.
type Timed = (f64, u64);

/// Each round has a new agent. The order alternates.
pub fn measure(
    testbed: &Testbed,
    drive: &Drive,
    table: &Path,
    workloads: &[&'static Workload],
    rounds: u32,
) -> Result<Vec<Outcome>> {
    let limits = workloads.iter().map(|it| tight_limit(drive, it));
    let limits = limits.collect::<Result<Vec<u64>>>()?;
    let mut times = vec![[Vec::new(), Vec::new()]; workloads.len()];
    for round in 0..rounds {
        for with_agent in [round % 2 == 0, round % 2 == 1] {
            let start = || Agent::start(testbed, table, Anticipation::Off);
            let agent = with_agent.then(start).transpose()?;
            for (index, times) in times.iter_mut().enumerate() {
                let timed = cold(drive, agent.as_ref(), workloads[index], limits[index])?;
                times[usize::from(with_agent)].push(timed);
            }
        }
    }
    let outcome = |(workload, [without, with]): (&&Workload, &[Vec<Timed>; 2])| {
        let [without_s, with_s] = [without, with].map(|it| Summary::of(it.iter().map(|it| it.0)));
        Outcome {
            workload: workload.name,
            without_s,
            with_s,
            slowdown: with_s.median / without_s.median - 1.0,
            fetched_bytes: Summary::of(with.iter().map(|it| it.1 as f64)),
        }
    };
    Ok(workloads.iter().zip(&times).map(outcome).collect())
}

fn cold(drive: &Drive, agent: Option<&Agent>, workload: &Workload, limit: u64) -> Result<Timed> {
    let group = Cgroup::with_memory_limit(limit)?;
    let root = drive.cold()?;
    let mut command = root.command(&workload.test());
    group.enter(&mut command)?;
    // Pages are charged to whoever loads them, so from outside the agent would beat the limit.
    let _visit = agent.map(|agent| group.admit(agent.id())).transpose()?;
    timed(agent, &mut command)
}

fn timed(agent: Option<&Agent>, command: &mut std::process::Command) -> Result<Timed> {
    let fetched = || agent.map_or(Ok(0), |it| it.settled().map(|it| it.fetched_bytes));
    let before = fetched()?;
    // The same rest before every launch, since a processor that has just been idle is slower.
    if agent.is_none() {
        std::thread::sleep(Agent::SETTLING);
    }
    let seconds = command.time()?;
    Ok((seconds, fetched()? - before))
}

/// A cold launch's peak use of memory, less half of what it reads.
fn tight_limit(drive: &Drive, workload: &Workload) -> Result<u64> {
    let group = Cgroup::with_memory_limit(1 << 40)?;
    let root = drive.cold()?;
    let before = drive.disk.served()?.bytes;
    let mut command = root.command(&workload.test());
    group.enter(&mut command)?;
    command.time()?;
    let read = drive.disk.served()?.bytes - before;
    Ok(group.peak_bytes()?.saturating_sub(read / 2))
}

pub fn print(outcomes: &[Outcome]) {
    let change = |share: f64| format!("{:+.1}%", share * 100.0);
    let rows = outcomes.iter().map(|it| {
        vec![
            it.workload.to_owned(),
            format!("{:.3}", it.without_s),
            format!("{:.3}", it.with_s),
            format!("{:.1}", it.fetched_bytes.median / MIB),
            change(it.slowdown),
        ]
    });
    let mean = outcomes.iter().map(|it| it.slowdown).sum::<f64>() / outcomes.len() as f64;
    let last = ["mean", "", "", "", &format!("**{}**", change(mean))].map(String::from);
    let header = [
        "workload",
        "no agent, s",
        "agent, s",
        "fetched, MiB",
        "slower by",
    ];
    report::table(&header, rows.chain([last.to_vec()]));
}
