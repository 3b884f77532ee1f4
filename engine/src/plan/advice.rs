//! What the planner tells the engine.

use std::sync::Arc;

use super::index::IndexedTable;
use super::prediction::{Prediction, PredictionId};
use crate::table::{File, Step};

/// What has changed about a prediction.
#[derive(Debug)]
pub enum Advice {
    /// Its trigger was seen.
    Begin(PredictionId),
    /// Its trigger was seen again.
    Repeat(PredictionId),
    /// It wants these steps, whose probabilities are as they stand after the events so far.
    Fetch(PredictionId, Arc<IndexedTable>, Vec<Step>),
    /// The same for steps that refer to these files in place of a table's.
    Read(PredictionId, Vec<File>, Vec<Step>),
    /// It wants to know whether these are cached.
    Sample(PredictionId, Arc<IndexedTable>, Vec<Step>),
    /// Its program has left it, and may come back.
    Hold(PredictionId),
    /// It takes back the steps that have not reached the device.
    Cancel(PredictionId),
    /// It is over: cancelled, and what has not been used by now was wasted.
    End(PredictionId, Box<Prediction>),
}
