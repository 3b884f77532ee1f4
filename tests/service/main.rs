//! `forefetch run` and `forefetch forget` against the real kernel.

mod account;
#[path = "../common/mod.rs"]
mod common;
mod exclusions;
mod forgetting;
mod layout;
mod learning;
mod packs;
mod privileges;
mod resting;
mod settings;
mod setup;
mod whole_machine;
