//! What has been fetched of one file and not used yet.

use crate::budget::Grant;
use crate::event::Op;
use crate::schedule::{DeviceId, PredictionId, Ticket};
use crate::tuning::schedule::READAHEAD_PAGES;
use crate::{PageSet, Pages};

/// Pages of one request that have not been used.
#[derive(Debug)]
pub struct Pending {
    pub prediction: PredictionId,
    pub device: DeviceId,
    /// Its first page, used or not.
    pub start: u32,
    pub unused: PageSet,
    pub grant: Grant,
    pub ticket: Ticket,
    pub due_ns: i64,
    pub arrived_ns: Option<i64>,
    /// As for [`Fetched`](crate::schedule::Fetched). Any use of its pages justifies the request.
    pub request_s: f64,
    pub byte_s: f64,
}

/// A file's metadata that has been fetched.
#[derive(Debug)]
pub struct Lookup {
    pub prediction: PredictionId,
    pub device: DeviceId,
    /// What its first user is spared, and what it took of the device.
    pub requests: u64,
    pub device_s: f64,
}

#[derive(Debug, Default)]
pub struct Entry {
    /// By their starts.
    pub parts: Vec<Pending>,
    /// No part spans more pages.
    pub widest: u32,
    pub lookup: Option<Lookup>,
    /// What the program's own misses would have brought in by now.
    pub demanded: PageSet,
}

impl Entry {
    /// The positions of the parts that may hold some of `pages`.
    pub fn around(&self, pages: Pages) -> std::ops::Range<usize> {
        let from = |page| self.parts.partition_point(|part| part.start < page);
        from(pages.start.saturating_sub(self.widest))..from(pages.end)
    }

    pub fn drop_spent(&mut self, among: std::ops::Range<usize>) {
        self.parts
            .extract_if(among, |part| part.unused.is_empty())
            .for_each(drop);
    }

    /// How many requests the program would have made to get `pages`.
    pub fn demand(&mut self, pages: Pages, op: Op) -> u64 {
        // A fault maps all the cached pages around the one that it needs, and that one is unknown.
        let needless = match op {
            Op::Fault => pages.len().min(READAHEAD_PAGES) / 2,
            _ => 0,
        };
        let mut requests = 0;
        loop {
            let missing: u32 = self.demanded.missing(pages).map(|it| it.len()).sum();
            let Some(gap) = self
                .demanded
                .missing(pages)
                .next()
                .filter(|_| missing > needless)
            else {
                return requests;
            };
            // A fault reads around its page; a read, ahead of it.
            let behind = if op == Op::Read {
                0
            } else {
                READAHEAD_PAGES.saturating_sub(gap.len()) / 2
            };
            let start = gap.start.saturating_sub(behind);
            self.demanded
                .insert(Pages::new(start, start.saturating_add(READAHEAD_PAGES)));
            requests += 1;
        }
    }
}
