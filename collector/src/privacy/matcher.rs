//! Matching events, by whatever name they reached a file.

use std::cell::RefCell;

use engine::event::{Comm, Event, Flags, Op};
use engine::{Name, container};
use foldhash::{HashMap, HashSet};
use store::trace::Unwanted;

use super::Patterns;
use super::links::{Links, Reach, Walk};
use super::mounts::Volumes;
use super::patterns::ancestors;

const MAX_ALIASES: usize = 1 << 16;
/// More than a table has.
const MAX_LEARNED: usize = 1 << 19;
const MAX_VERDICTS: usize = 1 << 16;
const MAX_THREADS: usize = 1 << 14;

/// A path, the length of its container's root, and whether it is unresolved.
type Question = (Name, Option<u16>, bool);

/// Give it events to [survey](Unwanted::survey) before asking about them: what tells where a name
/// led may come after that name.
#[derive(Debug, Default)]
pub struct Matcher {
    patterns: Patterns,
    links: RefCell<Links>,
    volumes: Volumes,
    /// Names that were seen to lead to covered files. The links may be gone by now.
    aliases: HashSet<Vec<u8>>,
    /// Where the links lead that a pattern calls by their names.
    targets: HashSet<Vec<u8>>,
    /// The names that a table may have for unwanted events, and that no pattern would tell.
    learned: RefCell<HashSet<Name>>,
    /// Whether each path is unwanted, by what is known now.
    verdicts: RefCell<HashMap<Question, bool>>,
    /// Each thread's latest look-up or launch.
    asked: HashMap<u32, Event>,
    /// The short names that processes have from covered programs.
    comms: HashMap<u32, Vec<Comm>>,
}

/// Whether the probe gives the path of `event` as it was asked for, with its links.
fn is_unresolved(event: &Event) -> bool {
    matches!(event.op, Op::Lookup | Op::Launch) || event.errno != 0
}

fn holds(folders: &HashSet<Vec<u8>>, path: &[u8]) -> bool {
    !folders.is_empty() && ancestors(path).any(|folder| folders.contains(folder))
}

/// Says whether `folder` is new.
fn remember(folders: &mut HashSet<Vec<u8>>, folder: &[u8]) -> bool {
    folders.len() < MAX_ALIASES && !folder.is_empty() && folders.insert(folder.into())
}

impl Matcher {
    pub fn new(patterns: Patterns) -> Self {
        Self {
            patterns,
            ..Self::default()
        }
    }

    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    /// Changes the patterns. The programs that run under a covered name stay known.
    pub fn set_patterns(&mut self, patterns: Patterns) {
        *self = Self {
            comms: std::mem::take(&mut self.comms),
            ..Self::new(patterns)
        };
    }

    /// Whether a name in a table leads to a covered file, by the links that there are now, or by
    /// the events that were found unwanted.
    pub fn covers(&self, name: &Name) -> bool {
        self.learned.borrow().contains(name)
            || match container::path(name) {
                Some(path) => self.covers_text(path),
                None => self.walk(name.as_bytes(), 0, true, false).is_found,
            }
    }

    /// Surveys events that have just happened, and takes out of them what must not be stored.
    ///
    /// That includes a name of which it cannot be told where it led.
    pub fn filter(&mut self, events: &mut Vec<Event>) {
        if self.is_empty() {
            return;
        }
        self.links.get_mut().refresh();
        self.verdicts.get_mut().clear();
        events.iter().for_each(|event| self.survey(event));
        let mut latest = (Name::default(), None, false);
        events.retain_mut(|event| {
            if self.hides_comm(event) {
                event.comm = Comm::default();
            }
            if event.op == Op::Exit {
                self.comms.remove(&event.pid);
            }
            let is_covered = |path: &Name| self.patterns.covers(path);
            if self.volumes.may_hide(event, is_covered) || event.flags.contains(Flags::TRUNCATED) {
                return false;
            }
            if !is_unresolved(event) {
                if latest.0 != event.path || latest.1 != event.root_length {
                    latest = (
                        event.path.clone(),
                        event.root_length,
                        self.covers_file(event),
                    );
                }
                return !latest.2;
            }
            let walk = self.walk_event(event);
            // A look-up that succeeded in a folder that is gone may have gone through a link.
            let is_clear =
                walk.reach == Reach::Whole || walk.reach == Reach::Missing && event.errno != 0;
            is_clear && !walk.is_found
        });
    }

    fn covers_text(&self, path: &[u8]) -> bool {
        self.patterns.covers_path(path) || holds(&self.targets, path)
    }

    fn covers_file(&self, event: &Event) -> bool {
        self.covers_text(event.path.as_bytes())
            || (event.path_in_container()).is_some_and(|path| self.covers_text(path))
    }

