//! A pack's body, in postcard's encoding. Each list begins with its length.
//!
//! ```text
//! body    = [file] [episode] [step]
//! file    = name:bytes size:option<u64>
//! episode = is_launch:bool [file number:u32] [weight:f32 [step]]
//! step    = file number:u32 percent:u8 due in µs:u32 action:u8, and for action 2 [run]
//! run     = pages since the last run's end:u32 pages:u32
//! ```
//!
//! The actions are 0 to look up, 1 to list, 2 to read runs of pages, and 3 to read all.

use engine::table::{
    Action, Episode, File, FileId, Micros, Start, Step, Stream, Table, Variant, Version,
};
use engine::tuning::schedule::MAX_REPLAYED_BYTES;
use engine::{Name, Pages};
use serde::{Deserialize, Serialize};

use crate::frame::Fault;

/// In all lists together. An entry of a few bytes takes up to a hundred in memory.
pub const MAX_ENTRIES: usize = 1_000_000;
const UNDECODABLE: Fault = Fault::Damaged("undecodable content");

/// Appends the body to `bytes`.
pub fn write(pack: &Table, bytes: Vec<u8>) -> Vec<u8> {
    let mut writer = Writer(bytes);
    writer.list(&pack.files, |writer, file| {
        writer.value((file.path.as_bytes(), file.version.map(|it| it.size)));
    });
    writer.list(&pack.episodes, |writer, episode| {
        writer.value((episode.start == Start::Launch, &episode.triggers));
        writer.list(&episode.variants, |writer, variant| {
            writer.value(variant.weight);
            writer.list(&variant.steps, Writer::step);
        });
    });
    writer.list(&pack.startup, Writer::step);
    writer.0
}

pub fn read(bytes: &[u8]) -> Result<Table, Fault> {
    let mut reader = Reader {
        bytes,
        room: MAX_ENTRIES,
    };
    let pack = Table {
        predictor: "auto".into(),
        filtered: true,
        stream: Stream::Process,
        files: reader.list(Reader::file)?,
        episodes: reader.list(Reader::episode)?,
        startup: reader.steps()?,
        ..Table::default()
    };
    reader.bytes.is_empty().then_some(pack).ok_or(UNDECODABLE)
}

struct Writer(Vec<u8>);

impl Writer {
    fn value(&mut self, value: impl Serialize) {
        postcard::to_io(&value, &mut self.0).expect("memory takes any number");
    }

    fn list<T>(&mut self, entries: &[T], mut write: impl FnMut(&mut Self, &T)) {
        self.value(entries.len());
        entries.iter().for_each(|entry| write(self, entry));
    }

    fn step(&mut self, step: &Step) {
        let percent = (step.probability * 100.0).round() as u8;
        let action: u8 = match step.action {
            Action::LookUp => 0,
            Action::List => 1,
            Action::Read(_) => 2,
            Action::ReadAll => 3,
        };
        self.value((step.file, percent, step.due, action));
        if let Action::Read(runs) = &step.action {
            let mut end = 0;
            self.list(runs, |writer, run| {
                writer.value((run.start.wrapping_sub(end), run.len()));
                end = run.end;
            });
        }
    }
}

struct Reader<'a> {
    bytes: &'a [u8],
    /// The entries that may still come.
    room: usize,
}

impl<'a> Reader<'a> {
    fn value<T: Deserialize<'a>>(&mut self) -> Result<T, Fault> {
        let (value, rest) = postcard::take_from_bytes(self.bytes).or(Err(UNDECODABLE))?;
        self.bytes = rest;
        Ok(value)
    }

    fn list<T>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Fault> {
        let count: usize = self.value()?;
        self.room = self.room.checked_sub(count).ok_or(Fault::TooLarge)?;
        let mut entries = Vec::with_capacity(count.min(self.bytes.len()));
        for _ in 0..count {
            entries.push(read(self)?);
        }
        Ok(entries)
    }

    fn file(&mut self) -> Result<File, Fault> {
        let (name, size): (&[u8], Option<u64>) = self.value()?;
        if engine::pack::normalized(name).as_deref() != Some(name) {
            return Err(Fault::Damaged("a name that is not plainly below the root"));
        }
        Ok(File {
            version: size.map(Version::of_size),
            ..File::unversioned(Name::new(name))
        })
    }

    fn episode(&mut self) -> Result<Episode, Fault> {
        let variant = |reader: &mut Self| {
            Ok(Variant {
                weight: reader.value()?,
                seen_ns: 0,
                steps: reader.steps()?,
                followers: Vec::new(),
            })
        };
        Ok(Episode {
            user: engine::user::ROOT,
            start: if self.value()? {
                Start::Launch
            } else {
                Start::Burst
            },
            triggers: self.list(Self::value)?,
            variants: self.list(variant)?,
        })
    }

    fn steps(&mut self) -> Result<Vec<Step>, Fault> {
        let steps = self.list(Self::step)?;
        let bytes: u64 = steps.iter().map(|step| step.action.bytes()).sum();
        let is_possible = bytes <= MAX_REPLAYED_BYTES;
        (is_possible.then_some(steps)).ok_or(Fault::Damaged("more pages than a program reads"))
    }

    fn step(&mut self) -> Result<Step, Fault> {
        let (file, percent, due, action): (FileId, u8, Micros, u8) = self.value()?;
        let mut end = 0_u32;
        let run = |reader: &mut Self| {
            let (gap, pages): (u32, u32) = reader.value()?;
            let start = end.checked_add(gap).ok_or(UNDECODABLE)?;
            end = start.checked_add(pages).ok_or(UNDECODABLE)?;
            Ok(Pages::new(start, end))
        };
        let action = match action {
            0 => Action::LookUp,
            1 => Action::List,
            2 => Action::Read(self.list(run)?.into()),
            3 => Action::ReadAll,
            _ => return Err(UNDECODABLE),
        };
        Ok(Step {
            file,
            action,
            probability: f32::from(percent) / 100.0,
            due,
        })
    }
}
