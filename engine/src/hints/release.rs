//! Informed caching: when a stream's pages outgrow its memory, which of them to let go.
//!
//! Those that are needed last go first. On a repeated scan these are the ones just read, so the
//! rest stay cached, where the kernel's LRU would lose every page before its next use.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::cursors::Cursors;
use super::list::List;
use super::window::Segment;
use crate::tuning::hints::{NEAR_HINTS, RELEASE_GROUP_PAGES, TRAIL_BYTES};
use crate::{Name, Pages};

/// When a group is next needed. Variants compare in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum NextUse {
    Now,
    AtHint(u64),
    Never,
}

/// At least `bytes` of the owned pages, if that many can be spared.
pub fn choose(
    list: &List,
    cursors: &Cursors,
    window: &[Segment],
    bytes: u64,
) -> Vec<(Name, Pages)> {
    let mut uses: HashMap<(&Name, u32), NextUse> = HashMap::default();
    for (name, file) in &list.files {
        let groups = file.owned.runs().iter().flat_map(|&run| groups(run));
        uses.extend(groups.map(|group| ((name, group), NextUse::Never)));
    }
    let imminent = window.iter().map(|segment| (&segment.file, segment.pages));
    let imminent = imminent
        .chain(trails(list, cursors))
        .map(|(name, pages)| (name, pages, NextUse::Now));
    let later = list.ahead(cursors.rear());
    let later = later
        .map(|(number, hint, rest)| (&hint.file, Pages::holding(&rest), NextUse::AtHint(number)));
    let mut unranked = uses.len();
    for (name, pages, next_use) in imminent.chain(later) {
        for group in list.files[name].owned.within(pages).flat_map(groups) {
            if let Some(known @ NextUse::Never) = uses.get_mut(&(name, group)) {
                *known = next_use;
                unranked -= 1;
            }
        }
        if unranked == 0 {
            break;
        }
    }
    let mut ranked: Vec<_> = uses
        .into_iter()
        .filter(|(_, next_use)| *next_use != NextUse::Now)
        .collect();
    // Of pages with no future the last go first, in case the same reads are hinted again.
    ranked.sort_unstable_by_key(|&(group, next_use)| Reverse((next_use, group)));
    take(list, ranked.into_iter().map(|(group, _)| group), bytes)
}

fn groups(run: Pages) -> impl Iterator<Item = u32> {
    run.start / RELEASE_GROUP_PAGES..run.end.div_ceil(RELEASE_GROUP_PAGES)
}

/// The unread pages just behind the cursors.
fn trails<'a>(list: &'a List, cursors: &'a Cursors) -> impl Iterator<Item = (&'a Name, Pages)> {
    cursors.all.iter().flat_map(move |cursor| {
        let hints = (cursor.at.hint.saturating_sub(NEAR_HINTS)..=cursor.at.hint)
            .filter_map(|number| Some((number, list.get(number).filter(|hint| !hint.is_done())?)));
        hints.flat_map(move |(number, hint)| {
            let end = if number == cursor.at.hint {
                cursor.at.offset
            } else {
                hint.range.end
            };
            let trail = hint.from(end.saturating_sub(TRAIL_BYTES)).start..end;
            list.files[&hint.file]
                .unread
                .within(Pages::holding(&trail))
                .map(|run| (&hint.file, run))
        })
    })
}

fn take<'a>(
    list: &List,
    groups: impl Iterator<Item = (&'a Name, u32)>,
    mut bytes: u64,
) -> Vec<(Name, Pages)> {
    let mut parts = Vec::new();
    for (name, group) in groups {
        if bytes == 0 {
            break;
        }
        let group = Pages::new(
            group * RELEASE_GROUP_PAGES,
            (group * RELEASE_GROUP_PAGES).saturating_add(RELEASE_GROUP_PAGES),
        );
        for pages in list.files[name].owned.within(group) {
            bytes = bytes.saturating_sub(pages.bytes());
            parts.push((name.clone(), pages));
        }
    }
    parts.sort_unstable();
    parts.dedup_by(|next, part| {
        let touches = part.0 == next.0 && part.1.end == next.1.start;
        if touches {
            part.1.end = next.1.end;
        }
        touches
    });
    parts
}

#[cfg(test)]
mod tests {
    use super::super::list::Position;
    use super::*;

    /// What goes to free 160 pages, 800 pages into the first of two passes over 1,024.
    fn released(prepare: impl FnOnce(&mut super::super::file::File)) -> Vec<Pages> {
        let (mut list, name) = (List::default(), Name::from("/file"));
        (0..2).for_each(|_| list.push(name.clone(), 0..1024 * 4096));
        prepare(list.files.get_mut(&name).unwrap());
        let cursors = Cursors::new(Position {
            hint: 0,
            offset: 800 * 4096,
        });
        let parts = choose(&list, &cursors, &[], 160 * 4096);
        parts.into_iter().map(|part| part.1).collect()
    }

    #[test]
    fn a_repeated_scan_gives_up_what_it_has_just_read() {
        let parts = released(|file| _ = file.claim(Pages::new(0, 900)));
        assert_eq!(parts, [Pages::new(640, 800)]);
    }

    #[test]
    fn pages_that_others_cached_or_read_are_never_chosen() {
        let parts = released(|file| {
            file.read_by_another(Pages::new(700, 710));
            file.claim(Pages::new(690, 750));
            file.read_by_another(Pages::new(720, 730));
        });
        let expected = [(690, 700), (710, 720), (730, 750)];
        assert_eq!(parts, expected.map(|(start, end)| Pages::new(start, end)));
    }
}
