//! What the user does not want recorded.

use std::ops::RangeInclusive;

use engine::Name;
use engine::event::{Comm, Event, Op};
use foldhash::HashSet;

use crate::privacy::{Matcher, Patterns};

#[derive(Clone, Debug, Default)]
pub struct Exclusions {
    pub paths: Patterns,
    pub uids: Vec<RangeInclusive<u32>>,
    /// File names or absolute paths. What such a program starts is left out too.
    pub programs: Vec<Name>,
}

/// Applies [`Exclusions`] to a stream of events.
#[derive(Default)]
pub(super) struct ExclusionFilter {
    rules: Exclusions,
    comms: Vec<Comm>,
    /// Threads and helpers take other names, so a program is followed by its process ids.
    hidden: HashSet<u32>,
    paths: Matcher,
}

impl ExclusionFilter {
    pub fn set_rules(&mut self, rules: Exclusions) {
        if rules.programs != self.rules.programs {
            self.hidden.clear();
        }
        let base = |name: &Name| Some(Comm::new(name.as_path().file_name()?.as_encoded_bytes()));
        self.comms = rules.programs.iter().filter_map(base).collect();
        self.paths.set_patterns(rules.paths.clone());
        self.rules = rules;
    }

    /// Takes the excluded events out, and takes note of the processes that begin and end.
    pub fn apply(&mut self, events: &mut Vec<Event>) {
        events.retain(|event| self.admits(event));
        self.paths.filter(events);
    }

    fn admits(&mut self, event: &Event) -> bool {
        matches!(event.op, Op::Lost | Op::Rest | Op::Watch)
            || !(self.hides_program(event)
                || self.rules.uids.iter().any(|it| it.contains(&event.uid)))
    }

    fn hides_program(&mut self, event: &Event) -> bool {
        if self.comms.is_empty() {
            return false;
        }
        let is_program = |program: &Name| event.path.as_path().ends_with(program.as_path());
        let starts =
            matches!(event.op, Op::Launch | Op::Exec) && self.rules.programs.iter().any(is_program);
        let owner = if event.op == Op::Fork {
            event.ppid
        } else {
            event.pid
        };
        let hidden = self.hidden.contains(&owner)
            || self.comms.contains(&event.comm)
            || (starts && event.op == Op::Exec);
        if hidden && event.op != Op::Exit {
            self.hidden.insert(event.pid);
        } else if matches!(event.op, Op::Exit | Op::Fork) {
            self.hidden.remove(&event.pid);
        }
        hidden || starts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_excluded_program_hides_its_children_until_their_ids_are_reused() {
        let mut filter = ExclusionFilter::default();
        filter.set_rules(Exclusions {
            programs: vec!["browser".into()],
            ..Exclusions::default()
        });
        let mut admits = |op, pid, ppid, path: &str| {
            filter.admits(&Event {
                op,
                pid,
                ppid,
                path: path.into(),
                ..Event::default()
            })
        };
        assert!(!admits(Op::Exec, 2, 1, "/bin/browser"));
        assert!(!admits(Op::Fork, 3, 2, ""));
        assert!(!admits(Op::Open, 3, 2, "/history"));
        assert!(admits(Op::Exec, 4, 1, "/bin/filebrowser"));
        assert!(admits(Op::Fork, 3, 1, ""));
        assert!(admits(Op::Open, 3, 1, "/history"));
    }
}
