//! What is scored, and on which references.

use engine::table::Stream;

use crate::predictors::Spec;

/// One predictor to score, and how.
#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    pub spec: Spec,
    pub stream: Stream,
    /// The cost of a wrong prediction, where a right one gains 1.
    pub alpha: f64,
    /// How many references a prediction has to come true in, if not as many as it claims.
    pub lookahead: Option<u16>,
}

/// What the predictors do with a reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Predict it, then learn it.
    Online,
    /// Only learn it.
    Train,
    /// Only predict it.
    Test,
    /// Only note where its stream stands.
    Skip,
}
