//! Giving up capabilities. Each thread has its own, and passes them on to those that it starts.
//!
//! None keeps those that load the probe: a loaded program is attached, and its maps are used,
//! by their descriptors alone.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

pub use rustix::thread::CapabilitySet;
use rustix::thread::{CapabilitySets, capabilities, set_capabilities, set_no_new_privs};

/// For workers, and the threads that start them: to open any file, leave its access time alone and
/// see what of it is cached, and to do so as another user and below another process's root.
pub const FETCHING: CapabilitySet = (WATCHING.union(CapabilitySet::FOWNER))
    .union(CapabilitySet::SETUID)
    .union(CapabilitySet::SETGID);

/// To read what `/proc` says of another user's process.
pub const WATCHING: CapabilitySet = READING.union(CapabilitySet::SYS_PTRACE);

pub const READING: CapabilitySet = CapabilitySet::DAC_READ_SEARCH;
pub const NONE: CapabilitySet = CapabilitySet::empty();

/// For a thread that writes into `folders`. It needs more only if one of those is another user's.
pub fn storing<'a>(folders: impl IntoIterator<Item = &'a Path>) -> CapabilitySet {
    let is_foreign = |folder: &Path| {
        let folder = Path::new(".").join(folder);
        let existing = folder.ancestors().find_map(|it| it.metadata().ok());
        existing.is_some_and(|it| it.uid() != rustix::process::geteuid().as_raw())
    };
    match folders.into_iter().any(is_foreign) {
        true => READING | CapabilitySet::DAC_OVERRIDE,
        false => READING,
    }
}

/// The calling thread gives up all but `kept`, for good: not even an exec as root brings them back.
pub fn keep(kept: CapabilitySet) {
    // Lowering them is never refused, except by a filter that also hides them.
    let _ = set_no_new_privs(true);
    let _ = capabilities(None).and_then(|held| {
        let lowered = CapabilitySets {
            effective: held.effective & kept,
            permitted: held.permitted & kept,
            inheritable: NONE,
        };
        set_capabilities(None, lowered)
    });
}

/// Runs `work` on a thread that [keeps](keep) only `kept`.
pub fn on_thread_with<T: Send>(kept: CapabilitySet, work: impl FnOnce() -> T + Send) -> T {
    let confined = || {
        keep(kept);
        work()
    };
    let outcome = std::thread::scope(|scope| scope.spawn(confined).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Runs a parser with only `kept` in effect, on a thread that needs the others again.
pub fn parsing_with<T>(kept: CapabilitySet, parse: impl FnOnce() -> T) -> T {
    let Some(held) = capabilities(None)
        .ok()
        .filter(|it| !kept.contains(it.effective))
    else {
        return parse();
    };
    let effective = held.effective & kept;
    let _ = set_capabilities(None, CapabilitySets { effective, ..held });
    let parsed = parse();
    let _ = set_capabilities(None, held);
    parsed
}
