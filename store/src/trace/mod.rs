//! Traces: folders of Parquet files with one [`Event`](engine::event::Event) a row.
//!
//! A [`Writer`] puts segments at `TRACE/host=NAME/date=YYYY-MM-DD/*.parquet`. A [`Trace`] finds
//! and checks them, and gives each [`Host`]'s events back in time order.

mod checksum;
mod decode;
mod draft;
mod encode;
mod error;
mod layout;
mod lock;
mod merge;
mod reader;
mod rewrite;
mod segment;
#[cfg(test)]
mod tests;
mod upkeep;
mod writer;

pub use draft::create_folder;
pub use error::{Damaged, Error, Problem};
pub use layout::{Series, hosts_in, segments_in, this_host};
pub use lock::Lock;
pub use reader::{Host, Trace};
pub use rewrite::{Forgotten, forget};
pub use upkeep::{Retention, Upkeep};
pub use writer::Writer;

/// Raised only when a column changes its meaning. Readers ignore columns and ops they do not know.
const VERSION: u32 = 1;
const VERSION_KEY: &str = "forefetch.version";
const HOST_KEY: &str = "forefetch.host";
/// Tells our own files from copies that another tool has written, metadata and all.
const CREATED_BY: &str = "forefetch version 1";
