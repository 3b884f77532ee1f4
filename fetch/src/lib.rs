//! Carries out the engine's commands on real files, and tells it how the machine stands.
//!
//! A [`Pool`] of workers takes commands from one [`Scheduler`] and reports their completions. Only
//! workers touch a file system, so a hung mount holds up only its own pool.
//!
//! This crate is internal to the `forefetch` binary, and its functions are not a stable interface.

mod account;
mod cache;
pub mod container;
pub mod device;
mod elf;
mod executor;
pub mod memory;
pub mod mounts;
pub mod power;
pub mod privileges;
mod replayer;
mod rights;
mod sync;
mod sysfs;
#[cfg(test)]
mod testing;
mod trial;
pub mod usage;
mod workers;

pub use self::account::account_of;
pub use self::cache::below::Below;
pub use self::cache::evict::evict;
pub use self::cache::examine::{mount_id, try_files};
pub use self::cache::gate::Gate;
pub use self::cache::root::Root;
pub use self::cache::walk::{Follow, Place, Walk};
pub use self::executor::Handle;
pub use self::replayer::Replayer;
pub use self::sync::lock;
pub use self::workers::detached::within;
pub use self::workers::peer::Peer;
pub use self::workers::pool::{Owner, Pool, Scheduler, WORKER_NAME};
