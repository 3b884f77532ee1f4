//! Sorts events into streams, and keeps a predictor's context for each.

use std::time::Duration;

use engine::event::{Event, Flags, Op};
use engine::table::{Micros, Stream};

use super::recent::Recent;
use super::{Key, Learned, Prediction, Predictor, Reference};

/// A process. It is all that a predictor may know of a reference that it has yet to see.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ProcessIds {
    pid: u32,
    ppid: u32,
}

impl ProcessIds {
    /// The number of the stream that its references belong to.
    pub fn stream_id(self, stream: Stream) -> u32 {
        match stream {
            Stream::Global => 0,
            Stream::Process => self.pid,
        }
    }
}

/// Whether `event` ends the stream of its process, or shows that its pid is now another's.
pub(crate) fn ends_stream(event: &Event, stream: Stream) -> bool {
    stream == Stream::Process && matches!(event.op, Op::Fork | Op::Exit)
}

impl From<&Event> for ProcessIds {
    fn from(event: &Event) -> Self {
        Self {
            pid: event.pid,
            ppid: event.ppid,
        }
    }
}

/// A [`Predictor`] of any type, together with its streams.
pub(crate) trait Model: Send {
    /// Replaces `predictions` with those for the stream of `process`, the likeliest first.
    fn predict(&mut self, process: ProcessIds, predictions: &mut Vec<Prediction>);
    /// Learns the reference `event`, whose path is `file`.
    fn learn(&mut self, event: &Event, file: Key);
    /// Moves the stream past the reference `event` and learns nothing from it.
    fn pass(&mut self, event: &Event, file: Key);
    /// Takes an event that is no reference: forks and exits begin and end streams.
    fn follow(&mut self, event: &Event);
    /// Adds the files that it has asked for since the last call, if that is not what it predicts.
    fn take_prefetched(&mut self, _files: &mut Vec<Key>) {}
    /// Ends all streams: the next event is another host's.
    fn end_stream(&mut self);
    fn ignores(&self, event: &Event) -> bool;
    fn set_mistake_cost(&mut self, alpha: f64);
    fn rules(&self, emit: &mut dyn FnMut(Learned));
    fn bytes(&self) -> usize;
}

struct StreamState<C> {
    context: C,
    latest_ns: Option<i64>,
}

impl<C> StreamState<C> {
    fn refer<'a>(&mut self, event: &'a Event, file: Key) -> Reference<'a> {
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
    states: Recent<u32, StreamState<P::Context>>,
}

impl<P: Predictor + 'static> Streams<P> {
    pub fn boxed(predictor: P, stream: Stream) -> Box<dyn Model> {
        Box::new(Self {
            predictor,
            stream,
            states: Recent::with_slots(16),
        })
    }

    fn with_state(
        &mut self,
        process: ProcessIds,
        act: impl FnOnce(&mut P, &mut StreamState<P::Context>),
    ) {
        let id = process.stream_id(self.stream);
        if let Some(state) = self.states.get_mut(&id) {
            return act(&mut self.predictor, state);
        }
        let parent = self.states.get(&process.ppid).filter(|_| process.ppid != 0);
        let state = StreamState {
            context: self.predictor.begin(parent.map(|state| &state.context)),
            latest_ns: None,
        };
        act(&mut self.predictor, self.states.entry(id, || state));
    }
}

impl<P: Predictor + 'static> Model for Streams<P> {
    fn predict(&mut self, process: ProcessIds, predictions: &mut Vec<Prediction>) {
        predictions.clear();
        self.with_state(process, |predictor, state| {
            predictor.predict(&state.context, predictions);
        });
    }

    fn learn(&mut self, event: &Event, file: Key) {
        self.with_state(event.into(), |predictor, state| {
            let next = state.refer(event, file);
            predictor.learn(&mut state.context, &next);
            predictor.advance(&mut state.context, &next);
        });
    }

    fn pass(&mut self, event: &Event, file: Key) {
        self.with_state(event.into(), |predictor, state| {
            let next = state.refer(event, file);
            predictor.advance(&mut state.context, &next);
        });
    }

    fn follow(&mut self, event: &Event) {
        if !ends_stream(event, self.stream) {
            return;
        }
        self.states.remove(&event.pid);
        if event.op == Op::Fork {
            self.with_state(event.into(), |_, state| {
                state.latest_ns = Some(event.time_ns)
            });
        }
    }

    fn end_stream(&mut self) {
        self.states.clear();
    }

    fn ignores(&self, event: &Event) -> bool {
        let state = self
            .states
            .get(&ProcessIds::from(event).stream_id(self.stream));
        state.is_some_and(|state| self.predictor.ignores(&state.context, event))
    }

    fn set_mistake_cost(&mut self, alpha: f64) {
        self.predictor.set_mistake_cost(alpha);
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
