//! Which names lie inside a pack's root.
//!
//! A look-up, a launch and a failed open give a name as it was asked for, and a link on its way may
//! have led out of the root. So each component of a name needs proof: it is in the folder as that
//! is now, or a resolved path shows that its parent is a folder of the root. The rest is cut off.

use foldhash::{HashMap, HashSet};

use crate::Name;
use crate::event::{Event, Op};
use crate::table::{Action, Builder, FileId, Step, Table};
use crate::tuning::learn::MAX_TRACKED_PROCESSES;

/// Many times what a pack holds.
const MAX_NAMES: usize = 1 << 20;

/// What the root, as it is now, has under a name.
#[derive(Clone, Debug)]
pub enum Found {
    /// With the links on its way resolved, as far as they stay inside.
    Inside(Name),
    /// Its parent is a link that leads out of the root.
    Outside,
    Nowhere,
}

/// All names here are absolute below the root.
#[derive(Default)]
pub struct Proof {
    /// The names by which folders of the root have been reached. The root's own is empty.
    folders: HashSet<Vec<u8>>,
    /// Each thread's latest look-up or launch, with its time if an open shares that.
    asked: HashMap<u32, (Vec<u8>, Option<i64>)>,
    /// The folders that a name has left by `..`. One that is a link has another parent.
    left: HashMap<Vec<u8>, HashSet<Vec<u8>>>,
    /// Whether a file was used without an inode number. Such a trace is not the probe's, and its
    /// opens may have links in their names too.
    is_imported: bool,
}

fn parent(name: &[u8]) -> &[u8] {
    &name[..name.iter().rposition(|&byte| byte == b'/').unwrap_or(0)]
}

impl Proof {
    /// `name` is that of `event`, or none if it lies elsewhere.
    pub fn observe(&mut self, event: &Event, name: Option<&[u8]>) {
        let asked = self.asked.remove(&event.tid);
        let Some(name) = name.filter(|_| event.errno == 0) else {
            return;
        };
        if matches!(event.op, Op::Lookup | Op::Launch) {
            if self.asked.len() >= MAX_TRACKED_PROCESSES {
                self.asked.clear();
            }
            let time_ns = (event.op == Op::Lookup).then_some(event.time_ns);
            self.asked.insert(event.tid, (name.into(), time_ns));
            return;
        }
        self.is_imported |= event.inode.is_none() && event.is_reference();
        let mut folder = if event.op == Op::List {
            name
        } else {
            parent(name)
        };
        while self.add(folder) {
            folder = parent(folder);
        }
        let is_same_call = |time_ns: Option<i64>| match time_ns {
            Some(time_ns) => event.op == Op::Open && time_ns == event.time_ns,
            None => event.op == Op::Exec,
        };
        if let Some((asked, _)) = asked.filter(|it| is_same_call(it.1)) {
            // As far as the two end alike, they name the same folders.
            let (mut asked, mut found) = (&asked[..], name);
            while !asked.is_empty() && asked[parent(asked).len()..] == found[parent(found).len()..]
            {
                (asked, found) = (parent(asked), parent(found));
                self.add(asked);
            }
        }
    }

    /// `name` was asked for as `path`. `name_of` tells the name of a path that lies below the root.
    pub fn observe_path(
        &mut self,
        name: &[u8],
        path: &[u8],
        name_of: impl Fn(&[u8]) -> Option<Vec<u8>>,
    ) {
        let is_dots = |at: &usize| {
            matches!(
                path[*at..],
                [b'/', b'.', b'.'] | [b'/', b'.', b'.', b'/', ..]
            )
        };
        for at in (0..path.len()).filter(is_dots) {
            if let Some(folder) = name_of(&path[..at])
                && self.left.len() < MAX_NAMES
            {
                self.left.entry(name.into()).or_default().insert(folder);
            }
        }
    }

    /// Returns whether it is new.
    fn add(&mut self, folder: &[u8]) -> bool {
        !self.folders.contains(folder)
            && self.folders.len() < MAX_NAMES
            && self.folders.insert(folder.into())
    }

    /// Cuts each name of `pack` to what is proven. What was done with the whole name becomes a
    /// look-up, and a program that loses its name counts among those outside the root. An imported
    /// read goes to the name that the probe would have given.
    pub fn cut(&self, pack: &mut Table, find: impl Fn(&[u8]) -> Found) {
        let mut builder = Builder::default();
        let mut known: HashMap<Vec<u8>, Found> = HashMap::default();
        let mut find = |name: &[u8]| {
            let found = known.entry(name.into()).or_insert_with(|| find(name));
            found.clone()
        };
        // For each file, the name to look up, and the one to read unless it was cut.
        let mut places: Vec<(FileId, Option<FileId>)> = Vec::new();
        let is_read: HashSet<FileId> = (pack.steps().filter(|it| it.action.reads()))
            .map(|it| it.file)
            .collect();
        for (file, id) in pack.files.iter().zip((0..).map(FileId)) {
            let kept = Name::new(self.proven(file.path.as_bytes(), &mut find));
            let target = (kept == file.path).then(|| match find(kept.as_bytes()) {
                Found::Inside(target) if self.is_imported && is_read.contains(&id) => target,
                _ => kept.clone(),
            });
            let asked = builder.file(&kept, None);
            let found = target.as_ref().map(|it| builder.file(it, file.version));
            let is_plain = target == Some(kept);
            places.push((found.filter(|_| is_plain).unwrap_or(asked), found));
        }
        let renumber = |steps: &mut Vec<Step>| {
            let mut seen = HashSet::default();
            for step in std::mem::take(steps) {
                let (asked, found) = places[step.file.index()];
                if seen.insert(asked) && found != Some(asked) {
                    let (file, action) = (asked, Action::LookUp);
                    steps.push(Step {
                        file,
                        action,
                        ..step
                    });
                }
                steps.extend(found.map(|file| Step { file, ..step }));
            }
        };
        renumber(&mut pack.startup);
        for episode in &mut pack.episodes {
            let whole = |id: &FileId| places[id.index()].1.and(Some(places[id.index()].0));
            let program = whole(&episode.triggers[0]);
            let program = program.unwrap_or_else(|| builder.file(&"/".into(), None));
            let aliases = episode.triggers[1..].iter().filter_map(whole);
            episode.triggers = [program].into_iter().chain(aliases).collect();
            (episode.variants.iter_mut()).for_each(|it| renumber(&mut it.steps));
        }
        pack.files = builder.table.files;
    }

    /// The longest beginning of `name` that is proven.
    fn proven<'a>(&self, name: &'a [u8], find: &mut impl FnMut(&[u8]) -> Found) -> &'a [u8] {
        let is_real = |folder: &[u8]| folder.is_empty() || self.folders.contains(folder);
        let is_plain = (self.left.get(name)).is_none_or(|left| left.iter().all(|it| is_real(it)));
        let ends = (1..=name.len()).filter(|&end| name.get(end).is_none_or(|&it| it == b'/'));
        let is_proven = |part: &&[u8]| match find(part) {
            Found::Inside(_) => true,
            Found::Outside if self.is_imported => false,
            _ => is_real(parent(part)) && (is_plain || is_real(part)),
        };
        let parts = ends.map(|end| &name[..end]).take_while(is_proven);
        parts.last().unwrap_or(b"/")
    }
}
