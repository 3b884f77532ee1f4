//! Learns a [pack](crate::pack): what traces say of the files below one root, and nothing else.

use foldhash::{HashMap, HashSet};

use super::learner::Learner;
use super::observation::{Limit, Observation};
use super::step::LearnedStep;
use crate::Name;
use crate::event::{Event, Flags, Op};
use crate::filter::{below, keeps};
use crate::pack::{Found, Proof, normalized};
use crate::runs::Runs;
use crate::table::{Action, Builder, FileId, Start, Step, Table};
use crate::tuning::learn::{
    MAX_OBSERVED_BYTES, MAX_OBSERVED_STEPS, MAX_TRACKED_PROCESSES, RUNTIME_PROGRAMS,
};

/// Stands for the root while learning, or the filter would take an application's own `run` or
/// `dev` folder for the machine's.
const ROOT: &[u8] = b"/root";

/// Events in, the table of a pack out.
///
/// The root may be a folder of the host or one inside the traced containers. Both are learned, and
/// never mixed.
pub struct Packer {
    roots: Roots,
    outside: Tree,
    inside: Tree,
}

impl Packer {
    /// `roots` are the absolute names of one folder, such as with and without links resolved.
    pub fn new(roots: &[Name]) -> Self {
        let roots = roots.iter().filter_map(|it| normalized(it.as_bytes()));
        Self {
            roots: Roots(roots.map(|it| Name::new(&it)).collect()),
            outside: Tree::new(),
            inside: Tree::new(),
        }
    }

    /// Takes the next event of the current host, unfiltered.
    pub fn observe(&mut self, event: &Event) {
        let path = event.path_in_container();
        let inside = path.and_then(|path| self.roots.rebased(&event.as_learned(), path));
        let outside = inside
            .is_none()
            .then(|| self.roots.rebased(event, event.path.as_bytes()));
        let outside = outside.flatten();
        if !self.roots.is_everything() {
            let host_path = event.path.as_bytes();
            self.outside
                .prove(event, host_path, outside.as_ref(), &self.roots);
            self.inside.prove(
                event,
                path.unwrap_or_default(),
                inside.as_ref(),
                &self.roots,
            );
        }
        self.outside.observe(event, outside);
        self.inside.observe(event, inside);
    }

    /// The next event is another host's.
    pub fn end_stream(&mut self) {
        self.outside.end_stream();
        self.inside.end_stream();
    }

    /// The pack, if anything below the root was used, by the traces alone.
    pub fn finish(self) -> Option<Packed> {
        self.finish_with(|_| Found::Nowhere)
    }

    /// The same, with what the host's folder says of each name below it.
    pub fn finish_with(self, find: impl Fn(&[u8]) -> Found) -> Option<Packed> {
        let is_everything = self.roots.is_everything();
        let unless_everything = |name: &[u8], find: &dyn Fn(&[u8]) -> Found| match is_everything {
            true => Found::Inside(Name::new(name)),
            false => find(name),
        };
        let outside = self.outside.finish(|it| unless_everything(it, &find));
        let inside = self
            .inside
            .finish(|it| unless_everything(it, &|_| Found::Nowhere));
        let inside = inside.map(|it| Packed {
            is_of_container: true,
            ..it
        });
        let programs = |it: &Packed| {
            let episodes = it.table.episodes.iter();
            episodes.filter(|it| it.start == Start::Launch).count()
        };
        match (outside, inside) {
            (Some(outside), Some(inside))
                if programs(&outside) <= programs(&inside).max(RUNTIME_PROGRAMS) =>
            {
                Some(inside)
            }
            (outside, inside) => outside.or(inside),
        }
    }
}

/// Each name by which the traces may know the root.
struct Roots(Vec<Name>);

impl Roots {
    /// No link leads out of `/`.
    fn is_everything(&self) -> bool {
        self.0.iter().any(|it| it.as_bytes() == b"/")
    }

    /// The absolute name of `path` below the root, or an empty one for the root itself.
    fn name_of(&self, path: &[u8]) -> Option<Vec<u8>> {
        let path = normalized(path)?;
        let rest = (self.0.iter()).find_map(|root| below(&path, root.as_bytes()))?;
        let slash: &[u8] = if rest.is_empty() { b"" } else { b"/" };
        Some([slash, rest].concat())
    }

    /// `event` with its `path` below [`ROOT`], if that is one to be learned.
    fn rebased(&self, event: &Event, path: &[u8]) -> Option<Event> {
        let name = self.name_of(path)?;
        (!self.is_everything() || keeps(event)).then_some(())?;
        let rebased = Event {
            path: Name::new(&[ROOT, &name].concat()),
            root_length: None,
            mtime_ns: None,
            inode: None,
            uid: crate::user::ROOT,
            ..*event
        };
        Some(rebased).filter(keeps)
    }
}

