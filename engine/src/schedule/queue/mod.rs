//! The scheduler of one device, or of one stream of hints.

mod complete;
mod dispatch;
mod state;

pub use self::complete::{Check, Fetched, Report};
pub use self::state::Queue;
