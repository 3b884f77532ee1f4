//! The model against the paper's own measurements, of a Seagate Cheetah on a 10 MB/s bus.
//!
//! The paper gives the bus rate, the rotation, the cache segments and the file system's costs.
//! The disk's overhead and seek time are fitted on its table 3; table 4 is then a prediction.

use engine::profile::Profile;
use serde::Serialize;

use super::{Layout, Workload, predict};

const REQUEST_KIB: [u64; 4] = [8, 16, 32, 64];

/// Streams, KiB in a file, and the measured milliseconds for each of the request sizes.
type Series = (u32, u64, [f64; 4]);

const TABLE_3: [Series; 2] = [
    (1, 64, [2.16, 4.15, 7.88, 17.41]),
    (1, 128, [2.70, 5.41, 10.74, 21.08]),
];

const TABLE_4: [Series; 5] = [
    (2, 64, [8.80, 17.27, 34.89, 68.96]),
    (3, 64, [12.82, 25.60, 50.85, 99.98]),
    (4, 64, [24.61, 49.16, 98.10, 193.86]),
    (8, 64, [43.83, 87.54, 174.06, 344.04]),
    (16, 64, [77.96, 155.48, 308.20, 604.90]),
];

#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub streams: u32,
    pub file_bytes: u64,
    pub request_bytes: u64,
    pub measured_s: f64,
    pub predicted_s: f64,
    /// As a share of the measured time; negative where the model is too fast.
    pub error: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Fit {
    pub overhead_s: f64,
    pub seek_s: f64,
    pub table_3: Vec<Row>,
    pub table_4: Vec<Row>,
}

impl Fit {
    /// Minimises the squared relative errors on table 3.
    pub fn new() -> Self {
        // With one stream the model is linear in both unknowns, so the normal equations solve it.
        const STEP: f64 = 1e-3;
        let errors = |overhead_s, seek_s| -> Vec<f64> {
            let rows = rows(&disk(overhead_s, seek_s), &TABLE_3);
            rows.iter().map(|row| row.error).collect()
        };
        let base = errors(STEP, STEP);
        let slope = |moved: Vec<f64>| moved.iter().zip(&base).map(|(a, b)| a - b).collect();
        let (o, s): (Vec<f64>, Vec<f64>) = (
            slope(errors(2.0 * STEP, STEP)),
            slope(errors(STEP, 2.0 * STEP)),
        );
        let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        let determinant = dot(&o, &o) * dot(&s, &s) - dot(&o, &s).powi(2);
        let solve = |this: &[f64], other: &[f64]| {
            let steps = dot(this, other) * dot(other, &base) - dot(other, other) * dot(this, &base);
            STEP * (1.0 + steps / determinant)
        };
        let (overhead_s, seek_s) = (solve(&o, &s), solve(&s, &o));
        let disk = disk(overhead_s, seek_s);
        Self {
            overhead_s,
            seek_s,
            table_3: rows(&disk, &TABLE_3),
            table_4: rows(&disk, &TABLE_4),
        }
    }

    pub fn device(&self) -> Profile {
        disk(self.overhead_s, self.seek_s)
    }
}

impl Default for Fit {
    fn default() -> Self {
        Self::new()
    }
}

/// The size of the largest error.
pub fn worst(rows: &[Row]) -> f64 {
    rows.iter().map(|row| row.error.abs()).fold(0.0, f64::max)
}

fn disk(overhead_s: f64, seek_s: f64) -> Profile {
    let positioning_s = seek_s + 3e-3;
    Profile {
        positioning_s,
        seek_s,
        cache_segments: 3,
        readahead_bytes: 64 << 10,
        largest_request_bytes: 64 << 10,
        call_s: 10e-6,
        copy_bytes_per_s: Some(1024.0 / 10e-6),
        ..Profile::new("cheetah", overhead_s + positioning_s, 9300.0 * 1024.0, 1.0)
    }
}

fn rows(disk: &Profile, table: &[Series]) -> Vec<Row> {
    let mut rows = Vec::new();
    for &(streams, file_kib, measured_ms) in table {
        for (request_kib, measured_ms) in REQUEST_KIB.into_iter().zip(measured_ms) {
            let workload = Workload {
                file_bytes: file_kib << 10,
                request_bytes: request_kib << 10,
                streams,
                layout: Layout::Ffs,
                ..Workload::default()
            };
            let response = predict(disk, &workload).expect("the paper's setting is possible");
            let measured_s = measured_ms / 1e3;
            rows.push(Row {
                streams,
                file_bytes: workload.file_bytes,
                request_bytes: workload.request_bytes,
                measured_s,
                predicted_s: response.response_s,
                error: response.response_s / measured_s - 1.0,
            });
        }
    }
    rows
}
