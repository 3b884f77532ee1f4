//! Runs of pages within one file.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// The unit of every stored range, whatever the machine's own page size.
pub const PAGE_BYTES: u64 = 4096;

/// The pages from `start` up to, but not including, `end`. Files are covered up to 16 TiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Pages {
    pub start: u32,
    pub end: u32,
}

impl Pages {
    pub const fn new(start: u32, end: u32) -> Self {
        Self { start, end }
    }

    /// The pages that hold `length` bytes from `offset` on.
    pub fn covering(offset: u64, length: u64) -> Self {
        let page = |number: u64| u32::try_from(number).unwrap_or(u32::MAX);
        let start = page(offset / PAGE_BYTES);
        match length {
            0 => Self::new(start, start),
            _ => Self::new(
                start,
                page(offset.saturating_add(length).div_ceil(PAGE_BYTES)),
            ),
        }
    }

    /// The pages that hold `bytes`.
    pub fn holding(bytes: &Range<u64>) -> Self {
        Self::covering(bytes.start, bytes.end.saturating_sub(bytes.start))
    }

    pub fn len(self) -> u32 {
        self.end.saturating_sub(self.start)
    }

    pub fn is_empty(self) -> bool {
        self.end <= self.start
    }

    pub fn bytes(self) -> u64 {
        u64::from(self.len()) * PAGE_BYTES
    }

    pub fn byte_range(self) -> Range<u64> {
        u64::from(self.start) * PAGE_BYTES..u64::from(self.end) * PAGE_BYTES
    }

    /// The pages in both; possibly none.
    pub fn intersect(self, other: Self) -> Self {
        Self::new(self.start.max(other.start), self.end.min(other.end))
    }

    /// The same pages in runs of at most `most`.
    pub fn chunks(self, most: u32) -> impl Iterator<Item = Self> {
        (self.start..self.end)
            .step_by(most as usize)
            .map(move |start| Self::new(start, start.saturating_add(most).min(self.end)))
    }
}

/// A set of pages, kept as sorted runs that do not touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PageSet(Vec<Pages>);

impl PageSet {
    pub fn runs(&self) -> &[Pages] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|run| run.bytes()).sum()
    }

    pub fn insert(&mut self, pages: Pages) {
        if pages.is_empty() {
            return;
        }
        let first = self.0.partition_point(|run| run.end < pages.start);
        let last = self.0.partition_point(|run| run.start <= pages.end);
        if first == last {
            self.0.insert(first, pages);
        } else {
            let (start, end) = (self.0[first].start, self.0[last - 1].end);
            self.0[first] = Pages::new(start.min(pages.start), end.max(pages.end));
            self.0.drain(first + 1..last);
        }
    }

    /// Takes `pages` out, and returns how many bytes of them were in the set.
    pub fn remove(&mut self, pages: Pages) -> u64 {
        let at = self.overlapping(pages);
        if at.is_empty() {
            return 0;
        }
        let removed = self.within(pages).map(Pages::bytes).sum();
        let rest = [
            Pages::new(self.0[at.start].start, pages.start),
            Pages::new(pages.end, self.0[at.end - 1].end),
        ];
        self.0
            .splice(at, rest.into_iter().filter(|run| !run.is_empty()));
        removed
    }

    /// The parts of `pages` that are in the set.
    pub fn within(&self, pages: Pages) -> impl Iterator<Item = Pages> {
        self.0[self.overlapping(pages)]
            .iter()
            .map(move |run| run.intersect(pages))
    }

    /// The parts of `pages` that are not in the set.
    pub fn missing(&self, pages: Pages) -> impl Iterator<Item = Pages> {
        let mut from = pages.start;
        self.within(pages)
            .chain([Pages::new(pages.end, pages.end)])
            .map(move |run| Pages::new(std::mem::replace(&mut from, run.end), run.start))
            .filter(|gap| !gap.is_empty())
    }

    fn overlapping(&self, pages: Pages) -> Range<usize> {
        if pages.is_empty() {
            return 0..0;
        }
        self.0.partition_point(|run| run.end <= pages.start)
            ..self.0.partition_point(|run| run.start < pages.end)
    }
}

impl Extend<Pages> for PageSet {
    fn extend<I: IntoIterator<Item = Pages>>(&mut self, runs: I) {
        runs.into_iter().for_each(|run| self.insert(run));
    }
}

impl FromIterator<Pages> for PageSet {
    fn from_iter<I: IntoIterator<Item = Pages>>(runs: I) -> Self {
        let mut set = Self::default();
        set.extend(runs);
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_byte_range_covers_the_pages_it_touches() {
        assert_eq!(Pages::covering(4095, 2), Pages::new(0, 2));
        assert_eq!(Pages::covering(4096, 4096), Pages::new(1, 2));
        assert!(Pages::covering(100, 0).is_empty());
        assert!(Pages::covering(u64::MAX, u64::MAX).is_empty());
    }

    #[test]
    fn a_page_set_agrees_with_a_set_of_numbers() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut set, mut model) = (PageSet::default(), BTreeSet::new());
        let numbers = |run: Pages| run.start..run.end;
        for _ in 0..3000 {
            let start = random.u32(..80);
            let pages = Pages::new(start, start + random.u32(..12));
            let absent: Vec<u32> = numbers(pages).filter(|n| !model.contains(n)).collect();
            assert_eq!(
                set.missing(pages).flat_map(numbers).collect::<Vec<_>>(),
                absent
            );
            if random.bool() {
                set.insert(pages);
                model.extend(numbers(pages));
            } else {
                let held = numbers(pages).filter(|n| model.remove(n)).count();
                assert_eq!(set.remove(pages), held as u64 * PAGE_BYTES);
            }
            assert!(
                set.runs()
                    .iter()
                    .copied()
                    .flat_map(numbers)
                    .eq(model.iter().copied())
            );
            assert!(
                set.runs()
                    .windows(2)
                    .all(|pair| pair[0].end < pair[1].start)
            );
        }
    }
}
