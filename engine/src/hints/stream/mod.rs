//! One connection's hints: requests, events and completions in; commands out.

mod fetching;
mod progress;
mod requests;
mod state;

pub use self::state::{Coverage, Stream};
