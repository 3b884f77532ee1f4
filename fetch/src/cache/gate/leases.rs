//! Which files have a write lease. Any open breaks one, and its holder is sent SIGIO.
//!
//! Only `/proc/locks` tells, and each read of that waits some milliseconds for an RCU grace period.
//! So with a probe, which marks each new lease at once, it is read only for a file in doubt.
//!
//! Files are told by their inode numbers alone: an overlay or btrfs gives other device numbers
//! than the list has.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashSet;

/// The list is read at most this often.
const LIST_AGE: Duration = Duration::from_secs(1);

type Marks = Arc<dyn AsRef<[AtomicU8]> + Send + Sync>;

#[derive(Default)]
pub struct Leases {
    marks: Option<Marks>,
    listed: HashSet<u32>,
    read: Option<Instant>,
}

impl Leases {
    pub fn with_marks(marks: Marks) -> Self {
        let mut leases = Self {
            marks: Some(marks),
            ..Self::default()
        };
        leases.read_list();
        leases
    }

    pub fn may_cover(&mut self, inode: u64) -> bool {
        let is_in_doubt = self.marks.is_none() || self.is_noted(inode);
        if is_in_doubt && self.read.is_none_or(|it| it.elapsed() >= LIST_AGE) {
            self.read_list();
        }
        self.is_noted(inode)
    }

    fn marks(&self) -> &[AtomicU8] {
        self.marks.as_deref().map_or(&[], AsRef::as_ref)
    }

    fn is_noted(&self, inode: u64) -> bool {
        let mark = (inode as usize).checked_rem(self.marks().len());
        mark.is_some_and(|at| self.marks()[at].load(Relaxed) != 0)
            || self.listed.contains(&(inode as u32))
    }

    fn read_list(&mut self) {
        self.marks().iter().for_each(|it| it.store(0, Relaxed));
        let list = std::fs::read_to_string("/proc/locks").unwrap_or_default();
        self.listed = list.lines().filter_map(leased_inode).collect();
        self.read = Some(Instant::now());
    }
}

/// A lease that is being broken is listed with the type that it is to get.
fn leased_inode(line: &str) -> Option<u32> {
    let words: Vec<&str> = line.split_ascii_whitespace().collect();
    let [_, "LEASE" | "DELEG", state, kind, _, file, ..] = words[..] else {
        return None;
    };
    let inode: u64 = file.rsplit(':').next()?.parse().ok()?;
    (kind == "WRITE" || state == "BREAKING").then_some(inode as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_write_leases_and_delegations_are_in_the_way() {
        let list = "1: POSIX  ADVISORY  WRITE 7 08:01:11 0 EOF\n\
            2: LEASE  ACTIVE    READ 7 08:01:12 0 EOF\n\
            3: LEASE  ACTIVE    WRITE 7 08:01:13 0 EOF\n\
            4: LEASE  BREAKING  READ 7 00:2f:14 0 EOF\n\
            4: -> LEASE  BREAKER   READ 8 <none>:0 0 EOF\n\
            5: DELEG  ACTIVE    WRITE 9 fd:00:15 0 EOF\n";
        assert!(list.lines().filter_map(leased_inode).eq([13, 14, 15]));
    }
}
