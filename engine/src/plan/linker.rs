//! Readahead for a program's very first start: the libraries that its ELF header names, and theirs.
//!
//! The dynamic linker goes through them one at a time, and waits several times for each.

use foldhash::HashSet;

use crate::Name;
use crate::event::{Event, Flags, Op};
use crate::pack::normalized;
use crate::scan::Request;
use crate::schedule::{Inquiry, Linkage};
use crate::table::{Action, File};
use crate::tuning::readahead::MAX_LIBRARIES;

#[derive(Debug, Default)]
pub struct Linker {
    /// The kernel's own opens for an exec, of interpreters and the linker, have its time.
    exec_ns: Option<i64>,
    /// The linker's, which has the system's libraries too.
    folder: Option<Name>,
    asked: HashSet<Name>,
    /// For the caller to take. A look-up stands for an inspection.
    pub requests: Vec<Request>,
}

impl Linker {
    pub fn observe(&mut self, event: &Event) {
        if event.op == Op::Exec {
            self.exec_ns = Some(event.time_ns);
        }
        if event.is_reference()
            && !event.flags.contains(Flags::UNCACHED)
            && self.exec_ns == Some(event.time_ns)
        {
            self.folder = Some(Name::new(event.path.folder()));
            self.inspect(event.path.clone());
        }
    }

    pub fn add(&mut self, linkage: Linkage) {
        // A container's own paths go behind its prefix.
        let own = linkage.path.as_bytes();
        let (prefix, own) = own.split_at(own.iter().position(|&it| it == b'/').unwrap_or(0));
        let searched = linkage.run_path.iter().filter_map(|it| {
            let folder = match it.as_bytes().strip_prefix(b"$ORIGIN") {
                Some(rest) => normalized(&[own, b"/..", rest].concat()),
                None => normalized(it.as_bytes()),
            };
            Some([prefix, &folder?].concat())
        });
        let folders: Vec<Vec<u8>> = searched
            .chain(self.folder.iter().map(|it| it.as_bytes().into()))
            .collect();
        for library in &linkage.needed {
            for folder in &folders {
                self.inspect(Name::new(&[folder, &b"/"[..], library.as_bytes()].concat()));
            }
        }
        let action = Action::Read(linkage.pages.runs().into());
        self.requests
            .push((File::unversioned(linkage.path), action, None));
    }

    fn inspect(&mut self, path: Name) {
        if self.asked.len() < MAX_LIBRARIES && self.asked.insert(path.clone()) {
            self.requests.push((
                File::unversioned(path),
                Action::LookUp,
                Some(Inquiry::Linkage),
            ));
        }
    }
}
