//! Every threshold, with its reason. Constants of the kernel and of formats stay with their code.

pub mod account;
pub mod blocks;
pub mod hints;
pub mod learn;
pub mod memory;
pub mod merge;
pub mod plan;
pub mod readahead;
pub mod runtime;
pub mod schedule;
pub mod watch;
