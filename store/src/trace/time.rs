//! Times as other tools store them: as timestamps, or as integers of a coarser unit.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use arrow_schema::{ArrowError, DataType, Field, Schema};

use super::Problem;
use super::decode::widen;

const COLUMN: &str = "time_ns";
/// From 2010 to 2040, in seconds since the epoch.
const OUR_TIME: Range<i64> = 1_262_304_000..2_208_988_800;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TimeUnit {
    Seconds,
    Milliseconds,
    Microseconds,
    #[default]
    Nanoseconds,
}

impl TimeUnit {
    pub fn nanoseconds(self) -> i64 {
        1000_i64.pow(3 - self as u32)
    }

    /// The coarser unit in which `least` and `most` are dates of our time, if there is one.
    pub fn mistaken_in(least: i64, most: i64) -> Option<Self> {
        let units = [Self::Seconds, Self::Milliseconds, Self::Microseconds];
        units.into_iter().find(|&unit| {
            let is_date = |time: i64| OUR_TIME.contains(&(time / 1000_i64.pow(unit as u32)));
            is_date(least) && is_date(most)
        })
    }

    /// The unit of a timestamp column.
    fn of(kind: &DataType) -> Option<Self> {
        let DataType::Timestamp(unit, _) = kind else {
            return None;
        };
        Some(match unit {
            arrow_schema::TimeUnit::Second => Self::Seconds,
            arrow_schema::TimeUnit::Millisecond => Self::Milliseconds,
            arrow_schema::TimeUnit::Microsecond => Self::Microseconds,
            arrow_schema::TimeUnit::Nanosecond => Self::Nanoseconds,
        })
    }
}

impl fmt::Display for TimeUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["seconds", "milliseconds", "microseconds", "nanoseconds"][*self as usize])
    }
}

impl FromStr for TimeUnit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "s" => Ok(Self::Seconds),
            "ms" => Ok(Self::Milliseconds),
            "us" | "µs" => Ok(Self::Microseconds),
            "ns" => Ok(Self::Nanoseconds),
            _ => Err("the units are s, ms, us and ns"),
        }
    }
}

/// The column that gives a file's times.
#[derive(Clone, Debug, Default)]
pub(super) struct TimeColumn {
    pub name: String,
    pub unit: TimeUnit,
    pub is_timestamp: bool,
}

impl TimeColumn {
    /// `time_ns`, or else the only timestamp that is not the file's modification time.
    pub fn of(schema: &Schema) -> Result<Self, Problem> {
        let fields = schema.fields().iter().map(Arc::as_ref);
        let is_time = |it: &&Field| TimeUnit::of(it.data_type()).is_some();
        let others: Vec<&Field> = (fields.filter(is_time))
            .filter(|field| !["mtime_ns", "date"].contains(&field.name().as_str()))
            .collect();
        let field = match (schema.field_with_name(COLUMN), &others[..]) {
            (Ok(field), _) | (_, &[field]) => field,
            _ => return Err(Problem::Column(COLUMN)),
        };
        let (kind, unit) = (field.data_type(), TimeUnit::of(field.data_type()));
        if unit.is_none() && !kind.is_integer() && *kind != DataType::Float64 {
            return Err(Problem::Type(
                COLUMN,
                kind.to_string(),
                "an integer or a timestamp",
            ));
        }
        Ok(Self {
            name: field.name().clone(),
            unit: unit.unwrap_or_default(),
            is_timestamp: unit.is_some(),
        })
    }

    /// `batch` with this column as `time_ns`, and with all timestamps as nanoseconds.
    pub fn normalise(&self, batch: &RecordBatch) -> Result<RecordBatch, ArrowError> {
        let fields = batch.schema_ref().fields().iter();
        let columns = fields.zip(batch.columns()).map(|(field, column)| {
            match (*field.name() == self.name, TimeUnit::of(field.data_type())) {
                (true, _) => (COLUMN, in_nanoseconds(column, self.unit)),
                (false, Some(unit)) => (field.name().as_str(), in_nanoseconds(column, unit)),
                (false, None) => (field.name().as_str(), column.clone()),
            }
        });
        RecordBatch::try_from_iter(columns)
    }
}

fn in_nanoseconds(column: &ArrayRef, unit: TimeUnit) -> ArrayRef {
    let factor = unit.nanoseconds();
    let scaled = |values: Int64Array| values.unary::<_, Int64Type>(|it| it.saturating_mul(factor));
    if let DataType::Float64 = column.data_type() {
        let floats = column.as_primitive::<Float64Type>();
        return Arc::new(floats.unary::<_, Int64Type>(|it| (it * factor as f64) as i64));
    }
    let values = widen(column).unwrap_or_else(|| {
        // A timestamp is stored as a 64-bit integer.
        let data = column.to_data();
        let values = data.buffers()[0].clone().into();
        Int64Array::new(values, data.nulls().cloned())
    });
    Arc::new(scaled(values))
}
