//! Cold launches from each file system, and from hard disks with files in learned order.

mod images;
mod rows;

use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use self::images::Format;
use self::rows::Row;
use super::agent::{Agent, Anticipation};
use super::launch::{Contender, Launch, Learned, Series, limit_s};
use super::testbed::{self, Drive, Layout, Stack, Testbed};
use super::workloads::{self, Workload};
use crate::disk::Speed;
use crate::report::{self, MIB};
use crate::shell::Run;
use crate::stats::Summary;

/// The programs that the small images hold.
const WORKLOADS: [&str; 4] = ["gcc", "script", "perl", "git"];

/// Stall removed on each file system, and on hard disks with files in learned order
#[derive(Debug, clap::Args)]
#[group(skip)]
pub struct Args {
    /// The rows to measure, such as xfs, overlay-squashfs or seeking-ordered [default: all]
    #[arg(long = "row", value_name = "ROW", value_delimiter = ',', value_parser = rows::named)]
    rows: Vec<Row>,

    /// Launches of each program with and without the service
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,

    /// Measure `forefetch agent` with a trained table, in place of the service
    #[arg(long, conflicts_with = "without_layout")]
    agent: bool,

    /// Delete the layout before the service starts, to see what that gains
    #[arg(long)]
    without_layout: bool,

    #[command(flatten)]
    testbed: testbed::Options,
}

#[derive(Serialize)]
struct Outcome {
    row: String,
    contender: Contender,
    launches: Vec<Launch>,
}

/// What the agent, or the service, starts a round with.
enum Knowledge {
    Table(PathBuf),
    State(Learned),
}

struct Bench {
    testbed: Testbed,
    workloads: Vec<&'static Workload>,
    contender: Contender,
    without_layout: bool,
}

pub fn run(mut args: Args) -> Result<()> {
    let bench = Bench {
        testbed: Testbed::open(args.testbed)?,
        workloads: (WORKLOADS.into_iter().map(workloads::named)).collect::<Result<_>>()?,
        contender: match args.agent {
            true => Contender::Auto,
            false => Contender::Service,
        },
        without_layout: args.without_layout,
    };
    if args.rows.is_empty() {
        args.rows = rows::all();
    }
    let measure = |&row: &Row| bench.measure(row, args.runs);
    let outcomes: Vec<Outcome> = args.rows.iter().map(measure).collect::<Result<_>>()?;
    let labels: Vec<String> = bench.workloads.iter().map(|it| it.label()).collect();
    let mut header: Vec<&str> = vec!["row"];
    header.extend(labels.iter().map(String::as_str));
    header.extend(["mean", "wall, s", "limit, s", "disk requests", "disk, MiB"]);
    report::table(&header, outcomes.iter().map(Outcome::cells));
    report::json("disks", &outcomes)
}

impl Bench {
    fn measure(&self, row: Row, runs: u32) -> Result<Outcome> {
        let knowledge = self.learn(row)?;
        let drive = self.attach(row, row.speed)?;
        eprintln!("xtask: measuring {row}");
        let mut launches: Vec<Launch> = Vec::new();
        for _ in 0..runs {
            let series = Series::of(row.speed, &drive, &self.workloads);
            for one in &series {
                launches.extend(one.take(&self.testbed, Contender::None, None)?);
            }
            match &knowledge {
                Knowledge::State(learned) => launches.extend(learned.take(&self.testbed, &series)?),
                Knowledge::Table(table) => {
                    let agent = Agent::start(&self.testbed, table, Anticipation::Off)?;
                    for one in &series {
                        launches.extend(one.take(&self.testbed, self.contender, Some(&agent))?);
                    }
                }
            }
        }
        Ok(Outcome {
            row: row.to_string(),
            contender: self.contender,
            launches,
        })
    }

    /// Each file system is learned by itself, as a machine learns its own.
    fn learn(&self, row: Row) -> Result<Knowledge> {
        let name = format!("disks-{}", row.file_system());
        let drive = self.attach(row, self.testbed.recording_speed())?;
        if self.contender.is_agent() {
            let traces = self.testbed.traces_on(&drive, &name, &self.workloads)?;
            return (self.testbed.train(&traces, "auto", &name)).map(Knowledge::Table);
        }
        let mut learned = Learned::on(&self.testbed, &drive, &name, &self.workloads)?;
        learned.has_layout = !self.without_layout;
        Ok(Knowledge::State(learned))
    }

    fn attach(&self, row: Row, speed: Speed) -> Result<Drive> {
        let order = || {
            let knowledge = self.learn(Row {
                format: Format::Ext4,
                ..row
            })?;
            let mut order = self.testbed.forefetch("order");
            order.arg("--root").arg(self.testbed.mount_point());
            match knowledge {
                Knowledge::Table(table) => order.arg(table).read(),
                Knowledge::State(learned) => order.arg(learned.table()).read(),
            }
        };
        let layout = Layout {
            kind: row.format.kind(),
            stack: match row.format {
                Format::SquashfsFile => Stack::File,
                _ if row.has_overlay => Stack::Overlay,
                _ => Stack::Plain,
            },
        };
        (self.testbed).attach_image(speed, &row.format.image(&order)?, layout)
    }
}

impl Outcome {
    fn cells(&self) -> Vec<String> {
        let medians = |contender: Contender, figure: fn(&Launch) -> f64| {
            WORKLOADS.map(|name| {
                let is_its = |it: &&Launch| it.workload == name && it.contender == contender;
                Summary::of(self.launches.iter().filter(is_its).map(figure)).median
            })
        };
        let [none, warm, auto] = [Contender::None, Contender::Warm, self.contender]
            .map(|contender| medians(contender, |it| it.wall_s));
        let mut shares: Vec<f64> = (0..WORKLOADS.len())
            .map(|at| (none[at] - auto[at]) / (none[at] - warm[at]))
            .collect();
        shares.push(shares.iter().sum::<f64>() / WORKLOADS.len() as f64);
        let change = |digits: usize, figure: fn(&Launch) -> f64| {
            let [before, after]: [f64; 2] =
                [Contender::None, self.contender].map(|it| medians(it, figure).iter().sum());
            format!("{before:.digits$} → {after:.digits$}")
        };
        let mut cells = vec![self.row.clone()];
        cells.extend(shares.into_iter().map(report::percent));
        cells.push(change(2, |it| it.wall_s));
        let limits =
            WORKLOADS.map(|name| limit_s(self.launches.iter().filter(|it| it.workload == name)));
        cells.push(format!("{:.2}", limits.iter().sum::<f64>()));
        cells.push(change(0, |it| it.disk_requests as f64));
        cells.push(change(0, |it| it.disk_bytes as f64 / MIB));
        cells
    }
}
