//! The scheduler of one device, or of one stream of hints.

mod blocks;
mod complete;
mod dispatch;
mod report;
mod server;
mod state;

pub use self::report::{Check, Fetched, Report};
pub use self::state::Queue;
