//! Informed caching: when a stream's pages outgrow its room, which of them to let go.
//!
//! Those that are needed last go first. On a repeated scan these are the ones just read, so the
//! rest stay cached, where the kernel's LRU would lose every page before its next use.

use std::cmp::Reverse;

use engine::{Name, Pages};
use foldhash::HashMap;

use super::cluster::Part;
use super::follow::{Follower, REACH};
use super::list::{List, pages};
use super::window::Span;

/// Pages are ranked and released in aligned groups of this many.
const GROUP: u32 = 16;
/// Unread pages this close behind a front may be awaited by a slower thread of the reader.
const TRAIL_BYTES: u64 = 4 << 20;

/// When a group is next needed. Variants compare in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    Now,
    AtHint(u64),
    Never,
}

/// At least `bytes` of the owned pages, if that many can be spared.
pub fn choose(list: &List, follower: &Follower, window: &[Span], bytes: u64) -> Vec<Part> {
    let mut needs: HashMap<(&Name, u32), Need> = HashMap::default();
    for (name, file) in &list.files {
        let groups = file.owned.runs().iter().flat_map(|&run| groups(run));
        needs.extend(groups.map(|group| ((name, group), Need::Never)));
    }
    let imminent = window.iter().map(|span| (&span.file, span.pages));
    let imminent = imminent
        .chain(trails(list, follower))
        .map(|(name, pages)| (name, pages, Need::Now));
    let later = list.ahead(follower.rear());
    let later = later.map(|(number, hint, rest)| (&hint.file, pages(&rest), Need::AtHint(number)));
    let mut unranked = needs.len();
    for (name, pages, need) in imminent.chain(later) {
        for group in list.files[name].owned.within(pages).flat_map(groups) {
            if let Some(known @ Need::Never) = needs.get_mut(&(name, group)) {
                *known = need;
                unranked -= 1;
            }
        }
        if unranked == 0 {
            break;
        }
    }
    let mut ranked: Vec<_> = needs
        .into_iter()
        .filter(|(_, need)| *need != Need::Now)
        .collect();
    // Of pages with no future the last go first, in case the same reads are hinted again.
    ranked.sort_unstable_by_key(|&(group, need)| Reverse((need, group)));
    take(list, ranked.into_iter().map(|(group, _)| group), bytes)
}

fn groups(run: Pages) -> impl Iterator<Item = u32> {
    run.start / GROUP..run.end.div_ceil(GROUP)
}

/// The unread pages just behind the fronts.
fn trails<'a>(list: &'a List, follower: &'a Follower) -> impl Iterator<Item = (&'a Name, Pages)> {
    follower.fronts.iter().flat_map(move |front| {
        let hints = (front.at.hint.saturating_sub(REACH)..=front.at.hint)
            .filter_map(|number| Some((number, list.get(number).filter(|hint| !hint.is_done())?)));
        hints.flat_map(move |(number, hint)| {
            let end = if number == front.at.hint {
                front.at.offset
            } else {
                hint.range.end
            };
            let trail = hint.from(end.saturating_sub(TRAIL_BYTES)).start..end;
            list.files[&hint.file]
                .unread
                .within(pages(&trail))
                .map(|run| (&hint.file, run))
        })
    })
}

fn take<'a>(
    list: &List,
    groups: impl Iterator<Item = (&'a Name, u32)>,
    mut bytes: u64,
) -> Vec<Part> {
    let mut parts = Vec::new();
    for (name, group) in groups {
        if bytes == 0 {
            break;
        }
        let group = Pages::new(group * GROUP, (group * GROUP).saturating_add(GROUP));
        for pages in list.files[name].owned.within(group) {
            bytes = bytes.saturating_sub(pages.bytes());
            parts.push(Part {
                file: name.clone(),
                pages,
            });
        }
    }
    parts.sort_unstable_by(|a, b| (&a.file, a.pages).cmp(&(&b.file, b.pages)));
    parts.dedup_by(|next, part| {
        let touches = part.file == next.file && part.pages.end == next.pages.start;
        if touches {
            part.pages.end = next.pages.end;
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
        let follower = Follower::new(Position {
            hint: 0,
            offset: 800 * 4096,
        });
        let parts = choose(&list, &follower, &[], 160 * 4096);
        parts.into_iter().map(|part| part.pages).collect()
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
