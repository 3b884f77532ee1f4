//! The service's optional TOML file. `config.toml`, beside this, shows every key.

use std::fmt::Display;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use agent::{Battery, WatchMode};
use analyzer::predictors::Spec;
use anyhow::{Context, Result, anyhow, ensure};
use collector::privacy::{BadPattern, Pattern, Patterns};
use collector::recorder::{self, Exclusions};
use engine::Name;
use serde::Deserialize;
use store::trace::Retention;
use toml::{Spanned, Value};

use crate::caller::Account;
use crate::destination;
use crate::units::{budget, period};

pub const DEFAULT_PATH: &str = "/etc/forefetch/config.toml";
const PACK_FOLDERS: [&str; 2] = ["/usr/share/forefetch/packs", "/etc/forefetch/packs"];
const MAX_BYTES: u64 = 1 << 20;

/// The file as it is written. Each value keeps its position, for the error message.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    #[serde(default)]
    exclude: Vec<Spanned<Value>>,
    #[serde(default)]
    exclude_users: Vec<Spanned<Value>>,
    #[serde(default)]
    exclude_programs: Vec<Spanned<Value>>,
    max_size: Option<Spanned<Value>>,
    max_age: Option<Spanned<Value>>,
    memory_budget: Option<Spanned<Value>>,
    anticipate: Option<bool>,
    warm_up: Option<bool>,
    hold_back: Option<bool>,
    on_battery: Option<Battery>,
    watch: Option<WatchMode>,
    predictor: Option<Spanned<Value>>,
    train_every: Option<Spanned<Value>>,
    metrics: Option<Spanned<Value>>,
    packs: Option<Vec<Spanned<Value>>>,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub agent: agent::Settings,
    exclusions: Exclusions,
    /// The names in `exclude_users` that the user database does not have, so far.
    unknown_users: Vec<String>,
    pub max_size: u64,
    pub max_age: Duration,
    pub warm_up: bool,
    pub predictor: Spec,
    pub train_every: Duration,
    pub metrics: Option<PathBuf>,
    pub packs: Vec<PathBuf>,
}

