//! A page cache and an executor for it, which fails when it is asked for a page twice.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use foldhash::HashMap;

use crate::profile::{NAMES, Profile};
use crate::schedule::{
    Completion, Cost, Device, DeviceId, Extent, Failure, Found, Lookup, Open, OpenCost, Operation,
    Pass, Trial,
};
use crate::table::Version;
use crate::tuning::schedule::TRIAL_PAGES;
use crate::{Name, PageSet, Pages};

pub const VERSION: Version = Version {
    size: 1 << 30,
    mtime_ns: Some(1),
};

thread_local! {
    static IS_EXECUTING: Cell<bool> = const { Cell::new(false) };
    pub static OPEN_FILES: Cell<usize> = const { Cell::new(0) };
}

#[derive(Debug)]
pub struct Descriptor;
pub type Handle = Rc<Descriptor>;

impl Drop for Descriptor {
    fn drop(&mut self) {
        OPEN_FILES.set(OPEN_FILES.get() - 1);
        let may_block = IS_EXECUTING.get() || std::thread::panicking();
        assert!(may_block, "the engine closed a file itself");
    }
}

pub fn random_device(id: u64, random: &mut Rng) -> Device {
    let profile = Profile::builtin(random.choice(NAMES).unwrap()).unwrap();
    Device {
        id: DeviceId(id),
        is_anonymous: false,
        profile: random.bool().then(|| Cost::from(&profile)),
        largest: random.choice([8, 32, 128]).unwrap(),
        has_volume: random.bool(),
        has_server: random.u8(..4) == 0,
        cluster: random.choice([1, 1, 8, 32]).unwrap(),
    }
}

#[derive(Default)]
pub struct Disk {
    pub cached: HashMap<Name, PageSet>,
    /// All that commands have named, cached or not.
    pub commanded: HashMap<Name, PageSet>,
    /// In place of a random time for each command.
    pub latency: Option<Duration>,
    /// If not, any look-up may need the device.
    pub has_all_metadata: bool,
    pub server_time: Duration,
    /// For hints.
    pub device: Option<Device>,
}

impl Disk {
    pub fn has(&self, path: &Name, pages: Pages) -> bool {
        (self.cached.get(path)).is_some_and(|it| it.missing(pages).next().is_none())
    }

    /// Returns what to report at once, and what to report when the command ends.
    pub fn execute(
        &mut self,
        operation: Operation<Handle>,
        random: &mut Rng,
    ) -> (Option<Completion<Handle>>, Completion<Handle>) {
        let elapsed = Duration::from_micros(random.choice([100, 2000, 9000]).unwrap());
        let elapsed = self.latency.unwrap_or(elapsed);
        IS_EXECUTING.set(true);
        let completions = match operation {
            Operation::Open(open) => {
                let bytes = random.choice([0, 0, 4096, 200_000]).unwrap();
                let bytes = bytes * u64::from(!self.has_all_metadata);
                let found = self.open(&open, random);
                (
                    None,
                    Completion::Opened(
                        found,
                        OpenCost {
                            bytes,
                            elapsed,
                            server_time: self.server_time,
                            ..OpenCost::default()
                        },
                    ),
                )
            }
            Operation::ReadBlocks(_) => (None, Completion::BlocksRead(None)),
            Operation::ReadInodeTables {
                mut inodes,
                most_windows,
                ..
            } => {
                let rest = inodes.split_off(inodes.len().min(most_windows as usize));
                let read_for = inodes.into_iter().map(|it| it.path).collect();
                (None, Completion::InodeTablesRead { rest, read_for })
            }
            Operation::Read(requests) => {
                let parts = requests.into_iter().flatten();
                let pages = parts.map(|it| self.read(it.path, it.pages)).collect();
                let (first, all) = (elapsed, elapsed);
                let issued = Completion::Issued {
                    pages,
                    gap_bytes: 0,
                };
                (Some(issued), Completion::Read { first, all })
            }
            Operation::Release(parts) => {
                for part in parts {
                    self.cached.entry(part.path).or_default().remove(part.pages);
                }
                (None, Completion::Done)
            }
            Operation::Close(handles) => {
                drop(handles);
                (None, Completion::Done)
            }
        };
        IS_EXECUTING.set(false);
        completions
    }

    fn open(&mut self, open: &Open, random: &mut Rng) -> Result<Found<Handle>, Failure> {
        match open.lookup {
            Lookup::Cached if random.u8(..8) == 0 && !self.has_all_metadata => {
                return Err(Failure::Uncached);
            }
            Lookup::Inode if random.u8(..8) == 0 => return Err(Failure::NotFound),
            _ => {}
        }
        let cached = self.cached.entry(open.file.path.clone()).or_default();
        let runs = open.pages.runs().iter();
        let missing: Vec<Pages> = runs.flat_map(|&run| cached.missing(run)).collect();
        let tried = missing.first().filter(|_| open.is_trial);
        let trial = tried
            .and_then(|it| it.chunks(TRIAL_PAGES).next())
            .map(|pages| {
                self.read(open.file.path.clone(), pages);
                let read = Duration::from_millis(2);
                Box::new(Trial {
                    pages,
                    first: Pass { open: read, read },
                    second_lookup: Duration::ZERO,
                    second: None,
                    takes_advice: Some(random.bool()),
                })
            });
        let keeps_file = !missing.is_empty() && self.device.is_none();
        OPEN_FILES.set(OPEN_FILES.get() + usize::from(keeps_file));
        // Files overlap on this device, so that pieces often find neighbours.
        let extent = Extent {
            offset: 0,
            position: u64::from(open.file.inode.unwrap_or(0)) * 4096,
            length: VERSION.size,
        };
        Ok(Found {
            handle: keeps_file.then(|| Rc::new(Descriptor)),
            identity: crate::schedule::Identity {
                device: 0,
                inode: open.file.inode.map_or(0, u64::from),
            },
            version: VERSION,
            missing,
            extents: open.with_extents.then_some(extent).into_iter().collect(),
            trial,
            resolved: self.device.map(|it| (open.file.path.clone(), it)),
        })
    }

    fn read(&mut self, path: Name, pages: Pages) -> Vec<Pages> {
        let commanded = self.commanded.entry(path.clone()).or_default();
        let twice = commanded.within(pages).next();
        assert_eq!(twice, None, "{path} is fetched twice");
        commanded.insert(pages);
        let cached = self.cached.entry(path).or_default();
        let missing = cached.missing(pages).collect();
        cached.insert(pages);
        missing
    }
}
