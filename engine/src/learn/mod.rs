//! Learns whole episodes: all that a program and its descendants read after a launch, or that a
//! running program reads in a burst, in order of need.
//!
//! Knowing the next file wins little, since it is needed within a millisecond. Knowing the next
//! thousand lets the device work on all of them at once.

mod adopt;
mod episode;
pub mod evidence;
mod export;
mod followers;
mod gaps;
mod learner;
mod merge;
mod observation;
pub mod pack;
pub mod prune;
mod retrain;
mod startup;
mod step;
#[cfg(test)]
mod tests;
mod variant;

pub use self::learner::Learner;
pub use self::retrain::RetrainTrigger;
pub use self::startup::StartupLearner;
