//! Which bytes of a trace would be cold, and which of those a predictor named in time.

use engine::event::{Event, Flags, Op};
use engine::{PAGE_BYTES, PageSet};

use crate::predictors::Key;
use crate::predictors::recent::Recent;

/// What has not been used for this long counts as evicted, and so does a prefetch.
const EVICTED_NS: i64 = 600_000_000_000;

/// What one event does with its file.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Use {
    /// The time with the recorded waits left out, since prefetching is to remove them.
    pub running_ns: i64,
    /// The process has begun to use the file.
    is_first: bool,
    /// Counted by whole files, and by pages. The second holds if the trace has reads.
    cold_bytes: [u64; 2],
    /// Those of them that had been read before. Naming a file fetches no others.
    known_bytes: [u64; 2],
}

#[derive(Default)]
struct FileUse {
    time_ns: i64,
    pages: PageSet,
}

/// Every process is taken to start cold, whatever was cached when the trace was recorded.
pub(super) struct ColdFiles {
    files: Recent<(u32, Key), Option<FileUse>>,
    known: Recent<Key, PageSet>,
    running_ns: i64,
    /// Up to here, time has been counted as running or as waiting.
    counted_ns: Option<i64>,
}

impl ColdFiles {
    pub fn new() -> Self {
        Self {
            files: Recent::with_slots(17),
            known: Recent::with_slots(18),
            running_ns: 0,
            counted_ns: None,
        }
    }

    pub fn observe(&mut self, event: &Event, file: Key) -> Use {
        let (now_ns, has_waited) = (event.time_ns, event.flags.contains(Flags::WAITED));
        let counted_ns = self.counted_ns.unwrap_or(now_ns);
        self.running_ns = self
            .running_ns
            .saturating_add(now_ns.saturating_sub(counted_ns).max(0));
        let end_ns = now_ns.saturating_add_unsigned(u64::from(has_waited) * event.latency_ns);
        self.counted_ns = Some(counted_ns.max(end_ns));
        let mut this = Use {
            running_ns: self.running_ns,
            ..Use::default()
        };
        let is_use = event.is_reference() || event.pages().is_some();
        if !is_use || event.flags.intersects(Flags::UNTIMED | Flags::DIRECTORY) {
            return this;
        }
        let slot = self.files.entry((event.pid, file), || None);
        slot.take_if(|it| now_ns.saturating_sub(it.time_ns) >= EVICTED_NS);
        this.is_first = slot.is_none();
        let own = slot.get_or_insert_default();
        own.time_ns = now_ns;
        if this.is_first && !event.flags.contains(Flags::CREATED) {
            this.cold_bytes[0] = event.size.unwrap_or(PAGE_BYTES);
            this.known_bytes[0] = this.cold_bytes[0];
        }
        if let Some(pages) = event.pages().filter(|_| event.op != Op::Map) {
            let known = self.known.entry(file, PageSet::default);
            for run in own.pages.missing(pages) {
                this.cold_bytes[1] += run.bytes();
                this.known_bytes[1] += known.within(run).map(|it| it.bytes()).sum::<u64>();
            }
            own.pages.insert(pages);
            known.insert(pages);
        }
        this
    }
}

/// When a file was predicted: for the use that is under way, and for the next.
#[derive(Default)]
struct Predicted {
    current_ns: Option<i64>,
    next_ns: Option<i64>,
}

/// One predictor's share of the cold bytes.
pub(super) struct Timeliness {
    latency_ns: i64,
    files: Recent<Key, Predicted>,
    /// That of the latest event. A prediction of it is for the use that is under way.
    latest: Option<Key>,
    /// Each in the two ways that [`Use`] counts.
    cold_bytes: [u64; 2],
    timely_bytes: [u64; 2],
}

impl Timeliness {
    pub fn new(latency_ns: i64) -> Self {
        Self {
            latency_ns,
            files: Recent::with_slots(16),
            latest: None,
            cold_bytes: [0; 2],
            timely_bytes: [0; 2],
        }
    }

    pub fn predict(&mut self, file: Key, running_ns: i64) {
        let Predicted {
            current_ns,
            next_ns,
        } = self.files.entry(file, Predicted::default);
        let time_ns = if self.latest == Some(file) {
            current_ns
        } else {
            next_ns
        };
        time_ns.take_if(|it| running_ns - *it >= EVICTED_NS);
        time_ns.get_or_insert(running_ns);
    }

    pub fn observe(&mut self, file: Key, this: Use, is_scored: bool) {
        self.latest = Some(file);
        let predicted_ns = self.files.get_mut(&file).and_then(|it| {
            if this.is_first || it.current_ns.is_none() {
                it.current_ns = it.next_ns.take();
            }
            it.current_ns
        });
        let lead_ns = predicted_ns.map(|it| this.running_ns - it);
        let is_timely = lead_ns.is_some_and(|it| (self.latency_ns..EVICTED_NS).contains(&it));
        for way in (0..2).filter(|_| is_scored) {
            self.cold_bytes[way] = self.cold_bytes[way].saturating_add(this.cold_bytes[way]);
            self.timely_bytes[way] =
                self.timely_bytes[way].saturating_add(u64::from(is_timely) * this.known_bytes[way]);
        }
    }

    pub fn end_stream(&mut self) {
        self.files.clear();
    }

    /// The cold bytes, and the share of them that was predicted a latency ahead.
    pub fn finish(&self) -> (u64, Option<f64>) {
        let way = usize::from(self.cold_bytes[1] > 0);
        let cold = self.cold_bytes[way];
        (
            cold,
            (cold > 0).then(|| self.timely_bytes[way] as f64 / cold as f64),
        )
    }
}
