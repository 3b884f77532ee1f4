//! Follows fetched pages until they are used or given up on, and estimates the waiting saved.

use foldhash::HashMap;

use super::book::{Book, Key, Owner, Settlement, Standing, Yield};
use super::pending::{Entry, Lookup, Pending};
use super::position::{Position, Seen, Stake, unit_s};
use super::totals::Totals;
use super::trials::Trials;
use crate::event::{Comm, Event, Op};
use crate::schedule::{Check, Cost, DeviceId, Fetched, PredictionId, Report, Ticket};
use crate::time::since;
use crate::tuning::account::{CHECK_S, TOLERANCE_S};
use crate::tuning::plan::LAUNCH_QUIET;
use crate::{Name, Pages, Source};

#[derive(Debug, Default)]
pub struct Ledger {
    files: HashMap<Name, Entry>,
    /// A prediction without one has nothing fetched for it.
    positions: HashMap<PredictionId, Position>,
    /// The end of the latest wait that has been taken off the saving.
    waited_until_ns: i64,
    /// For the caller to take: the predictions whose [room](Position::room) may have changed.
    pub changed: Vec<PredictionId>,
    pub book: Book,
    pub trials: Trials,
    pub totals: Totals,
}

impl Ledger {
    pub fn position(&self, id: PredictionId) -> Option<&Position> {
        self.positions.get(&id)
    }

    pub fn begin(&mut self, id: PredictionId, source: Source, owner: Owner, triggered_ns: i64) {
        let debt_s = self.book.debt_s(Source::Checking, owner, triggered_ns);
        (self.positions).insert(id, Position::new(source, owner, triggered_ns, debt_s));
    }

    /// Takes in that a prediction wants something of `device`, which holds `mount`.
    pub fn open_stake(&mut self, id: PredictionId, device: DeviceId, mount: impl FnOnce() -> Name) {
        let position = self.positions.get_mut(&id);
        let Some(position) = position.filter(|it| it.stakes.iter().all(|it| it.device != device))
        else {
            return;
        };
        let (source, owner, mount) = (position.source, position.owner, mount());
        let key = Key {
            source,
            owner,
            mount,
        };
        let standing = self.book.admit(&key, position.triggered_ns);
        self.totals.suppressed_triggers += u64::from(matches!(standing, Standing::Stopped(_)));
        position.stakes.push(Stake {
            device,
            key,
            standing,
            unused_s: 0.0,
            used_s: 0.0,
            processor_s: 0.0,
            unit_s: 0.0,
            gain_s: 0.0,
        });
    }

    /// Takes in that a prediction's program has waited, in a call of the kind `op`, for a file
    /// that it `was_foreseen` to use or not.
    pub fn record_wait(&mut self, id: PredictionId, seconds: f64, op: Op, was_foreseen: bool) {
        if let Some(position) = self.positions.get_mut(&id) {
            position.waited_s += seconds;
            position.foreseen = position.foreseen.saturating_add(was_foreseen.into());
            // A program that waits for its own file is cold, whatever earlier checks have found.
            position.check_debt_s *= f64::from(!matches!(op, Op::Launch | Op::Exec));
            self.changed.push(id);
        }
    }

    /// Whether so much has been found missing for a prediction that its program is worth watching.
    pub fn is_worth_watching(&self, position: &Position, now_ns: i64) -> bool {
        position.missing_s >= TOLERANCE_S
            && position.missing_s - TOLERANCE_S
                >= self.book.debt_s(Source::Watching, position.owner, now_ns)
    }

    /// Takes in whether programs are being watched.
    pub fn record_watch(&mut self, is_watched: bool, now_ns: i64) {
        for position in self.positions.values_mut() {
            // A watch that runs its course outlasts this.
            let is_young = since(position.triggered_ns, now_ns) < LAUNCH_QUIET;
            position.seen = match position.seen {
                Seen::Nothing if is_watched => Seen::All,
                Seen::All if !is_watched && is_young => Seen::Beginning,
                seen => seen,
            };
        }
    }

