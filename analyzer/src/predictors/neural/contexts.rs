//! Proposes what followed the same context before.

use super::features::Features;
use super::followers::Followers;
use super::process::{Opened, Outcome, Past, Process, Seen};
use super::process_tree::ProcessTree;
use super::source::{CONTEXTS, CandidateSource, IN_PROGRAM, ORDERS, PENDING, WHOLE_RUN};
use super::tracker::Position;
use crate::predictors::Key;
use crate::predictors::key::chain;
use crate::predictors::recent::Recent;

#[derive(Clone, Copy, Default)]
struct Slot {
    followers: Followers<Key>,
    /// Where in the log the context last ended.
    at: Option<Position>,
}

pub(super) struct Contexts {
    slots: Recent<u64, Slot>,
    /// Those of the latest prediction, as they stood then.
    current: [(u64, Followers<Key>); CONTEXTS],
}

impl Default for Contexts {
    fn default() -> Self {
        Self {
            slots: Recent::with_slots(21),
            current: Default::default(),
        }
    }
}

fn digests(process: &Process, subtrees: &ProcessTree) -> [u64; CONTEXTS] {
    let past = &process.past;
    let [own, parents, grandparents] = subtrees.around(process);
    let [one, two, three, five, nine, sixteen] = ORDERS.map(|order| past.order(order));
    let of = |parts: &[u64]| parts.iter().copied().fold(process.program, chain);
    let any = |parts: &[u64]| parts.iter().copied().fold(0, chain);
    let is_exec = |back: usize| u64::from(past.files[back].is_exec);
    let script = process.script.unwrap_or_default().0;
    let notable = |seen: Option<&Seen>| seen.map_or(0, |seen| seen.file.0);
    // A new process carries on where its siblings left off; an older one where its children did.
    let children = if process.age == 0 { parents } else { own }.children;
    let is_new = u64::from(process.age == 0);
    let ending = |back: usize| past.files[back].parts.ending;
    let contexts = [
        one,
        two,
        three,
        five,
        nine,
        sixteen,
        past.run,
        of(&[one]),
        of(&[one, script]),
        of(&[one, process.parent_program, parents.children[1]]),
        of(&[one, process.id]),
        of(&[three, process.id]),
        of(&[one, process.deviations[0].0]),
        of(&[process.deviations[0].0, process.deviations[1].0, one]),
        of(&[
            process.last_routine.0.0,
            process.last_routine.1.min(4).into(),
            ending(0),
        ]),
        of(&[past.files[1].file.0, ending(0)]),
        of(&[is_new, one, children[0]]),
        of(&[
            is_new,
            children[0],
            children[1],
            children[2],
            children[3],
            ending(0),
        ]),
        of(&[one, notable(parents.notable.first())]),
        of(&[
            one,
            grandparents.children[0],
            notable(grandparents.notable.first()),
        ]),
        of(&[past.files[0].parts.folder, ending(0), ending(1)]),
        // These carry over to a program that has never run.
        any(&[is_exec(0), is_exec(1), is_new, ending(0)]),
        any(&[process.last_known.0.0, process.last_known.1.min(2).into()]),
        any(&[past.files[0].parts.folder, process.since_exec.min(8).into()]),
        any(&[past.files[1].file.0, ending(0)]),
    ];
    std::array::from_fn(|kind| slot_key(kind, contexts[kind]))
}

fn slot_key(kind: usize, context: u64) -> u64 {
    chain(context, kind as u64)
}

impl Contexts {
    pub fn propose(
        &mut self,
        process: &Process,
        subtrees: &ProcessTree,
        opened: &Opened,
        features: &mut Features,
    ) {
        for (kind, digest) in digests(process, subtrees).into_iter().enumerate() {
            let followers = self.slots.get(&digest).map(|slot| slot.followers);
            self.current[kind] = (digest, followers.unwrap_or_default());
            for (file, confidence) in self.current[kind].1.iter() {
                features.propose(CandidateSource::Context(kind), file, confidence);
            }
        }
        self.propose_pending(process, opened, features);
    }

    /// After an interruption, such as a nested include or another thread's file, an earlier file's usual
    /// follower is still to come.
    fn propose_pending(&self, process: &Process, opened: &Opened, features: &mut Features) {
        let earlier = process.past.files.iter().zip(0_u32..).skip(1);
        let pending = earlier.filter_map(|(seen, back)| {
            let slot = self.after(seen.file)?;
            let has_come = |file| opened.by(process, file).is_some_and(|(_, ago)| ago <= back);
            let likeliest = (slot.followers.iter()).max_by(|a, b| a.1.prior.total_cmp(&b.1.prior));
            likeliest.filter(|&(file, _)| !has_come(file))
        });
        for (nth, (file, mut confidence)) in pending.take(PENDING).enumerate() {
            confidence.prior *= 0.2;
            features.propose(CandidateSource::Pending(nth), file, confidence);
        }
    }

    /// The context that is `file` alone.
    fn after(&self, file: Key) -> Option<&Slot> {
        self.slots.get(&slot_key(0, chain(0, file.0)))
    }

    /// Counts `next` after the contexts of the latest prediction.
    pub fn learn(&mut self, process: &Process, next: Key) {
        for &(digest, _) in &self.current {
            let slot = self.slots.entry(digest, Slot::default);
            slot.followers.count(|file| file == next, || Some(next));
            slot.at = process.logged;
        }
    }

    pub fn outcome(&self, next: Key) -> Outcome {
        let run = &self.current[WHOLE_RUN].1;
        Outcome {
            is_notable: self.current[IN_PROGRAM].1.latest() != Some(next),
            is_known: self.after(next).is_some(),
            is_branch: run.has_varied() || run.latest().is_some_and(|file| file != next),
        }
    }

    /// Where the longest context that has been seen before last ended.
    pub fn latest_match(&self, past: &Past) -> Option<Position> {
        let orders = (0..ORDERS.len()).rev();
        let orders = orders.map(|kind| slot_key(kind, past.order(ORDERS[kind])));
        let mut longest_first = [slot_key(WHOLE_RUN, past.run)].into_iter().chain(orders);
        longest_first.find_map(|digest| self.slots.get(&digest)?.at)
    }

    pub fn bytes(&self) -> usize {
        self.slots.bytes()
    }
}
