//! The order in which a device takes the requests that wait for it. One file per discipline.

mod clook;
mod fcfs;

use std::str::FromStr;

use serde::Serialize;

use super::request::Queue;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Discipline {
    #[default]
    Fcfs,
    Clook,
}

impl Discipline {
    pub(crate) fn queue(self) -> Box<dyn Queue> {
        match self {
            Self::Fcfs => Box::<fcfs::Fcfs>::default(),
            Self::Clook => Box::<clook::Clook>::default(),
        }
    }
}

impl FromStr for Discipline {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name.to_ascii_lowercase().as_str() {
            "fcfs" => Ok(Self::Fcfs),
            "clook" => Ok(Self::Clook),
            _ => Err("use fcfs or clook"),
        }
    }
}
