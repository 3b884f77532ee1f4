//! Finds the mapping at an address in the process's maple tree.
//!
//! `bpf_find_vma` would fail while another thread maps something, and costs an interrupt where
//! interrupts are off, as they are when a fault begins.

use crate::kernel::{Task, read};
use crate::machine::bytes_of;
use crate::objects::File;

const MOST_LEVELS: u32 = 8;
const MOST_PIVOTS: u32 = 15;
const LEAF: u64 = 1;
const WITH_GAPS: u64 = 3;

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Vma(pub u64);

impl Vma {
    #[inline(always)]
    pub fn at(task: Task, address: u64) -> Option<Self> {
        let vma = Self(descend(task.address(at!(task_mm)), address));
        vma.covers(address).then_some(vma)
    }

    #[inline(always)]
    pub fn covers(self, address: u64) -> bool {
        self.start() <= address && address < self.end()
    }

    #[inline(always)]
    pub fn start(self) -> u64 {
        read(self.0, at!(vma_start))
    }

    #[inline(always)]
    pub fn end(self) -> u64 {
        read(self.0, at!(vma_end))
    }

    /// The offset in the file of the byte that is mapped at `address`.
    #[inline(always)]
    pub fn offset_of(self, address: u64) -> u64 {
        let first = bytes_of(read(self.0, at!(vma_page)));
        first.wrapping_add(address.wrapping_sub(self.start()))
    }

    #[inline(always)]
    pub fn address_of(self, offset: u64) -> u64 {
        offset.wrapping_sub(self.offset_of(0))
    }

    #[inline(always)]
    pub fn file(self) -> Option<File> {
        File::at(self.0, at!(vma_file))
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn descend(mm: u64, address: u64) -> u64 {
    let mut entry: u64 = read(mm, at!(mm_tree));
    for _ in 0..MOST_LEVELS {
        let is_leaf = node_type(entry) <= LEAF;
        entry = child_for(entry, address);
        if is_leaf {
            return entry;
        }
    }
    0
}

/// The low byte of a pointer to a node holds its type.
#[inline(always)]
fn node_type(entry: u64) -> u64 {
    (entry >> 3) & 0xf
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn child_for(entry: u64, address: u64) -> u64 {
    let node = entry & !0xff;
    let slots = match node_type(entry) {
        WITH_GAPS => at!(maple_gap_slots),
        _ => at!(maple_slots),
    };
    let pivots = ((slots - at!(maple_pivots)) / 8).min(MOST_PIVOTS);
    let mut index = 0;
    while index < pivots {
        // A pivot is the last address of its slot. After the last one in use comes 0.
        let pivot: u64 = read(node, at!(maple_pivots) + 8 * index);
        if pivot >= address || pivot == 0 {
            break;
        }
        index += 1;
    }
    read(node, slots + 8 * index)
}
