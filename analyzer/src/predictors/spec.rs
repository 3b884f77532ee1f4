//! SPECs: `name` or `name:key=value,key=value`, where a value may be a range to sweep.

use std::fmt;
use std::str::FromStr;

use engine::table::Stream;

use super::kind::{Kind, Parameter, Setting, Values};
use super::{
    Model, auto, epcm, first_successor, fss, graph, last_successor, neural, noah, none, ppm,
    recent_popularity,
};

const KINDS: [&Kind; 11] = [
    &none::KIND,
    &first_successor::KIND,
    &last_successor::KIND,
    &noah::KIND,
    &fss::KIND,
    &recent_popularity::KIND,
    &graph::KIND,
    &ppm::KIND,
    &epcm::KIND,
    &neural::KIND,
    &auto::KIND,
];

/// A sweep runs every model at once, so its size bounds the memory.
const MOST_SETTINGS: usize = 1000;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SpecError {
    #[error("there is no predictor `{0}`; choose from {all}", all = Spec::defaults().map(|spec| spec.name()).collect::<Vec<_>>().join(", "))]
    Unknown(String),
    #[error("`{0}` is not a setting; write name:key=value,key=value")]
    Malformed(String),
    #[error("{name} has no parameter `{key}`; it takes {known}")]
    Parameter {
        name: &'static str,
        key: String,
        known: String,
    },
    #[error("{0} is set twice; keep one")]
    Repeated(&'static str),
    #[error("{key} cannot be `{value}`; give {wanted}")]
    Value {
        key: &'static str,
        value: String,
        wanted: String,
    },
    #[error("{0} cannot exceed {1}; lower the one or raise the other")]
    Exceeds(&'static str, &'static str),
    #[error("the sweep has more than {MOST_SETTINGS} settings; narrow it or take larger steps")]
    TooWide,
    #[error("a range gives several predictors, and one is needed here; give one value")]
    Several,
    #[error("neural makes no table; use auto, or score it with `forefetch evaluate`")]
    NoTable,
}

impl Parameter {
    fn refuse(&self, value: &str, wanted: String) -> SpecError {
        SpecError::Value {
            key: self.key,
            value: value.into(),
            wanted,
        }
    }

    fn number(&self, text: &str) -> Result<f64, SpecError> {
        let text = text.trim();
        match self.values {
            Values::Count { most } => (text.parse::<u32>().ok())
                .filter(|count| (1..=most).contains(count))
                .map(f64::from)
                .ok_or_else(|| self.refuse(text, format!("a whole number from 1 to {most}"))),
            Values::Share => (text.parse::<f64>().ok())
                .filter(|share| (0.0..=1.0).contains(share))
                .ok_or_else(|| self.refuse(text, "a number from 0 to 1, such as 0.65".into())),
        }
    }

    /// The values of `4`, `1..20` or `0.1..0.9:0.2`. Both ends are included.
    fn numbers(&self, text: &str) -> Result<Vec<f64>, SpecError> {
        let Some((first, rest)) = text.split_once("..") else {
            return Ok(vec![self.number(text)?]);
        };
        let rest = rest.strip_prefix('=').unwrap_or(rest);
        let (last, step) = match (rest.split_once(':'), self.values) {
            (Some((last, step)), _) => (last, self.number(step)?),
            (None, Values::Count { .. }) => (rest, 1.0),
            (None, Values::Share) => (rest, 0.1),
        };
        let (first, last) = (self.number(first)?, self.number(last)?);
        if first > last || step == 0.0 {
            return Err(self.refuse(
                text,
                "a rising range, as LOW..HIGH or LOW..HIGH:STEP".into(),
            ));
        }
        let steps = ((last - first) / step + 1e-9) as usize;
        if steps >= MOST_SETTINGS {
            return Err(SpecError::TooWide);
        }
        let rounded = |value: f64| (value * 1e9).round() / 1e9;
        Ok((0..=steps)
            .map(|n| rounded(first + n as f64 * step))
            .collect())
    }
}

/// One predictor at one setting. It prints as it was written; the default is `auto`.
#[derive(Clone, Debug)]
pub struct Spec {
    kind: &'static Kind,
    given: Vec<(&'static str, f64)>,
}

impl Spec {
    /// Every predictor, at its default setting.
    pub fn defaults() -> impl Iterator<Item = Self> {
        KINDS.into_iter().map(Self::plain)
    }

    fn plain(kind: &'static Kind) -> Self {
        Self {
            kind,
            given: Vec::new(),
        }
    }

    pub fn name(&self) -> &'static str {
        self.kind.name
    }

    pub fn is_auto(&self) -> bool {
        self.name() == auto::KIND.name
    }

    /// Refuses a predictor that cannot be trained.
    pub fn require_table(self) -> Result<Self, SpecError> {
        (self.name() != neural::KIND.name)
            .then_some(self)
            .ok_or(SpecError::NoTable)
    }

    /// Every predictor that makes a table, at its default setting.
    pub fn trainable() -> impl Iterator<Item = Self> {
        Self::defaults().flat_map(Self::require_table)
    }

    /// The stream that it takes when asked for `wanted`: `auto` and `neural` always separate
    /// processes.
    pub fn stream(&self, wanted: Stream) -> Stream {
        if self.is_auto() || self.name() == neural::KIND.name {
            Stream::Process
        } else {
            wanted
        }
    }

    /// Every parameter and its value, whether given or by default.
    pub fn parameters(&self) -> impl Iterator<Item = (&'static str, f64)> {
        self.kind.parameters.iter().map(|parameter| {
            let given = self.given.iter().find(|(key, _)| *key == parameter.key);
            (parameter.key, given.map_or(parameter.default, |set| set.1))
        })
    }

    fn setting(&self) -> Setting {
        Setting(self.parameters().collect())
    }

    pub(crate) fn build(&self, stream: Stream) -> Box<dyn Model> {
        (self.kind.build)(&self.setting(), self.stream(stream))
    }

    fn conflict(&self) -> Option<SpecError> {
        let setting = self.setting();
        self.kind.parameters.iter().find_map(|parameter| {
            let ceiling = parameter.ceiling?;
            (setting.value(parameter.key) > setting.value(ceiling))
                .then_some(SpecError::Exceeds(parameter.key, ceiling))
        })
    }
}

impl Default for Spec {
    fn default() -> Self {
        Self::plain(&auto::KIND)
    }
}

impl PartialEq for Spec {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name() && self.parameters().eq(other.parameters())
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        for (at, (key, value)) in self.given.iter().enumerate() {
            write!(f, "{}{key}={value}", if at == 0 { ':' } else { ',' })?;
        }
        Ok(())
    }
}