    /// Takes in what the command `ticket` has done on `device`.
    pub fn record(
        &mut self,
        report: Report,
        (device, cost): (DeviceId, &Cost),
        ticket: Ticket,
        now_ns: i64,
    ) {
        if let Report::Checked(id, _) | Report::Fetched(Fetched { prediction: id, .. }) = report {
            self.change_stake(id, device, |it| it.unit_s = it.unit_s.max(unit_s(cost)));
        }
        match report {
            Report::Stale => self.totals.stale_files += 1,
            Report::Answered(..) | Report::Resized(..) | Report::OldCopy(_) => {}
            Report::Checked(id, check) => self.record_check(id, device, check, now_ns),
            Report::LookedUp(prediction, path, requests, device_s) => {
                let Some(position) = self.positions.get_mut(&prediction) else {
                    return;
                };
                position.files.push(path.clone());
                let lookup = self
                    .files
                    .entry(path)
                    .or_default()
                    .lookup
                    .get_or_insert(Lookup {
                        prediction,
                        device,
                        requests: 0,
                        device_s: 0.0,
                    });
                lookup.requests += requests;
                lookup.device_s += device_s;
                let (id, device) = (lookup.prediction, lookup.device);
                self.change_stake(id, device, |it| it.unused_s += device_s);
            }
            Report::Bridged(id, bytes) => {
                self.change_stake(id, device, |it| it.unused_s += cost.device_s(0.0, bytes));
                self.totals.count(self.program(id), |account| {
                    account.fetched_bytes += bytes;
                    account.wasted_bytes += bytes;
                });
            }
            Report::Fetched(fetched) => self.record_pages(fetched, device, ticket, now_ns),
            Report::Arrived(path) => {
                let parts = self
                    .files
                    .get_mut(&path)
                    .into_iter()
                    .flat_map(|it| &mut it.parts);
                for part in parts.filter(|part| part.ticket == ticket) {
                    part.arrived_ns.get_or_insert(now_ns);
                }
            }
        }
    }

    fn program(&self, id: PredictionId) -> Comm {
        (self.positions.get(&id)).map_or(Comm::new(b"(ended)"), |it| it.owner.program)
    }

    fn change_stake(
        &mut self,
        id: PredictionId,
        device: DeviceId,
        change: impl FnOnce(&mut Stake),
    ) {
        if let Some(stake) = self.positions.get_mut(&id).and_then(|it| it.stake(device)) {
            change(stake);
            self.changed.push(id);
        }
    }

    /// That an episode is cached says nothing against its steps, so such checks have their own record.
    fn record_check(&mut self, id: PredictionId, device: DeviceId, check: Check, now_ns: i64) {
        let Some(position) = self.positions.get_mut(&id) else {
            return;
        };
        position.missing_s += check.missing_s;
        let (source, owner) = (position.source, position.owner);
        if check.is_cold && source.is_sampled() && !std::mem::replace(&mut position.is_cold, true) {
            // This check was worth making, whether or not its gain will be seen.
            (self.book).spend(
                Source::Checking,
                owner,
                Yield::new(0.0, TOLERANCE_S),
                now_ns,
            );
        }
        let is_fruitless = source.is_sampled() && check.missing_s == 0.0;
        position.checks += u32::from(is_fruitless);
        let spent_s = check.processor_time.as_secs_f64();
        if is_fruitless {
            self.totals.source(Source::Checking).processor_s += spent_s;
            (self.book).spend(Source::Checking, owner, Yield::new(CHECK_S, 0.0), now_ns);
            self.changed.push(id);
        } else {
            self.totals.source(source).processor_s += spent_s;
            self.change_stake(id, device, |it| it.processor_s += CHECK_S);
        }
    }

