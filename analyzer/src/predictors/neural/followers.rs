//! The last few things that followed one context, with counts that fade.

/// What an observation still counts for after each later one.
const DECAY: f32 = 0.88;
const WIDTH: usize = 4;

/// How firmly one follower is held, in few enough classes to keep a record for each.
#[derive(Clone, Copy)]
pub(super) struct Confidence {
    pub class: u64,
    /// Its chance, as far as the counts alone can tell.
    pub prior: f32,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Followers<T> {
    /// The latest first. A count of zero marks an empty place.
    items: [T; WIDTH],
    counts: [f32; WIDTH],
    total: f32,
    /// A bit for each observation at which the latest follower came again, the latest lowest.
    repeats: u8,
}

impl<T: Copy> Followers<T> {
    pub fn iter(&self) -> impl Iterator<Item = (T, Confidence)> {
        let level =
            |count: f32| [1.1, 2.1, 3.5, 6.0, 10.0].partition_point(|&top| top < count) as u64;
        (0..WIDTH)
            .filter(|&at| self.counts[at] > 0.0)
            .map(move |at| {
                let share = (self.counts[at] / self.total * 4.99) as u64;
                let repeats = u64::from(self.repeats & if at == 0 { 7 } else { 1 });
                let confidence = Confidence {
                    class: at.min(2) as u64 | repeats << 2 | share << 5 | level(self.total) << 8,
                    prior: self.counts[at] / (self.total + 0.6),
                };
                (self.items[at], confidence)
            })
    }

    pub fn latest(&self) -> Option<T> {
        (self.counts[0] > 0.0).then_some(self.items[0])
    }

    pub fn has_varied(&self) -> bool {
        self.counts[1] > 0.0
    }

    /// Counts an observation for the latest follower that `fits`, or else for what `new` gives.
    pub fn count(&mut self, fits: impl Fn(T) -> bool, new: impl FnOnce() -> Option<T>) {
        self.total = self.total * DECAY + 1.0;
        self.counts.iter_mut().for_each(|count| *count *= DECAY);
        let found = (0..WIDTH).find(|&at| self.counts[at] > 0.0 && fits(self.items[at]));
        self.repeats = self.repeats << 1 | u8::from(found == Some(0));
        let Some(at) = found.or_else(|| new().map(|item| self.replace_weakest(item))) else {
            return;
        };
        self.counts[at] += 1.0;
        self.items[..=at].rotate_right(1);
        self.counts[..=at].rotate_right(1);
    }

    fn replace_weakest(&mut self, item: T) -> usize {
        let weakest = (1..WIDTH).min_by(|&a, &b| self.counts[a].total_cmp(&self.counts[b]));
        let at = weakest.unwrap_or(0);
        (self.items[at], self.counts[at]) = (item, 0.0);
        at
    }
}
