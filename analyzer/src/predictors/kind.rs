//! How a predictor describes itself: its name, its parameters, and how it is built.

use engine::table::Stream;

use super::Model;

/// A predictor's entry in the list.
#[derive(Debug)]
pub(super) struct Kind {
    pub name: &'static str,
    pub parameters: &'static [Parameter],
    pub build: fn(&Setting, Stream) -> Box<dyn Model>,
}

#[derive(Debug)]
pub(super) struct Parameter {
    pub key: &'static str,
    pub default: f64,
    pub values: Values,
    /// Another parameter, which this one may not exceed.
    pub ceiling: Option<&'static str>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Values {
    Count { most: u32 },
    Share,
}

impl Parameter {
    /// A whole number from 1 to `most`.
    pub const fn count(key: &'static str, default: u32, most: u32) -> Self {
        Self {
            key,
            default: default as f64,
            values: Values::Count { most },
            ceiling: None,
        }
    }

    /// A number from 0 to 1.
    pub const fn share(key: &'static str, default: f64) -> Self {
        Self {
            key,
            default,
            values: Values::Share,
            ceiling: None,
        }
    }

    pub const fn at_most(mut self, other: &'static str) -> Self {
        self.ceiling = Some(other);
        self
    }
}

/// The value of each of a predictor's parameters.
pub(super) struct Setting(pub Vec<(&'static str, f64)>);

impl Setting {
    pub fn value(&self, key: &str) -> f64 {
        let found = self.0.iter().find(|(known, _)| *known == key);
        found.expect("a predictor reads its own parameters").1
    }
}
