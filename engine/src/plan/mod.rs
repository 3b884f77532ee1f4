//! Planning: events and a table in; predictions, and the steps that they want, out.
//!
//! The [`Planner`] owns every [`Prediction`]. It knows nothing of devices.

mod advice;
mod backoff;
mod belief;
mod coverage;
mod followers;
mod index;
mod linker;
mod places;
mod planner;
mod prediction;
mod progress;
mod readers;
mod registry;
mod relocation;
mod rules;
mod samples;
mod segments;
#[cfg(test)]
mod tests;

pub use self::advice::Advice;
pub(crate) use self::backoff::Backoff;
pub use self::index::IndexedTable;
pub use self::planner::Planner;
pub use self::prediction::{Cause, MissKind, Prediction, PredictionId, Predictions};