impl Config {
    /// Reads `path`, or else the default file if there is one.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let named = path.unwrap_or(Path::new(DEFAULT_PATH));
        let mut bytes = Vec::new();
        match File::open(named).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
            Err(error) if path.is_none() && error.kind() == ErrorKind::NotFound => {}
            read => drop(read.with_context(|| format!("cannot read {}", named.display()))?),
        }
        let config =
            Self::parse(&bytes).with_context(|| format!("cannot use {}", named.display()))?;
        for user in &config.unknown_users {
            log::warn!(
                "there is no user `{user}`; nothing is recorded until there is, or it is taken out of exclude_users"
            );
        }
        Ok(config)
    }

    /// Whether an excluded user is unknown, as one of a directory service is early in a boot.
    pub fn awaits_users(&self) -> bool {
        !self.unknown_users.is_empty()
    }

    /// Asks for those users again, and returns whether all are known now.
    pub fn find_users(&mut self) -> bool {
        self.unknown_users.retain(|user| {
            let ids = Account::ids_of(user);
            ids.map(|ids| self.exclusions.uids.extend(ids)).is_err()
        });
        !self.awaits_users()
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than 1 MiB");
        let source = Source(bytes);
        let not_utf8 = |at| source.fault(at, "this is not UTF-8; save the file as UTF-8");
        let text = str::from_utf8(bytes).map_err(|error| not_utf8(error.valid_up_to()))?;
        if let Some(at) = text.find('\0') {
            return Err(not_utf8(at));
        }
        let written: Written = toml::from_str(text).map_err(|error| {
            source.fault(
                error.span().map_or(0, |span| span.start),
                error.message().trim(),
            )
        })?;

        let patterns = source.each(&written.exclude, exclusion)?.concat();
        let program = |name: &str| match name {
            "" => Err("give a program's name or path"),
            name => Ok(name.into()),
        };
        let user = |name: &str| match name.is_empty() || name.contains([':', '\n', '\0']) {
            true => Err("give a user's name or number"),
            false => Ok(name.to_owned()),
        };
        let absolute = |path: &str| match path.starts_with('/') && !path.ends_with('/') {
            true => destination::METRICS
                .check_kind(path.as_ref())
                .map(|()| path.into()),
            false => Err(anyhow!("give the absolute path of a file")),
        };
        let folder = |path: &str| match path.starts_with('/') {
            true => Ok(path.into()),
            false => Err("give the absolute path of a folder"),
        };
        let exclusions = Exclusions {
            paths: Patterns::new(&patterns),
            uids: Vec::new(),
            programs: source.each(&written.exclude_programs, program)?,
        };
        let usual = agent::Settings::default();
        let mut config = Self {
            agent: agent::Settings {
                memory_budget: source.one(&written.memory_budget, budget)?,
                anticipate: written.anticipate.unwrap_or(usual.anticipate),
                hold_back: written.hold_back.unwrap_or(true),
                on_battery: written.on_battery.unwrap_or(usual.on_battery),
                watch: written.watch.unwrap_or_default(),
                exclude: exclusions.paths.clone(),
                ..usual
            },
            exclusions,
            unknown_users: source.each(&written.exclude_users, user)?,
            max_size: source.one(&written.max_size, budget)?.unwrap_or(1 << 30),
            max_age: (source.one(&written.max_age, period)?)
                .unwrap_or(Duration::from_hours(7 * 24)),
            warm_up: written.warm_up.unwrap_or(true),
            predictor: source
                .one(&written.predictor, |text| {
                    text.parse::<Spec>()?.require_table()
                })?
                .unwrap_or_default(),
            train_every: (source.one(&written.train_every, period)?)
                .unwrap_or(Duration::from_mins(10)),
            metrics: source.one(&written.metrics, absolute)?,
            packs: match &written.packs {
                Some(folders) => source.each(folders, folder)?,
                None => PACK_FOLDERS.map(PathBuf::from).into(),
            },
        };
        config.find_users();
        Ok(config)
    }

    /// Whether `path` is excluded, as a file or as a program.
    pub fn excludes(&self, path: &Name) -> bool {
        let is_it = |program: &Name| program == path || program.as_bytes() == path.file_name();
        self.exclusions.paths.covers(path) || self.exclusions.programs.iter().any(is_it)
    }

    /// The traces get the disk space that `other_bytes` of state leave.
    pub fn recorder(&self, other_bytes: u64) -> recorder::Settings {
        let mut exclusions = self.exclusions.clone();
        // Any id may prove to be that of an unknown user.
        (exclusions.uids).extend(self.awaits_users().then_some(0..=u32::MAX));
        recorder::Settings {
            exclusions,
            retention: Retention {
                age: Some(self.max_age),
                bytes: Some(self.max_size.saturating_sub(other_bytes)),
            },
            ..recorder::Settings::default()
        }
    }
}

/// Version 1 of the file may have variables in its patterns, and must still open.
fn exclusion(text: &str) -> Result<Vec<Pattern>, BadPattern> {
    let refusal = match Pattern::parse(text.as_bytes()) {
        Ok(pattern) => return Ok(vec![pattern]),
        Err(refusal) => refusal,
    };
    let patterns = Pattern::widest(text.as_bytes())?;
    let texts: Vec<String> = patterns.iter().map(|it| it.text().to_string()).collect();
    log::warn!("{refusal}; excluding {} instead", texts.join(", "));
    Ok(patterns)
}

/// The file's content, for naming the line of a fault.
struct Source<'a>(&'a [u8]);

