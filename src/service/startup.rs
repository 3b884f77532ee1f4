//! Learns what is read in the first minutes after a boot and after its first login.

use std::collections::HashMap;
use std::time::Duration;

use engine::event::{Event, Flags, Op};
use engine::table::{Action, File, FileId, Micros, Step, Table, Version};
use engine::{Name, PageSet};

const WINDOW_NS: i64 = 120_000_000_000;
/// An indexer or a backup that starts with the machine must not fill the table.
const MAX_FILES: usize = 20_000;
const MAX_FILE_BYTES: u64 = 128 << 20;
/// How much the latest boot counts against all before it.
const RATE: f32 = 0.5;
/// The chance given to what the first boot of all read.
const FIRST_GUESS: f32 = 0.9;
const FORGOTTEN: f32 = 0.2;

/// What this boot has done with one file.
struct Use {
    file: File,
    pages: PageSet,
    listed: bool,
    due: Micros,
}

impl Use {
    fn action(&self) -> Action {
        match (self.pages.runs(), self.listed) {
            ([], true) => Action::List,
            ([], false) => Action::LookUp,
            (runs, _) => Action::Read(runs.into()),
        }
    }
}

#[derive(Default)]
pub struct Startup {
    /// The steps that earlier boots taught, each with its file.
    earlier: Vec<(File, Step)>,
    uses: Vec<Use>,
    places: HashMap<Name, usize>,
    /// From the opening of the first window to the end of the last.
    window: Option<(i64, i64)>,
}

impl Startup {
    pub fn resume(table: &Table) -> Self {
        let with_file = |step: &Step| (table.file(step.file).clone(), step.clone());
        Self {
            earlier: table.startup.iter().map(with_file).collect(),
            ..Self::default()
        }
    }

    /// Learns from the events of the next two minutes.
    pub fn open_window(&mut self, now_ns: i64) {
        let began_ns = self.window.map_or(now_ns, |(began_ns, _)| began_ns);
        self.window = Some((began_ns, now_ns + WINDOW_NS));
    }

    pub fn has_learned(&self) -> bool {
        !self.uses.is_empty()
    }

    pub fn observe(&mut self, event: &Event) {
        let Some((began_ns, ends_ns)) = self.window else {
            return;
        };
        if !(began_ns..ends_ns).contains(&event.time_ns)
            || event.path.is_empty()
            || event.flags.contains(Flags::CREATED)
            || !engine::filter::keeps(event)
        {
            return;
        }
        if !self.places.contains_key(&event.path) && self.uses.len() < MAX_FILES {
            self.places.insert(event.path.clone(), self.uses.len());
            self.uses.push(Use {
                file: File {
                    path: event.path.clone(),
                    version: None,
                    inode: None,
                },
                pages: PageSet::default(),
                listed: false,
                due: Duration::from_nanos(event.time_ns.abs_diff(began_ns)).into(),
            });
        }
        let Some(&place) = self.places.get(&event.path) else {
            return;
        };
        let used = &mut self.uses[place];
        used.listed |= event.op == Op::List;
        let inode = event.inode.and_then(|inode| inode.try_into().ok());
        used.file.inode = inode.or(used.file.inode);
        if let Some(pages) = event
            .pages()
            .filter(|_| used.pages.bytes() < MAX_FILE_BYTES)
        {
            used.pages.insert(pages);
            used.file.version = event.size.map(|size| Version {
                size,
                mtime_ns: event.mtime_ns,
            });
        }
    }

    pub fn forget(&mut self, unwanted: impl Fn(&Name) -> bool) {
        self.earlier.retain(|(file, _)| !unwanted(&file.path));
        self.uses.retain(|used| !unwanted(&used.file.path));
        self.places = self
            .uses
            .iter()
            .map(|used| used.file.path.clone())
            .zip(0..)
            .collect();
    }

    /// Gives `table` its startup steps: this boot blended into the earlier ones.
    pub fn export(&self, table: &mut Table) {
        let paths = table.files.iter().map(|file| file.path.clone());
        let mut ids: HashMap<Name, FileId> = paths.zip((0..).map(FileId)).collect();
        table.startup.clear();
        for (file, mut step) in self.blend() {
            step.file = *ids.entry(file.path.clone()).or_insert_with(|| {
                table.files.push(file.clone());
                FileId(table.files.len() as u32 - 1)
            });
            // A table knows one version of each file.
            let known = &mut table.files[step.file.index()].version;
            match (*known, file.version) {
                (Some(known), Some(ours)) if known != ours => {
                    step.action = Action::after_change(known.size)
                }
                _ => *known = known.or(file.version),
            }
            table.startup.push(step);
        }
    }

    fn blend(&self) -> Vec<(&File, Step)> {
        let before: HashMap<&Name, f32> = (self.earlier.iter())
            .map(|(file, step)| (&file.path, step.probability))
            .collect();
        let seen = self.uses.iter().map(|used| {
            let probability = match before.get(&used.file.path) {
                None if before.is_empty() => FIRST_GUESS,
                known => RATE + (1.0 - RATE) * known.unwrap_or(&0.0),
            };
            (
                &used.file,
                Step {
                    file: FileId(0),
                    action: used.action(),
                    probability,
                    due: used.due,
                },
            )
        });
        let kept = if self.has_learned() { 1.0 - RATE } else { 1.0 };
        let unseen = (self.earlier.iter())
            .filter(|(file, _)| !self.places.contains_key(&file.path))
            .map(|(file, step)| {
                (
                    file,
                    Step {
                        probability: step.probability * kept,
                        ..step.clone()
                    },
                )
            })
            .filter(|(_, step)| step.probability >= FORGOTTEN);
        let mut steps: Vec<_> = seen.chain(unseen).collect();
        steps.sort_by_key(|(_, step)| step.due);
        steps
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The table after a boot that read `paths`, one a minute.
    fn boot(table: &Table, paths: &[&str]) -> Table {
        let mut startup = Startup::resume(table);
        startup.open_window(0);
        for (path, minute) in paths.iter().zip(0..) {
            let time_ns = minute * 60_000_000_000;
            startup.observe(&Event {
                time_ns,
                op: Op::Read,
                path: (*path).into(),
                length: 1,
                ..Event::default()
            });
        }
        let mut next = Table::default();
        startup.export(&mut next);
        store::table::decode(&store::table::encode(&next)).unwrap()
    }

    fn chances(table: &Table) -> Vec<String> {
        let chance =
            |step: &Step| format!("{} {:.2}", table.file(step.file).path, step.probability);
        table.startup.iter().map(chance).collect()
    }

    #[test]
    fn what_boots_keep_reading_grows_likelier_and_the_rest_fades() {
        let first = boot(&Table::default(), &["/a", "/b", "/too/late"]);
        assert_eq!(chances(&first), ["/a 0.90", "/b 0.90"]);
        assert_eq!(boot(&first, &[]), first);
        let second = boot(&first, &["/a", "/c"]);
        assert_eq!(chances(&second), ["/a 0.95", "/c 0.50", "/b 0.45"]);
        let fourth = boot(&boot(&second, &["/a", "/proc/stat"]), &["/a"]);
        assert_eq!(chances(&fourth), ["/a 0.99"]);
    }
}
