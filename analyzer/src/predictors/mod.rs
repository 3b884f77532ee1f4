//! Predictors of the next reference, one file each.
//!
//! A new one implements [`Predictor`], describes itself in a `KIND`, and joins `KINDS` in `spec`.
//! [`Spec`] picks one and sets its parameters; [`Online`] runs it over events.

mod auto;
mod catalog;
mod counts;
mod epcm;
mod first_successor;
pub(crate) mod fss;
mod graph;
mod key;
mod kind;
mod last_successor;
mod neural;
mod noah;
mod none;
mod online;
mod ppm;
mod predictor;
pub(crate) mod recent;
mod recent_popularity;
mod spec;
mod streams;
pub(crate) mod successor;
#[cfg(test)]
mod tests;

pub use self::catalog::{Catalog, CatalogEntry};
pub use self::key::Key;
use self::kind::{Kind, Parameter};
pub use self::online::Online;
pub use self::predictor::Prediction;
use self::predictor::rank;
pub(crate) use self::predictor::{Learned, Predictor, Reference, blend};
pub use self::spec::{Spec, SpecError, Sweep};
pub(crate) use self::streams::{Model, ProcessIds, Streams, elapsed, ends_stream};
