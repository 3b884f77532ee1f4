//! An engine with a random table, two devices, and programs that do as they are told.

use std::sync::Arc;

use fastrand::Rng;

use super::disk::{Disk, Handle, VERSION, random_device};
use crate::event::{Event, Flags, Op};
use crate::plan::IndexedTable;
use crate::schedule::{Completion, DeviceId, Operation, Ticket};
use crate::table::{Action, Builder, Episode, Follower, Micros, Start, Step, Table, Variant};
use crate::{Conditions, Engine, Mount, Name, Pages};

/// Each has files of its own. The last only ever follows the others, and is never started.
pub const PROGRAMS: u32 = 4;
/// No gap is read between ranges that lie this far apart, so all that is fetched was wanted.
const APART: u32 = 4096;

pub struct Host {
    pub engine: Engine<Handle>,
    pub disk: Disk,
    pub random: Rng,
    pub now_ns: i64,
    pub in_flight: Vec<(DeviceId, Ticket, Completion<Handle>)>,
    /// The files that the commands so far have opened or read, for the test to take.
    pub touched: Vec<Name>,
}

pub fn program_of(path: &Name) -> u32 {
    u32::from(path.as_bytes()[3] - b'0')
}

/// Program 0 lies on device 0, program 1 on device 1, and the others on both.
fn random_table(random: &mut Rng) -> Table {
    let mut builder = Builder::default();
    for program in 0..=PROGRAMS {
        let mut due = Micros(0);
        let step = |number: u32| {
            let file = if number == 0 { 0 } else { random.u32(..30) };
            let device = if program < 2 { program } else { file % 2 };
            let path = format!("/{device}/{program}/{}/{file}", file % 3);
            let id = builder.file(&path.as_str().into(), Some(VERSION));
            builder.set_inode(id, (file % 4 > 0).then_some(file));
            due.0 += random.choice([0, 100, 50_000]).unwrap();
            let length = random.choice([1, 3, 20, 300]).unwrap();
            let pages = Pages::new(number * APART, number * APART + length);
            Step {
                file: id,
                action: match number % 5 {
                    4 => Action::LookUp,
                    _ => Action::Read([pages].into()),
                },
                probability: 1.0,
                due,
            }
        };
        let steps: Vec<Step> = (0..60).map(step).collect();
        let follower = Follower {
            episode: PROGRAMS,
            variant: 0,
            probability: 1.0,
            after: Micros(0),
        };
        builder.table.episodes.push(Episode {
            start: Start::Launch,
            user: 0,
            triggers: vec![steps[0].file],
            variants: vec![Variant {
                weight: 3.0,
                seen_ns: 0,
                steps,
                followers: (program > 1).then_some(follower).into_iter().collect(),
            }],
        });
    }
    builder.table
}

impl Host {
    pub fn new(seed: u64) -> Self {
        let (mut engine, mut random) = (Engine::new(2), Rng::with_seed(seed));
        engine.set_table(Arc::new(IndexedTable::new(random_table(&mut random))), 0);
        let mounts = [0, 1].map(|id| Mount {
            point: format!("/{id}").as_str().into(),
            device: Some(random_device(id, &mut random)),
        });
        engine.set_mounts(mounts.into(), 0);
        Self {
            engine,
            disk: Disk::default(),
            random,
            now_ns: 0,
            in_flight: Vec::new(),
            touched: Vec::new(),
        }
    }

    pub fn set_budget(&mut self, bytes: u64) {
        self.engine.set_conditions(Conditions {
            memory_budget: Some(bytes),
            anticipate: true,
            spare_bytes: u64::MAX,
            ..Conditions::default()
        });
    }

    /// What `program` reads, in order.
    pub fn reads(&self, program: u32) -> Vec<(Name, Pages)> {
        let table = self.engine.table();
        let steps = &table.episodes[program as usize].variants[0].steps;
        let read = |it: &Step| Some((table.file(it.file).path.clone(), *it.action.runs().first()?));
        steps.iter().filter_map(read).collect()
    }

    pub fn does(&mut self, program: u32, op: Op, path: &Name, pages: Pages) {
        let has_waited = op == Op::Read && !self.disk.has(path, pages);
        let cached = self.disk.cached.entry(path.clone()).or_default();
        cached.insert(pages);
        let event = Event {
            time_ns: self.now_ns,
            op,
            pid: program + 1,
            path: path.clone(),
            offset: pages.byte_range().start,
            length: pages.bytes(),
            flags: if has_waited {
                Flags::WAITED
            } else {
                Flags::empty()
            },
            ..Event::default()
        };
        self.engine.observe(&event, self.now_ns);
        self.wait(0);
    }

    pub fn launch(&mut self, program: u32) {
        self.does(
            program,
            Op::Exec,
            &self.reads(program)[0].0,
            Pages::new(0, 0),
        );
    }

    pub fn exit(&mut self, program: u32) {
        self.does(program, Op::Exit, &Name::default(), Pages::new(0, 0));
    }

    pub fn wait(&mut self, millis: i64) {
        self.now_ns += millis * 1_000_000;
        self.engine.tick(self.now_ns);
    }

    /// Returns whether there was a command.
    pub fn begin(&mut self, device: u64) -> bool {
        let device = DeviceId(device);
        let is_announced = self.engine.has_command(device, self.now_ns);
        let command = self.engine.next_command(device, self.now_ns);
        assert_eq!(is_announced, command.is_some());
        let Some(command) = command else {
            return false;
        };
        match &command.operation {
            Operation::Open(open) => self.touched.push(open.file.path.clone()),
            Operation::Read(requests) => {
                (self.touched).extend(requests.iter().flatten().map(|it| it.path.clone()));
            }
            _ => {}
        }
        let (issued, last) = self.disk.execute(command.operation, &mut self.random);
        if let Some(issued) = issued {
            self.engine
                .complete(device, command.ticket, issued, self.now_ns);
        }
        self.in_flight.push((device, command.ticket, last));
        true
    }

    /// Completes any one of a device's commands. Returns whether there was one.
    pub fn finish(&mut self, device: u64) -> bool {
        self.random.shuffle(&mut self.in_flight);
        let Some(at) = self.in_flight.iter().position(|it| it.0.0 == device) else {
            return false;
        };
        let (device, ticket, completion) = self.in_flight.swap_remove(at);
        self.engine
            .complete(device, ticket, completion, self.now_ns);
        true
    }

    /// Lets `devices` work until they have nothing to do.
    pub fn drain(&mut self, devices: &[u64]) {
        for _ in 0..100_000 {
            let moved = devices
                .iter()
                .filter(|&&it| self.begin(it) || self.finish(it));
            if moved.count() == 0 {
                return;
            }
        }
        panic!("the commands never end");
    }
}
