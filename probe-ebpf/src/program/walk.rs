//! From a dentry up to the collector's root, writing the path on the way.

use forefetch_probe::{ABSENT, NameRecord, flag};

use crate::kernel::{copy, read, read_once, repeat};
use crate::maps::{Hook, PATH_END, Scratch, shared};
use crate::objects::{Dentry, Location, Mount};
use crate::state::Walk;

/// FUSE allows longer names than `NAME_MAX`.
const LONGEST_NAME: usize = 1024;
const MOST_MOUNTS: u32 = 1 << 16;
/// How many of the collector's mounts of one file system are tried for a foreign file.
const MOST_CANDIDATES: u32 = 64;

const REACHED_ROOT: u32 = 0;
const ENDED_ELSEWHERE: u32 = 1;
const TOO_LONG: u32 = 2;

impl Scratch {
    /// Where the path starts, in a form that the verifier can bound.
    #[inline(always)]
    pub fn path_start(&self) -> usize {
        read_once(&self.walk.start).min(PATH_END)
    }

    /// Puts a slash and the name of `dentry` before the path, if they fit.
    #[inline(always)]
    pub fn prepend(&mut self, dentry: Dentry) -> bool {
        let length = (dentry.hash_and_length() >> 32) as usize;
        let slash = self.walk.start.wrapping_sub(length + 1);
        if length > LONGEST_NAME || !(size_of::<NameRecord>()..PATH_END).contains(&slash) {
            return false;
        }
        self.walk.start = slash;
        let slash = read_once(&self.walk.start) % PATH_END;
        self.path[slash] = b'/';
        let name = self.path.as_mut_ptr().wrapping_add(slash + 1);
        copy(name, length, read(dentry.0, at!(dentry_name)));
        true
    }
}

/// Writes the path by which the collector reaches a file, and gives its [`flag`]s.
///
/// A file that was reached through a mount of another namespace is looked for in the collector's
/// mounts of the same file system: first in a copy of that mount, then in any.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn locate(hook: u32, mount: u64, dentry: u64) -> u32 {
    let foreign = Mount(mount).namespace() != shared().mount_namespace;
    if foreign {
        if search(hook, dentry, mount) == REACHED_ROOT {
            return 0;
        }
        if search(hook, dentry, 0) == REACHED_ROOT {
            return flag::ELSEWHERE.into();
        }
    }
    u32::from(match climb(hook, mount, dentry, 0) {
        REACHED_ROOT => 0,
        TOO_LONG => flag::TRUNCATED,
        _ => flag::UNREACHABLE,
    })
}

/// Climbs from `dentry` through the collector's mounts that are copies of `like`, or all for 0.
#[inline(always)]
fn search(hook: u32, dentry: u64, like: u64) -> u32 {
    let Some(scratch) = Hook(hook).scratch() else {
        return ENDED_ELSEWHERE;
    };
    scratch.walk.end = Dentry(dentry).superblock() + u64::from(at!(super_mounts));
    scratch.walk.cursor = read(scratch.walk.end, 0);
    for _ in 0..MOST_CANDIDATES {
        let mount = next_collector_mount(hook, like);
        if mount == 0 {
            break;
        }
        if climb(hook, mount, dentry, 1) == REACHED_ROOT {
            return REACHED_ROOT;
        }
    }
    ENDED_ELSEWHERE
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn next_collector_mount(hook: u32, like: u64) -> u64 {
    let Some(Scratch { walk, .. }) = Hook(hook).scratch() else {
        return 0;
    };
    walk.candidate = Mount(0);
    repeat(MOST_MOUNTS, || {
        if walk.cursor == 0 || walk.cursor == walk.end {
            return false;
        }
        // Until Linux 6.17 this is a circular list of members; later, a chain of mounts.
        let mount = match at!(mount_list_of_super) {
            ABSENT => Mount(walk.cursor),
            member => Mount(walk.cursor - u64::from(member)),
        };
        walk.cursor = read(mount.0, at!(mount_next_of_super));
        let like = Mount(like);
        let fits = mount.namespace() == shared().mount_namespace
            && (like.0 == 0 || (mount.root() == like.root() && mount.point() == like.point()));
        if fits {
            walk.candidate = mount;
        }
        !fits
    });
    walk.candidate.0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn climb(hook: u32, mount: u64, dentry: u64, stops_if_hidden: u32) -> u32 {
    let Some(scratch) = Hook(hook).scratch() else {
        return ENDED_ELSEWHERE;
    };
    scratch.walk.at = Location {
        mount: Mount(mount),
        dentry: Dentry(dentry),
    };
    scratch.walk.start = PATH_END;
    scratch.walk.stops_if_hidden = stops_if_hidden != 0;
    scratch.walk.visible = false;
    scratch.walk.child = 0;
    scratch.walk.outcome = TOO_LONG;
    repeat(PATH_END as u32 + MOST_MOUNTS, || match step(scratch) {
        Some(outcome) => {
            scratch.walk.outcome = outcome;
            false
        }
        None => true,
    });
    scratch.walk.outcome
}

/// Goes up one directory or out of one mount, and gives the outcome if the climb is over.
#[inline(always)]
fn step(scratch: &mut Scratch) -> Option<u32> {
    let walk = &mut scratch.walk;
    if walk.at == shared().root {
        return Some(REACHED_ROOT);
    }
    if walk.stops_if_hidden && !walk.visible && walk.at.dentry.is_mount_point() {
        return check_child(walk);
    }
    let Location { mount, dentry } = walk.at;
    walk.visible = dentry == mount.root();
    if walk.visible {
        walk.at.mount = mount.parent();
        walk.at.dentry = mount.point();
        return (walk.at.mount == mount).then_some(ENDED_ELSEWHERE);
    }
    walk.at.dentry = dentry.parent();
    if walk.at.dentry == dentry {
        // A memfd has a name and no folder. The root of a file system is named `/`.
        if dentry.hash_and_length() >> 32 > 1 {
            scratch.prepend(dentry);
        }
        return Some(ENDED_ELSEWHERE);
    }
    (!scratch.prepend(dentry)).then_some(TOO_LONG)
}

/// Checks whether the next child of the current mount covers the current dentry. This is a step
/// of the climb and not a loop of its own, since the kernel allows only eight nested calls.
#[inline(always)]
fn check_child(walk: &mut Walk) -> Option<u32> {
    let children = walk.at.mount.0 + u64::from(at!(mount_children));
    let next = read(
        if walk.child == 0 {
            children
        } else {
            walk.child
        },
        0,
    );
    walk.visible = next == children || next == 0;
    walk.child = if walk.visible { 0 } else { next };
    let point = Mount(next - u64::from(at!(mount_sibling))).point();
    (!walk.visible && point == walk.at.dentry).then_some(ENDED_ELSEWHERE)
}
