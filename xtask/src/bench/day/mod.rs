//! A working day with too little memory to hold it: day one teaches, and day two is measured.

mod args;
mod contender;
mod desktop;
pub mod image;
mod play;
mod preload;
pub mod resident;
mod script;
pub mod service;
pub mod session;
mod tables;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

pub use self::args::Args;
use self::contender::Contender;
use self::play::{Day, Player};
use self::script::Script;
use self::tables::Results;
use crate::disk::Speed;
use crate::shell::Run;
use crate::{project, report};

pub fn run(args: Args) -> Result<()> {
    let bench = Bench::open(&args)?;
    let mut contenders = vec![Contender::None];
    contenders.extend(
        [Contender::Preload, Contender::Forefetch]
            .into_iter()
            .filter(|it| args.contenders.contains(it)),
    );
    // It reads nothing, and no disk delays writes, so one disk stands for all.
    let warm = bench.measure(Speed::Local, &[Contender::Warm], &mut Vec::new())?;
    let mut taught = Vec::new();
    let mut all = Vec::new();
    for &disk in &args.disks {
        let mut days = bench.measure(disk, &contenders, &mut taught)?;
        days.extend(warm.clone());
        let results = Results { disk, days };
        results.print_steps();
        report::json(&format!("day-{disk}"), &results.json(&args))?;
        all.push(results);
    }
    tables::print_totals(&all, &args);
    Ok(())
}

struct Bench<'a> {
    args: &'a Args,
    binary: PathBuf,
    image: PathBuf,
    folder: PathBuf,
    days: [Script; 2],
    /// Differs between runs whose results cannot be compared.
    key: String,
    _lock: fs::File,
}

impl<'a> Bench<'a> {
    fn open(args: &'a Args) -> Result<Self> {
        let binary = project::forefetch_as_root()?;
        let folder = project::data()?.join("day");
        fs::create_dir_all(folder.join("results"))?;
        let lock = fs::File::create(folder.join("lock"))?;
        lock.try_lock()
            .with_context(|| format!("another benchmark is using {}", folder.display()))?;
        let image = image::image()?;
        let days = [1, 2].map(|number| script::day(number, args.seed));
        let setup = (&days, args.memory.as_u64(), image.metadata()?.modified()?);
        let key = format!("{:.12x}", Sha256::digest(format!("{setup:?}")));
        Ok(Self {
            args,
            binary,
            image,
            folder,
            days,
            key,
            _lock: lock,
        })
    }

    /// Day two of each contender. They take turns, so that a drift of the machine touches all alike.
    fn measure(
        &self,
        disk: Speed,
        contenders: &[Contender],
        taught: &mut Vec<Contender>,
    ) -> Result<BTreeMap<Contender, Day>> {
        let mut days = BTreeMap::new();
        let mut runs: BTreeMap<Contender, Vec<Day>> = BTreeMap::new();
        for &contender in contenders {
            let kept = self.result_file(disk, contender);
            if self.args.reuse_baselines && contender != Contender::Forefetch && kept.exists() {
                eprintln!("xtask: {disk}, {contender}: reusing {}", kept.display());
                days.insert(contender, serde_json::from_slice(&fs::read(kept)?)?);
                continue;
            }
            if contender.learns() && !taught.contains(&contender) {
                self.day_one(contender)?;
                taught.push(contender);
            }
            runs.insert(contender, Vec::new());
        }
        for _ in 0..self.args.runs {
            for (&contender, runs) in &mut runs {
                runs.push(self.day_two(disk, contender)?);
            }
        }
        for (contender, mut runs) in runs {
            runs.sort_by(|a, b| a.total_s().total_cmp(&b.total_s()));
            let median = runs.swap_remove(runs.len() / 2);
            fs::write(
                self.result_file(disk, contender),
                serde_json::to_vec(&median)?,
            )?;
            days.insert(contender, median);
        }
        Ok(days)
    }

    fn result_file(&self, disk: Speed, contender: Contender) -> PathBuf {
        let taught = contender
            .learns()
            .then(|| format!("-after-{}", self.args.teach_on));
        let name = format!(
            "{}-{contender}-{disk}{}.json",
            self.key,
            taught.unwrap_or_default()
        );
        self.folder.join("results").join(name)
    }

    fn day_one(&self, contender: Contender) -> Result<()> {
        let disk = self.args.teach_on;
        let folder = self.folder.join(contender.to_string());
        let finished = folder.join(format!("{}-{disk}", self.key));
        if self.args.reuse_day_one && finished.exists() {
            return Ok(());
        }
        eprintln!("xtask: teaching {contender} day one");
        remove(&folder)?;
        fs::create_dir(&folder)?;
        self.play(&self.days[0], disk, contender, &folder)?;
        Ok(fs::write(finished, "")?)
    }

    fn day_two(&self, disk: Speed, contender: Contender) -> Result<Day> {
        let folder = self.folder.join(format!("{contender}-{disk}"));
        if contender.learns() {
            remove(&folder)?;
            let taught = self.folder.join(contender.to_string());
            Command::new("cp")
                .arg("-a")
                .args([&taught, &folder])
                .run()?;
        }
        self.play(&self.days[1], disk, contender, &folder)
    }

    fn play(
        &self,
        script: &Script,
        speed: Speed,
        contender: Contender,
        folder: &Path,
    ) -> Result<Day> {
        let player = Player {
            binary: &self.binary,
            image: &self.image,
            point: &self.folder.join("root"),
            memory_bytes: self.args.memory.as_u64(),
            speed,
            contender,
            folder,
        };
        player.play(script)
    }
}

fn remove(folder: &Path) -> Result<()> {
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    Ok(())
}
