//! Finds the slot of a block. Neighbours in a file share an entry, since they are used together.

use std::cell::Cell;

use foldhash::HashMap;

use super::policy::Slot;
use super::units::BlockKey;

const CHUNK_BLOCKS: u64 = 16;
const EMPTY: Slot = Slot::MAX;

/// A position in [`Index::chunks`].
pub(super) type ChunkId = u32;

#[derive(Default)]
pub(super) struct Index {
    ids: HashMap<BlockKey, ChunkId>,
    chunks: Vec<[Slot; CHUNK_BLOCKS as usize]>,
    vacant: Vec<ChunkId>,
    /// The answer to the latest look-up of a chunk, which spares most blocks their own.
    latest: Cell<Option<(BlockKey, Option<ChunkId>)>>,
}

/// The first block of the chunk that holds `key`, and the place of `key` there.
fn split(key: BlockKey) -> (BlockKey, usize) {
    let within = key.index % CHUNK_BLOCKS;
    (key.file.block(key.index - within), within as usize)
}

impl Index {
    pub fn find(&self, key: BlockKey) -> Option<Slot> {
        let (first, within) = split(key);
        Some(self.chunks[self.chunk(first)? as usize][within]).filter(|&slot| slot != EMPTY)
    }

    /// Returns what [`Self::remove`] needs.
    pub fn insert(&mut self, key: BlockKey, slot: Slot) -> ChunkId {
        let (first, within) = split(key);
        let id = self.chunk(first).unwrap_or_else(|| {
            let id = self.vacant.pop().unwrap_or_else(|| {
                self.chunks.push([EMPTY; CHUNK_BLOCKS as usize]);
                self.chunks.len() as ChunkId - 1
            });
            self.ids.insert(first, id);
            self.latest.set(Some((first, Some(id))));
            id
        });
        self.chunks[id as usize][within] = slot;
        id
    }

    pub fn remove(&mut self, key: BlockKey, id: ChunkId) {
        let (first, within) = split(key);
        let chunk = &mut self.chunks[id as usize];
        chunk[within] = EMPTY;
        if *chunk == [EMPTY; CHUNK_BLOCKS as usize] {
            self.ids.remove(&first);
            self.vacant.push(id);
            (self.latest.get_mut()).take_if(|latest| latest.0 == first);
        }
    }

    fn chunk(&self, first: BlockKey) -> Option<ChunkId> {
        if let Some((_, id)) = self.latest.get().filter(|latest| latest.0 == first) {
            return id;
        }
        let id = self.ids.get(&first).copied();
        self.latest.set(Some((first, id)));
        id
    }
}
