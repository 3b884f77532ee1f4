//! What a trained table holds, and what the planner then asks for.

use std::sync::Arc;

use engine::Pages;
use engine::Source;
use engine::event::Op;
use engine::plan::{Advice, IndexedTable, Planner};
use engine::table::Action;

use super::*;
use crate::evaluate::tests::{MS, letters, open};

fn trainer(spec: &str, events: &[Event]) -> Trainer {
    let mut trainer = Trainer::new(&spec.parse().unwrap(), Options::default());
    events.iter().for_each(|event| trainer.observe(event));
    trainer
}

/// What rules make the planner fetch after the last letter of `text`, from the stored form of `table`.
pub(crate) fn fetched(table: &Table, text: &str) -> String {
    let table = store::table::decode(&store::table::encode(table)).unwrap();
    let mut planner = Planner::default();
    planner.set_table(Arc::new(IndexedTable::new(table)));
    for event in letters(text) {
        planner.take_advice();
        planner.observe(&event);
    }
    let advice = planner.take_advice();
    let steps = advice.iter().flat_map(|advice| match advice {
        Advice::Fetch(id, _, steps) if planner.prediction(*id).unwrap().source == Source::Rules => {
            &steps[..]
        }
        _ => &[],
    });
    let table = planner.table();
    steps
        .map(|it| table.file(it.file).path.to_string())
        .collect()
}

#[test]
fn every_predictor_trains_into_a_table_that_the_planner_runs() {
    for spec in Spec::trainable() {
        let table = trainer(spec.name(), &letters(&"ABCD".repeat(12))).finish();
        let fetched = fetched(&table, "A");
        assert_eq!(fetched.starts_with('B'), spec.name() != "none", "{spec}");
    }
}

#[test]
fn the_same_events_give_the_same_table() {
    let mut random = fastrand::Rng::with_seed(2);
    let text: String = (0..500).map(|_| random.char('A'..='K')).collect();
    for spec in Spec::trainable() {
        let mut at_once = trainer(spec.name(), &[]);
        at_once.observe_all(&letters(&text));
        let one_by_one = trainer(spec.name(), &letters(&text));
        assert!(at_once.finish() == one_by_one.finish(), "{spec}");
    }
}

#[test]
fn a_step_has_the_ranges_of_the_latest_version() {
    let read = |page: u64, size| Event {
        op: Op::Read,
        offset: page * 4096,
        length: 4096,
        size: Some(size),
        ..open(1, "B", 0)
    };
    let mut events = letters("AB");
    events.extend([read(1, 50_000), read(3, 90_000), read(7, 90_000)]);
    let table = trainer("last-successor", &events).finish();
    let step = &table.rules[0].steps[0];
    let runs = [Pages::new(3, 4), Pages::new(7, 8)];
    assert_eq!(step.action, Action::Read(runs.into()));
    assert_eq!(table.file(step.file).version.unwrap().size, 90_000);
    assert_eq!(step.due.0, 1000);
}

#[test]
fn an_unread_file_is_fetched_whole_only_if_the_trace_has_no_reads() {
    let action = |events: &[Event]| {
        let table = trainer("last-successor", events).finish();
        table.rules[0].steps[0].action.clone()
    };
    let mut events = letters("AB");
    assert_eq!(action(&events), Action::ReadAll);
    events.push(Event {
        op: Op::Read,
        length: 1,
        ..open(1, "A", 0)
    });
    assert_eq!(action(&events), Action::LookUp);
}

#[test]
fn one_hosts_last_file_does_not_lead_to_the_next_hosts_first() {
    let mut trainer = trainer("last-successor", &letters("AB"));
    trainer.end_stream();
    letters("CD")
        .iter()
        .for_each(|event| trainer.observe(event));
    let table = trainer.finish();
    assert_eq!(["A", "B", "C"].map(|t| fetched(&table, t)), ["B", "", "D"]);
}

#[test]
fn a_resumed_rule_stays_until_new_events_overrule_it() {
    let earlier = trainer("auto", &letters("AB1AB2AB3CD4CD5CD6EF7EF8EF9")).finish();
    let mut trainer = trainer("auto", &[]);
    trainer.resume(&earlier);
    (letters("CXaCXbCXcEdEeEfEg").iter()).for_each(|event| trainer.observe(event));
    let table = trainer.finish();
    assert_eq!(["A", "C", "E"].map(|t| fetched(&table, t)), ["B", "X", ""]);
}

#[test]
fn auto_runs_ahead_and_uses_two_files_where_one_is_too_little() {
    let rounds = ('a'..='l')
        .map(|once| ["AMBC", "XMYZ"][once as usize % 2].to_owned() + &String::from(once));
    let table = trainer("auto", &letters(&rounds.collect::<String>())).finish();
    assert_eq!(fetched(&table, "A"), "MBC");
    assert_eq!(fetched(&table, "XM"), "YZ");
}

#[test]
fn auto_adds_rules_to_episodes_only_for_what_returns_after_a_pause() {
    let rules = |pause_ms: i64| {
        let mut events = vec![Event {
            op: Op::Exec,
            ..open(1, "/bin/server", 0)
        }];
        for round in 0..5 {
            let start = (40_000 + round * pause_ms) * MS;
            events.extend([open(1, "A", start), open(1, "B", start + MS)]);
        }
        trainer("auto", &events).finish().rules.len()
    };
    assert_eq!(rules(10), 0);
    assert!(rules(100_000) > 0);
}
