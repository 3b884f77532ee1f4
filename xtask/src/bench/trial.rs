//! What `changes`, `first` and `lazy` share: a new service for each row, baselines, and the table.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use engine::account::SourceAccount;
use serde::{Deserialize, Serialize};

use super::day::service::{Service, Status};
use super::score::{self, Score};
use crate::disk::Speed;
use crate::guard::{Cgroup, Scratch};
use crate::project;
use crate::report::{self, MIB, percent};
use crate::stats::{Summary, median, stall_removed};
use crate::steal;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The disk to launch from
    #[arg(long, default_value = "network")]
    pub disk: Speed,

    /// How often to measure each row, from empty state
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    pub runs: u32,

    /// Take the cold and warm times from earlier runs: quicker, but no longer side by side
    #[arg(long)]
    reuse_baselines: bool,

    /// Keep each service's state and log in DIR/ROW-RUN, in place of what is there
    #[arg(long, value_name = "DIR")]
    keep_state: Option<PathBuf>,

    /// The time between launches, in which the service learns
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = humantime::parse_duration)]
    pause: Duration,
}

/// Fails unless the bytes read before a launch are about what mounting needs.
pub fn ensure_cold(bytes: u64) -> Result<()> {
    ensure!(
        bytes <= 2 << 20,
        "the cache is not cold: {bytes} bytes were read before the launch"
    );
    Ok(())
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Launch {
    pub seconds: f64,
    /// All that the disk served, until it fell idle.
    pub disk_bytes: u64,
}

/// A launch without forefetch.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
struct Baseline {
    cold_s: f64,
    warm_s: f64,
    disk_bytes: u64,
    stolen: f64,
}

impl Baseline {
    /// Steal time lengthens a cold launch most, so reusing it would flatter every later run.
    fn is_calm(&self) -> bool {
        self.stolen <= 0.03
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
struct Sample {
    seconds: f64,
    disk_bytes: u64,
    stolen: f64,
    fetched_bytes: Option<u64>,
    /// Fetched, and not used by the end of the pause that follows the launch.
    wasted_bytes: Option<u64>,
}

/// One measured launch of a row, with a sample from each run.
#[derive(Debug, Serialize)]
pub struct Cell {
    row: String,
    launch: &'static str,
    /// The name of its baselines.
    situation: String,
    samples: Vec<Sample>,
    /// What they did during the last sample.
    sources: Vec<SourceAccount>,
}

impl Cell {
    pub fn new(row: impl Display, launch: &'static str, situation: String) -> Self {
        Self {
            row: row.to_string(),
            launch,
            situation,
            samples: vec![],
            sources: vec![],
        }
    }
}

type Baselines = BTreeMap<String, Vec<Baseline>>;

pub struct Trials {
    pub options: Options,
    pub binary: PathBuf,
    name: &'static str,
    /// Those of this invocation.
    measured: Baselines,
    /// The latest calm ones of each situation, from any invocation.
    stored: Baselines,
    store: PathBuf,
    scratch: Scratch,
}

impl Trials {
    /// Builds forefetch if need be, and becomes root.
    pub fn open(name: &'static str, options: Options, launcher: Option<&Path>) -> Result<Self> {
        let binary = project::as_root_with(launcher)?;
        let store = project::data()?.join(format!("{name}-baselines-{}.json", options.disk));
        let stored = fs::read(&store).ok();
        let stored = stored.and_then(|it| serde_json::from_slice(&it).ok());
        Ok(Self {
            options,
            binary,
            name,
            measured: Baselines::new(),
            stored: stored.unwrap_or_default(),
            store,
            scratch: Scratch::new()?,
        })
    }

    /// Makes sure that `situation` has a baseline for the run numbered `run`.
    ///
    /// `measure` times a cold launch and two warm ones. The faster of those two counts, since the
    /// kernel may reclaim pages between launches.
    pub fn baseline(
        &mut self,
        situation: &str,
        run: u32,
        measure: impl FnOnce() -> Result<[Launch; 3]>,
    ) -> Result<()> {
        let measured = self.measured.entry(situation.into()).or_default();
        let reusable = self.options.reuse_baselines && self.stored.contains_key(situation);
        if reusable || measured.len() >= run as usize {
            return Ok(());
        }
        let ([cold, second, third], stolen) = steal::during(measure)?;
        measured.push(Baseline {
            cold_s: cold.seconds,
            warm_s: second.seconds.min(third.seconds),
            disk_bytes: cold.disk_bytes,
            stolen,
        });
        let calm: Vec<Baseline> = measured.iter().copied().filter(Baseline::is_calm).collect();
        if !calm.is_empty() {
            self.stored.insert(situation.into(), calm);
        }
        Ok(fs::write(&self.store, serde_json::to_vec(&self.stored)?)?)
    }

    /// An empty folder for one run of a row.
    pub fn folder(&self, row: impl Display, run: u32) -> Result<PathBuf> {
        let kept = self.options.keep_state.as_deref();
        let folder = kept
            .unwrap_or(self.scratch.path())
            .join(format!("{row}-{run}"));
        if folder.exists() {
            fs::remove_dir_all(&folder)?;
        }
        fs::create_dir_all(&folder)?;
        Ok(folder.canonicalize()?)
    }

    /// With empty state and default settings.
    pub fn start_service(&self, row: impl Display, run: u32, scope: &Cgroup) -> Result<Service> {
        Service::start(&self.binary, &self.folder(row, run)?, scope, None)
    }

    pub fn pause(&self) {
        std::thread::sleep(self.options.pause);
    }

    /// Adds to `cell` what `launch` measures, and what `service` fetched meanwhile.
    pub fn sample(
        &self,
        cell: &mut Cell,
        service: Option<&Service>,
        launch: impl FnOnce() -> Result<[Launch; 1]>,
    ) -> Result<()> {
        let status = || service.map(Service::status).transpose();
        let before = status()?;
        let (
            [
                Launch {
                    seconds,
                    disk_bytes,
                },
            ],
            stolen,
        ) = steal::during(launch)?;
        eprintln!("xtask: {}, {}: {seconds:.2} s", cell.row, cell.launch);
        self.pause();
        let both = before.zip(status()?);
        let growth =
            |of: fn(&Status) -> u64| both.as_ref().map(|(a, b)| of(b).saturating_sub(of(a)));
        cell.sources = both
            .iter()
            .flat_map(|(a, b)| score::since(&a.sources, &b.sources))
            .collect();
        cell.samples.push(Sample {
            seconds,
            disk_bytes,
            stolen,
            fetched_bytes: growth(|it| it.fetched_bytes),
            wasted_bytes: growth(|it| it.wasted_bytes + it.pending_bytes),
        });
        Ok(())
    }

    /// Prints the table, and writes the results.
    pub fn report(&self, cells: &[Cell]) -> Result<()> {
        let (mut rows, mut results, mut scores) = (vec![], vec![], vec![]);
        for cell in cells {
            let measured = self
                .measured
                .get(&cell.situation)
                .filter(|it| !it.is_empty());
            let baselines = measured.unwrap_or_else(|| &self.stored[&cell.situation]);
            let cold = Summary::of(baselines.iter().map(|it| it.cold_s));
            let warm = Summary::of(baselines.iter().map(|it| it.warm_s));
            let with = Summary::of(cell.samples.iter().map(|it| it.seconds));
            let removed = stall_removed(cold.median, with.median, warm.median);
            let sampled =
                |bytes: fn(&Sample) -> Option<u64>| mebibytes(cell.samples.iter().map(bytes));
            let disk_cold = mebibytes(baselines.iter().map(|it| Some(it.disk_bytes)));
            let disk_with = sampled(|it| Some(it.disk_bytes));
            let extra = disk_with.zip(disk_cold).map(|(with, cold)| with - cold);
            let shown = |size: Option<f64>| size.map(|it| format!("{it:.1}")).unwrap_or_default();
            rows.push(vec![
                cell.row.clone(),
                cell.launch.into(),
                cold.to_string(),
                warm.to_string(),
                with.to_string(),
                percent(removed),
                shown(sampled(|it| it.fetched_bytes)),
                shown(sampled(|it| it.wasted_bytes)),
                shown(extra),
                format!(
                    "{}, {}",
                    percent(median(baselines.iter().map(|it| it.stolen))),
                    percent(median(cell.samples.iter().map(|it| it.stolen)))
                ),
            ]);
            scores.push(Score {
                row: cell.row.clone(),
                seconds: with.median,
                whole_s: cold.median - warm.median,
                sources: cell.sources.clone(),
            });
            results.push(serde_json::json!({
                "cell": cell, "none_s": cold, "warm_s": warm, "stall_removed": removed,
                "extra_disk_mib": extra,
            }));
        }
        let reused = self.options.reuse_baselines;
        let note = if reused {
            ", against stored baselines"
        } else {
            ""
        };
        println!("### Stall removed on `{}`{note}\n", self.options.disk);
        #[rustfmt::skip]
        let header = [
            "row", "launch", "cold, s", "warm, s", "prefetched, s", "stall removed",
            "fetched, MiB", "wasted, MiB", "extra from disk, MiB", "steal without, with",
        ];
        report::table(&header, rows);
        let disk = self.options.disk;
        let all = serde_json::json!({ "disk": disk, "reused_baselines": reused, "results": results, "scores": scores });
        report::json(self.name, &all)
    }
}

/// The median, if every one of the sizes is known.
fn mebibytes(bytes: impl Iterator<Item = Option<u64>>) -> Option<f64> {
    let all: Vec<u64> = bytes.collect::<Option<_>>()?;
    Some(median(all.into_iter().map(|it| it as f64 / MIB)))
}
