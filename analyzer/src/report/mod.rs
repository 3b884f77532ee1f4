//! What prefetching would gain on a trace, on one page.
//!
//! `compute` runs the statistics, and on a `sample` the scoring and the simulator; `page` lays the figures out, with
//! `plot` for the charts that have axes and `html` for text that must stay text.

mod compute;
mod device;
mod figures;
mod html;
mod page;
mod plot;
mod relations;
mod sample;
#[cfg(test)]
mod tests;
mod verdict;

pub use self::compute::{DEFAULT_SAMPLE, Error, Options, Progress, compute};
pub use self::figures::{Curve, DeviceSource, Predictor, Program, Report, Scenario, Setting, Wait};
pub use self::relations::Relation;
