//! Turns what a predictor has learned into the rules of a table.

use std::cmp::Reverse;

use engine::table::{Action, Builder, FileId, Rule, Step, Table};
use engine::tuning::learn::{MAX_RULES, MAX_RULES_BESIDE_EPISODES};
use foldhash::HashSet;

use crate::predictors::{Catalog, Key, Learned, Prediction};

/// A file that was referred to this often has had the chance to earn its rule again.
const ENOUGH_TO_RELEARN: u32 = 4;

/// How much of a table the rules may take. The best supported are kept.
#[derive(Clone, Copy)]
pub(crate) struct Capacity {
    rules: usize,
    /// Steps and page ranges together.
    items: usize,
}

impl Capacity {
    pub const WHOLE_TABLE: Self = Self {
        rules: MAX_RULES.0,
        items: MAX_RULES.1,
    };
    pub const BESIDE_EPISODES: Self = Self {
        rules: MAX_RULES_BESIDE_EPISODES.0,
        items: MAX_RULES_BESIDE_EPISODES.1,
    };

    /// Makes room for `steps`, if there is any.
    fn take(&mut self, steps: &[Step]) -> bool {
        let items = |step: &Step| match &step.action {
            Action::Read(runs) => 1 + runs.len(),
            _ => 1,
        };
        let left =
            (self.rules.checked_sub(1)).zip(self.items.checked_sub(steps.iter().map(items).sum()));
        (self.rules, self.items) = left.unwrap_or((0, 0));
        left.is_some()
    }
}

pub(crate) struct Selection<'a> {
    capacity: Capacity,
    catalog: &'a Catalog,
    rules: Vec<Learned>,
    /// The predictions in `rules`.
    held: usize,
}

impl<'a> Selection<'a> {
    pub fn new(capacity: Capacity, catalog: &'a Catalog) -> Self {
        Self {
            capacity,
            catalog,
            rules: Vec::new(),
            held: 0,
        }
    }

    pub fn offer(&mut self, mut rule: Learned) {
        let known = |file: Key| self.catalog.get(file).is_some();
        rule.predictions.retain(|step| known(step.file));
        if rule.predictions.is_empty() || !rule.context.iter().all(|&file| known(file)) {
            return;
        }
        self.held += rule.predictions.len();
        self.rules.push(rule);
        if self.rules.len() >= 2 * self.capacity.rules || self.held >= 2 * self.capacity.items {
            self.keep_best();
        }
    }

    /// The order is total, so that the same trace always gives the same table.
    fn keep_best(&mut self) {
        (self.rules).sort_unstable_by(|a, b| {
            (Reverse(a.support), &a.context).cmp(&(Reverse(b.support), &b.context))
        });
        self.rules.truncate(self.capacity.rules);
        self.held = self.rules.iter().map(|rule| rule.predictions.len()).sum();
        while self.held > self.capacity.items {
            self.held -= self.rules.pop().map_or(0, |rule| rule.predictions.len());
        }
    }

    /// Adds the rules to `builder`, then those of `earlier` that nothing has replaced.
    pub fn export(mut self, earlier: &Table, builder: &mut Builder) {
        self.keep_best();
        for mut rule in std::mem::take(&mut self.rules) {
            (rule.predictions).sort_by_key(|prediction| (prediction.due, prediction.within));
            let steps: Vec<Step> = (rule.predictions.iter())
                .filter_map(|prediction| step(self.catalog, prediction, builder))
                .collect();
            if !self.capacity.take(&steps) {
                return;
            }
            let context = (rule.context.iter())
                .filter_map(|&file| Some(builder.file(&self.catalog.get(file)?.path, None)))
                .collect();
            builder.table.rules.push(Rule { context, steps });
        }
        self.carry_over(earlier, builder);
    }

    fn carry_over(&mut self, earlier: &Table, builder: &mut Builder) {
        if earlier.rules.is_empty() {
            return;
        }
        let keys = |table: &Table, context: &[FileId]| -> Vec<Key> {
            (context.iter().map(|&id| Key::of(&table.file(id).path))).collect()
        };
        let fresh = &builder.table;
        let replaced: HashSet<_> =
            (fresh.rules.iter().map(|rule| keys(fresh, &rule.context))).collect();
        for rule in &earlier.rules {
            let context = keys(earlier, &rule.context);
            let outlived = context.iter().all(|&file| {
                (self.catalog.get(file)).is_some_and(|known| known.references >= ENOUGH_TO_RELEARN)
            });
            if outlived || replaced.contains(&context) {
                continue;
            }
            if !self.capacity.take(&rule.steps) {
                return;
            }
            let context = (rule.context.iter())
                .map(|&id| builder.file(&earlier.file(id).path, None))
                .collect();
            let steps = (rule.steps.iter())
                .map(|old| self.renew(earlier, old, builder))
                .collect();
            builder.table.rules.push(Rule { context, steps });
        }
    }

    /// An old step, with new ranges if its file has been seen to change.
    fn renew(&self, earlier: &Table, old: &Step, builder: &mut Builder) -> Step {
        let file = earlier.file(old.file);
        let changed = (self.catalog.get(Key::of(&file.path)))
            .filter(|known| known.version.is_some() && known.version != file.version);
        let (version, action) = match changed {
            Some(known) => (known.version, self.catalog.action(known)),
            None => (file.version, old.action.clone()),
        };
        Step {
            file: builder.file(&file.path, version),
            action,
            ..*old
        }
    }
}

/// The step that carries out `prediction`, unless its file is unknown.
fn step(catalog: &Catalog, prediction: &Prediction, into: &mut Builder) -> Option<Step> {
    let known = catalog.get(prediction.file)?;
    Some(Step {
        file: into.file(&known.path, known.version),
        action: catalog.action(known),
        probability: prediction.probability,
        due: prediction.due,
    })
}
