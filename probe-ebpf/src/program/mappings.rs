//! Finds the mapping of a page in its file's interval tree.

use crate::kernel::{Task, read, repeat};
use crate::machine::page_of;
use crate::maps::thread_of;
use crate::vma::Vma;

const MOST_STEPS: u32 = 1 << 14;

/// The current process's mapping of `page` of an `address_space`, or else any mapping of that
/// file. Another process may know the file by another name.
#[inline(always)]
pub fn vma_of(mapping: u64, page: u64) -> Option<Vma> {
    let node = find_own(read(mapping, at!(mapping_vmas)), page);
    (node != 0).then(|| with_node(node))
}

#[inline(always)]
fn with_node(node: u64) -> Vma {
    Vma(node - u64::from(at!(vma_shared)))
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
        let (node, vma) = (it.node, with_node(it.node));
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
