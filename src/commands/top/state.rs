//! What the screen shows: the latest figures, how they have moved, and the user's choices.

use std::collections::VecDeque;

use agent::{Account, Status};
use engine::tuning::account::TOLERANCE_S;
use ratatui::crossterm::event::KeyCode;

/// More readings than any terminal has columns for.
const HISTORY: usize = 512;
const PAGE: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Waiting,
    Waited,
    Saved,
    Fetched,
}

#[derive(Clone, Debug)]
pub struct Program {
    pub name: String,
    pub account: Account,
    pub recent_files: Vec<String>,
    /// The seconds that it waited in each second since the reading before.
    pub waiting: f64,
}

/// Seconds a second, between two readings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rates {
    pub waiting: f64,
    pub saving: f64,
}

#[derive(Debug)]
pub struct State {
    pub status: Status,
    pub programs: Vec<Program>,
    /// Newest first.
    pub history: VecDeque<Rates>,
    /// Why the figures are out of date, if they are.
    pub trouble: Option<String>,
    pub order: Order,
    pub is_root: bool,
    /// In place of the programs.
    pub shows_sources: bool,
    /// By name, so that it stays chosen when the order changes. Until a key is pressed, the first.
    chosen: Option<String>,
}

impl State {
    pub fn new(status: Status, is_root: bool) -> Self {
        let mut state = Self {
            status: Status::default(),
            programs: Vec::new(),
            history: VecDeque::new(),
            trouble: None,
            order: Order::Waiting,
            is_root,
            shows_sources: false,
            chosen: None,
        };
        state.update(Ok(status));
        state
    }

    pub fn update(&mut self, answer: Result<Status, String>) {
        let mut status = match answer {
            Ok(status) => status,
            Err(trouble) => return self.trouble = Some(trouble),
        };
        let elapsed = status.uptime_s - self.status.uptime_s;
        // A new agent counts from zero.
        let continues = status.pid == self.status.pid && elapsed > 0.0;
        let rate = |now: f64, before: f64| {
            if continues {
                (now - before).max(0.0) / elapsed
            } else {
                0.0
            }
        };
        let (total, before) = (status.total, self.status.total);
        self.history.push_front(Rates {
            waiting: rate(total.waited_s, before.waited_s),
            saving: rate(total.saved_s, before.saved_s),
        });
        self.history.truncate(HISTORY);
        let follow = |program: agent::Program| {
            let known = self
                .programs
                .iter()
                .find(|known| known.name == program.name);
            let waiting = rate(
                program.account.waited_s,
                known.map_or(0.0, |known| known.account.waited_s),
            );
            Program {
                // One that has only now made the agent's list did not do all its waiting just now.
                waiting: waiting.min(self.history[0].waiting),
                name: program.name,
                account: program.account,
                recent_files: program.recent_files,
            }
        };
        // A stray miss or two is not worth a row.
        let matters = |agent::Program { account, .. }: &agent::Program| {
            account.triggers + account.fetched_bytes > 0 || account.waited_s >= TOLERANCE_S
        };
        self.programs = status
            .programs
            .drain(..)
            .filter(matters)
            .map(follow)
            .collect();
        (self.status, self.trouble) = (status, None);
        self.sort();
    }

    /// The position of the chosen program.
    pub fn position(&self) -> usize {
        let is_chosen = |program: &Program| Some(&program.name) == self.chosen.as_ref();
        self.programs.iter().position(is_chosen).unwrap_or(0)
    }

    pub fn press(&mut self, key: KeyCode) {
        let (at, last) = (self.position(), self.programs.len().saturating_sub(1));
        let to = match key {
            KeyCode::Up | KeyCode::Char('k') => at.saturating_sub(1),
            KeyCode::Down | KeyCode::Char('j') => at + 1,
            KeyCode::PageUp => at.saturating_sub(PAGE),
            KeyCode::PageDown => at + PAGE,
            KeyCode::Home => 0,
            KeyCode::End => last,
            KeyCode::Char('s') | KeyCode::Tab => return self.change_order(),
            KeyCode::Char('c') => return self.shows_sources = !self.shows_sources,
            _ => return,
        };
        self.chosen = self
            .programs
            .get(to.min(last))
            .map(|program| program.name.clone());
    }

    fn change_order(&mut self) {
        self.order = match self.order {
            Order::Waiting => Order::Waited,
            Order::Waited => Order::Saved,
            Order::Saved => Order::Fetched,
            Order::Fetched => Order::Waiting,
        };
        self.sort();
    }

    fn sort(&mut self) {
        let key = |program: &Program| match self.order {
            Order::Waiting => program.waiting,
            Order::Waited => program.account.waited_s,
            Order::Saved => program.account.saved_s,
            Order::Fetched => program.account.fetched_bytes as f64,
        };
        let weight = |program: &Program| program.account.waited_s + program.account.saved_s;
        self.programs.sort_by(|a, b| {
            key(b)
                .total_cmp(&key(a))
                .then(weight(b).total_cmp(&weight(a)))
        });
    }
}
