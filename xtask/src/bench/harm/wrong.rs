//! Launches through a service whose table is wrong, from the first until after a restart.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use engine::account::SourceAccount;
use serde::Serialize;

use super::decoys;
use crate::bench::day::service::Service;
use crate::bench::testbed::{Drive, TRAINING_LAUNCHES, Testbed};
use crate::bench::workloads::Workload;
use crate::disk::Speed;
use crate::guard::{Cgroup, Scratch};
use crate::report;
use crate::shell::Run;

/// The service is started again after the first so many of these.
const LAUNCHES: [usize; 2] = [3, 6];
/// In which the service learns. It comes before every launch, since a processor that has just been
/// idle is slower.
const PAUSE: Duration = Duration::from_millis(700);
/// The files that a program which has changed still reads, and those that it reads in all.
const KNOWN_FILES: [usize; 2] = [6, 60];

/// The launches of one program.
#[derive(Debug, Serialize)]
pub struct Series {
    name: &'static str,
    pub without_s: Vec<f64>,
    pub with_s: Vec<f64>,
}

pub type Measured = (Vec<Series>, Vec<SourceAccount>);

pub struct Machine<'a> {
    testbed: &'a Testbed,
    drive: &'a Drive,
    scope: Cgroup,
    /// Holds the launches without the service, which it must not see.
    outside: Cgroup,
    folder: Scratch,
}

impl<'a> Machine<'a> {
    pub fn new(testbed: &'a Testbed, drive: &'a Drive) -> Result<Self> {
        Ok(Self {
            testbed,
            drive,
            scope: Cgroup::for_processor_time(None)?,
            outside: Cgroup::for_processor_time(None)?,
            folder: Scratch::new()?,
        })
    }

    /// The service starts from `table`.
    pub fn with_table(&self, table: &Path, workloads: &[&'static Workload]) -> Result<Measured> {
        fs::create_dir(self.folder.join("state"))?;
        fs::copy(table, self.folder.join("state/table"))?;
        let programs = workloads
            .iter()
            .map(|it| (it.name, vec![it.test(); LAUNCHES[1]]));
        self.compare(self.start()?, programs.collect())
    }

    /// The service learns a program, which then reads its first few files and others each time.
    pub fn with_changing_program(&self) -> Result<Measured> {
        let mut files = decoys::small_files(self.testbed.attach(Speed::Local)?.cold()?.path())?;
        fastrand::Rng::with_seed(1).shuffle(&mut files);
        let files: Vec<&str> = files.iter().map(String::as_str).collect();
        let (known, others) = files.split_at(KNOWN_FILES[0]);
        let lists = others.chunks(KNOWN_FILES[1] - KNOWN_FILES[0]);
        let mut commands = lists.map(|it| [&["cksum"], known, it].concat());
        let (service, lesson) = (self.start()?, commands.next().unwrap_or_default());
        for _ in 0..TRAINING_LAUNCHES {
            self.launch(&self.scope, &lesson)?;
        }
        self.compare(
            service,
            vec![("cksum", commands.take(LAUNCHES[1]).collect())],
        )
    }

    fn start(&self) -> Result<Service> {
        Service::start(&self.testbed.binary, self.folder.path(), &self.scope, None)
    }

    fn compare(
        &self,
        mut service: Service,
        programs: Vec<(&'static str, Vec<Vec<&str>>)>,
    ) -> Result<Measured> {
        let series = |&(name, _): &(_, _)| Series {
            name,
            without_s: vec![],
            with_s: vec![],
        };
        let (mut all, mut sources): Measured = (programs.iter().map(series).collect(), vec![]);
        for number in 0..LAUNCHES[1] {
            if number == LAUNCHES[0] {
                sources = service.status()?.sources;
                service.stop()?;
                service = self.start()?;
            }
            for ((_, commands), series) in programs.iter().zip(&mut all) {
                // A command that stays the same is timed alone only every third time.
                let is_timed = number % 3 > 0 && commands[number] == commands[number - 1];
                let without_s = match series.without_s.last().filter(|_| is_timed) {
                    Some(&seconds) => seconds,
                    None => self.launch(&self.outside, &commands[number])?,
                };
                series.without_s.push(without_s);
                series
                    .with_s
                    .push(self.launch(&self.scope, &commands[number])?);
            }
        }
        sources.extend(service.status()?.sources);
        service.stop()?;
        Ok((all, sources))
    }

    fn launch(&self, group: &Cgroup, words: &[&str]) -> Result<f64> {
        self.drive.disk.wait_until_unmounted()?;
        let root = self.drive.cold()?;
        std::thread::sleep(PAUSE);
        root.command_in(group, words)?.time()
    }
}

pub fn print(all: &[Series]) {
    let cells = |it: &Series| {
        let changes: Vec<f64> = it
            .with_s
            .iter()
            .zip(&it.without_s)
            .map(|(a, b)| a / b - 1.0)
            .collect();
        let worst = changes[2..].iter().copied().fold(f64::MIN, f64::max);
        let shown = changes.iter().map(|it| format!("{:+.1}%", it * 100.0));
        let first = [it.name.to_owned(), format!("{:.2}", it.without_s[0])];
        first
            .into_iter()
            .chain(shown)
            .chain([format!("**{:+.1}%**", worst * 100.0)])
            .collect()
    };
    #[rustfmt::skip]
    let header = [
        "program", "alone, s", "1st", "2nd", "3rd", "4th, restarted", "5th", "6th", "worst from the 3rd",
    ];
    report::table(&header, all.iter().map(cells));
}
