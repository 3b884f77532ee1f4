//! Counts of what followed each context, for `graph` and `ppm`.

use engine::table::Micros;

use super::recent::Recent;
use super::{Key, Learned, Prediction, blend, rank};

/// Bounds the work for each reference when the threshold is near zero.
const MOST_FREQUENT: usize = 128;

#[derive(Clone, Copy)]
struct Count {
    times: u32,
    due: Micros,
}

/// One context.
struct Node {
    id: u64,
    seen: u32,
    /// The followers that may reach the threshold, the latest last. A share rises only when its
    /// file is counted, so no other follower needs a look, however many there are.
    frequent: Vec<(Key, Count)>,
}

pub(super) struct FollowerCounts {
    nodes: Recent<Box<[Key]>, Node>,
    counts: Recent<(u64, Key), Count>,
    created: u64,
    threshold: f64,
    within: u16,
}

impl FollowerCounts {
    /// It will predict the followers whose share reaches `threshold`, each `within` so many references.
    pub fn new(threshold: f64, within: u16) -> Self {
        Self {
            nodes: Recent::with_slots(20),
            counts: Recent::with_slots(21),
            created: 0,
            threshold,
            within,
        }
    }

    /// Counts `file` after `context`. With `first`, also counts a new occurrence of the context.
    pub fn count(&mut self, context: &[Key], first: bool, file: Key, gap: Micros) {
        let node = match self.nodes.get_mut(context) {
            Some(node) => node,
            None => {
                self.created += 1;
                self.nodes.entry(context.into(), || Node {
                    id: self.created,
                    seen: u32::from(!first),
                    frequent: Vec::with_capacity(1),
                })
            }
        };
        node.seen = node.seen.saturating_add(first.into());
        let count = (self.counts).entry((node.id, file), || Count { times: 0, due: gap });
        count.times = count.times.saturating_add(1);
        count.due = blend(count.due, gap);

        let is_frequent =
            |count: &Count| f64::from(count.times) / f64::from(node.seen) >= self.threshold;
        (node.frequent).retain(|(other, count)| *other != file && is_frequent(count));
        if is_frequent(count) {
            node.frequent.push((file, *count));
        }
        if node.frequent.len() > MOST_FREQUENT {
            let weakest = (0..node.frequent.len()).min_by_key(|&at| node.frequent[at].1.times);
            node.frequent.remove(weakest.unwrap_or(0));
        }
    }

    /// The followers of `context` that reach the threshold, the latest first.
    pub fn followers(&self, context: &[Key]) -> impl Iterator<Item = Prediction> {
        (self.nodes.get(context).into_iter()).flat_map(|node| self.frequent(node))
    }

    fn frequent(&self, node: &Node) -> impl Iterator<Item = Prediction> {
        node.frequent.iter().rev().map(|&(file, count)| Prediction {
            file,
            probability: (count.times as f32 / node.seen as f32).min(1.0),
            due: count.due,
            within: self.within,
        })
    }

    pub fn rules(&self, emit: &mut dyn FnMut(Learned)) {
        for (context, node) in self.nodes.iter() {
            let mut predictions = self.frequent(node).collect();
            rank(&mut predictions);
            emit(Learned {
                context: context.to_vec(),
                predictions,
                support: node.seen,
            });
        }
    }

    /// Takes each context as one file and one follower, so that it costs nothing to ask.
    pub fn bytes(&self) -> usize {
        let pointed_to = size_of::<Key>() + size_of::<(Key, Count)>();
        self.nodes.bytes() + self.nodes.len() * pointed_to + self.counts.bytes()
    }
}
