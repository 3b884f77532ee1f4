//! Every decision of forefetch, with no I/O, threads or clock: time is an argument.
//!
//! An [`Engine`] takes a table and events, and gives out [commands](schedule::Command). Whoever
//! carries those out, on real files or in a simulation, reports their completions back. A
//! [`hints::Stream`] does the same for a program's own list of reads, through the same scheduler.
//! A [`Replay`] does it for a [pack], with no events. A [`learn::Learner`] makes tables out of events.
//!
//! This crate is internal to the `forefetch` binary, and its functions are not a stable interface.

#![forbid(unsafe_code)]

pub mod account;
pub mod budget;
mod conditions;
pub mod container;
mod devices;
mod engine;
pub mod event;
pub mod filter;
pub mod hints;
pub mod layout;
pub mod learn;
pub mod listing;
mod mount;
mod name;
pub mod pack;
mod pages;
pub mod plan;
pub mod profile;
#[cfg(test)]
mod properties;
mod replay;
mod route;
mod runs;
mod scan;
pub mod schedule;
mod source;
pub mod table;
pub mod time;
mod token_bucket;
pub mod tuning;
pub mod user;
pub mod watch;
mod window;

pub use self::conditions::{Battery, Conditions, Exclusion};
pub use self::engine::Engine;
pub use self::mount::Mount;
pub use self::name::Name;
pub use self::pages::{PAGE_BYTES, PageSet, Pages};
pub use self::replay::Replay;
pub use self::route::steps_of;
pub use self::source::Source;
pub use self::window::Window;