impl Source<'_> {
    fn fault(&self, at: usize, message: impl Display) -> anyhow::Error {
        let index = self
            .0
            .iter()
            .take(at)
            .filter(|&&byte| byte == b'\n')
            .count();
        let line = self
            .0
            .split(|&byte| byte == b'\n')
            .nth(index)
            .unwrap_or_default();
        let line: String = String::from_utf8_lossy(line)
            .trim()
            .chars()
            .take(60)
            .collect();
        anyhow!("line {} (`{line}`): {message}", index + 1)
    }

    /// A number is taken as its digits, so that a user or a size needs no quotes.
    fn each<T, E: Display>(
        &self,
        values: &[Spanned<Value>],
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Vec<T>> {
        let parse = |value: &Spanned<Value>| {
            let at = value.span().start;
            let text = match value.get_ref() {
                Value::String(text) => text.clone(),
                Value::Integer(number) => number.to_string(),
                _ => return Err(self.fault(at, "expected text in quotes")),
            };
            parse(&text).map_err(|error| self.fault(at, error))
        };
        values.iter().map(parse).collect()
    }

    fn one<T, E: Display>(
        &self,
        value: &Option<Spanned<Value>>,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>> {
        Ok(self.each(value.as_slice(), parse)?.pop())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sample_is_valid_and_shows_the_defaults() {
        let sample = include_str!("config.toml")
            .replace("# ", "## ")
            .replace("\n#", "\n");
        let sample = Config::parse(sample.as_bytes()).unwrap();
        let defaults = |config: &Config| {
            let agent = (
                config.agent.anticipate,
                config.agent.on_battery,
                config.agent.watch,
            );
            (
                config.max_size,
                config.max_age,
                config.warm_up,
                config.train_every,
                config.packs.clone(),
                agent,
            )
        };
        assert_eq!(defaults(&sample), defaults(&Config::parse(b"").unwrap()));
        assert_eq!(sample.agent.memory_budget, Some(256 << 20));
        assert!(sample.exclusions.uids.contains(&(1001..=1001)));
        assert!(sample.agent.exclude.covers(&"/home/a/Private/b".into()));
    }

    #[test]
    fn an_exclusion_with_a_variable_covers_all_that_it_could_mean() {
        let text = br#"exclude = ["$HOME/a", "~me/b", "/srv/$USER/c", "$DATA/d", "/e/*/../f"]"#;
        let exclude = Config::parse(text).unwrap().agent.exclude;
        for path in "/root/a /home/x/a/1 /home/me/b /srv/x/c /x/y/d /e/f".split(' ') {
            assert!(exclude.covers(&path.into()), "{path}");
        }
        assert!(!exclude.covers(&"/usr/a".into()));
    }

    #[test]
    fn a_file_saved_on_windows_is_read() {
        let config = Config::parse(b"\xef\xbb\xbfmax_size = \"2 MiB\"\r\n").unwrap();
        assert_eq!(config.max_size, 2 << 20);
    }

    #[test]
    fn a_wrong_key_or_value_is_named_with_its_line() {
        for wrong in [
            &b"max_sise = \"1GiB\""[..],
            b"max_size = \"plenty\"",
            b"max_size = 500",
            b"max_age = \"0s\"",
            b"warm_up = \"yes\"",
            b"on_battery = \"half\"",
            b"watch = \"never\"",
            b"predictor = \"oracle\"",
            b"exclude = [\"/a[\"]",
            b"exclude = \"/a\"",
            b"exclude = [\"./a\"]",
            b"exclude_users = [\"me:us\"]",
            b"metrics = \"here.prom\"",
            b"packs = [\"packs\"]",
            b"anticipate = false",
            b"train_every = 10m",
            b"# caf\xe9",
        ] {
            let text = [b"anticipate = true\n\n", wrong, b"\n"].concat();
            let message = Config::parse(&text).unwrap_err().to_string();
            let expected = format!("line 3 (`{}`): ", String::from_utf8_lossy(wrong));
            assert!(
                message.starts_with(&expected) && !message.contains('\n'),
                "{message}"
            );
        }
    }
}
