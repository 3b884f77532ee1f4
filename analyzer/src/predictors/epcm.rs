//! `epcm` predicts a whole sequence, by following likely children down a trie for as long as the
//! chance of getting there is at least `threshold`.
//!
//! The Extended Partitioned Context Model of Kroeger and Long, "Design and Implementation of a
//! Predictive File Prefetching Algorithm". The sequences that begin with one file share a
//! partition of at most `partition` nodes, and each grows by one node when it recurs, up to three
//! quarters of the partition. A full partition halves its counts and drops the nodes that reach zero.

use engine::table::Micros;

use super::key::chain;
use super::recent::Recent;
use super::{
    Key, Kind, Learned, Parameter, Prediction, Predictor, Reference, Streams, blend, rank,
};

pub(super) const KIND: Kind = Kind {
    name: "epcm",
    parameters: &[
        Parameter::count("partition", 32, 1024),
        Parameter::share("threshold", 0.5),
    ],
    build: |setting, stream| {
        let size = setting.value("partition") as usize;
        let epcm = Epcm {
            // Fewer partitions if they are larger, for the same bound on memory.
            partitions: Recent::with_slots(23 - size.max(8).next_power_of_two().ilog2()),
            size,
            threshold: setting.value("threshold") as f32,
            nodes: 0,
        };
        Streams::boxed(epcm, stream)
    },
};

/// The longest context of a table's rule. Deeper nodes appear there as steps only.
const RULE_ORDER: usize = 3;

struct Node {
    /// Names the sequence that ends here, so that it is still found after its neighbours go.
    path: u64,
    parent: u64,
    file: Key,
    count: u32,
    /// How often anything followed, whether or not there was room for it.
    followed: u32,
    due: Micros,
}

/// The first node is the root, and parents come before their children.
struct Partition(Vec<Node>);

/// A sequence that ends at the stream's latest reference.
#[derive(Clone, Copy)]
struct Cursor {
    first: Key,
    path: u64,
    order: usize,
}

struct Epcm {
    partitions: Recent<Key, Partition>,
    size: usize,
    threshold: f32,
    nodes: usize,
}

fn extend(path: u64, file: Key) -> u64 {
    chain(path, file.0)
}

impl Node {
    fn new(parent: u64, file: Key, due: Micros) -> Self {
        Self {
            path: extend(parent, file),
            parent,
            file,
            count: 1,
            followed: 0,
            due,
        }
    }
}

impl Partition {
    fn find(&self, path: u64) -> Option<usize> {
        self.0.iter().position(|node| node.path == path)
    }

    /// Counts `next` after the sequence `path`, and says whether the longer one was known.
    fn count(&mut self, path: u64, next: &Reference<'_>, size: usize) -> bool {
        let Some(at) = self.find(path) else {
            return false;
        };
        self.0[at].followed = self.0[at].followed.saturating_add(1);
        if let Some(child) = self.find(extend(path, next.file)) {
            let child = &mut self.0[child];
            child.count = child.count.saturating_add(1);
            child.due = blend(child.due, next.gap);
            return true;
        }
        if self.0.len() > size {
            self.halve();
        }
        if self.0.len() <= size && self.find(path).is_some() {
            self.0.push(Node::new(path, next.file, next.gap));
        }
        false
    }

    /// No child outcounts its parent, so none is orphaned.
    fn halve(&mut self) {
        for node in &mut self.0 {
            (node.count, node.followed) = (node.count / 2, node.followed / 2);
        }
        self.0[0].count = 1;
        self.0.retain(|node| node.count > 0);
    }

    /// Appends the descendants of node `at` that are likely enough, given `so_far` to reach it.
    fn descend(&self, at: usize, so_far: Prediction, least: f32, out: &mut Vec<Prediction>) {
        let parent = &self.0[at];
        let mut unmet = parent.followed;
        for (at, child) in self.0.iter().enumerate().skip(at + 1) {
            if unmet == 0 {
                break;
            }
            if child.parent != parent.path {
                continue;
            }
            unmet = unmet.saturating_sub(child.count);
            let share = child.count as f32 / parent.followed.max(child.count) as f32;
            let step = Prediction {
                file: child.file,
                probability: so_far.probability * share,
                due: Micros(so_far.due.0.saturating_add(child.due.0)),
                within: so_far.within + 1,
            };
            if step.probability >= least {
                out.push(step);
                self.descend(at, step, least, out);
            }
        }
    }

    fn sequences(&self, at: usize, least: f32, out: &mut Vec<Prediction>) {
        let here = Prediction {
            file: self.0[at].file,
            probability: 1.0,
            due: Micros(0),
            within: 0,
        };
        self.descend(at, here, least, out);
    }

    /// The files on the way to node `at`, if they are few enough for a rule.
    fn context(&self, mut at: usize) -> Option<Vec<Key>> {
        let mut context = vec![self.0[at].file];
        while at != 0 && context.len() < RULE_ORDER {
            at = self.find(self.0[at].parent)?;
            context.insert(0, self.0[at].file);
        }
        (at == 0).then_some(context)
    }
}

/// Among equally likely files the nearest comes first, so the likeliest is always a next one.
fn rank_sequences(predictions: &mut Vec<Prediction>) {
    predictions.sort_by_key(|prediction| prediction.within);
    rank(predictions);
}

impl Predictor for Epcm {
    /// Longest first.
    type Context = Vec<Cursor>;

    fn predict(&mut self, cursors: &Vec<Cursor>, predictions: &mut Vec<Prediction>) {
        for cursor in cursors {
            if let Some(partition) = self.partitions.get(&cursor.first)
                && let Some(at) = partition.find(cursor.path)
            {
                partition.sequences(at, self.threshold, predictions);
            }
        }
        rank_sequences(predictions);
    }

    fn learn(&mut self, cursors: &mut Vec<Cursor>, next: &Reference<'_>) {
        let known = self.partitions.len();
        // A cursor that has just made a node ends there, which is what limits growth to one node.
        cursors.retain(|cursor| {
            let root = || Partition(vec![Node::new(0, cursor.first, Micros(0))]);
            let partition = self.partitions.entry(cursor.first, root);
            let before = partition.0.len();
            let recurs = partition.count(cursor.path, next, self.size);
            self.nodes = (self.nodes + partition.0.len()).saturating_sub(before);
            recurs
        });
        if self.partitions.len() < known {
            self.nodes = self.partitions.iter().map(|(_, all)| all.0.len() - 1).sum();
        }
    }

    fn advance(&mut self, cursors: &mut Vec<Cursor>, next: &Reference<'_>) {
        cursors.retain(|cursor| cursor.order < self.size * 3 / 4);
        cursors.push(Cursor {
            first: next.file,
            path: 0,
            order: 0,
        });
        for cursor in cursors {
            cursor.path = extend(cursor.path, next.file);
            cursor.order += 1;
        }
    }

    fn rules(&self, emit: &mut dyn FnMut(Learned)) {
        for (_, partition) in self.partitions.iter() {
            for (at, node) in partition.0.iter().enumerate() {
                let Some(context) = partition.context(at) else {
                    continue;
                };
                let mut predictions = Vec::new();
                partition.sequences(at, self.threshold, &mut predictions);
                rank_sequences(&mut predictions);
                emit(Learned {
                    context,
                    predictions,
                    support: node.followed,
                });
            }
        }
    }

    fn bytes(&self) -> usize {
        self.partitions.bytes() + (self.partitions.len() + self.nodes) * size_of::<Node>()
    }
}
