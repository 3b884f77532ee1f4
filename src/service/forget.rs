//! Removing what patterns cover from tables, and from the service's state.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

use agent::client;
use agent::forget::{FolderId, Removed};
use anyhow::{Context, Result, bail};
use collector::privacy::{Matcher, Pattern, Patterns};
use engine::learn::prune;
use store::merged::{self, Content};
use store::trace::{self, Forgotten};

use super::state::{self, SOCKET_LINK, State};

const MAY_HOLD_NAMES: &str = "a damaged file may still hold the name";

/// Returns how many files have left the table at `path`.
pub fn from_table(path: &Path, matcher: &Matcher) -> Result<usize> {
    let (mut table, provenance) = store::table::load_with_provenance(path)?;
    let files = prune::remove_files(&mut table, |name| matcher.covers(name));
    // Evidence may have names that its table has no room for. Saving drops it.
    let is_in_evidence = || match merged::load(path) {
        Ok((_, Content::Merged(evidence))) => evidence.names().any(|it| matcher.covers(it)),
        other => other.is_err(),
    };
    if files > 0 || is_in_evidence() {
        // Replacing a link would leave the names in the file that it leads to.
        store::table::save_of(&table, &provenance, &path.canonicalize()?)?;
    }
    Ok(files)
}

/// Has the service that runs on `state` clean it, or else does so itself.
pub fn from_state(state: &State, patterns: &[Pattern]) -> Result<Removed> {
    let shown = state.folder().display();
    let folder =
        File::open(state.folder()).with_context(|| format!("cannot use {shown}; run as root"))?;
    // A socket's address holds 107 bytes, so the folder is named by its descriptor.
    let socket = format!("/proc/self/fd/{}/{SOCKET_LINK}", folder.as_raw_fd());
    match client::forget(socket.as_ref(), FolderId::of(&folder.metadata()?), patterns) {
        // If a service runs on it after all, the lock says so.
        Err(client::Error::NoAgent { .. } | client::Error::OtherState(_)) => {
            from_unused_state(state, Matcher::new(Patterns::new(patterns)))
        }
        Err(client::Error::NoAnswer { cause, .. }) => {
            bail!("the service on {shown} gave no answer: {cause}; restart it, and run this again")
        }
        answer => Ok(answer?),
    }
}

fn from_unused_state(state: &State, mut matcher: Matcher) -> Result<Removed> {
    let _lock = state.lock()?;
    // The trace comes first, since it tells which of the table's names were links.
    let forgotten = match state.trace().exists() {
        true => trace::forget(&state.trace(), &mut matcher),
        false => Ok(Forgotten::default()),
    };
    // This sets a damaged table aside.
    state.load();
    let table_files = match state.table().exists() {
        true => from_table(&state.table(), &matcher)?,
        false => 0,
    };
    let mut layout = state.load_layout();
    if layout.extract_if(|name, _| matcher.covers(name)).count() > 0 {
        state.save_layout(&layout)?;
    }
    let events = finish(state, forgotten?)?;
    state.delete_unfinished().context(MAY_HOLD_NAMES)?;
    Ok(Removed {
        events,
        table_files,
    })
}

/// Once the trace and the table are clean, removes the ways by which a name could come back: the
/// packs, the account, and the damaged files, which may hold any name. Returns the events forgotten.
pub fn finish(state: &State, forgotten: Forgotten) -> Result<u64> {
    state.make_packs_final()?;
    state::delete(&state.account())?;
    for damaged in forgotten.unreadable {
        state::delete(&damaged.path).context(MAY_HOLD_NAMES)?;
        log::warn!("deleted {}: {}", damaged.path.display(), damaged.problem);
    }
    state.delete_damaged().context(MAY_HOLD_NAMES)?;
    Ok(forgotten.events)
}
