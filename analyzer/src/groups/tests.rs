//! Groups of sequences small enough to follow by hand.

use super::*;
use crate::evaluate::tests::{MS, letters};
use crate::train::tests::fetched;

fn find(text: &str, most_files: usize) -> Groups {
    let mut finder = Finder::new(NonZeroU32::new(2).unwrap(), Options::default());
    letters(text).iter().for_each(|event| finder.observe(event));
    finder.finish(most_files)
}

fn names(text: &str, most_files: usize) -> Vec<String> {
    let groups = find(text, most_files).groups;
    let joined = |group: &Group| group.files.iter().map(Name::to_string).collect();
    groups.iter().map(joined).collect()
}

#[test]
fn stable_successors_chain_into_groups() {
    assert_eq!(names("XY1ABBC2XY3ABBC4", 64), ["ABC", "XY"]);
}

#[test]
fn a_loop_is_cut_and_a_shared_file_joins_the_firmer_link() {
    assert_eq!(names("ABCABCABC", 64), ["ABC"]);
    assert_eq!(names("XM1XM2AM3AM4AM5", 64), ["AM"]);
}

#[test]
fn a_long_chain_is_cut_evenly() {
    assert_eq!(names("ABCDEF1ABCDEF", 5), ["ABC", "DEF"]);
}

#[test]
fn a_group_lasts_until_a_link_is_followed_for_the_last_time() {
    let group = find("ABC1ABC2ABC3ABC4AB5AB6", 64).groups.remove(0);
    assert_eq!(group.formed_ns, Some(6 * MS));
    assert_eq!(
        (group.lifetime_references, group.lifetime_s),
        (8, Some(0.008))
    );
    assert_eq!(
        (group.uses, group.held, group.intact),
        (4, Some(0.75), false)
    );
    assert!(find("ABC1ABC2AB3ABC", 64).groups[0].intact);
}

#[test]
fn any_member_fetches_the_rest_of_its_group() {
    let table = find("ABC1ABC2ABC", 64).table();
    assert_eq!(
        ["A", "C", "1"].map(|t| fetched(&table, t)),
        ["BC", "AB", ""]
    );
}

#[test]
fn a_name_with_a_line_break_stays_out_of_a_list() {
    let group = find("A\nC1A\nC", 64).groups.remove(0);
    assert_eq!(group.list(), (b"A\nC\n".to_vec(), 1));
}
