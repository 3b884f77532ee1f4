//! What the planner tells the engine.

use std::sync::Arc;

use super::index::IndexedTable;
use crate::scan::Request;
use crate::schedule::PredictionId;
use crate::table::{Micros, Step};

/// What has changed about a prediction.
#[derive(Debug)]
pub enum Advice {
    /// Its trigger was seen.
    Begin(PredictionId),
    /// Its trigger was seen again.
    Repeat(PredictionId),
    /// It wants these steps, whose probabilities are as they stand after the events so far.
    Fetch(PredictionId, Arc<IndexedTable>, Vec<Step>),
    /// The same for files that need not be in a table, due so long after the trigger.
    Read(PredictionId, Vec<Request>, Micros),
    /// It wants to know whether these are cached.
    Sample(PredictionId, Arc<IndexedTable>, Vec<Step>),
    /// Its policy has changed.
    Change(PredictionId),
    /// It takes back the steps that have not reached the device.
    Cancel(PredictionId),
    /// It is over: cancelled, and what has not been used by now was wasted.
    End(PredictionId),
}