    fn record_pages(&mut self, fetched: Fetched, device: DeviceId, ticket: Ticket, now_ns: i64) {
        let (id, path, unused) = (fetched.prediction, fetched.path, fetched.pages);
        let Some((first, last)) = unused.runs().first().zip(unused.runs().last()) else {
            return;
        };
        let (span, bytes, program) = (
            Pages::new(first.start, last.end),
            unused.bytes(),
            self.program(id),
        );
        (self.totals).count(program, |account| account.fetched_bytes += bytes);
        // It may have ended while the request was being made.
        let Some(position) = self.positions.get_mut(&id) else {
            return (self.totals).count(program, |account| account.wasted_bytes += bytes);
        };
        if position.fetched_bytes == 0 && !position.source.is_early() {
            (self.totals).record_reaction(since(position.triggered_ns, now_ns));
        }
        position.fetched_bytes += bytes;
        if position.files.last() != Some(&path) {
            position.files.push(path.clone());
        }
        self.totals.source(position.source).fetched_bytes += bytes;
        self.totals.fetched_for(program, &path);
        let device_s = fetched.request_s + fetched.byte_s * bytes as f64;
        self.change_stake(id, device, |it| it.unused_s += device_s);
        let entry = self.files.entry(path).or_default();
        // Pages that had to be fetched again were evicted before anybody used them.
        let around = entry.around(span);
        for part in &mut entry.parts[around.clone()] {
            let evicted = unused
                .runs()
                .iter()
                .map(|&run| part.unused.remove(run))
                .sum();
            if let Some(owner) = self.positions.get(&part.prediction).filter(|_| evicted > 0) {
                part.grant.release(evicted);
                (self.totals).count(owner.owner.program, |account| {
                    account.wasted_bytes += evicted
                });
            }
        }
        for &run in unused.runs() {
            entry.demanded.remove(run);
        }
        entry.drop_spent(around);
        entry.widest = entry.widest.max(span.len());
        let at = entry.parts.partition_point(|part| part.start < span.start);
        let part = Pending {
            start: span.start,
            prediction: id,
            device,
            unused,
            grant: fetched.grant,
            ticket,
            due_ns: fetched.due_ns,
            arrived_ns: None,
            request_s: fetched.request_s,
            byte_s: fetched.byte_s,
        };
        entry.parts.insert(at, part);
    }

    /// Takes in what a program did. If that used anything fetched, returns the waiting saved.
    ///
    /// `value_s` gives the wait for so many requests to the event's device.
    pub fn observe(&mut self, event: &Event, value_s: impl FnOnce(u64) -> f64) -> Option<f64> {
        let waited_s = event.waited_s();
        if waited_s > 0.0 {
            (self.totals).count(event.comm, |account| account.waited_s += waited_s);
        }
        let entry = self.files.get_mut(&event.path)?;
        let lookup = entry.lookup.take();
        let pages = event.pages().unwrap_or(Pages::new(0, 0));
        let mut served = None;
        let around = entry.around(pages);
        for part in &mut entry.parts[around.clone()] {
            let used = part.unused.remove(pages);
            let Some(position) = self
                .positions
                .get_mut(&part.prediction)
                .filter(|_| used > 0)
            else {
                continue;
            };
            part.grant.release(used);
            position.used_bytes += used;
            position.reached_ns = [position.reached_ns[1], position.reached_ns[2], part.due_ns];
            if let Some(stake) = position.stake(part.device) {
                stake.confirm(std::mem::take(&mut part.request_s) + part.byte_s * used as f64);
            }
            let is_late = waited_s > 0.0 && part.arrived_ns.is_none_or(|it| it > event.time_ns);
            self.totals.count(position.owner.program, |account| {
                account.used_bytes += used;
                account.late_bytes += if is_late { used } else { 0 };
            });
            self.changed.push(part.prediction);
            served = Some((part.prediction, part.device));
        }
        let mut requests = 0;
        if served.is_some() {
            entry.drop_spent(around);
            requests = entry.demand(pages, event.op);
        }
        if let Some(lookup) = lookup {
            self.change_stake(lookup.prediction, lookup.device, |it| {
                it.confirm(lookup.device_s)
            });
            served = served.or((lookup.requests > 0).then_some((lookup.prediction, lookup.device)));
            requests += lookup.requests;
        }
        let (id, device) = served?;
        let lost_s = event.waited_after_s(&mut self.waited_until_ns);
        let gain_s = if requests == 0 {
            0.0
        } else {
            value_s(requests)
        } - lost_s;
        self.change_stake(id, device, |it| it.gain_s += gain_s);
        self.totals.source(self.positions.get(&id)?.source).gain_s += gain_s;
        (self.totals).count(self.program(id), |it| it.saved_s += gain_s);
        Some(gain_s)
    }

