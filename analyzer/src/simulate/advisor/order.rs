//! What an advisor tells the machines.

use std::sync::Arc;

use engine::Name;
use engine::table::Action;

use super::table::Prepared;
use crate::simulate::names::{Goal, Route};
use crate::simulate::stream::Call;
use crate::simulate::units::FileKey;

pub(in crate::simulate) trait Advisor: Send {
    /// Takes the call that has `position` in its batch, and appends what it leads to.
    fn observe(&mut self, position: usize, call: &Call, orders: &mut Vec<Order>);
}

pub(in crate::simulate) struct Order {
    /// How many calls of the batch come before it.
    pub after: usize,
    pub instruction: Instruction,
}

pub(in crate::simulate) enum Instruction {
    /// An online predictor expects this file.
    Fetch(Target),
    /// It now takes this much memory.
    Model { bytes: u64 },
    /// The engine is to run this table from now on.
    Table(Arc<Prepared>),
}

/// A file to prefetch.
#[derive(Clone)]
pub(in crate::simulate) struct Target {
    pub path: Name,
    pub file: FileKey,
    pub size: Option<u64>,
    pub inode: Option<u64>,
    pub action: Action,
}

impl Target {
    pub fn route(&self) -> Route<'_> {
        Route {
            path: self.path.as_bytes(),
            goal: Goal::of(
                self.action == Action::List,
                self.action.reads() || self.size.is_some(),
            ),
            inode: self.inode,
        }
    }
}

/// Gives the machines one table, before the first call.
pub(super) struct Once(pub Option<Arc<Prepared>>);

impl Advisor for Once {
    fn observe(&mut self, after: usize, _: &Call, orders: &mut Vec<Order>) {
        let instruction = self.0.take().map(Instruction::Table);
        orders.extend(instruction.map(|instruction| Order { after, instruction }));
    }
}
