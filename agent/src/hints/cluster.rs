//! From the missing pages of a window to few requests, in the order of their places on the device.

use engine::planner::requests::Cost;
use engine::{Name, PageSet, Pages};
use foldhash::HashMap;

use super::list::List;
use super::window::Span;

/// How many requests are sorted together. The reader may have to wait for the last of them.
const SORTED: usize = 32;
/// A request for the far end of the window is put off while its neighbours are still coming in.
pub const RIPE: f64 = 0.75;

#[derive(Clone, Debug, PartialEq)]
pub struct Part {
    pub file: Name,
    pub pages: Pages,
}

/// Parts that follow each other on the device.
#[derive(Debug)]
pub struct Request {
    pub parts: Vec<Part>,
    pub probability: f32,
    /// The device, and the byte on it, where the file system tells.
    place: Option<(u64, u64)>,
    depth: f64,
}

impl Request {
    pub fn bytes(&self) -> u64 {
        self.parts.iter().map(|part| part.pages.bytes()).sum()
    }

    fn absorb(&mut self, next: &mut Self, cost: &Cost) -> bool {
        let end = self
            .place
            .map(|(device, start)| (device, start + self.bytes()));
        let fits = self.bytes() + next.bytes() <= Pages::new(0, cost.largest).bytes();
        let follows = fits && end.is_some() && end == next.place;
        if follows {
            self.parts.append(&mut next.parts);
            self.depth = self.depth.min(next.depth);
        }
        follows
    }
}

/// The requests to make next.
pub fn batch(list: &List, window: &[Span], cost: &Cost) -> Vec<Request> {
    let mut requests = within_files(list, window, cost);
    requests.sort_by_key(|request| request.place);
    requests.dedup_by(|next, request| request.absorb(next, cost));
    requests.retain(|request| request.depth < RIPE);
    requests.sort_by(|a, b| a.depth.total_cmp(&b.depth));
    requests.truncate(SORTED);
    requests.sort_by_key(|request| request.place);
    requests
}

fn within_files(list: &List, window: &[Span], cost: &Cost) -> Vec<Request> {
    let mut wanted: HashMap<&Name, PageSet> = HashMap::default();
    for span in window {
        for run in list.files[&span.file].absent.within(span.pages) {
            wanted.entry(&span.file).or_default().insert(run);
        }
    }
    let mut requests = Vec::new();
    for span in window {
        let Some(wanted) = wanted.get_mut(&span.file) else {
            continue;
        };
        let facts = list.files[&span.file].facts.as_ref();
        while let Some(pages) = take_cluster(wanted, span.pages, cost) {
            requests.push(Request {
                parts: vec![Part {
                    file: span.file.clone(),
                    pages,
                }],
                probability: span.probability,
                place: facts.and_then(|it| Some((it.identity.device, it.extents.position(pages)?))),
                depth: span.depth,
            });
        }
    }
    requests
}

/// Takes the first wanted run within `seed`, and as much around it as is cheaper to read along
/// than to ask for separately.
fn take_cluster(wanted: &mut PageSet, seed: Pages, cost: &Cost) -> Option<Pages> {
    // Half of what breaks even in time, since the gaps also take memory.
    let widest_gap = Pages::covering(0, (cost.occupancy_s * cost.bytes_per_s / 2.0) as u64).end;
    let mut cluster = wanted.within(seed).next()?;
    let after = Pages::new(cluster.end, cluster.start.saturating_add(cost.largest));
    for run in wanted.within(after) {
        if run.start - cluster.end <= widest_gap {
            cluster.end = run.end;
        }
    }
    let before = Pages::new(cluster.end.saturating_sub(cost.largest), cluster.start);
    for run in wanted.within(before).collect::<Vec<_>>().into_iter().rev() {
        if cluster.start - run.end <= widest_gap {
            cluster.start = run.start;
        }
    }
    wanted.remove(cluster);
    Some(cluster)
}

#[cfg(test)]
mod tests {
    use engine::profile::Profile;

    use super::super::follow::Follower;
    use super::super::list::Position;
    use super::super::window;
    use super::*;

    /// The requests for single pages of one cold file, hinted in the order given.
    fn requests(device: &str, pages: &[u64]) -> Vec<(u32, u32)> {
        let (mut list, name) = (List::default(), Name::from("/file"));
        for page in pages {
            list.push(name.clone(), page * 4096..(page + 1) * 4096);
        }
        list.files
            .get_mut(&name)
            .unwrap()
            .absent
            .insert(Pages::new(0, 10_000));
        let cost = Cost::from(&Profile::builtin(device).unwrap());
        let fronts = Follower::new(Position::default()).fronts;
        let batch = batch(&list, &window::spans(&list, &fronts, &cost, 1 << 30), &cost);
        let parts = batch.iter().flat_map(|request| &request.parts);
        parts
            .map(|part| (part.pages.start, part.pages.end))
            .collect()
    }

    #[test]
    fn neighbours_share_a_request_whatever_their_order_in_the_list() {
        assert_eq!(requests("ssd", &[5, 900, 6, 4, 901]), [(4, 7), (900, 902)]);
    }

    #[test]
    fn a_disk_arm_reads_across_a_stride_up_to_its_largest_request() {
        let strided = [0, 50, 100, 150, 200];
        assert_eq!(requests("hdd", &strided), [(0, 101), (150, 201)]);
        assert_eq!(requests("ssd", &strided).len(), 5);
    }

    #[test]
    fn only_requests_that_touch_on_the_device_are_joined() {
        let cost = Cost::from(&Profile::builtin("hdd").unwrap());
        let at = |place| Request {
            parts: vec![Part {
                file: Name::default(),
                pages: Pages::new(0, 1),
            }],
            probability: 1.0,
            place,
            depth: 0.0,
        };
        let mut first = at(Some((1, 8192)));
        for apart in [None, Some((2, 12288)), Some((1, 16384))] {
            assert!(!first.absorb(&mut at(apart), &cost));
        }
        assert!(first.absorb(&mut at(Some((1, 12288))), &cost));
        assert!(first.absorb(&mut at(Some((1, 16384))), &cost));
    }
}
