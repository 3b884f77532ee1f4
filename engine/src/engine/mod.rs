//! Joins the planner to the devices' queues and to the ledger.

mod advice;
mod state;
mod streams;
mod worth;

pub use self::state::Engine;
