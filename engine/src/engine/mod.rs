//! Joins the planner to the devices' queues and to the ledger.

mod advice;
mod state;
mod worth;

pub use self::state::Engine;
