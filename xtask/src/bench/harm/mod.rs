//! What the agent costs where it cannot help.

mod decoys;

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::ValueEnum;
use engine::tuning::plan::MAX_HITS;
use serde::Serialize;

use super::agent::{Agent, Anticipation};
use super::testbed::{self, Drive, Testbed};
use super::workloads::{self, Workload};
use crate::disk::Speed;
use crate::guard::Cgroup;
use crate::report::{self, MIB};
use crate::shell::Run;
use crate::stats::Summary;

/// The slowdown with a wrong table, and with too little memory
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The cases to measure
    #[arg(long, value_delimiter = ',', default_value = "wrong,diverging,memory")]
    cases: Vec<Case>,

    /// The programs to launch [default: gcc, pdflatex and script]
    #[arg(long, value_delimiter = ',', value_parser = workloads::named)]
    workloads: Vec<&'static Workload>,

    /// The disks to launch from [default: network, and for wrong tables also hdd]
    #[arg(long, value_delimiter = ',')]
    disks: Vec<Speed>,

    /// Rounds with and without the agent [default: 2 on hdd, else 3]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    runs: Option<u32>,

    #[command(flatten)]
    testbed: testbed::Options,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Case {
    /// Every prediction names a file that is not needed
    Wrong,
    /// The same, after each launch's first eight files
    Diverging,
    /// A memory limit leaves room for half of what the program reads
    Memory,
}

#[derive(Debug, Serialize)]
struct Outcome {
    case: Case,
    disk: Speed,
    workload: &'static str,
    without_s: Summary,
    with_s: Summary,
    slowdown: f64,
    fetched_bytes: Summary,
}

/// A launch's wall time, and the bytes that the agent fetched for it.
type Timed = (f64, u64);

pub fn run(args: Args) -> Result<()> {
    let testbed = Testbed::open(args.testbed)?;
    let (mut all, mut few) = (args.workloads.clone(), args.workloads);
    if all.is_empty() {
        all.extend(&workloads::ALL);
        few.extend(
            ["gcc", "pdflatex", "script"]
                .into_iter()
                .flat_map(workloads::named),
        );
    }
    let table = testbed.auto_table(&all)?;
    let mut outcomes = Vec::new();
    let both = || vec![Speed::Network, Speed::Hdd];
    for case in args.cases {
        let (table, disks) = match case {
            Case::Wrong => (wrong(&testbed, &table, 0)?, both()),
            Case::Diverging => (wrong(&testbed, &table, MAX_HITS.into())?, both()),
            Case::Memory => (table.clone(), vec![Speed::Network]),
        };
        let as_given = !args.disks.is_empty();
        for &speed in if as_given { &args.disks } else { &disks } {
            let runs = args.runs.unwrap_or(if speed == Speed::Hdd { 2 } else { 3 });
            let trial = Trial {
                testbed: &testbed,
                table: &table,
                workloads: &few,
                case,
                speed,
                runs,
            };
            let measured = trial.run()?;
            print(case, speed, &measured);
            outcomes.extend(measured);
        }
    }
    report::json("harm", &serde_json::json!({ "results": outcomes }))
}

fn wrong(testbed: &Testbed, right: &Path, right_files: usize) -> Result<PathBuf> {
    let drive = testbed.attach(Speed::Local)?;
    let root = drive.cold()?;
    let mut table = store::table::load(right)?;
    decoys::redirect_to_decoys(&mut table, root.path(), right_files)?;
    let path = testbed.path("wrong.table");
    store::table::save(&table, &path)?;
    Ok(path)
}

struct Trial<'a> {
    testbed: &'a Testbed,
    table: &'a Path,
    workloads: &'a [&'static Workload],
    case: Case,
    speed: Speed,
    runs: u32,
}

impl Trial<'_> {
    fn run(&self) -> Result<Vec<Outcome>> {
        let drive = self.testbed.attach(self.speed)?;
        match self.case {
            Case::Wrong | Case::Diverging => self.alternate(self.runs, |agent, index| {
                self.cold(&drive, agent, index, None)
            }),
            Case::Memory => {
                let limits = self.workloads.iter().map(|it| tight_limit(&drive, it));
                let limits = limits.collect::<Result<Vec<u64>>>()?;
                self.alternate(self.runs, |agent, index| {
                    self.cold(&drive, agent, index, Some(limits[index]))
                })
            }
        }
    }

    fn cold(
        &self,
        drive: &Drive,
        agent: Option<&Agent>,
        index: usize,
        limit: Option<u64>,
    ) -> Result<Timed> {
        let group = limit.map(Cgroup::with_memory_limit).transpose()?;
        let root = drive.cold()?;
        let mut command = root.command(&self.workloads[index].test());
        let Some(group) = &group else {
            return timed(agent, &mut command);
        };
        group.enter(&mut command)?;
        // Pages are charged to whoever loads them, so from outside the agent would beat the limit.
        let _visit = agent.map(|agent| group.admit(agent.id())).transpose()?;
        timed(agent, &mut command)
    }

    /// Each round has a new agent, so that it cannot learn to hold back. The order alternates.
    fn alternate(
        &self,
        rounds: u32,
        launch: impl Fn(Option<&Agent>, usize) -> Result<Timed>,
    ) -> Result<Vec<Outcome>> {
        let mut times = vec![[Vec::new(), Vec::new()]; self.workloads.len()];
        for round in 0..rounds {
            for with_agent in [round % 2 == 0, round % 2 == 1] {
                let start = || Agent::start(self.testbed, self.table, Anticipation::Off);
                let agent = with_agent.then(start).transpose()?;
                for (index, times) in times.iter_mut().enumerate() {
                    times[usize::from(with_agent)].push(launch(agent.as_ref(), index)?);
                }
            }
        }
        let outcome = |(workload, [without, with]): (&&Workload, &[Vec<Timed>; 2])| {
            let [without_s, with_s] =
                [without, with].map(|it| Summary::of(it.iter().map(|it| it.0)));
            Outcome {
                case: self.case,
                disk: self.speed,
                workload: workload.name,
                without_s,
                with_s,
                slowdown: with_s.median / without_s.median - 1.0,
                fetched_bytes: Summary::of(with.iter().map(|it| it.1 as f64)),
            }
        };
        Ok(self.workloads.iter().zip(&times).map(outcome).collect())
    }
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

fn print(case: Case, speed: Speed, outcomes: &[Outcome]) {
    match case {
        Case::Wrong => println!("### A wholly wrong table on `{speed}`\n"),
        Case::Diverging => println!("### A table that is right at first on `{speed}`\n"),
        Case::Memory => println!("### Too little memory on `{speed}`\n"),
    }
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