    /// `root` bytes of `path` lead to the root of its process. Links are followed only in a path
    /// that `is_reachable` for us.
    fn walk(&self, path: &[u8], root: usize, is_reachable: bool, with_aliases: bool) -> Walk {
        let is_covered = |path: &[u8]| {
            let inside = path.get(root..).filter(|_| root > 0);
            self.covers_text(path)
                || with_aliases && holds(&self.aliases, path)
                || inside.is_some_and(|path| self.covers_text(path))
        };
        let done = if is_reachable { root } else { path.len() };
        self.links.borrow_mut().walk(path, done, is_covered)
    }

    fn walk_event(&self, event: &Event) -> Walk {
        let root = event
            .root_length
            .filter(|_| event.path_in_container().is_some());
        self.walk(
            event.path.as_bytes(),
            root.map_or(0, usize::from),
            !event.flags.contains(Flags::UNREACHABLE),
            is_unresolved(event),
        )
    }

    /// Takes note that `asked` has led to the covered path `found`.
    fn learn_alias(&mut self, asked: &Event, mut found: &[u8]) {
        let mut alias = asked.path.as_bytes();
        // Any of the folders above may have been the link, unless it is still there.
        while let Some(slash) = alias.iter().rposition(|&byte| byte == b'/')
            && let Some(above) = found.strip_suffix(&alias[slash..])
            && slash > 0
            && self.covers_text(above)
            && !asked.flags.contains(Flags::UNREACHABLE)
            && !self.links.get_mut().is_plain(&alias[..slash])
        {
            (alias, found) = (&alias[..slash], above);
        }
        if remember(&mut self.aliases, alias) {
            self.verdicts.get_mut().clear();
        }
    }

    fn survey_asked(&mut self, event: &Event) {
        let path = event.path.as_bytes();
        if self.patterns.covers_path(path)
            && let Some(named) = self.patterns.named_in(path)
            && let Some(target) = self.links.get_mut().target(named)
            && remember(&mut self.targets, &target)
        {
            self.verdicts.get_mut().clear();
        }
        if self.asked.len() >= MAX_THREADS {
            self.asked.clear();
        }
        self.asked.insert(event.tid, event.clone());
    }

    /// A process is named after the last component of the path by which it was launched.
    fn survey_comm(&mut self, event: &Event) {
        let own = match event.op {
            Op::Launch => Comm::new(event.path.file_name()),
            _ => event.comm,
        };
        let is_covered = match event.op {
            Op::Fork => (self.comms.get(&event.ppid)).is_some_and(|it| it.contains(&own)),
            _ => self.is_unwanted(event),
        };
        if is_covered {
            let comms = self.comms.entry(event.pid).or_default();
            if !comms.contains(&own) && comms.len() < 16 {
                comms.push(own);
            }
        } else if let (Op::Launch, Some(comms)) = (event.op, self.comms.get_mut(&event.pid))
            && event.comm != own
        {
            // A search along PATH has gone on to the next folder.
            comms.retain(|comm| *comm != own);
        }
    }
}

impl Unwanted for Matcher {
    fn survey(&mut self, event: &Event) {
        if is_unresolved(event) {
            self.survey_asked(event);
        } else if event.is_reference()
            && let Some(asked) = self.asked.remove(&event.tid)
            && asked.time_ns == event.time_ns
            && asked.errno == 0
            && self.covers_file(event)
            && !self.covers_file(&asked)
        {
            self.learn_alias(&asked, event.path.as_bytes());
        }
        if matches!(event.op, Op::Launch | Op::Exec | Op::Fork) {
            self.survey_comm(event);
        }
    }

    /// Any path may be unresolved here, since strace's are.
    fn is_unwanted(&self, event: &Event) -> bool {
        let is_found = || {
            let (is_found, mut learned) =
                (self.walk_event(event).is_found, self.learned.borrow_mut());
            let name = event.as_learned().path.clone();
            if is_found && learned.len() < MAX_LEARNED && !self.patterns.covers(&name) {
                learned.insert(name);
            }
            is_found
        };
        if event.flags.contains(Flags::UNREACHABLE) {
            return is_found();
        }
        let mut verdicts = self.verdicts.borrow_mut();
        if verdicts.len() >= MAX_VERDICTS {
            verdicts.clear();
        }
        *verdicts
            .entry((event.path.clone(), event.root_length, is_unresolved(event)))
            .or_insert_with(is_found)
    }

    fn hides_comm(&self, event: &Event) -> bool {
        (self.comms.get(&event.pid)).is_some_and(|comms| comms.contains(&event.comm))
    }
}
