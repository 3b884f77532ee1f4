//! One stream's thread: requests, events and finished jobs in; jobs out.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use store::trace::{Event, Op};
use store::{Name, PAGE_BYTES};

use super::booking::Booking;
use super::fetcher::Fetcher;
use super::file::File;
use super::follow::Follower;
use super::list::{List, Position, length};
use super::peer::Peer;
use super::protocol::{Answer, Request};
use super::quota::{self, Share};
use super::readers::Readers;
use super::room::Room;
use super::window::{self, Span};
use super::workers::Workers;
use super::{Hints, Link, Message, release};

/// Skipped hints this far behind the reader are dropped.
const BEHIND: u64 = 16_384;
/// The window may take this fraction of the room, and a release frees this fraction beyond need.
const WINDOW_SHARE: u64 = 8;
const RELEASE_SHARE: u64 = 32;
/// How often a stream without events looks about it: a quarter of the time since its reader last
/// moved, within these bounds.
const PACE: [Duration; 2] = [Duration::from_millis(2), Duration::from_secs(1)];
/// A reader that pauses for this long no longer has memory booked for it.
const PAUSE: Duration = Duration::from_secs(30);
const MESSAGES_A_TURN: usize = 256;

/// A `load` under way.
struct Load {
    reply: Sender<Answer>,
    bytes: u64,
}

pub struct Stream {
    hints: Arc<Hints>,
    link: Arc<Link>,
    list: List,
    follower: Follower,
    readers: Readers,
    room: Room,
    fetcher: Fetcher,
    /// Its parts of the quotas of hints and of names.
    shares: [Share; 2],
    load: Option<Load>,
    moved: Instant,
    polled: Instant,
}

impl Stream {
    pub fn new(hints: Arc<Hints>, link: Arc<Link>, peer: Peer) -> Self {
        let (usage, commons) = (hints.usage(peer.uid), Arc::clone(&hints.commons));
        let booking = Booking::new(Arc::clone(&commons.budget), &usage.ahead_bytes);
        let exclude = hints.settings().exclude.clone();
        let workers = Workers::new(
            peer.clone(),
            commons,
            exclude,
            usage.workers,
            link.inbox.clone(),
        );
        Self {
            list: List::default(),
            follower: Follower::new(Position::default()),
            readers: Readers::new(peer),
            room: Room::default(),
            fetcher: Fetcher::new(Arc::clone(&hints), workers, booking),
            shares: [usage.hints.share(), usage.name_bytes.share()],
            load: None,
            moved: Instant::now(),
            polled: Instant::now(),
            hints,
            link,
        }
    }

