//! The estimator for blocks whose future nobody has disclosed.
//!
//! It keeps an LRU list and counts the hits in each segment of it. Blocks that it has given up
//! stay on the list as ghosts, so it also learns what more buffers would bring.

use super::workload::BlockId;

const SEGMENTS: usize = 64;

pub(super) struct Lru {
    /// The block of each touch so far. An entry is stale once the block is touched again.
    touches: Vec<BlockId>,
    latest: Vec<Option<u32>>,
    /// A Fenwick tree that counts the entries that are not stale.
    live: Vec<u32>,
    /// The entries before this one are ghosts.
    first_held: usize,
    held: usize,
    segment_blocks: usize,
    hits: [f64; SEGMENTS],
    /// Hits per buffer and access, for a list that ends in each segment.
    marginal: [f64; SEGMENTS],
}

impl Lru {
    pub fn new(blocks: usize, capacity: usize) -> Self {
        Self {
            touches: Vec::new(),
            latest: vec![None; blocks],
            live: vec![0],
            first_held: 0,
            held: 0,
            segment_blocks: capacity.div_ceil(SEGMENTS),
            hits: [0.0; SEGMENTS],
            marginal: [0.0; SEGMENTS],
        }
    }

    pub fn holds(&self, block: BlockId) -> bool {
        self.latest[block as usize].is_some_and(|at| at as usize >= self.first_held)
    }

    /// Credits the segment in which `block` stands, ghost or not, with a hit. Returns whether
    /// it is on the list.
    pub fn credit(&mut self, block: BlockId) -> bool {
        let Some(at) = self.latest[block as usize] else {
            return false;
        };
        let depth = self.live_before(self.touches.len()) - self.live_before(at as usize + 1);
        let segment = self.hits.get_mut(depth as usize / self.segment_blocks);
        segment.map(|hits| *hits += 1.0).is_some()
    }

    /// Puts `block` at the young end.
    pub fn touch(&mut self, block: BlockId) {
        self.remove(block);
        self.latest[block as usize] = Some(self.touches.len() as u32);
        self.touches.push(block);
        let node = self.touches.len();
        let below = self.live_before(node - 1) - self.live_before(node & (node - 1));
        self.live.push(below + 1);
        self.held += 1;
    }

    pub fn remove(&mut self, block: BlockId) {
        self.held -= usize::from(self.holds(block));
        let Some(at) = self.latest[block as usize].take() else {
            return;
        };
        let mut node = at as usize + 1;
        while let Some(count) = self.live.get_mut(node) {
            *count -= 1;
            node += node & node.wrapping_neg();
        }
    }

    /// The hits per access that giving up one buffer would lose, unless it holds none.
    pub fn marginal_hit_ratio(&self) -> Option<f64> {
        let segment = self.held.checked_sub(1)? / self.segment_blocks;
        Some(self.marginal[segment.min(SEGMENTS - 1)])
    }

    /// Turns the oldest block that it holds into a ghost.
    pub fn release_block(&mut self) -> Option<BlockId> {
        while let Some(&block) = self.touches.get(self.first_held) {
            let is_live = self.latest[block as usize] == Some(self.first_held as u32);
            self.first_held += 1;
            if is_live {
                self.held -= 1;
                return Some(block);
            }
        }
        None
    }

    /// Ages the counts by `decay`, and estimates anew from them and all streams' `accesses`.
    ///
    /// A size is valued by the best average slope from there to any larger size, so that a
    /// working set just out of reach is not hidden by the flat stretch before it.
    pub fn estimate(&mut self, decay: f64, accesses: f64) {
        self.hits.iter_mut().for_each(|hits| *hits *= decay);
        for (segment, marginal) in self.marginal.iter_mut().enumerate() {
            let (mut sum, mut best) = (0.0, 0.0_f64);
            for (segments, hits) in (1..).zip(&self.hits[segment..]) {
                sum += hits;
                best = best.max(sum / f64::from(segments));
            }
            *marginal = best / self.segment_blocks as f64 / accesses;
        }
    }

    fn live_before(&self, mut node: usize) -> u32 {
        let mut count = 0;
        while node > 0 {
            count += self.live[node];
            node &= node - 1;
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hits_are_counted_at_their_depth_in_a_plain_list() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut lru, mut list) = (Lru::new(100, SEGMENTS), Vec::new());
        let mut hits = [0.0; SEGMENTS];
        for _ in 0..5000 {
            let block = random.u32(..100);
            let depth = list.iter().position(|&listed| listed == block);
            if let Some(count) = depth.and_then(|depth| hits.get_mut(depth)) {
                *count += 1.0;
            }
            list.retain(|&listed| listed != block);
            list.insert(0, block);
            lru.credit(block);
            lru.touch(block);
            if lru.held > 10 {
                assert_eq!(lru.release_block(), Some(list[10]));
            }
        }
        assert_eq!(lru.hits, hits);
    }

    #[test]
    fn ghosts_reveal_a_working_set_that_is_out_of_reach() {
        let value_of_one_buffer = |working_set: u32| {
            let mut lru = Lru::new(100, SEGMENTS);
            for block in (0..working_set).cycle().take(1000) {
                lru.release_block();
                lru.credit(block);
                lru.touch(block);
            }
            lru.estimate(1.0, 1000.0);
            lru.marginal_hit_ratio().unwrap()
        };
        assert_eq!(value_of_one_buffer(50), 0.95 / 50.0);
        assert_eq!(value_of_one_buffer(65), 0.0);
    }
}
