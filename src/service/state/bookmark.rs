//! What the stored table covers.
//!
//! The place in the trace is a series and a time in it. Series are numbered in the order of
//! writing, and times rise within one, whatever is done to the machine's clock.

use engine::event::Event;
use engine::learn::evidence::Adopted;
use serde::{Deserialize, Serialize};
use store::trace::{Series, Trace};

pub(super) const VERSION: u32 = 1;
const WHOLE_SERIES: i64 = i64::MAX;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Bookmark {
    pub(super) version: u32,
    /// The earlier series are in the table. The first releases stored only a time.
    #[serde(default)]
    series: Option<Series>,
    /// So are the events of that series up to this time.
    learned_ns: i64,
    /// The boot whose start was learned or replayed last.
    pub boot_id: String,
    /// How many boots there have been since the latest pack was taken in.
    #[serde(default)]
    pub boots: u32,
    /// The checksums of the packs that are not to be taken in again. They are stored as
    /// [marks](super::marks), and were stored here before.
    #[serde(default, skip_serializing)]
    pub packs: Vec<u32>,
    /// It is stored in the table, since that is what `merge` is given.
    #[serde(skip)]
    pub adopted: Adopted,
}

impl Bookmark {
    pub(super) fn at_time(learned_ns: i64) -> Self {
        Self {
            learned_ns,
            ..Self::default()
        }
    }

    /// `event` of `trace` has been learned.
    pub fn pass(&mut self, trace: &Trace, event: &Event) {
        (self.series, self.learned_ns) = (Some(trace.series()), event.time_ns);
        self.adopted.confirm(event);
    }

    /// Nothing is left to learn, so the next start need not open any segment.
    pub fn pass_all(&mut self) {
        (self.series, self.learned_ns) = (Some(self.series.unwrap_or_default()), WHOLE_SERIES);
    }

    /// Moves to a series that the trace has, since only such a one is sure to be older than the
    /// next. Returns whether it has moved.
    pub(super) fn anchor(&mut self, existing: impl Iterator<Item = Series>) -> bool {
        let named = self.series.unwrap_or(Series::begun_at(self.learned_ns));
        let found = existing.filter(|it| *it <= named).max().unwrap_or_default();
        if self.series.is_some_and(|it| it != found) {
            self.learned_ns = WHOLE_SERIES;
        }
        self.series.replace(found) != Some(found)
    }

    /// From when on the events of `series` are new, if any can be.
    pub(super) fn new_from(&self, series: Series) -> Option<i64> {
        match self.series {
            Some(own) if series < own => None,
            Some(own) if series == own => self.learned_ns.checked_add(1),
            _ => Some(0),
        }
    }
}
