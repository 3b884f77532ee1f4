//! Scheduling: wants in, I/O commands out, as far as the device and the budget allow.
//!
//! A file passes two stages. Opening it loads its metadata and shows which of the wanted pages are
//! missing. Those are shaped into pieces, which are read in order of need, each with its
//! neighbours on the device. Both stages have only so much in flight, so that a program's own
//! reads get through. A queue does not know where wants come from: a [`Policy`] says how to serve them.

mod backlog;
mod blocks;
mod command;
mod cost;
mod estimator;
mod job;
mod pieces;
mod queue;
mod rescale;
mod shaper;
mod want;
mod wants;
mod way;

pub use self::command::{
    Answer, BlockRead, BlocksRead, Command, Completion, Extent, Failure, Found, Identity, Inode,
    Inquiry, Linkage, Lookup, Open, OpenCost, Operation, Part, Ticket,
};
pub use self::cost::{Cost, Device, DeviceId};
pub(crate) use self::estimator::Estimator;
pub use self::job::{MissKind, Policy, PredictionId};
pub use self::queue::Check;
pub(crate) use self::queue::{Fetched, Queue, Report};
pub(crate) use self::shaper::Shaper;
pub(crate) use self::want::{Want, Wanted};
pub use self::way::{Pass, Trial, Way, Ways};
