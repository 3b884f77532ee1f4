//! Least recently used, where a prediction counts as a use (Griffioen and Appleton).

use super::{BlockKey, Replacement, Slot};

#[derive(Clone, Copy, Default)]
struct Link {
    older: u32,
    younger: u32,
}

/// A ring of links. Link 0 joins its ends, and slot `n` has link `n + 1`.
pub(in crate::simulate) struct Lru(Vec<Link>);

impl Default for Lru {
    fn default() -> Self {
        Self(vec![Link::default()])
    }
}

impl Lru {
    fn unlink(&mut self, at: u32) {
        let Link { older, younger } = self.0[at as usize];
        self.0[older as usize].younger = younger;
        self.0[younger as usize].older = older;
    }

    fn make_youngest(&mut self, at: u32) {
        let older = std::mem::replace(&mut self.0[0].older, at);
        self.0[older as usize].younger = at;
        self.0[at as usize] = Link { older, younger: 0 };
    }
}

impl Replacement for Lru {
    fn admit(&mut self, slot: Slot, _: BlockKey) {
        if slot as usize + 1 == self.0.len() {
            self.0.push(Link::default());
        }
        self.make_youngest(slot + 1);
    }

    fn access(&mut self, slot: Option<Slot>, _: BlockKey) {
        if let Some(slot) = slot {
            self.refresh(slot);
        }
    }

    fn refresh(&mut self, slot: Slot) {
        self.unlink(slot + 1);
        self.make_youngest(slot + 1);
    }

    fn evict(&mut self) -> Option<Slot> {
        let slot = self.0[0].younger.checked_sub(1)?;
        self.unlink(slot + 1);
        Some(slot)
    }
}