    /// Counts the pages that programs have passed over as wasted, to free their part of the budget:
    /// for the predictions that `are_short` of it, and for those that have gone on for long.
    pub fn write_off_passed(&mut self, are_short: impl Fn(PredictionId) -> bool) {
        for (&id, position) in &mut self.positions {
            let reached_ns = position.reached_ns.into_iter().fold(i64::MAX, i64::min);
            let is_due = !position.source.is_early() && reached_ns > position.pruned.0;
            if is_due && are_short(id) || position.has_many_files() {
                write_off(&mut self.files, &mut self.totals, id, position, reached_ns);
                position.pruned = (reached_ns, position.files.len());
            }
        }
    }

    /// Settles a prediction. What has not been used by now was wasted.
    pub fn end(&mut self, id: PredictionId, is_watched: bool, now_ns: i64) {
        let Some(mut position) = self.positions.remove(&id) else {
            return;
        };
        write_off(
            &mut self.files,
            &mut self.totals,
            id,
            &mut position,
            i64::MAX,
        );
        let (source, owner) = (position.source, position.owner);
        // A follower is watched when it starts, if it is worth that.
        let is_known = match source.is_early() {
            true => self.is_worth_watching(&position, now_ns),
            false => position.seen == Seen::All || position.seen == Seen::Nothing && is_watched,
        };
        let net_s: f64 = position
            .stakes
            .iter()
            .map(|it| -it.outcome().loss_s())
            .sum();
        let measured_s = (self.trials.measured_gain_s(owner))
            .filter(|&it| source == Source::Launches && it * net_s < 0.0);
        let is_busiest = |it: &Stake| {
            position
                .stakes
                .iter()
                .all(|other| other.used_s <= it.used_s)
        };
        for stake in position.stakes.iter().filter(|_| is_known) {
            self.totals.source(source).device_s += stake.unused_s;
            // The program's own reads have queued behind that, unless it had not started.
            let delay_s = if source.is_early() {
                0.0
            } else {
                stake.unused_s
            };
            (self.totals).count(owner.program, |it| it.saved_s -= delay_s);
            let measured_s = measured_s.filter(|_| stake.used_s > 0.0 && is_busiest(stake));
            let settlement = Settlement {
                as_standing: stake.standing,
                outcome: measured_s.map_or(stake.outcome(), |it| Yield::new(0.0, it)),
                is_measured: measured_s.is_some(),
                waited_s: position.waited_s,
            };
            self.book.settle(stake.key.clone(), settlement, now_ns);
        }
        (self.book).spend(
            Source::Checking,
            owner,
            Yield::new(0.0, net_s.max(0.0)),
            now_ns,
        );
    }
}

/// Counts what is left of a prediction's pages as wasted, if they were due before `due_ns`.
fn write_off(
    files: &mut HashMap<Name, Entry>,
    totals: &mut Totals,
    id: PredictionId,
    position: &mut Position,
    due_ns: i64,
) {
    let mut wasted = 0;
    position.files.retain(|path| {
        let Some(entry) = files.get_mut(path) else {
            return false;
        };
        let passed = (entry.parts).extract_if(.., |it| it.prediction == id && it.due_ns < due_ns);
        wasted += passed.map(|part| part.unused.bytes()).sum::<u64>();
        let has_parts = entry.parts.iter().any(|part| part.prediction == id);
        (entry.lookup).take_if(|lookup| lookup.prediction == id && !has_parts);
        if entry.parts.is_empty() && entry.lookup.is_none() {
            files.remove(path);
        }
        has_parts
    });
    if wasted > 0 {
        totals.count(position.owner.program, |account| {
            account.wasted_bytes += wasted
        });
    }
}
