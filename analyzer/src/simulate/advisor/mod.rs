//! Predictions, as orders to the prefetcher.
//!
//! They depend on the trace alone, so one advisor serves every cache size of a sweep.

mod online;
mod retrained;
mod table;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use engine::planner::requests::Request;
use engine::planner::{Cause, RunId};
use engine::table::{Action, Table, Version};
use engine::{Name, Pages};

use super::Setup;
use super::names::{Goal, Route};
use super::stream::Call;
use super::units::{FileKey, Nanos};
use crate::predictors::Spec;

/// Where predictions come from.
#[derive(Clone, Debug)]
pub enum Source {
    None,
    /// A predictor that starts each host knowing nothing, and learns from the past alone.
    Online(Spec),
    /// A trained table, run by the agent's planner.
    Table(Arc<Table>),
}

impl Source {
    pub fn predicts(&self) -> bool {
        match self {
            Self::None => false,
            Self::Online(spec) => spec.name() != "none",
            Self::Table(_) => true,
        }
    }

    pub(super) fn advisor(&self, setup: &Setup) -> Option<Box<dyn Advisor>> {
        Some(match self {
            Self::Table(table) => Box::new(table::Planned::new(table.clone(), setup)),
            Self::Online(spec) if spec.is_auto() => {
                Box::new(retrained::Retrained::new(spec, setup))
            }
            Self::Online(spec) if self.predicts() => Box::new(online::Learning::new(spec, setup)),
            _ => return None,
        })
    }
}

impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Online(a), Self::Online(b)) => a == b,
            (Self::Table(a), Self::Table(b)) => Arc::ptr_eq(a, b),
            _ => !self.predicts() && !other.predicts(),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.write_str("none"),
            Self::Online(spec) => write!(f, "{spec}"),
            Self::Table(table) => write!(f, "table:{}", Name::from(&*table.predictor)),
        }
    }
}

pub(super) trait Advisor: Send {
    /// Takes the call that has `position` in its batch, and appends what it leads to.
    fn observe(&mut self, position: usize, call: &Call, orders: &mut Vec<Order>);
}

pub(super) struct Order {
    /// How many calls of the batch come before it.
    pub after: usize,
    /// Its time in the trace.
    pub at: Nanos,
    pub instruction: Instruction,
}

pub(super) enum Instruction {
    /// An online predictor expects this file.
    Fetch(Target, Action),
    /// A table wants this.
    Queue(Arc<Job>),
    Confirm(RunId),
    Hold(RunId),
    Resume(RunId),
    Cancel(RunId),
    End(RunId),
    /// The predictor now takes this much memory.
    Model {
        bytes: u64,
    },
}

/// A file to prefetch.
#[derive(Clone)]
pub(super) struct Target {
    pub path: Name,
    pub file: FileKey,
    pub size: Option<u64>,
    pub inode: Option<u64>,
    pub goal: Goal,
}

/// What a table wants of one file at one time.
#[derive(Clone)]
pub(super) struct Job {
    pub target: Target,
    pub ranges: Vec<Request>,
    pub run: RunId,
    pub cause: Cause,
    /// Whether it is for the very program that is starting.
    pub certain: bool,
    pub folder: FileKey,
    /// Whether it is the first of its folder among the jobs that came with it.
    pub scout: bool,
    pub due: Nanos,
}

impl Target {
    pub fn route(&self) -> Route<'_> {
        Route {
            path: self.path.as_bytes(),
            goal: self.goal,
            inode: self.inode,
        }
    }

    /// The blocks of the file that hold `pages`.
    pub fn blocks(&self, pages: Pages, block_bytes: u64) -> Range<u64> {
        let bytes = pages.byte_range();
        let end = bytes.end.min(self.size.unwrap_or(u64::MAX));
        bytes.start / block_bytes..end.div_ceil(block_bytes)
    }

    fn new(path: &Name, version: Option<Version>, inode: Option<u64>, action: &Action) -> Self {
        Self {
            path: path.clone(),
            file: FileKey::of(path.as_bytes()),
            size: version.map(|version| version.size),
            inode,
            goal: match action {
                Action::LookUp if version.is_none() => Goal::Absence,
                Action::List => Goal::Entries,
                _ => Goal::Inode,
            },
        }
    }
}
