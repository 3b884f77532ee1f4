//! The arguments that narrow what the probe watches.

use std::path::PathBuf;

use anyhow::{Context, Result};
use collector::probe::Scope;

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
    pub fn resolve(&self) -> Result<Scope> {
        let under = self.under.iter().map(|path| resolve(path));
        Ok(Scope {
            under: under.collect::<Result<_>>()?,
            cgroup: self.cgroup.clone(),
            ..Scope::default()
        })
    }
}

/// The absolute form of `path`, with links resolved as far as it exists, as the probe reports it.
pub fn resolve(path: &std::path::Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path)
        .with_context(|| format!("cannot resolve the path `{}`", path.display()))?;
    let resolved = absolute.ancestors().find_map(|existing| {
        let mut resolved = existing.canonicalize().ok()?;
        resolved.extend(absolute.strip_prefix(existing).ok()?);
        Some(resolved)
    });
    Ok(resolved.unwrap_or(absolute))
}
