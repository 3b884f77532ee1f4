//! The names that must not be kept, for every command that excludes or forgets.
//!
//! A [`Pattern`] is a path or a glob as the user wrote it. [`Patterns`] match a name by its text
//! alone. A [`Matcher`] also knows the other names that lead to those files: it follows symbolic
//! `links`, and learns from the events themselves.

mod links;
mod matcher;
mod mounts;
mod pattern;
mod patterns;
#[cfg(test)]
mod tests;

pub use self::links::unless_hung;
pub use self::matcher::Matcher;
pub use self::pattern::{BadPattern, Pattern};
pub use self::patterns::Patterns;
