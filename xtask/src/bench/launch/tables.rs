//! One disk's launches, summed up.

use serde::Serialize;

use super::{Contender, Launch};
use crate::bench::workloads::Workload;
use crate::disk::Speed;
use crate::report::{self, MIB, percent};
use crate::stats::{Summary, stall_removed};

/// All launches of one workload with one contender.
#[derive(Debug, Serialize)]
struct Cell {
    workload: &'static str,
    contender: Contender,
    wall_s: Summary,
    read_wait_s: Summary,
    disk_requests: Summary,
    disk_bytes: Summary,
    fetched_bytes: Summary,
    wasted_bytes: Summary,
    stall_removed: f64,
    measured_saving_s: f64,
    estimated_saving_s: Summary,
}

/// The least that a launch could take: the longer of its time from the cache, and that of its bytes
/// at the disk's rate. Those are the fewest that any of its cold `launches` has read.
pub fn limit_s<'a>(launches: impl Iterator<Item = &'a Launch>) -> f64 {
    let (warm, cold): (Vec<&Launch>, Vec<_>) =
        launches.partition(|it| it.contender == Contender::Warm);
    let transfers = (cold.iter()).map(|it| it.disk_bytes as f64 / it.disk.bytes_per_s());
    let warm_s = Summary::of(warm.iter().map(|it| it.wall_s)).median;
    warm_s.max(transfers.fold(f64::INFINITY, f64::min))
}

pub struct Results<'a> {
    launches: &'a [Launch],
    workloads: &'a [&'static Workload],
    contenders: &'a [Contender],
}

