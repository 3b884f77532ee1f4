//! Begins predictions at their triggers, follows their programs, and ends them.

mod early;
mod episodes;
mod state;

pub use self::state::Planner;
