//! One stream's thread: requests, events and finished jobs in; jobs out.

mod progress;
mod requests;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use self::requests::Load;
use super::booking::Booking;
use super::fetcher::Fetcher;
use super::file::File;
use super::follow::Follower;
use super::governor::Governor;
use super::job::Outcome;
use super::list::{List, Position, length};
use super::peer::Peer;
use super::quota::Share;
use super::readers::Readers;
use super::room::Room;
use super::sight::Sight;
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

pub struct Stream {
    hints: Arc<Hints>,
    link: Arc<Link>,
    list: List,
    follower: Follower,
    governor: Governor,
    readers: Readers,
    sight: Sight,
    room: Room,
    fetcher: Fetcher,
    /// Its parts of the quotas of hints and of names.
    shares: [Share; 2],
    load: Option<Load>,
    moved: Instant,
    polled: Instant,
    next_release: Instant,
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
            governor: Governor::default(),
            sight: Sight::new(&hints.scope, peer.pid),
            readers: Readers::new(peer),
            room: Room::default(),
            fetcher: Fetcher::new(Arc::clone(&hints), workers, booking),
            shares: [usage.hints.share(), usage.name_bytes.share()],
            load: None,
            moved: Instant::now(),
            polled: Instant::now(),
            next_release: Instant::now(),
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
                    Message::Done(outcome) => self.finished(outcome),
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

    fn finished(&mut self, mut outcome: Outcome) {
        if let Outcome::Looked {
            found: Some((facts, _)),
            ..
        } = &mut outcome
        {
            facts.is_watched = self.sight.covers(&facts.resolved);
        }
        self.fetcher.finished(&mut self.list, outcome);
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
        let is_aside = self.governor.stands_aside(now, self.fetcher.surely_helps());
        let mut window = if is_aside && self.load.is_none() {
            self.fetcher.cancel();
            Vec::new()
        } else {
            self.window(room)
        };
        let is_due = now - self.polled >= self.pace();
        if is_due {
            self.polled = now;
        }
        if self.load.is_some() {
            window = self.go_on_loading(window, room);
        } else if is_due && self.guess_progress(&window, now) {
            window = self.window(room);
        }
        let expects_more = self.list.ahead(self.follower.rear()).next().is_some();
        self.link.has_hints.store(expects_more, Relaxed);
        self.make_room(&window, room, now);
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

    fn make_room(&mut self, window: &[Span], room: u64, now: Instant) {
        // Nothing is known to be ours alone once events have been missed. It still takes room.
        if self.link.has_missed_events.swap(false, Relaxed) {
            self.list
                .files
                .values_mut()
                .for_each(|file| _ = file.disown());
        }
        let excess = (self.fetcher.held_bytes + self.fetcher.reading_bytes).saturating_sub(room);
        // Where the probe does not see the reader, it may not see others either.
        let may_release = !self.sight.is_doubtful && self.load.is_none();
        if excess > 0 && may_release && now >= self.next_release {
            let parts = release::choose(
                &self.list,
                &self.follower,
                window,
                excess + room / RELEASE_SHARE,
            );
            // Choosing looks at every file, and is in vain while the excess is not ours to release.
            if parts.is_empty() {
                self.next_release = now + now.elapsed() * 8;
            }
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
        let unread = files.into_iter().map(|file| file.unread.bytes()).sum();
        self.hints.counters.wasted_bytes.fetch_add(unread, Relaxed);
    }
}