impl<'a> Results<'a> {
    pub fn new(
        launches: &'a [Launch],
        workloads: &'a [&'static Workload],
        contenders: &'a [Contender],
    ) -> Self {
        Self {
            launches,
            workloads,
            contenders,
        }
    }

    fn cell(&self, workload: &'static str, contender: Contender) -> Cell {
        let of = |contender, figure: &dyn Fn(&Launch) -> f64| {
            let launches = self.launches.iter();
            let own = launches.filter(|it| it.workload == workload && it.contender == contender);
            Summary::of(own.map(figure))
        };
        let wall = |contender| of(contender, &|it| it.wall_s);
        let (cold, warm) = (wall(Contender::None).median, wall(Contender::Warm).median);
        let needed = of(Contender::None, &|it| it.disk_bytes as f64).median;
        let wasted = |launch: &Launch| match launch.wasted_bytes {
            Some(bytes) => bytes as f64,
            None if contender.is_baseline() => 0.0,
            None => (launch.disk_bytes as f64 - needed).max(0.0),
        };
        Cell {
            workload,
            contender,
            wall_s: wall(contender),
            read_wait_s: of(contender, &|it| it.read_wait_s),
            disk_requests: of(contender, &|it| it.disk_requests as f64),
            disk_bytes: of(contender, &|it| it.disk_bytes as f64),
            fetched_bytes: of(contender, &|it| it.fetched_bytes as f64),
            wasted_bytes: of(contender, &wasted),
            stall_removed: stall_removed(cold, wall(contender).median, warm),
            measured_saving_s: cold - wall(contender).median,
            estimated_saving_s: of(contender, &|it| it.estimated_saving_s.unwrap_or(f64::NAN)),
        }
    }

    fn column(&self, contender: Contender) -> Vec<Cell> {
        let cell = |workload: &&Workload| self.cell(workload.name, contender);
        self.workloads.iter().map(cell).collect()
    }

    fn prefetchers(&self) -> impl Iterator<Item = Contender> {
        let all = self.contenders.iter().copied();
        all.filter(|it| !it.is_baseline())
    }

    /// Each prefetcher's stall removed, averaged over the workloads.
    pub fn means(&self) -> Vec<f64> {
        let mean = |contender| {
            let column = self.column(contender);
            column.iter().map(|it| it.stall_removed).sum::<f64>() / column.len() as f64
        };
        self.prefetchers().map(mean).collect()
    }

    pub fn json(&self) -> impl Serialize {
        let cells = self.contenders.iter().flat_map(|&it| self.column(it));
        let names = self.prefetchers().map(|it| it.to_string());
        let means: std::collections::BTreeMap<_, _> = names.zip(self.means()).collect();
        serde_json::json!({
            "mean_stall_removed": means,
            "results": cells.collect::<Vec<_>>(),
            "launches": self.launches,
        })
    }

    pub fn print(&self, speed: Speed) {
        println!("### `{speed}`\n\nWall time in seconds, and stall removed:\n");
        self.print_wall_times();
        println!("Sums over the workloads:\n");
        self.print_sums();
        if self.contenders.contains(&Contender::Auto) {
            println!("`auto` in detail:\n");
            self.print_auto();
        }
    }

    fn print_wall_times(&self) {
        let names: Vec<String> = self.contenders.iter().map(Contender::to_string).collect();
        let header: Vec<&str> = names.iter().map(String::as_str).collect();
        let text = |cell: Cell| match cell.contender.is_baseline() {
            true => format!("{:.3}", cell.wall_s),
            false => format!("{:.3} **{}**", cell.wall_s, percent(cell.stall_removed)),
        };
        let limit = |name| limit_s(self.launches.iter().filter(|it| it.workload == name));
        let rows = self.workloads.iter().map(|workload| {
            let cells = (self.contenders.iter()).map(|&it| text(self.cell(workload.name, it)));
            let first = [workload.label(), format!("{:.3}", limit(workload.name))];
            first.into_iter().chain(cells).collect()
        });
        let blanks = |label: &str| vec![label.into(), String::new(), String::new(), String::new()];
        let (mut mean, mut over_limit) = (blanks("mean"), blanks("times the limit"));
        over_limit.extend(self.prefetchers().map(|contender| {
            let cells = self.column(contender);
            let ratios = cells.iter().map(|it| it.wall_s.median / limit(it.workload));
            format!("{:.2}", ratios.sum::<f64>() / cells.len() as f64)
        }));
        mean.extend(
            self.means()
                .iter()
                .map(|&it| format!("**{}**", percent(it))),
        );
        report::table(
            &[&["workload", "limit"], &*header].concat(),
            rows.chain([mean, over_limit]),
        );
    }

    fn print_sums(&self) {
        let row = |&contender: &Contender| {
            let column = self.column(contender);
            let sum = |figure: fn(&Cell) -> Summary| Summary::sum(column.iter().map(figure));
            vec![
                contender.to_string(),
                sum(|it| it.wall_s).to_string(),
                sum(|it| it.read_wait_s).to_string(),
                format!("{:.0}", sum(|it| it.disk_requests).median),
                format!("{:.0}", sum(|it| it.disk_bytes).median / MIB),
                format!("{:.0}", sum(|it| it.fetched_bytes).per(MIB)),
                format!("{:.0}", sum(|it| it.wasted_bytes).per(MIB)),
            ]
        };
        #[rustfmt::skip]
        let header = [
            "contender", "wall, s", "read wait, s", "disk requests", "disk, MiB", "fetched, MiB",
            "wasted, MiB",
        ];
        report::table(&header, self.contenders.iter().map(row));
    }

    fn print_auto(&self) {
        let row = |workload: &&Workload| {
            let cell = self.cell(workload.name, Contender::Auto);
            let cold = self.cell(workload.name, Contender::None);
            vec![
                workload.label(),
                format!("{:.2}", cold.read_wait_s.median),
                cell.read_wait_s.to_string(),
                format!("{:.1}", cell.fetched_bytes.per(MIB)),
                percent(cell.wasted_bytes.median / cell.fetched_bytes.median.max(1.0)),
                format!("{:.2}", cell.measured_saving_s),
                format!("{:.2}", cell.estimated_saving_s.median),
            ]
        };
        #[rustfmt::skip]
        let header = [
            "workload", "read wait cold, s", "read wait, s", "fetched, MiB", "wasted",
            "saved, s", "`status` says, s",
        ];
        report::table(&header, self.workloads.iter().map(row));
    }
}

pub fn print_means(means: &[(Speed, Vec<f64>)], contenders: &[Contender]) {
    let prefetchers = contenders.iter().filter(|it| !it.is_baseline());
    let names: Vec<String> = prefetchers.map(Contender::to_string).collect();
    let header: Vec<&str> = names.iter().map(String::as_str).collect();
    let rows = means.iter().map(|(speed, means)| {
        let cells = means.iter().copied().map(percent);
        std::iter::once(speed.to_string()).chain(cells).collect()
    });
    println!("### Mean stall removed\n");
    report::table(&[&["disk"], &*header].concat(), rows);
}
