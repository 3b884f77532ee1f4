//! Joins stable links into chains that share no file.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};

use super::link::Link;
use crate::predictors::Key;

/// Each chain is its files in order, with the link from each to the next.
///
/// Several files may lead to the same one, and links may close a loop. The links that held most
/// often are taken first, then the oldest; one that would branch or close a chain is left out.
pub(super) fn join(mut links: Vec<(Key, Link)>) -> Vec<Vec<(Key, Option<Link>)>> {
    links.sort_unstable_by_key(|(_, link)| (Reverse(link.held), link.formed.reference));
    let mut taken: HashMap<Key, Link> = HashMap::default();
    let mut led_to: HashSet<Key> = HashSet::default();
    // For the first and the last file of each chain so far, its other end.
    let mut other_end: HashMap<Key, Key> = HashMap::default();
    for (from, link) in links {
        let end = |file: Key| other_end.get(&file).copied().unwrap_or(file);
        let (first, last) = (end(from), end(link.to));
        if first != link.to && led_to.insert(link.to) {
            other_end.extend([(first, last), (last, first)]);
            taken.insert(from, link);
        }
    }
    let member = |file: Key| (file, taken.get(&file).copied());
    (taken.keys().filter(|file| !led_to.contains(file)))
        .map(|&first| {
            std::iter::successors(Some(member(first)), |(_, link)| Some(member((*link)?.to)))
                .collect()
        })
        .collect()
}
