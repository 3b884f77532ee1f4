//! The arguments that narrow what the probe watches.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result};
use collector::privacy::{Pattern, Patterns, unless_hung};
use collector::probe::Scope;
use engine::Name;

#[derive(Debug, clap::Args)]
pub struct ScopeArgs {
    /// Watch only files below PATH, which may be mounted later (repeatable)
    #[arg(long, value_name = "PATH")]
    under: Vec<PathBuf>,

    /// Watch only the processes in this cgroup and below it
    #[arg(long, value_name = "PATH")]
    cgroup: Option<PathBuf>,
}

impl ScopeArgs {
    /// The options that are in use.
    pub fn given(&self) -> impl Iterator<Item = &'static str> {
        let under = self.under.first().map(|_| "--under");
        under
            .into_iter()
            .chain(self.cgroup.as_ref().map(|_| "--cgroup"))
    }

    pub fn resolve(&self) -> Result<Scope> {
        let under = self.under.iter().map(|path| resolve(path));
        Ok(Scope {
            under: under.collect::<Result<_>>()?,
            cgroup: self.cgroup.clone(),
            ..Scope::default()
        })
    }
}

/// What the values of `--exclude` cover.
pub fn excluded(globs: &[OsString]) -> Result<Patterns> {
    let patterns = globs.iter().map(|it| Pattern::parse(it.as_encoded_bytes()));
    Ok(Patterns::new(&patterns.collect::<Result<Vec<_>, _>>()?))
}

/// The names that `path` may be recorded under: opens have links resolved, and look-ups do not.
pub fn spellings(path: &std::path::Path) -> Result<Vec<Name>> {
    let resolved = resolve(path)?;
    let asked: PathBuf = std::path::absolute(path)?.components().collect();
    let mut names = vec![resolved.as_path().into(), asked.as_path().into()];
    names.dedup();
    Ok(names)
}

/// The absolute form of `path`, with links resolved as far as it exists, as the probe reports it.
fn resolve(path: &std::path::Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path)
        .with_context(|| format!("cannot resolve the path `{}`", path.display()))?;
    let given = absolute.clone();
    let resolve = move || {
        given.ancestors().find_map(|existing| {
            let mut resolved = existing.canonicalize().ok()?;
            resolved.extend(given.strip_prefix(existing).ok()?);
            Some(resolved)
        })
    };
    Ok(unless_hung(&absolute, resolve)
        .flatten()
        .unwrap_or(absolute))
}
