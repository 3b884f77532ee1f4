//! The formats that can be imported.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Strace,
    Fatrace,
    Csv,
    List,
}

impl Format {
    pub const NAMES: [&str; 4] = ["strace", "fatrace", "csv", "list"];
    pub(super) const ALL: [Self; 4] = [Self::Strace, Self::Fatrace, Self::Csv, Self::List];
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES[*self as usize])
    }
}

impl FromStr for Format {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let format = Self::ALL
            .into_iter()
            .find(|format| format.to_string() == name);
        format.ok_or_else(|| format!("the formats are {}", Self::NAMES.join(", ")))
    }
}
