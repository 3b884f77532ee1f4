//! The column `time_ns`, which people also fill with coarser units.

use super::value::Value;
use crate::import::text::SECOND;
use crate::import::{Problem, TimeUnit};

/// What the times of one file count.
#[derive(Clone, Copy, Debug)]
pub(super) enum Times {
    Given(TimeUnit),
    /// Its first times are dates only in this unit.
    Inferred(TimeUnit),
}

impl Times {
    pub fn of(first: &[i64]) -> Self {
        let range = first.iter().min().zip(first.iter().max());
        let unit = range.and_then(|(&least, &most)| TimeUnit::mistaken_in(least, most));
        unit.map_or(Self::Given(TimeUnit::Nanoseconds), Self::Inferred)
    }

    pub fn nanoseconds(self, value: &Value) -> Result<i64, Problem> {
        let (time, billionths) = value.time_and_fraction()?;
        match self {
            Self::Inferred(unit) if TimeUnit::mistaken_in(time, time) != Some(unit) => {
                Err(value.is_not("a date in the unit of the rows before it; give --time-unit"))
            }
            Self::Given(unit) | Self::Inferred(unit) => (time.checked_mul(unit.nanoseconds()))
                .and_then(|whole| whole.checked_add(billionths * unit.nanoseconds() / SECOND))
                .ok_or_else(|| value.is_not("a time before the year 2262; check --time-unit")),
        }
    }
}
