//! Paths as a process spelled them: a directory that has an id, and text that goes on from there.

use forefetch_probe::{PATH_MAX, place};

use crate::kernel::{Task, copy, read_once, repeat};
use crate::maps::{Hook, Scratch, shared};
use crate::names::{KEY_TEXT, name_of, place_of};
use crate::objects::{File, Location};
use crate::walk::locate;

pub const AT_FDCWD: u32 = -100_i32 as u32;

/// Finds the directory from which the event's text starts, and says whether the two together
/// are in scope.
#[inline(always)]
pub fn anchor(hook: Hook, scratch: &mut Scratch, task: Task, descriptor: u32) -> bool {
    let absolute = scratch.text[0] == b'/';
    scratch.walk.at = if absolute {
        Location::root_of(task)
    } else if descriptor == AT_FDCWD {
        Location::cwd_of(task)
    } else if let Some(directory) = File::of_descriptor(task, descriptor) {
        directory.location()
    } else {
        return false;
    };
    scratch.event.text_start = absolute.into();
    if matches!(scratch.text[usize::from(absolute)], b'.' | b'/') {
        apply_dots(hook.0);
    }
    let start = scratch.walk.at;
    let base = name_of(hook, scratch.salt, start);
    let inside = match place_of(base) {
        place::INSIDE => true,
        place::ABOVE => leads_inside(hook.0, start.mount.0, start.dentry.0) != 0,
        _ => false,
    };
    if inside {
        scratch.event.base = base;
    }
    inside
}

/// Follows a leading `.` and `..` as the kernel does. After a name they cannot be followed, since
/// the name may be a symbolic link.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn apply_dots(hook: u32) -> u32 {
    let Some(scratch) = Hook(hook).scratch() else {
        return 0;
    };
    repeat(PATH_MAX as u32, || {
        let start = usize::from(read_once(&scratch.event.text_start)) % PATH_MAX;
        let text = &scratch.text;
        scratch.event.text_start += match [text[start], text[start + 1], text[start + 2]] {
            [b'/', ..] | [b'.', b'/' | 0, _] => 1,
            [b'.', b'.', b'/' | 0] => 2 * u16::from(go_up(&mut scratch.walk.at)),
            _ => return false,
        };
        true
    });
    0
}

/// Gives false if it only left a mount, and has yet to go up.
#[inline(always)]
fn go_up(at: &mut Location) -> bool {
    if *at == Location::root_of(Task::current()) {
        return true;
    }
    let mount = at.mount;
    if at.dentry != mount.root() {
        at.dentry = at.dentry.parent();
        return true;
    }
    at.mount = mount.parent();
    at.dentry = mount.point();
    at.mount == mount
}

/// Gives 1 if the text leads into a watched folder from this directory above one.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn leads_inside(hook: u32, mount: u64, dentry: u64) -> u32 {
    let Some(scratch) = Hook(hook).scratch() else {
        return 0;
    };
    let (mut length, root) = (0, shared().root);
    if (mount, dentry) != (root.mount.0, root.dentry.0) {
        locate(hook, mount, dentry);
        length = scratch.path_to_key();
    }
    let start = u64::from(scratch.event.text_start);
    let rest = (scratch.text_length.wrapping_sub(start) as usize).min(KEY_TEXT);
    scratch.key.bytes[length] = b'/';
    let to = scratch.key.bytes.as_mut_ptr().wrapping_add(length + 1);
    copy(
        to,
        rest,
        scratch.text.as_ptr() as u64 + start % PATH_MAX as u64,
    );
    (scratch.key.place(length + 1 + rest) == place::INSIDE).into()
}
