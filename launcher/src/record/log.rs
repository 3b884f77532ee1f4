//! The events of one recording, and the pack that they make.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use engine::Name;
use engine::event::{Event, Flags, Op};
use engine::learn::pack::Packer;
use engine::table::Table;
use engine::tuning::schedule::WHOLE_FILE_BYTES;
use foldhash::{HashMap, HashSet};

use super::clients::engine_client;

/// Bounds the recorder's memory to some tens of MiB.
const MAX_EVENTS: usize = 200_000;

pub struct Recording {
    pub pack: Table,
    /// Whether the command has ended with status 0, or is still running.
    pub has_succeeded: bool,
    /// Whether it made files that it had looked for in vain, as Python does its byte code.
    pub has_made_files: bool,
    /// What the pack lacks, and why.
    pub gaps: Vec<&'static str>,
}

/// What a file was when it was first used.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Regular {
        size: u64,
    },
    Folder,
    /// Or nothing at all.
    Other,
}

impl Kind {
    fn at(path: &Name) -> Self {
        match path.as_path().metadata() {
            Ok(it) if it.is_file() => Self::Regular { size: it.size() },
            Ok(it) if it.is_dir() => Self::Folder,
            _ => Self::Other,
        }
    }
}

pub struct Log {
    began: Instant,
    /// Pages are found some time after they were touched, so these are not in order.
    events: Vec<Event>,
    kinds: HashMap<Name, Kind>,
    /// Having one of these open would keep the command from taking its lease.
    pub leased: HashSet<Name>,
    /// When something was last added.
    latest_ns: i64,
    /// Whether some process could not be looked into.
    pub was_refused: bool,
    /// Whether some process has opened what may be a `status` of `/proc`.
    pub has_seen_status: bool,
}

impl Log {
    pub fn new() -> Self {
        Self {
            began: Instant::now(),
            events: Vec::new(),
            kinds: HashMap::default(),
            leased: HashSet::default(),
            latest_ns: 0,
            was_refused: false,
            has_seen_status: false,
        }
    }

    pub fn now_ns(&self) -> i64 {
        self.began.elapsed().as_nanos() as i64
    }

    /// For how long nothing new has been used.
    pub fn quiet_time(&self) -> Duration {
        Duration::from_nanos((self.now_ns() - self.latest_ns) as u64)
    }

    pub fn is_full(&self) -> bool {
        self.events.len() >= MAX_EVENTS
    }

    pub fn kind(&mut self, path: &Name) -> Kind {
        *self
            .kinds
            .entry(path.clone())
            .or_insert_with(|| Kind::at(path))
    }

    pub fn add(&mut self, event: Event) {
        self.latest_ns = self.latest_ns.max(event.time_ns);
        match self.events.last_mut() {
            Some(last)
                if (last.op, event.op, last.pid) == (Op::Read, Op::Read, event.pid)
                    && last.path == event.path
                    && last.offset + last.length >= event.offset
                    && last.offset <= event.offset =>
            {
                last.length = last.length.max(event.offset + event.length - last.offset);
            }
            _ => self.events.push(event),
        }
    }

    /// The pack is for the next run, so it goes by what this one has left behind.
    pub fn finish(mut self, root: &Path, has_succeeded: bool) -> Result<Recording, String> {
        let spellings = [root.canonicalize(), std::path::absolute(root)].into_iter();
        let roots: Vec<Name> = spellings.flatten().map(|it| it.as_path().into()).collect();
        let (mut packer, mut has_made_files) = (Packer::new(&roots), false);
        let was_full = self.is_full();
        let is_client = |it: &Event| it.op == Op::Exec && engine_client(&it.path).is_some();
        let has_client = self.events.iter().any(is_client);
        let mut kinds_now: HashMap<Name, Kind> = HashMap::default();
        let mut made: HashSet<Name> = HashSet::default();
        self.events.sort_by_key(|event| event.time_ns);
        for mut event in self.events {
            let path = event.path.clone();
            let mut now = || {
                *kinds_now
                    .entry(path.clone())
                    .or_insert_with(|| Kind::at(&path))
            };
            match (event.op, self.kinds.get(&path)) {
                (Op::Lookup | Op::Launch | Op::Fork | Op::Exit, _) => {}
                (Op::Open, _) if event.errno != 0 => {
                    if let (libc::ENOENT, Kind::Regular { size }) = (event.errno, now())
                        && made.insert(path.clone())
                    {
                        (event.op, event.errno) = (Op::Read, 0);
                        event.length = size.min(WHOLE_FILE_BYTES);
                        has_made_files |= engine::filter::keeps(&event);
                    }
                }
                (_, Some(Kind::Folder)) => event.flags |= Flags::DIRECTORY,
                (_, Some(&Kind::Regular { size })) => match now() {
                    Kind::Regular { size: 0 } => event.flags |= Flags::CREATED,
                    Kind::Regular { .. } if size == 0 && !made.contains(&path) => {
                        event.flags |= Flags::CREATED
                    }
                    // A file that the command writes has no size to know it by.
                    Kind::Regular { size: last } => event.size = (last == size).then_some(size),
                    _ if event.op == Op::Exec => event.flags |= Flags::CREATED,
                    _ => continue,
                },
                _ => continue,
            }
            event
                .flags
                .set(Flags::UNCACHED, self.leased.contains(&path));
            packer.observe(&event);
        }
        let packed = packer.finish_with(store::pack::finder(root));
        let packed =
            packed.ok_or_else(|| format!("the command used nothing below {}", root.display()))?;
        let gaps = [
            (
                has_client,
                "a container is started by its engine, and so is not in the pack; run `forefetch-exec --record` inside it",
            ),
            (
                was_full || packed.is_cut_short,
                "the command used more than a pack holds, so its later files are left out",
            ),
            (
                self.was_refused,
                "a process changed its user or forbade inspection, so its later files are left out; start it as that user, or grant CAP_SYS_PTRACE",
            ),
        ];
        Ok(Recording {
            pack: packed.table,
            has_succeeded,
            has_made_files,
            gaps: gaps
                .into_iter()
                .filter_map(|(holds, text)| holds.then_some(text))
                .collect(),
        })
    }
}
