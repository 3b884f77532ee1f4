//! What must not wake a resting collector: execs that it knows, and processes that it has given up on.

use forefetch_probe::silence;

use crate::identity::process_id;
use crate::kernel::{Task, Text, mix, now, read, read_once, repeat};
use crate::machine::bytes_of;
use crate::maps::{EVICTED_NS, Hook, LEARNED, SILENT};
use crate::objects::File;

/// How much of an argument counts, in words.
const ARGUMENT_WORDS: u32 = 32;

/// Two hashes, in the low half and the high: of the version of the `program` that the thread has
/// just become, and of that with its first argument, which names an interpreter's script.
#[inline(always)]
pub fn keys(program: u64) -> u64 {
    match config!(may_rest) {
        0 => 0,
        _ => hash_command(program),
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn hash_command(program: u64) -> u64 {
    let Some(scratch) = Hook::EXEC.scratch() else {
        return 0;
    };
    let inode = File(program).inode();
    let version = mix(config!(token), read(inode, at!(inode_number)));
    let version = mix(version, read(inode, at!(inode_size)));
    let version = mix(version, read(inode, at!(inode_mtime)));
    let version = mix(version, read::<u32>(inode, at!(inode_mtime_ns)).into());
    let mm = Task::current().address(at!(task_mm));
    let name: u64 = read(mm, at!(mm_arguments));
    let text = &mut scratch.text[..8 * ARGUMENT_WORDS as usize];
    let first = name + Text::User(name).copy_to(text).unwrap_or(0) + 1;
    let length = match first < read(mm, at!(mm_arguments_end)) {
        true => Text::User(first).copy_to(text).unwrap_or(0),
        false => 0,
    };
    // The loop's state has to be in a map, and the event has not begun.
    let state = &mut scratch.event;
    (state.file, state.offset, state.length) = (version, 0, length);
    repeat(ARGUMENT_WORDS, || {
        let at = (read_once(&state.offset) % u64::from(8 * ARGUMENT_WORDS)) as usize;
        let word = scratch.text[at..]
            .first_chunk()
            .map_or(0, |it| u64::from_le_bytes(*it));
        let left = state.length - state.offset;
        let mask = if left >= 8 {
            u64::MAX
        } else {
            (1 << (8 * left)) - 1
        };
        state.file = mix(state.file, word & mask);
        state.offset += 8;
        left > 8
    });
    state.file << 32 | version & 0xffff_ffff
}

/// Gives 1 if either of the [`keys`] is silenced. If not, it is taken to be checked now.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn covers_exec(keys: u64) -> u32 {
    let find = |key: u64| SILENT.get_ptr_mut(key);
    let Some(checked_ns) = find(keys >> 32).or_else(|| find(keys & 0xffff_ffff)) else {
        return 0;
    };
    // SAFETY: the value is a number, and stays valid while the program runs.
    let checked_ns = unsafe { &mut *checked_ns };
    if *checked_ns > EVICTED_NS.get(0).copied().unwrap_or(0) {
        return 1;
    }
    *checked_ns = now();
    0
}

#[inline(always)]
pub fn covers_process(task: Task) -> bool {
    (SILENT.get_ptr(silence::PROCESS | u64::from(process_id(task)))).is_some()
}

/// Takes in that a folio leaves the cache. Those of a file that is deleted or cut short are no loss.
#[inline(always)]
pub fn removed(folio: u64) -> Option<()> {
    let inode: u64 = read(read(folio, at!(folio_mapping)), at!(mapping_inode));
    let (word, bits) = silence::bits_of(read(inode, at!(inode_number)));
    let is_loss = LEARNED.get(0)?.get(word)? & bits == bits
        && read::<u32>(inode, at!(inode_links)) > 0
        && bytes_of(read(folio, at!(folio_index))) < read(inode, at!(inode_size));
    let evicted_ns = EVICTED_NS.get_ptr_mut(0)?;
    // SAFETY: the value is a number.
    is_loss.then(|| unsafe { *evicted_ns = now() })
}
