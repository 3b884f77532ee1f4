//! Planning: events and a table in; predictions, and the steps that they want, out.
//!
//! The [`Planner`] owns every [`Prediction`]. It knows nothing of devices.

mod backoff;
mod belief;
mod followers;
mod index;
mod planner;
mod prediction;
mod progress;
mod relocation;
mod rules;
mod samples;
#[cfg(test)]
mod tests;

pub(crate) use self::backoff::Backoff;
pub use self::index::IndexedTable;
pub use self::planner::{Advice, Planner};
pub use self::prediction::{Cause, MissKind, Prediction, PredictionId, Predictions};
