//! The day's results as Markdown and JSON.

use std::collections::BTreeMap;

use serde::Serialize;

use super::args::Args;
use super::contender::Contender;
use super::play::{Day, Timed};
use crate::bench::score::Score;
use crate::disk::Speed;
use crate::report::{self, MIB, percent};
use crate::stats::stall_removed;

/// Day two on one disk. `none` and `warm` are always there.
pub struct Results {
    pub disk: Speed,
    pub days: BTreeMap<Contender, Day>,
}

#[derive(Serialize)]
struct Totals<'a> {
    total_s: f64,
    /// Missing where the stall is too small for a share of it to be more than noise.
    stall_removed: Option<f64>,
    /// Of the total, as a share of that with no prefetcher.
    change: f64,
    measured_saving_s: f64,
    claimed_saving_s: f64,
    longest: Option<Compared<'a>>,
    /// The launch that lost most, or gained least, against no prefetcher.
    worst: Option<Compared<'a>>,
    #[serde(flatten)]
    day: &'a Day,
}

#[derive(Clone, Copy, Serialize)]
struct Compared<'a> {
    name: &'a str,
    wall_s: f64,
    none_s: f64,
}

impl Results {
    fn totals<'a>(&'a self, day: &'a Day) -> Totals<'a> {
        let [none, warm] = [Contender::None, Contender::Warm].map(|it| &self.days[&it]);
        let launches = day
            .steps
            .iter()
            .zip(&none.steps)
            .map(|(it, none)| Compared {
                name: &it.name,
                wall_s: it.wall_s,
                none_s: none.wall_s,
            });
        let loss = |it: &Compared| it.wall_s - it.none_s;
        Totals {
            total_s: day.total_s(),
            stall_removed: (none.total_s() > 1.5 * warm.total_s())
                .then(|| stall_removed(none.total_s(), day.total_s(), warm.total_s())),
            change: day.total_s() / none.total_s() - 1.0,
            measured_saving_s: none.total_s() - day.total_s(),
            claimed_saving_s: day.sum(|it| it.saved_s),
            longest: launches
                .clone()
                .max_by(|a, b| a.wall_s.total_cmp(&b.wall_s)),
            worst: launches.max_by(|a, b| loss(a).total_cmp(&loss(b))),
            day,
        }
    }

    pub fn json(&self, args: &Args) -> serde_json::Value {
        let totals = self.days.iter().map(|(it, day)| (it, self.totals(day)));
        let [none, warm] = [Contender::None, Contender::Warm].map(|it| self.days[&it].total_s());
        let score = self.days.get(&Contender::Forefetch).map(|day| Score {
            row: self.disk.to_string(),
            seconds: day.total_s(),
            whole_s: none - warm,
            sources: day.sources.clone(),
        });
        serde_json::json!({
            "scores": Vec::from_iter(score),
            "disk": self.disk, "taught_on": args.teach_on, "seed": args.seed,
            "memory_bytes": args.memory.as_u64(), "results": totals.collect::<BTreeMap<_, _>>(),
        })
    }

    pub fn print_steps(&self) {
        println!("### Day two on `{}`, step by step\n", self.disk);
        let mut header = vec!["step".to_owned()];
        header.extend(self.days.keys().map(|it| format!("{it}, s")));
        header.push("read with none, MiB".into());
        if self.days.contains_key(&Contender::Forefetch) {
            let more = [
                "read, MiB",
                "fetched, MiB",
                "wasted, MiB",
                "stall left, s",
                "saved, s",
                "`status` says, s",
            ];
            header.extend(more.map(String::from));
        }
        let steps = self.days[&Contender::None].steps.iter().enumerate();
        let rows = steps
            .map(|(index, step)| self.row(&step.name, |day, figure| figure(&day.steps[index])));
        let sums = self.row("**sum**", |day, figure| day.sum(figure));
        let header: Vec<&str> = header.iter().map(String::as_str).collect();
        report::table(&header, rows.chain([sums]));
    }

    /// `of` gives a figure of a day, for the steps that the row is about.
    fn row(&self, name: &str, of: impl Fn(&Day, fn(&Timed) -> f64) -> f64) -> Vec<String> {
        let [none, warm] = [Contender::None, Contender::Warm].map(|it| &self.days[&it]);
        let wall = |day| of(day, |it| it.wall_s);
        let mib = |day, figure| format!("{:.1}", of(day, figure) / MIB);
        let mut row = vec![name.to_owned()];
        row.extend(self.days.values().map(|day| seconds(wall(day))));
        row.push(mib(none, |it| it.disk_bytes as f64));
        if let Some(day) = self.days.get(&Contender::Forefetch) {
            row.extend([
                mib(day, |it| it.disk_bytes as f64),
                mib(day, |it| it.fetched_bytes as f64),
                mib(day, |it| it.wasted_bytes as f64),
                seconds(wall(day) - wall(warm)),
                seconds(wall(none) - wall(day)),
                seconds(of(day, |it| it.saved_s)),
            ]);
        }
        row
    }
}

pub fn print_totals(all: &[Results], args: &Args) {
    println!("### Day two\n");
    println!(
        "Seed {}, in {} of memory. Day one was played on `{}` for every disk, and `warm` on `local`.\n",
        args.seed, args.memory, args.teach_on
    );
    let launch = |it: Option<Compared>| {
        it.map_or_else(String::new, |it| {
            format!("{} {:.2} (none {:.2})", it.name, it.wall_s, it.none_s)
        })
    };
    let mut rows = Vec::new();
    for results in all {
        for (&contender, day) in &results.days {
            let totals = results.totals(day);
            let mut row = vec![
                results.disk.to_string(),
                contender.to_string(),
                seconds(totals.total_s),
                format!("{:.0}", day.disk_bytes as f64 / MIB),
                launch(totals.longest),
            ];
            if contender.learns() {
                let probe = day.probe_s.map(|it| format!(" + {it:.2} probe"));
                row.extend([
                    format!("{:+.1}%", totals.change * 100.0),
                    (totals.stall_removed)
                        .map_or("–".into(), |it| format!("**{}**", percent(it))),
                    launch(totals.worst),
                    seconds(day.process_s) + &probe.unwrap_or_default(),
                    seconds(totals.measured_saving_s),
                ]);
            }
            if contender == Contender::Forefetch {
                row.push(seconds(totals.claimed_saving_s));
            }
            rows.push(row);
        }
    }
    #[rustfmt::skip]
    let header = [
        "disk", "contender", "total, s", "read, MiB", "longest launch, s", "total against none",
        "stall removed", "worst against none, s", "processor, s", "saved, s", "`status` says, s",
    ];
    report::table(&header, rows);
}

fn seconds(value: f64) -> String {
    format!("{value:.2}")
}
