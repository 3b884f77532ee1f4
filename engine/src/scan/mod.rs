//! Readahead for folders, which needs no history.
//!
//! It works like the kernel's readahead within a file: a window opens when a thread takes entries
//! one after the other, grows while it is confirmed, and closes when it is not.

mod cursor;
mod folders;
mod process;
#[cfg(test)]
mod tests;

pub(crate) use self::process::{Request, Scan};
