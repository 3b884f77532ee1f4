//! The scheduler of one device, or of one stream of hints.

mod blocks;
mod complete;
mod dispatch;
mod server;
mod state;

pub use self::blocks::{BlockRead, BlocksRead};
pub use self::complete::{Check, Fetched, Report};
pub use self::state::Queue;
