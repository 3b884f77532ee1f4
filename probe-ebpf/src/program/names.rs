//! Ids for paths, so that a path is walked and sent once and not with every event.
//!
//! An id is a hash of the dentry, its name, parent, inode and mount, and of a salt. The salt
//! changes with every rename, rmdir and mount on the machine, so no id outlives the path that it
//! stands for. It also changes after a rest, and each second, for what is renamed unseen, as on
//! a network file system. The low two bits of an id are the path's [`place`].

use aya_ebpf::maps::lpm_trie;
use forefetch_probe::{NameRecord, flag, kind, name_slot, place};

use crate::kernel::{copy, mix, now, read, read_once};
use crate::maps::{Hook, Key, PATH_END, Scratch, UNDER, attached_ns, shared};
use crate::objects::{Dentry, Location, Mount};
use crate::walk::locate;

const PLACE_BITS: u64 = 3;
/// What fits in a key beside the closing slash and NUL.
pub const KEY_TEXT: usize = place::KEY_BYTES - 2;

#[inline(always)]
pub fn place_of(id: u64) -> u64 {
    id & PLACE_BITS
}

/// Retires every id. The time serves as a counter that needs no lock.
#[inline(always)]
pub fn forget_all() {
    shared().generation = now();
}

#[inline(always)]
pub fn salt(now_ns: u64) -> u64 {
    mix(
        mix(
            config!(token),
            read_once(&shared().generation) ^ attached_ns(),
        ),
        now_ns >> 30,
    )
}

#[inline(always)]
fn fingerprint(salt: u64, mount: u64, dentry: Dentry) -> u64 {
    let hash = mix(mix(salt, mount), dentry.0);
    let hash = mix(hash, dentry.parent().0);
    let hash = mix(hash, dentry.hash_and_length());
    mix(hash, dentry.inode()) & !PLACE_BITS
}

#[inline(always)]
fn remembered(fingerprint: u64) -> Option<u64> {
    let id = read_once(&shared().names[name_slot(fingerprint)]);
    (id & !PLACE_BITS == fingerprint).then_some(id)
}

/// Gives the id of a path. Unless it is outside the scope, the collector knows it afterwards.
#[inline(always)]
pub fn name_of(hook: Hook, salt: u64, Location { mount, dentry }: Location) -> u64 {
    let own = fingerprint(salt, mount.0, dentry);
    remembered(own).unwrap_or_else(|| new_name(hook.0, own, mount.0, dentry.0))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn new_name(hook: u32, own: u64, mount: u64, dentry: u64) -> u64 {
    let Some(scratch) = Hook(hook).scratch() else {
        return place::OUTSIDE;
    };
    let dentry = Dentry(dentry);
    let parent = dentry.parent();
    let plain = parent != dentry
        && dentry != Mount(mount).root()
        && dentry != shared().root.dentry
        && !dentry.is_mount_point();
    if plain {
        let above = fingerprint(scratch.salt, mount, parent);
        let above = remembered(above)
            .unwrap_or_else(|| publish_path(hook, above, parent.0, locate(hook, mount, parent.0)));
        if place_of(above) != place::ABOVE {
            return publish_child(scratch, own, dentry, above);
        }
    }
    publish_path(hook, own, dentry.0, locate(hook, mount, dentry.0))
}

/// Publishes the path that [`locate`] has just written.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn publish_path(hook: u32, fingerprint: u64, dentry: u64, flags: u32) -> u64 {
    let Some(scratch) = Hook(hook).scratch() else {
        return place::OUTSIDE;
    };
    let flags = flags as u8;
    // A path whose start is missing may be inside, and is better flagged than dropped.
    let place = if config!(under) == 0 || flags & flag::TRUNCATED != 0 {
        place::INSIDE
    } else if flags & flag::UNREACHABLE != 0 {
        place::OUTSIDE
    } else {
        let length = scratch.path_to_key();
        scratch.key.place(length)
    };
    let id = fingerprint | place;
    scratch.publish(id, 0, flags, Dentry(dentry).magic());
    id
}

/// Publishes a name in a directory that has an id, and shares its place.
#[inline(always)]
fn publish_child(scratch: &mut Scratch, fingerprint: u64, dentry: Dentry, parent: u64) -> u64 {
    let id = fingerprint | place_of(parent);
    if place_of(id) != place::OUTSIDE {
        scratch.walk.start = PATH_END;
        let fits = scratch.prepend(dentry);
        scratch.publish(id, parent, if fits { 0 } else { flag::TRUNCATED }, 0);
    }
    id
}

impl Scratch {
    /// Sends the path as the meaning of `id`, and only then lets other processors use the id.
    #[inline(always)]
    fn publish(&mut self, id: u64, parent: u64, flags: u8, magic: u32) {
        if place_of(id) != place::OUTSIDE {
            let start = self.path_start().wrapping_sub(size_of::<NameRecord>()) % PATH_END;
            let record = self.path.as_mut_ptr().wrapping_add(start);
            let header = NameRecord {
                kind: kind::NAME,
                flags,
                unused: 0,
                magic,
                id,
                parent,
            };
            // SAFETY: `prepend` leaves room for a header, and neither processor needs alignment.
            unsafe { record.cast::<NameRecord>().write_volatile(header) };
            if !self.send(record, PATH_END - start) {
                return;
            }
        }
        shared().names[name_slot(id)] = id;
    }

    /// Starts the key with as much of the path as fits, and gives that length.
    #[inline(always)]
    pub fn path_to_key(&mut self) -> usize {
        let start = self.path_start();
        let length = (PATH_END - start).min(KEY_TEXT);
        let path = self.path.as_ptr() as u64 + start as u64;
        copy(self.key.bytes.as_mut_ptr(), length, path);
        length
    }
}

impl Key {
    /// The place of the path in the first `length` bytes.
    #[inline(always)]
    pub fn place(&mut self, length: usize) -> u64 {
        self.bits = length.min(KEY_TEXT) as u32;
        let length = read_once(&self.bits) as usize % place::KEY_BYTES;
        self.bytes[length] = b'/';
        self.bytes[length + 1] = 0;
        self.bits = 8 * (length as u32 + 2);
        // SAFETY: a `Key` starts with the layout of the trie's key.
        let key = unsafe { &*(&raw const *self).cast::<lpm_trie::Key<[u8; place::KEY_BYTES]>>() };
        UNDER.get(key).copied().unwrap_or(place::OUTSIDE)
    }
}

/// Makes a file the subject of the event, and says whether it is in scope.
#[inline(always)]
pub fn describe(hook: Hook, scratch: &mut Scratch, location: Location, inode: u64) -> bool {
    let id = name_of(hook, scratch.salt, location);
    if place_of(id) != place::INSIDE {
        return false;
    }
    let event = &mut scratch.event;
    event.file = id;
    event.mode = read(inode, at!(inode_mode));
    event.inode = read(inode, at!(inode_number));
    event.size = read(inode, at!(inode_size));
    event.mtime_ns = read::<i64>(inode, at!(inode_mtime))
        .wrapping_mul(1_000_000_000)
        .wrapping_add(read::<u32>(inode, at!(inode_mtime_ns)).into());
    if location.dentry.is_deleted() {
        event.flags |= flag::DELETED;
    }
    true
}
