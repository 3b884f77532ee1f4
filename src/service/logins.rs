//! When somebody logs in.

use std::collections::HashSet;

use engine::event::{Event, Op};

/// Takes the first program of a person who had no process for a login, whatever let them in.
pub struct Logins {
    present: HashSet<u32>,
}

impl Logins {
    pub fn new() -> Self {
        Self {
            present: users_with_processes(),
        }
    }

    pub fn is_login(&mut self, event: &Event) -> bool {
        event.op == Op::Exec && is_person(event.uid) && self.present.insert(event.uid)
    }

    /// Notices who has logged out.
    pub fn refresh(&mut self) {
        if !self.present.is_empty() {
            self.present = &self.present & &users_with_processes();
        }
    }
}

/// Below this range are system accounts; in the gap, systemd's dynamic users and `nobody`.
fn is_person(uid: u32) -> bool {
    matches!(uid, 1000..61_184 | 65_536..)
}

fn users_with_processes() -> HashSet<u32> {
    let processes = procfs::process::all_processes()
        .into_iter()
        .flatten()
        .flatten();
    let uids = processes.flat_map(|process| process.uid());
    uids.filter(|&uid| is_person(uid)).collect()
}
