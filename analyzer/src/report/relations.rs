//! Which file a process opens next after which.

use engine::Name;
use engine::event::{Event, Op};
use foldhash::{HashMap, HashSet};
use serde::Serialize;

const MAX_PAIRS: usize = 1 << 19;
/// From this chance on, a pair is a link in a chain.
const FIXED: f64 = 0.9;
const MAX_PROCESSES: usize = 1 << 15;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Relation {
    pub from: Name,
    pub to: Name,
    pub count: u64,
    /// The share of the references to `from` that `to` came next after.
    pub chance: f64,
    /// How many more files follow in a fixed order. Their pairs are not listed.
    pub then: usize,
}

#[derive(Default)]
pub(super) struct Relations {
    latest: HashMap<u32, Name>,
    references: HashMap<Name, u64>,
    pairs: HashMap<(Name, Name), u64>,
}

impl Relations {
    pub fn observe(&mut self, event: &Event, filtered: bool) {
        if event.op == Op::Exit {
            self.latest.remove(&event.pid);
        }
        if !crate::evaluate::counts(event, filtered) {
            return;
        }
        if self.latest.len() >= MAX_PROCESSES {
            self.latest.clear();
        }
        *self.references.entry(event.path.clone()).or_default() += 1;
        let before = self.latest.insert(event.pid, event.path.clone());
        if let Some(before) = before.filter(|before| *before != event.path) {
            *self.pairs.entry((before, event.path.clone())).or_default() += 1;
        }
        if self.pairs.len() >= MAX_PAIRS {
            self.forget_the_rarer_half();
        }
    }

    fn forget_the_rarer_half(&mut self) {
        let mut counts: Vec<u64> = self.pairs.values().copied().collect();
        let median = *counts.select_nth_unstable(MAX_PAIRS / 2).1;
        self.pairs.retain(|_, count| *count > median);
    }

    pub fn end_stream(&mut self) {
        self.latest.clear();
    }

    /// The pairs that are both frequent and dependable.
    pub fn strongest(self, most: usize) -> Vec<Relation> {
        let repeated = self.pairs.into_iter().filter(|&(_, count)| count > 1);
        let mut relations: Vec<Relation> = repeated
            .map(|((from, to), count)| Relation {
                chance: count as f64 / self.references[&from] as f64,
                from,
                to,
                count,
                then: 0,
            })
            .collect();
        let strength = |relation: &Relation| relation.count as f64 * relation.chance;
        relations.sort_by(|a, b| {
            strength(b)
                .total_cmp(&strength(a))
                .then_with(|| (&a.from, &a.to).cmp(&(&b.from, &b.to)))
        });
        chains(&relations).take(most).collect()
    }
}

/// The first link of each chain, or one library's start-up would fill the list.
fn chains(strongest_first: &[Relation]) -> impl Iterator<Item = Relation> {
    let links = || {
        strongest_first
            .iter()
            .rev()
            .filter(|link| link.chance >= FIXED)
    };
    let into: HashMap<&Name, &Relation> = links().map(|link| (&link.to, link)).collect();
    let out_of: HashMap<&Name, &Relation> = links().map(|link| (&link.from, link)).collect();
    let mut listed = HashSet::default();
    strongest_first.iter().filter_map(move |relation| {
        let mut is_new = |link: &Relation| listed.insert((link.from.clone(), link.to.clone()));
        if !is_new(relation) {
            return None;
        }
        let mut joins = |link: &Relation| {
            let (fewer, more) = (
                link.count.min(relation.count),
                link.count.max(relation.count),
            );
            relation.chance >= FIXED && fewer as f64 >= more as f64 * FIXED && is_new(link)
        };
        let (mut first, mut last, mut then) = (relation, relation, 0);
        while let Some(link) = out_of.get(&last.to).filter(|link| joins(link)) {
            (last, then) = (link, then + 1);
        }
        while let Some(link) = into.get(&first.from).filter(|link| joins(link)) {
            (first, then) = (link, then + 1);
        }
        Some(Relation {
            then,
            ..first.clone()
        })
    })
}
