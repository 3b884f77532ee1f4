//! Tell the forefetch agent what a program is about to read.
//!
//! Open a [`Stream`], add [`Hint`]s in the order of the reads, then read as usual. The agent
//! follows this process and its descendants, and keeps just ahead of them.
//!
//! ```no_run
//! use forefetch_hint::{Hint, Stream};
//!
//! let files = ["a.csv", "b.csv"];
//! let mut stream = Stream::connect()?;
//! stream.extend(files.map(Hint::file))?;
//! for file in files {
//!     let _rows = std::fs::read(file)?;
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Hints change only how long reads take, so a program should carry on after any [`Error`].
//! The library starts no thread and opens none of the hinted files. The protocol is described in
//! `docs/reference.md`.

#![warn(missing_docs)]

mod error;
mod hint;
mod stream;

pub use error::Error;
pub use hint::Hint;
pub use stream::{DEFAULT_SOCKET, Stream};
