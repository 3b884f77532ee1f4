//! As much of a trace as there is time to simulate.
//!
//! A sample is a few unbroken stretches, spread evenly over the trace. Within a stretch every
//! process keeps its order, its children and its rivals for the cache.

use engine::event::Event;

use crate::simulate::stream::Detail;

const STRETCHES: u64 = 8;
/// Simulating a read of so many bytes takes about as long as all else about an event.
const BYTES_AN_EVENT: u64 = 64 << 10;
/// Each open or exec makes the predictors learn and predict.
const EVENTS_A_REFERENCE: u64 = 5;

/// The events of each host.
#[derive(Debug, Default)]
pub(super) struct Sample {
    pub hosts: Vec<Vec<Event>>,
}

impl Sample {
    pub fn events(&self) -> u64 {
        self.hosts.iter().map(|host| host.len() as u64).sum()
    }
}

/// Takes a [`Sample`] in one pass.
pub(super) struct Sampler {
    /// In events. A reference or a large read counts for several.
    budget: u64,
    /// The rows from the start of one stretch to that of the next.
    stride: u64,
    row: u64,
    spent: u64,
    detail: Detail,
    /// Everything, until that is over the budget.
    whole: Option<Sample>,
    stretches: Sample,
    /// What is left for the current stretch.
    room: u64,
    /// The host's time that lies between its stretches, and is cut out.
    skipped_ns: i64,
    latest_ns: Option<i64>,
}

impl Sampler {
    pub fn new(rows: u64, budget: u64) -> Self {
        Self {
            budget,
            stride: rows.div_ceil(STRETCHES).max(1),
            row: 0,
            spent: 0,
            detail: Detail::default(),
            whole: (rows <= budget).then(Sample::default),
            stretches: Sample::default(),
            room: 0,
            skipped_ns: 0,
            latest_ns: None,
        }
    }

    pub fn begin_host(&mut self) {
        for sample in self.whole.iter_mut().chain([&mut self.stretches]) {
            sample.hosts.push(Vec::new());
        }
        (self.detail, self.skipped_ns, self.latest_ns) = (Detail::default(), 0, None);
    }

    #[inline]
    pub fn observe(&mut self, event: &Event) {
        if self.row.is_multiple_of(self.stride) {
            self.room = self.budget.div_ceil(STRETCHES);
        }
        self.row += 1;
        self.detail = self.detail.with(event);
        let pause_ns = (self.latest_ns.replace(event.time_ns))
            .map_or(0, |before| event.time_ns.saturating_sub(before));
        let cost = self.cost(event);
        self.spent = self.spent.saturating_add(cost);
        if self.spent > self.budget {
            self.whole = None;
        }
        if let Some(host) = self.whole.as_mut().and_then(|it| it.hosts.last_mut()) {
            host.push(event.clone());
        }
        match self.stretches.hosts.last_mut().filter(|_| self.room > 0) {
            Some(host) => host.push(Event {
                time_ns: event.time_ns.saturating_sub(self.skipped_ns),
                ..event.clone()
            }),
            None => self.skipped_ns = self.skipped_ns.saturating_add(pause_ns),
        }
        self.room = self.room.saturating_sub(cost);
    }

    fn cost(&self, event: &Event) -> u64 {
        let bytes = match event.pages() {
            Some(_) => event.length,
            None if event.is_reference() && !self.detail.reads => event.size.unwrap_or(0),
            None => 0,
        };
        let own = if event.is_reference() {
            EVENTS_A_REFERENCE
        } else {
            1
        };
        own + bytes / BYTES_AN_EVENT
    }

    pub fn finish(self) -> Sample {
        let mut sample = self.whole.unwrap_or(self.stretches);
        sample.hosts.retain(|host| !host.is_empty());
        sample
    }
}
