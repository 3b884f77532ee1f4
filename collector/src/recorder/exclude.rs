//! What the user does not want recorded.

use std::path::Path;

use engine::Name;
use engine::event::{Comm, Event, Op};
use foldhash::HashSet;
use globset::{Glob, GlobSet, GlobSetBuilder};

#[derive(Debug, thiserror::Error)]
#[error("cannot exclude `{pattern}`: {reason}")]
pub struct BadPattern {
    pattern: String,
    reason: String,
}

#[derive(Clone, Debug, Default)]
pub struct Exclusions {
    pub paths: GlobSet,
    pub uids: Vec<u32>,
    /// File names or absolute paths. What such a program starts is left out too.
    pub programs: Vec<Name>,
}

impl Exclusions {
    /// Matches what any of `patterns` names, and all below it. One that does not begin with `/`
    /// matches in any folder.
    pub fn globs<'a>(patterns: impl IntoIterator<Item = &'a str>) -> Result<GlobSet, BadPattern> {
        let mut set = GlobSetBuilder::new();
        let mut last = "";
        let bad = |pattern: &str, reason| BadPattern {
            pattern: pattern.into(),
            reason,
        };
        for pattern in patterns {
            last = pattern;
            if pattern.is_empty()
                || ["~/", "./", "../"]
                    .iter()
                    .any(|start| pattern.starts_with(start))
            {
                return Err(bad(
                    pattern,
                    "give an absolute path, or a name such as `*.key`".into(),
                ));
            }
            for form in forms(pattern.trim_end_matches("/**").trim_end_matches('/')) {
                for text in [format!("{form}/**"), form] {
                    set.add(
                        Glob::new(&text).map_err(|error| bad(pattern, error.kind().to_string()))?,
                    );
                }
            }
        }
        set.build()
            .map_err(|error| bad(last, error.kind().to_string()))
    }
}

/// Recorded paths have their links resolved, so a pattern that leads through one needs both forms.
fn forms(pattern: &str) -> Vec<String> {
    if !pattern.is_empty() && !pattern.starts_with('/') {
        return vec![format!("**/{}", pattern.trim_start_matches("**/"))];
    }
    let resolved = Path::new(pattern).ancestors().find_map(|literal| {
        let real = literal.canonicalize().ok().filter(|real| real != literal)?;
        let rest = pattern.strip_prefix(literal.to_str()?)?;
        Some(globset::escape(real.to_str()?) + rest)
    });
    resolved.into_iter().chain([pattern.to_owned()]).collect()
}

/// Applies [`Exclusions`] to a stream of events.
#[derive(Default)]
pub(super) struct ExclusionFilter {
    rules: Exclusions,
    comms: Vec<Comm>,
    /// Threads and helpers take other names, so a program is followed by its process ids.
    hidden: HashSet<u32>,
    /// The last path that was matched, and whether it is excluded.
    last: Option<(Name, bool)>,
}

impl ExclusionFilter {
    pub fn set_rules(&mut self, rules: Exclusions) {
        if rules.programs != self.rules.programs {
            self.hidden.clear();
        }
        let base = |name: &Name| Some(Comm::new(name.as_path().file_name()?.as_encoded_bytes()));
        self.comms = rules.programs.iter().filter_map(base).collect();
        self.last = None;
        self.rules = rules;
    }

    pub fn admits(&mut self, event: &Event) -> bool {
        matches!(event.op, Op::Lost | Op::Rest | Op::Watch)
            || !(self.hides_program(event)
                || self.rules.uids.contains(&event.uid)
                || self.hides_path(&event.path))
    }

    /// Takes note of the processes that `events` begin and end.
    pub fn follow(&mut self, events: &[Event]) {
        for event in events {
            self.hides_program(event);
        }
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

    fn hides_path(&mut self, path: &Name) -> bool {
        if self.rules.paths.is_empty() || path.is_empty() {
            return false;
        }
        match &self.last {
            Some((last, hidden)) if last == path => *hidden,
            _ => {
                self.last
                    .insert((path.clone(), self.rules.paths.is_match(path.as_path())))
                    .1
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_covers_what_lies_below_it_whatever_the_names() {
        let globs = Exclusions::globs(["/home/*/mail/", "*.key", ".ssh"]).unwrap();
        let hides = |path: &[u8]| globs.is_match(Name::new(path).as_path());
        for path in [
            &b"/home/a/mail"[..],
            b"/home/a/mail/x\n\xff/y",
            b"/a\n/b.key",
            b"/root/.ssh/id",
        ] {
            assert!(hides(path), "{path:?}");
        }
        assert!(!hides(b"/home/a/mailbox") && !hides(b"/a/b.keys") && !hides(b"/x.ssh"));
        assert!(Exclusions::globs(["/a["]).is_err() && Exclusions::globs(["~/a"]).is_err());
    }

    #[test]
    fn a_pattern_through_a_link_covers_the_real_path() {
        let folder = tempfile::tempdir().unwrap();
        let real = folder.path().canonicalize().unwrap();
        std::os::unix::fs::symlink(&real, real.join("link")).unwrap();
        let globs = Exclusions::globs([real.join("link/*.txt").to_str().unwrap()]).unwrap();
        assert!(globs.is_match(real.join("a.txt")));
    }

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