impl FromStr for Spec {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        let [only] = <[Self; 1]>::try_from(text.parse::<Sweep>()?.0).or(Err(SpecError::Several))?;
        Ok(only)
    }
}

/// A SPEC whose values may be ranges: one predictor at every combination of them.
#[derive(Clone, Debug)]
pub struct Sweep(Vec<Spec>);

impl Sweep {
    pub fn specs(&self) -> &[Spec] {
        &self.0
    }
}

impl FromStr for Sweep {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        let (name, settings) = text.split_once(':').unwrap_or((text, ""));
        let kind = (KINDS.into_iter().find(|kind| same_word(kind.name, name)))
            .ok_or_else(|| SpecError::Unknown(name.into()))?;
        let mut specs = vec![Spec::plain(kind)];
        for setting in settings.split(',').filter(|part| !part.trim().is_empty()) {
            let (key, values) =
                (setting.split_once('=')).ok_or_else(|| SpecError::Malformed(setting.into()))?;
            let parameter = kind.parameter(key)?;
            if specs[0].given.iter().any(|set| set.0 == parameter.key) {
                return Err(SpecError::Repeated(parameter.key));
            }
            let values = parameter.numbers(values)?;
            if specs.len() * values.len() > MOST_SETTINGS {
                return Err(SpecError::TooWide);
            }
            let with = |spec: &Spec, value: f64| Spec {
                kind,
                given: [&spec.given[..], &[(parameter.key, value)]].concat(),
            };
            specs = (specs.iter())
                .flat_map(|spec| values.iter().map(move |&value| with(spec, value)))
                .collect();
        }
        // A grid may cross impossible settings, which are an error only if nothing else is left.
        let conflict = specs.iter().find_map(Spec::conflict);
        specs.retain(|spec| spec.conflict().is_none());
        match conflict {
            Some(conflict) if specs.is_empty() => Err(conflict),
            _ => Ok(Self(specs)),
        }
    }
}

impl Kind {
    fn parameter(&self, key: &str) -> Result<&'static Parameter, SpecError> {
        let found = (self.parameters.iter()).find(|parameter| same_word(parameter.key, key));
        found.ok_or_else(|| {
            let keys: Vec<_> = self.parameters.iter().map(|known| known.key).collect();
            SpecError::Parameter {
                name: self.name,
                key: key.into(),
                known: match keys.is_empty() {
                    true => "none".into(),
                    false => keys.join(" and "),
                },
            }
        })
    }
}

fn same_word(known: &str, typed: &str) -> bool {
    known.eq_ignore_ascii_case(&typed.trim().replace('_', "-"))
}
