//! What a benchmark tells `ablation` of each of its rows, under the key `scores` of its results.

use engine::account::SourceAccount;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Score {
    /// By which the benchmark can be asked for it alone. Several may have the same.
    pub row: String,
    /// With the service.
    pub seconds: f64,
    /// The stall without it. A point is a hundredth of that.
    pub whole_s: f64,
    pub sources: Vec<SourceAccount>,
}

/// What the sources have done between two readings.
pub fn since(before: &[SourceAccount], after: &[SourceAccount]) -> Vec<SourceAccount> {
    let growth = |after: &SourceAccount| {
        let before = before.iter().find(|it| it.name == after.name);
        let before = before.cloned().unwrap_or_default();
        SourceAccount {
            name: after.name.clone(),
            gain_s: after.gain_s - before.gain_s,
            device_s: after.device_s - before.device_s,
            processor_s: after.processor_s - before.processor_s,
            fetched_bytes: after.fetched_bytes - before.fetched_bytes,
        }
    };
    after.iter().map(growth).collect()
}
