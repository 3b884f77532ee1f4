//! Finds the mapping at an address in the process's maple tree, or that of a page in the file's
//! interval tree.
//!
//! `bpf_find_vma` would fail while another thread maps something, and costs an interrupt where
//! interrupts are off, as they are when a fault begins.

use crate::kernel::{Task, read, repeat};
use crate::machine::{bytes_of, page_of};
use crate::maps::thread_of;
use crate::objects::File;

const MOST_LEVELS: u32 = 8;
const MOST_PIVOTS: u32 = 15;
const MOST_STEPS: u32 = 1 << 14;
const LEAF: u64 = 1;
const WITH_GAPS: u64 = 3;

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Vma(u64);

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

    /// The current process's mapping of `page` of an `address_space`, or else any mapping of that
    /// file. Another process may know the file by another name.
    #[inline(always)]
    pub fn of(mapping: u64, page: u64) -> Option<Self> {
        let node = find_own(read(mapping, at!(mapping_vmas)), page);
        (node != 0).then(|| Self::with_node(node))
    }

    #[inline(always)]
    fn with_node(node: u64) -> Self {
        Self(node - u64::from(at!(vma_shared)))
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

/// Gives the node of the current process's mapping of `page`, or else `root`.
///
/// It goes through the tree from right to left. Of the mappings that start at one page the newest
/// is the rightmost, so a program that is starting finds its own at once.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn find_own(root: u64, page: u64) -> u64 {
    let task = Task::current();
    let Some(thread) = thread_of(task, false).filter(|_| root != 0) else {
        return root;
    };
    let it = &mut thread.search;
    (it.mm, it.page) = (task.address(at!(task_mm)), page);
    (it.node, it.previous, it.found) = (root, 0, root);
    repeat(MOST_STEPS, || {
        let (node, vma) = (it.node, Vma::with_node(it.node));
        let parent = read::<u64>(node, at!(tree_parent)) & !3;
        let (left, right): (u64, u64) = (read(node, at!(tree_left)), read(node, at!(tree_right)));
        let previous = core::mem::replace(&mut it.previous, node);
        let (is_new, has_begun) = (previous == parent, it.page >= read(vma.0, at!(vma_page)));
        let is_done = !is_new && previous == left;
        it.node = if is_done || read::<u64>(vma.0, at!(vma_subtree_last)) < it.page {
            parent
        } else if is_new && has_begun && right != 0 {
            right
        } else if has_begun
            && it.mm == read(vma.0, at!(vma_mm))
            && it.page < page_of(vma.offset_of(vma.end()))
        {
            it.found = node;
            0
        } else if left != 0 {
            left
        } else {
            parent
        };
        it.node != 0
    });
    it.found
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
