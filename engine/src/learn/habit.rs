//! All that is known of one episode: its variants, and how a new sighting changes them.

use super::followers::Next;
use super::{Need, merge};
use crate::Name;
use crate::table::Action;

const MAX_VARIANTS: usize = 16;
const MAX_ALIASES: usize = 32;
/// What is left of every variant's weight after each sighting of the episode.
const DECAY: f32 = 0.97;
/// A variant follows about this many of its latest sightings.
const MEMORY: f32 = 8.0;
/// Sightings that differ by less than this share of their cost are one variant.
const SAME: f32 = 0.03;
/// A variant lighter than this was seen once, a while ago, and makes room for a new one.
const FADED: f32 = 0.7;
/// Reading this much costs about as much as opening one more file.
const BYTES_PER_REQUEST: f32 = 128.0 * 1024.0;
/// After this many sightings, a program that starts several times a second is only sampled:
/// a build teaches nothing by its thousandth compiler run, and would take most of the time.
const EAGER_SIGHTINGS: u32 = 64;
const SAMPLE_EVERY: u32 = 16;
const SAMPLE_GAP_NS: i64 = 1_000_000_000;

/// The files whose content a variant usually reads, by fingerprint, with the cost of each.
#[derive(Clone, Debug)]
struct Outline(Vec<(u64, f32)>);

impl Outline {
    fn of(needs: &[Need]) -> Self {
        let mut costs: Vec<(u64, f32)> = (needs.iter())
            .filter(|need| need.probability >= 0.5 && need.action != Action::LookUp)
            .map(|need| {
                (
                    need.path.fingerprint(),
                    1.0 + need.action.bytes() as f32 / BYTES_PER_REQUEST,
                )
            })
            .collect();
        costs.sort_unstable_by_key(|&(file, _)| file);
        costs.dedup_by(|later, first| {
            if later.0 == first.0 {
                first.1 += later.1 - 1.0;
            }
            later.0 == first.0
        });
        Self(costs)
    }

    /// The share of the cost that lies in files which only one of the two has.
    fn difference(&self, other: &Self) -> f32 {
        let total: f64 = self
            .0
            .iter()
            .chain(&other.0)
            .map(|&(_, cost)| f64::from(cost))
            .sum();
        let mut theirs = other.0.iter().peekable();
        let mut shared = 0.0;
        for &(file, cost) in &self.0 {
            while theirs.next_if(|their| their.0 < file).is_some() {}
            if let Some(their) = theirs.next_if(|their| their.0 == file) {
                shared += f64::from(cost + their.1);
            }
        }
        ((total - shared) / (total - shared / 2.0).max(1.0)) as f32
    }
}

/// One way that the episode has gone.
#[derive(Clone, Debug)]
pub struct Way {
    /// Identifies it among all variants, also when its neighbours come and go.
    pub serial: u64,
    pub weight: f32,
    pub seen_ns: i64,
    pub needs: Vec<Need>,
    pub next: Vec<Next>,
    outline: Outline,
}

impl Way {
    pub fn new(serial: u64, weight: f32, seen_ns: i64, needs: Vec<Need>) -> Self {
        Self {
            serial,
            weight,
            seen_ns,
            outline: Outline::of(&needs),
            needs,
            next: Vec::new(),
        }
    }

    /// How much its latest sighting counts against all the earlier ones.
    pub fn rate(&self) -> f32 {
        1.0 / self.weight.clamp(1.0, MEMORY)
    }
}

/// Which variant a sighting was taken for.
#[derive(Clone, Copy, Debug)]
pub struct Seen {
    pub serial: u64,
    /// When that variant had last been seen before.
    pub before_ns: i64,
}

#[derive(Clone, Debug, Default)]
pub struct Habit {
    pub aliases: Vec<Name>,
    pub ways: Vec<Way>,
    starts: u32,
    sampled_ns: i64,
}

impl Habit {
    pub fn new(aliases: Vec<Name>, ways: Vec<Way>) -> Self {
        Self {
            aliases,
            ways,
            ..Self::default()
        }
    }

    pub fn steps(&self) -> usize {
        self.ways.iter().map(|way| way.needs.len() + 1).sum()
    }

    pub fn seen_ns(&self) -> i64 {
        self.ways
            .iter()
            .map(|way| way.seen_ns)
            .max()
            .unwrap_or(i64::MIN)
    }

    pub fn has_recurred(&self) -> bool {
        self.ways.iter().map(|way| way.weight).sum::<f32>() > 1.5
    }

    /// Counts a start of the episode, and says whether to learn from it.
    pub fn wants_sighting(&mut self, now_ns: i64) -> bool {
        self.starts = self.starts.wrapping_add(1);
        let wanted = self.starts < EAGER_SIGHTINGS
            || self.starts.is_multiple_of(SAMPLE_EVERY)
            || now_ns.abs_diff(self.sampled_ns) >= SAMPLE_GAP_NS as u64;
        if wanted {
            self.sampled_ns = now_ns;
        }
        wanted
    }

    /// Adds a sighting to the variant that it resembles, or as a new one numbered from `serial`.
    pub fn learn(
        &mut self,
        needs: Vec<Need>,
        alias: Option<Name>,
        seen_ns: i64,
        serial: &mut u64,
    ) -> Seen {
        if let Some(alias) = alias.filter(|alias| !self.aliases.contains(alias)) {
            self.aliases.insert(0, alias);
            self.aliases.truncate(MAX_ALIASES);
        }
        // The floor keeps a weight from reaching zero, which a table does not allow.
        self.ways
            .iter_mut()
            .for_each(|way| way.weight = (way.weight * DECAY).max(1e-6));
        *serial += 1;
        let new = Way::new(*serial, 1.0, seen_ns, needs);
        let nearest = (self
            .ways
            .iter()
            .map(|way| way.outline.difference(&new.outline)))
        .enumerate()
        .min_by(|a, b| a.1.total_cmp(&b.1));
        match nearest {
            Some((at, difference)) if difference <= SAME || !self.make_room() => {
                self.ways[at].absorb(new)
            }
            _ => {
                self.ways.push(new);
                Seen {
                    serial: *serial,
                    before_ns: i64::MIN,
                }
            }
        }
    }

    fn make_room(&mut self) -> bool {
        if self.ways.len() >= MAX_VARIANTS {
            let lightest = self
                .ways
                .iter()
                .enumerate()
                .min_by(|a, b| a.1.weight.total_cmp(&b.1.weight));
            if let Some((at, _)) = lightest.filter(|(_, way)| way.weight < FADED) {
                self.ways.remove(at);
            }
        }
        self.ways.len() < MAX_VARIANTS
    }
}

impl Way {
    fn absorb(&mut self, sighting: Self) -> Seen {
        self.weight += 1.0;
        let rate = self.rate();
        self.needs = merge::merge(&self.needs, sighting.needs, rate);
        self.outline = Outline::of(&self.needs);
        self.next.retain_mut(|next| next.fade(rate));
        let before_ns = std::mem::replace(&mut self.seen_ns, sighting.seen_ns);
        Seen {
            serial: self.serial,
            before_ns,
        }
    }
}
