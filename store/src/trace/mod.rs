//! Traces: folders of Parquet files with one [`Event`](engine::event::Event) a row.
//!
//! A [`Writer`] puts segments at `TRACE/host=NAME/date=YYYY-MM-DD/*.parquet`. A [`Trace`] finds
//! and checks them, and gives each [`Host`]'s events back in time order.

mod checksum;
mod decode;
mod encode;
mod error;
mod layout;
mod lock;
mod maintenance;
mod merge;
mod metadata;
mod part;
mod partial;
mod reader;
mod rewrite;
mod segment;
#[cfg(test)]
mod tests;
mod time;
mod writer;

pub use error::{Damaged, Error, Problem};
pub use layout::{Series, host_of, hosts_in, segments_in, this_host};
pub use lock::Lock;
pub use maintenance::{Maintenance, Retention};
pub use partial::create_folder;
pub use reader::{Host, Trace};
pub use rewrite::{Forgotten, Unwanted, forget};
pub use time::TimeUnit;
pub use writer::Writer;
