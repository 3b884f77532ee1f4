//! The outcome of one check.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Level {
    Ok,
    /// It works, but could work better.
    Note,
    Fail,
}

#[derive(Debug, Serialize)]
pub(super) struct Check {
    pub name: &'static str,
    pub level: Level,
    pub finding: String,
    pub remedy: Option<String>,
}

impl Check {
    pub fn ok(name: &'static str, finding: impl Into<String>) -> Self {
        Self {
            name,
            level: Level::Ok,
            finding: finding.into(),
            remedy: None,
        }
    }

    pub fn note(name: &'static str, finding: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self {
            level: Level::Note,
            remedy: Some(remedy.into()),
            ..Self::ok(name, finding)
        }
    }

    pub fn fail(name: &'static str, finding: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self {
            level: Level::Fail,
            ..Self::note(name, finding, remedy)
        }
    }

    /// Our errors read "cause; remedy".
    pub fn of_error(name: &'static str, level: Level, error: &dyn std::error::Error) -> Self {
        let message = error.to_string();
        let (finding, remedy) = message
            .rsplit_once("; ")
            .unwrap_or((&message, "run again with -v"));
        Self {
            level,
            ..Self::note(name, finding, remedy)
        }
    }
}
