//! Planning: events and a table in; predictions, and the steps that they want, out.
//!
//! The [`Planner`] owns every [`Prediction`]. It knows nothing of devices or of accounts. A prediction
//! is a fixed list, as for a rule or a follower, or has a cursor that asks for more as its program
//! confirms it: an episode's `Progress`, a segment, a scan or a stream.

mod advice;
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
mod streams;
#[cfg(test)]
mod tests;

pub use self::advice::Advice;
pub use self::index::IndexedTable;
pub use self::planner::Planner;
pub use self::prediction::Prediction;
