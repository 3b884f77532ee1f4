//! Sorts events into streams, and keeps a predictor's context for each.

use std::time::Duration;

use engine::event::{Event, Flags, Op};
use engine::table::{Micros, Stream};

use super::recent::Recent;
use super::{Key, Learned, Prediction, Predictor, Reference};

/// A process. It is all that a predictor may know of a reference that it has yet to see.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Who {
    pid: u32,
    ppid: u32,
}

impl Who {
    /// The number of the stream that its references belong to.
    pub fn lane(self, stream: Stream) -> u32 {
        match stream {
            Stream::Global => 0,
            Stream::Process => self.pid,
        }
    }
}

/// Whether `event` ends the stream of its process, or shows that its pid is now another's.
pub(crate) fn ends_lane(event: &Event, stream: Stream) -> bool {
    stream == Stream::Process && matches!(event.op, Op::Fork | Op::Exit)
}

impl From<&Event> for Who {
    fn from(event: &Event) -> Self {
        Self {
            pid: event.pid,
            ppid: event.ppid,
        }
    }
}

/// A [`Predictor`] of any type, together with its streams.
pub(crate) trait Model: Send {
    /// Replaces `predictions` with those for the stream of `who`, the likeliest first.
    fn predict(&mut self, who: Who, predictions: &mut Vec<Prediction>);
    /// Learns the reference `event`, whose path is `file`.
    fn learn(&mut self, event: &Event, file: Key);
    /// Moves the stream past the reference `event` and learns nothing from it.
    fn pass(&mut self, event: &Event, file: Key);
    /// Takes an event that is no reference: forks and exits begin and end streams.
    fn follow(&mut self, event: &Event);
    /// Ends all streams: the next event is another host's.
    fn end_stream(&mut self);
    fn disregards(&self, event: &Event) -> bool;
    fn price_mistakes(&mut self, alpha: f64);
    fn rules(&self, emit: &mut dyn FnMut(Learned));
    fn bytes(&self) -> usize;
}

struct Lane<C> {
    context: C,
    latest_ns: Option<i64>,
}

impl<C> Lane<C> {
    fn reach<'a>(&mut self, event: &'a Event, file: Key) -> Reference<'a> {
        let gap = (self.latest_ns.replace(event.time_ns))
            .filter(|_| !event.flags.contains(Flags::UNTIMED))
            .map_or(Micros(0), |latest| elapsed(latest, event.time_ns));
        Reference { file, gap, event }
    }
}

pub(crate) struct Streams<P: Predictor> {
    predictor: P,
    stream: Stream,
    /// Bounded, since many traces never say that a process has ended.
    lanes: Recent<u32, Lane<P::Context>>,
}

impl<P: Predictor + 'static> Streams<P> {
    pub fn boxed(predictor: P, stream: Stream) -> Box<dyn Model> {
        Box::new(Self {
            predictor,
            stream,
            lanes: Recent::with_slots(16),
        })
    }

    fn with_lane(&mut self, who: Who, act: impl FnOnce(&mut P, &mut Lane<P::Context>)) {
        let id = who.lane(self.stream);
        if let Some(lane) = self.lanes.get_mut(&id) {
            return act(&mut self.predictor, lane);
        }
        let parent = self.lanes.get(&who.ppid).filter(|_| who.ppid != 0);
        let lane = Lane {
            context: self.predictor.begin(parent.map(|lane| &lane.context)),
            latest_ns: None,
        };
        act(&mut self.predictor, self.lanes.entry(id, || lane));
    }
}

impl<P: Predictor + 'static> Model for Streams<P> {
    fn predict(&mut self, who: Who, predictions: &mut Vec<Prediction>) {
        predictions.clear();
        self.with_lane(who, |predictor, lane| {
            predictor.predict(&lane.context, predictions);
        });
    }

    fn learn(&mut self, event: &Event, file: Key) {
        self.with_lane(event.into(), |predictor, lane| {
            let next = lane.reach(event, file);
            predictor.learn(&mut lane.context, &next);
            predictor.advance(&mut lane.context, &next);
        });
    }

    fn pass(&mut self, event: &Event, file: Key) {
        self.with_lane(event.into(), |predictor, lane| {
            let next = lane.reach(event, file);
            predictor.advance(&mut lane.context, &next);
        });
    }

    fn follow(&mut self, event: &Event) {
        if !ends_lane(event, self.stream) {
            return;
        }
        self.lanes.remove(&event.pid);
        if event.op == Op::Fork {
            self.with_lane(event.into(), |_, lane| lane.latest_ns = Some(event.time_ns));
        }
    }

    fn end_stream(&mut self) {
        self.lanes.clear();
    }

    fn disregards(&self, event: &Event) -> bool {
        let lane = self.lanes.get(&Who::from(event).lane(self.stream));
        lane.is_some_and(|lane| self.predictor.disregards(&lane.context, event))
    }

    fn price_mistakes(&mut self, alpha: f64) {
        self.predictor.price_mistakes(alpha);
    }

    fn rules(&self, emit: &mut dyn FnMut(Learned)) {
        self.predictor.rules(emit);
    }

    fn bytes(&self) -> usize {
        self.predictor.bytes()
    }
}

/// The time between two events, or zero if the clock went back.
pub(crate) fn elapsed(from_ns: i64, to_ns: i64) -> Micros {
    Duration::from_nanos(to_ns.saturating_sub(from_ns).max(0) as u64).into()
}
