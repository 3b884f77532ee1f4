//! SPECs, and the predictors that name sets, against their definitions.

use std::collections::BTreeMap;

use engine::table::Stream;

use super::*;
use crate::evaluate::tests::letters;

/// What `spec` predicts after `text`: each letter, with its probability.
fn after(spec: &str, text: &str) -> Vec<(char, f32)> {
    let mut online = Online::new(&spec.parse().unwrap(), Stream::Global, true);
    let (events, mut set) = (letters(text), Vec::new());
    for event in &events {
        online.observe(event);
    }
    online.predict(&events[0], &mut set);
    let letter = |file| online.catalog().get(file).unwrap().path.as_bytes()[0] as char;
    (set.iter()
        .map(|named| (letter(named.file), named.probability)))
    .collect()
}

fn sorted(set: Vec<(char, f32)>) -> BTreeMap<char, f32> {
    assert!(set.is_sorted_by(|a, b| a.1 >= b.1));
    set.into_iter().collect()
}

fn random_texts() -> impl Iterator<Item = String> {
    let mut random = fastrand::Rng::with_seed(4);
    (0..300).map(move |_| {
        (0..random.usize(4..60))
            .map(|_| random.char('A'..='D'))
            .collect()
    })
}

#[test]
fn graph_agrees_with_counting_windows() {
    for text in random_texts() {
        let last = text.chars().last().unwrap();
        let windows: Vec<&str> = (text[..text.len() - 1].match_indices(last))
            .map(|(at, _)| &text[at + 1..text.len().min(at + 4)])
            .collect();
        let arcs = |to: char| windows.iter().filter(|window| window.contains(to)).count();
        let expected = ('A'..='D')
            .map(|to| (to, arcs(to) as f32 / windows.len() as f32))
            .filter(|&(_, chance)| chance >= 0.5);
        let predicted = after("graph:lookahead=3,min-chance=0.5", &text);
        assert_eq!(sorted(predicted), expected.collect(), "{text}");
    }
}

#[test]
fn ppm_agrees_with_counting_substrings() {
    for text in random_texts() {
        let share = |order: usize, to: char| {
            let context = &text.as_bytes()[text.len() - order..];
            let seen = || (text.as_bytes().windows(order + 1)).filter(|w| w.starts_with(context));
            seen().filter(|w| w[order] == to as u8).count() as f32 / seen().count().max(1) as f32
        };
        let expected = ('A'..='D')
            .map(|to| (to, (1..=3).map(|n| share(n, to)).fold(0.0, f32::max)))
            .filter(|&(_, share)| share >= 0.25);
        let predicted = after("ppm:order=3,threshold=0.25", &text);
        assert_eq!(sorted(predicted), expected.collect(), "{text}");
    }
}

#[test]
fn epcm_sees_one_file_further_with_each_repeat() {
    let names = |text: &str| -> String { after("epcm", text).iter().map(|p| p.0).collect() };
    assert_eq!(names("ABCDE1A"), "B");
    assert_eq!(names("ABCDE1ABCDE2A"), "BC");
    assert_eq!(names("ABCDE1ABCDE2ABCDE3A"), "BCD");
}

#[test]
fn a_full_epcm_partition_makes_room_for_a_new_sequence() {
    let predicted = after("epcm:partition=4", "AbAcAdAeAfAgAZ1AZ2AZ3AZ4AZ5AZ6A");
    assert_eq!(predicted[0].0, 'Z');
}

#[test]
fn recent_popularity_gives_a_tie_to_the_most_recent() {
    assert_eq!(after("recent-popularity", "ABABACACA")[0].0, 'C');
    assert_eq!(after("recent-popularity", "ACABACABA")[0].0, 'B');
}

fn expand(text: &str) -> Result<Vec<String>, SpecError> {
    let sweep: Sweep = text.parse()?;
    Ok(sweep.specs().iter().map(Spec::to_string).collect())
}

#[test]
fn a_sweep_gives_every_possible_combination() {
    assert_eq!(expand("fss:m=1..20").unwrap().len(), 20);
    assert_eq!(
        expand("ppm:threshold=0.1..0.3").unwrap()[2],
        "ppm:threshold=0.3"
    );
    assert_eq!(
        expand(" Recent_Popularity: k = 1..3:2, n=2..3,").unwrap(),
        ["k=1,n=2", "k=1,n=3", "k=3,n=3"].map(|set| format!("recent-popularity:{set}"))
    );
}

#[test]
fn a_bad_spec_is_told_its_fault() {
    for (text, fault) in [
        ("lru", "choose from none, first-successor"),
        ("fss:8", "not a setting"),
        ("fss:k=1", "it takes m"),
        ("auto:m=1", "it takes none"),
        ("fss:m=0", "from 1 to"),
        ("fss:m=1.5", "whole number"),
        ("fss:m=1,m=2", "twice"),
        ("fss:m=9..2", "rising"),
        ("fss:m=1..1000000", "more than 1000"),
        ("graph:min-chance=65", "from 0 to 1"),
        ("graph:min-chance=nan", "from 0 to 1"),
        ("graph:min-chance=0..1:0", "rising"),
        ("recent-popularity:k=5", "k cannot exceed n"),
    ] {
        let error = expand(text).unwrap_err().to_string();
        assert!(error.contains(fault), "{text}: {error}");
    }
    assert_eq!("fss:m=1..2".parse::<Spec>(), Err(SpecError::Several));
}
