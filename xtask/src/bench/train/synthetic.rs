//! Long traces of a busy machine, made up from a seed.
//!
//! Sixteen processes at a time run 500 programs of up to 400 files, the popular ones most. One
//! file in twenty is drawn from 200,000 others, and one in fifty is new, so names never run out.

use std::path::PathBuf;

use anyhow::Result;
use engine::Name;
use engine::event::{Comm, Event, Op};
use fastrand::Rng;
use serde::Serialize;
use store::trace::Writer;

use crate::project;

const PROGRAMS: usize = 500;
const FILES: usize = 200_000;
const AT_ONCE: usize = 16;
const EVENTS_A_RECORDED_HOST: u64 = 10_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Shape {
    /// As `record` makes them, with forks, execs, reads and exits; a host for each 10 million
    Recorded,
    /// One host with nothing but opens and pids, so that every event is a reference
    Opens,
}

impl Shape {
    pub fn name(self) -> &'static str {
        match self {
            Self::Recorded => "recorded",
            Self::Opens => "opens",
        }
    }

    /// The trace of so many `millions` of events, made unless it is there.
    pub fn trace(self, millions: u64) -> Result<PathBuf> {
        let folder = project::data()?.join("train");
        let trace = folder.join(format!("{}-{millions}", self.name()));
        if trace.exists() {
            return Ok(trace);
        }
        eprintln!("xtask: making {}", trace.display());
        std::fs::create_dir_all(&folder)?;
        let unfinished = tempfile::tempdir_in(&folder)?;
        let mut machine = Machine::new(self);
        let mut left = millions * 1_000_000;
        while left > 0 {
            let count = match self {
                Self::Recorded => left.min(EVENTS_A_RECORDED_HOST),
                Self::Opens => left,
            };
            let mut writer = Writer::create(unfinished.path(), &format!("host{left}"))?;
            (0..count).try_for_each(|_| writer.push(&machine.next_event()))?;
            writer.finish()?;
            left -= count;
        }
        std::fs::rename(unfinished.keep(), &trace)?;
        Ok(trace)
    }
}

struct Machine {
    shape: Shape,
    random: Rng,
    files: Vec<Name>,
    /// Each is its executable, then its files.
    programs: Vec<Vec<usize>>,
    /// What each process has yet to do, the next last.
    running: [Vec<Event>; AT_ONCE],
    launches: u32,
    now_ns: i64,
}

/// A number below `end`, the low ones far more often.
fn popular(random: &mut Rng, end: usize) -> usize {
    ((end as f64).powf(random.f64()) as usize).saturating_sub(1)
}

impl Machine {
    fn new(shape: Shape) -> Self {
        let mut random = Rng::with_seed(1);
        let name = |n: usize| format!("/usr/lib/x86_64-linux-gnu/package{}/module{n}.so", n / 40);
        let mut program = |executable| {
            let files = (0..random.usize(10..400))
                .map(|_| PROGRAMS + popular(&mut random, FILES - PROGRAMS));
            std::iter::once(executable).chain(files).collect()
        };
        Self {
            shape,
            programs: (0..PROGRAMS).map(&mut program).collect(),
            files: (0..FILES).map(|n| name(n).as_str().into()).collect(),
            random,
            running: Default::default(),
            launches: 0,
            now_ns: 1_767_225_600_000_000_000,
        }
    }

    fn next_event(&mut self) -> Event {
        let slot = self.random.usize(..AT_ONCE);
        self.now_ns += self.random.i64(1_000..400_000);
        loop {
            match self.running[slot].pop() {
                Some(event) => {
                    return Event {
                        time_ns: self.now_ns,
                        ..event
                    };
                }
                None => self.running[slot] = self.launch(),
            }
        }
    }

    fn launch(&mut self) -> Vec<Event> {
        self.launches += 1;
        let number = popular(&mut self.random, PROGRAMS);
        let pid = 2 + self.launches % 4_000_000;
        let bare = |op, path| Event {
            op,
            path,
            pid,
            tid: pid,
            ..Event::default()
        };
        let paths = self.programs[number]
            .iter()
            .enumerate()
            .map(|(at, &usual)| match self.random.u32(..100) {
                0..2 if at > 0 => (
                    at,
                    format!("/home/data/{:016x}.dat", self.random.u64(..))
                        .as_str()
                        .into(),
                ),
                2..7 if at > 0 => (at, self.files[self.random.usize(PROGRAMS..FILES)].clone()),
                _ => (at, self.files[usual].clone()),
            });
        if self.shape == Shape::Opens {
            return paths.rev().map(|(_, path)| bare(Op::Open, path)).collect();
        }
        let comm = Comm::new(format!("program{number}").as_bytes());
        let full = |op, path| Event {
            ppid: 1,
            comm,
            size: Some(1 << 20),
            latency_ns: 3000,
            ..bare(op, path)
        };
        let mut events = vec![full(Op::Fork, Name::default())];
        for (at, path) in paths {
            if at == 0 {
                events.push(full(Op::Launch, path.clone()));
            }
            events.push(full(
                if at == 0 { Op::Exec } else { Op::Open },
                path.clone(),
            ));
            events.extend((0..at as u64 % 5).map(|nth| Event {
                offset: nth * 150_000,
                length: 16_384,
                ..full(if nth == 0 { Op::Read } else { Op::Fault }, path.clone())
            }));
        }
        events.push(full(Op::Exit, Name::default()));
        events.reverse();
        events
    }
}