    pub fn run(mut self, inbox: &Receiver<Message>) {
        'stream: loop {
            let first = match inbox.recv_timeout(self.pace()) {
                Err(RecvTimeoutError::Disconnected) => break,
                received => received.ok(),
            };
            let mut is_due = first.is_none();
            for message in first
                .into_iter()
                .chain(inbox.try_iter())
                .take(MESSAGES_A_TURN)
            {
                is_due |= !matches!(message, Message::Events(_));
                match message {
                    Message::Request(request, reply) => self.answer(request, reply),
                    Message::Events(events) => is_due |= self.observe(&events),
                    Message::Done(outcome) => self.fetcher.finished(&mut self.list, outcome),
                    Message::End => break 'stream,
                }
            }
            if is_due || self.polled.elapsed() >= self.pace() {
                self.tend(Instant::now());
            }
        }
        let files = std::mem::take(&mut self.list.files);
        self.write_off(files.into_values());
    }

    fn pace(&self) -> Duration {
        (self.moved.elapsed() / 4).clamp(PACE[0], PACE[1])
    }

    fn answer(&mut self, request: Request, reply: Sender<Answer>) {
        self.moved = Instant::now();
        let mut answer = Answer::ok();
        match request {
            Request::Add(hints) => answer = self.add(hints),
            Request::Cancel => self.cancel(),
            Request::Pending => {
                answer.pending = Some(self.list.ahead(self.follower.rear()).count())
            }
            Request::Load => {
                self.follower
                    .restart(Position::start_of(self.list.numbers().start));
                return self.load = Some(Load { reply, bytes: 0 });
            }
        }
        let _client_has_gone = reply.send(answer);
    }

    fn add(&mut self, hints: Vec<(Name, Range<u64>)>) -> Answer {
        self.link.has_hints.store(true, Relaxed);
        for (accepted, (path, range)) in hints.into_iter().enumerate() {
            let full = if !self.shares[0].take(1, quota::HINTS) {
                format!("{} unread hints", quota::HINTS)
            } else if !self.shares[1].take(self.list.price(&path), quota::NAME_BYTES) {
                format!("{} MiB of hinted names", quota::NAME_BYTES >> 20)
            } else {
                self.list.push(path, range);
                continue;
            };
            let mut refusal = Answer::refusal(
                "quota",
                format!("the quota of {full} for each user is used up"),
            );
            refusal.accepted = Some(accepted);
            return refusal;
        }
        Answer::ok()
    }

    fn cancel(&mut self) {
        let end = self.list.numbers().end;
        self.fetcher.cancel();
        self.follower.restart(Position::start_of(end));
        self.retire(end);
    }

    /// Returns whether any of `events` was a hinted read.
    fn observe(&mut self, events: &[Event]) -> bool {
        self.link.backlog.fetch_sub(events.len(), Relaxed);
        self.follower.next_batch();
        let mut moved = false;
        for event in events {
            let is_reader = self.readers.observe(event);
            let Some((pages, name)) = event
                .pages()
                .and_then(|pages| Some((pages, self.list.hinted_name(&event.path)?)))
            else {
                continue;
            };
            if is_reader {
                moved |= self.read(&name, event);
            } else if let Some(file) = self.list.files.get_mut(&name) {
                self.fetcher.held_bytes = self
                    .fetcher
                    .held_bytes
                    .saturating_sub(file.read_by_another(pages));
            }
        }
        if moved {
            self.moved = Instant::now();
        }
        moved
    }

    fn read(&mut self, name: &Name, event: &Event) -> bool {
        // A mapping says where reading may begin, and not that it has happened.
        let length = if event.op == Op::Map {
            event.length.min(PAGE_BYTES)
        } else {
            event.length
        };
        let bytes = event.offset..event.offset.saturating_add(length);
        if let Some(size) = event.size {
            self.list.set_size(name, size);
        }
        self.list
            .files
            .entry(name.clone())
            .and_modify(|file| file.read_by_reader(&bytes));
        let is_hinted = self.load.is_none() && self.follower.observe(&mut self.list, name, &bytes);
        if is_hinted {
            self.readers.latest = event.pid;
        }
        is_hinted
    }

    /// Brings the window, the room and the jobs up to date.
    fn tend(&mut self, now: Instant) {
        self.retire(self.follower.rear().hint.saturating_sub(BEHIND));
        if self.link.has_hints.load(Relaxed) {
            self.room
                .refresh([self.readers.peer(), self.readers.latest], now);
        }
        self.room.lose(std::mem::take(&mut self.fetcher.lost_bytes));
        let room = self.room.bytes(self.hints.streams_beside(&self.link));
        let mut window = self.window(room);
        let is_due = now - self.polled >= self.pace();
        if is_due {
            self.polled = now;
        }
        if self.load.is_some() {
            window = self.go_on_loading(window, room);
        } else if is_due && self.follower.is_blind() && !window.is_empty() {
            let unseen = self.readers.unexplained_bytes(now);
            let passed = self.pass(&window, unseen);
            self.readers.explain(passed);
            window = self.window(room);
        }
        let expects_more = self.list.ahead(self.follower.rear()).next().is_some();
        self.link.has_hints.store(expects_more, Relaxed);
        self.make_room(&window, room);
        if self.load.is_none() {
            let unread = window
                .iter()
                .flat_map(|span| self.list.files[&span.file].unread.within(span.pages));
            let unread = if now - self.moved < PAUSE {
                unread.map(|run| run.bytes()).sum()
            } else {
                0
            };
            self.fetcher
                .booking
                .shrink_to(self.fetcher.reading_bytes.max(unread));
        }
        self.fetcher.serve(&mut self.list, &window);
    }

    fn window(&self, room: u64) -> Vec<Span> {
        window::spans(
            &self.list,
            &self.follower.fronts,
            &self.fetcher.cost(),
            room / WINDOW_SHARE,
        )
    }

    /// Moves the only front over up to `bytes` of what has been asked for. Returns how many.
    fn pass(&mut self, window: &[Span], bytes: u64) -> u64 {
        let mut passed = 0;
        for span in window {
            if passed + span.bytes > bytes || !self.list.files[&span.file].is_settled(span.pages) {
                break;
            }
            passed += span.bytes;
            self.follower.restart(span.end);
            self.moved = Instant::now();
        }
        passed
    }

    fn go_on_loading(&mut self, window: Vec<Span>, room: u64) -> Vec<Span> {
        let passed = self.pass(&window, u64::MAX);
        let Some(load) = &mut self.load else {
            return window;
        };
        load.bytes += passed;
        let next = self.list.ahead(self.follower.rear()).next();
        let bytes = load.bytes
            + next
                .as_ref()
                .filter(|(_, hint, _)| hint.is_sized())
                .map_or(0, |(.., rest)| length(rest));
        let remedy = "name fewer files, or the command that reads them";
        let answer = if bytes > quota::AHEAD_BYTES {
            let quota = quota::AHEAD_BYTES >> 20;
            Answer::refusal(
                "quota",
                format!(
                    "the quota of {quota} MiB fetched ahead for each user is too small for these files; {remedy}"
                ),
            )
        } else if !self.fetcher.is_idle() {
            return self.window(room);
        } else if next.is_none() {
            Answer::ok()
        } else if self.fetcher.is_starved || self.fetcher.held_bytes > room || window.is_empty() {
            Answer::refusal(
                "memory",
                format!("it has no more memory to spare for these files; {remedy}"),
            )
        } else {
            return self.window(room);
        };
        let _client_has_gone = load.reply.send(answer);
        self.load = None;
        self.cancel();
        Vec::new()
    }

    fn make_room(&mut self, window: &[Span], room: u64) {
        // Nothing is known to be ours alone once events have been missed. It still takes room.
        if self.link.has_missed_events.swap(false, Relaxed) {
            self.list
                .files
                .values_mut()
                .for_each(|file| _ = file.disown());
        }
        let excess = (self.fetcher.held_bytes + self.fetcher.reading_bytes).saturating_sub(room);
        // Where the probe does not see the reader, it may not see others either.
        if excess > 0 && !self.follower.is_blind() && self.load.is_none() {
            let parts = release::choose(
                &self.list,
                &self.follower,
                window,
                excess + room / RELEASE_SHARE,
            );
            self.fetcher.release(&mut self.list, parts);
        }
    }

    fn retire(&mut self, before: u64) {
        let forgotten = self.list.retire(before);
        self.write_off(forgotten);
        self.shares[0].shrink_to(length(&self.list.numbers()));
        self.shares[1].shrink_to(self.list.name_bytes);
    }

    fn write_off(&self, files: impl IntoIterator<Item = File>) {
        if !self.follower.is_blind() {
            let unread = files.into_iter().map(|file| file.unread.bytes()).sum();
            self.hints.counters.wasted_bytes.fetch_add(unread, Relaxed);
        }
    }
}