pub struct Packed {
    pub table: Table,
    /// Whether the root is a folder inside containers.
    pub is_of_container: bool,
    /// Whether a host used more than one list holds.
    pub is_cut_short: bool,
}

/// What has been used below one root.
struct Tree {
    learner: Learner,
    /// All that the current host has used, and all that the earlier ones did.
    host: Option<Observation>,
    steps: Vec<LearnedStep>,
    /// The name below the root that each process has passed to an execve that is under way.
    entering: HashMap<u32, Name>,
    proof: Proof,
    is_cut_short: bool,
}

impl Tree {
    fn new() -> Self {
        Self {
            learner: Learner {
                runs: Runs::until_exit(),
                ..Learner::default()
            },
            host: None,
            steps: Vec::new(),
            entering: HashMap::default(),
            proof: Proof::default(),
            is_cut_short: false,
        }
    }

    /// `rebased` is `event`, if its `path` is of a file below the root.
    fn prove(&mut self, event: &Event, path: &[u8], rebased: Option<&Event>, roots: &Roots) {
        let name = rebased.map(|it| &it.path.as_bytes()[ROOT.len()..]);
        self.proof.observe(event, name);
        if let Some(name) = name {
            self.proof.observe_path(name, path, |it| roots.name_of(it));
        }
    }

    fn observe(&mut self, event: &Event, mut rebased: Option<Event>) {
        if event.path.is_empty() {
            return self.learner.observe(event);
        }
        if event.op == Op::Launch {
            if self.entering.len() >= MAX_TRACKED_PROCESSES {
                self.entering.clear();
            }
            self.entering.remove(&event.pid);
            (self.entering).extend(rebased.iter().map(|it| (event.pid, it.path.clone())));
        } else if event.op == Op::Exec && event.errno == 0 {
            // A program outside goes by the link that led to it, or else by the root's own name.
            let asked = self.entering.remove(&event.pid);
            rebased.get_or_insert_with(|| Event {
                path: asked.unwrap_or_else(|| Name::new(ROOT)),
                root_length: None,
                flags: event.flags & Flags::CONTAINER | Flags::DIRECTORY,
                size: None,
                inode: None,
                ..*event
            });
        }
        if let Some(event) = rebased {
            self.learner.observe(&event);
            let begin = || Observation::new(event.time_ns, Limit::Total(MAX_OBSERVED_BYTES));
            self.host.get_or_insert_with(begin).observe(&event);
        }
    }

    fn end_stream(&mut self) {
        self.learner.end_stream();
        self.entering.clear();
        let steps = self.host.take().map_or(Vec::new(), Observation::into_steps);
        let bytes: u64 = steps.iter().map(|step| step.action.bytes()).sum();
        self.is_cut_short |= steps.len() >= MAX_OBSERVED_STEPS || bytes >= MAX_OBSERVED_BYTES;
        (self.steps).extend(
            steps
                .into_iter()
                .filter(|it| it.path.as_bytes() != ROOT || it.action == Action::List),
        );
    }

    fn finish(mut self, find: impl Fn(&[u8]) -> Found) -> Option<Packed> {
        self.end_stream();
        self.steps.first()?;
        let mut builder = Builder::default();
        self.learner.export(&mut builder);
        self.steps.sort_by_key(|step| step.due);
        for step in self.steps {
            let step = step.export(&mut builder);
            builder.table.startup.push(step);
        }
        let mut table = builder.table;
        for file in &mut table.files {
            let rest = below(file.path.as_bytes(), ROOT).unwrap_or_default();
            file.path = Name::new(&[b"/", rest].concat());
        }
        read_unseen_programs(&mut table);
        self.proof.cut(&mut table, find);
        Some(Packed {
            table,
            is_of_container: false,
            is_cut_short: self.is_cut_short,
        })
    }
}

/// strace sees no page faults, so it has no ranges for the programs themselves.
fn read_unseen_programs(table: &mut Table) {
    let launches = table.episodes.iter().filter(|it| it.start == Start::Launch);
    let mut unseen: HashSet<FileId> = launches.map(|it| it.triggers[0]).collect();
    unseen.retain(|&id| table.file(id).path.as_bytes() != b"/");
    for step in table.steps().filter(|step| step.action.reads()) {
        unseen.remove(&step.file);
    }
    let variants = table.episodes.iter_mut().flat_map(|it| &mut it.variants);
    let steps = variants.flat_map(|it| &mut it.steps);
    for Step { file, action, .. } in steps.chain(&mut table.startup) {
        if unseen.contains(file) {
            *action = Action::ReadAll;
        }
    }
}
