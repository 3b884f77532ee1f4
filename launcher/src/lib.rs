//! Starts a command in this process's place, and prefetches beside it from a pack.
//!
//! This crate is internal to `forefetch exec` and `forefetch-exec`, and its functions are not a
//! stable interface.

mod companion;
mod inherited;

use std::ffi::{CString, OsString, c_char};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use engine::Name;
use engine::table::Table;
use fetch::{Replayer, Root};

/// A pack is for another folder if none of so many of its files is there.
const SAMPLED_FILES: usize = 16;

/// Becomes `command`. Returns only if that cannot be run, with the status that a shell would give.
///
/// The process must have no other thread.
pub fn exec(pack: &Path, root: &Path, command: &[OsString]) -> ExitCode {
    if let Err(problem) = start_prefetching(pack, root, command) {
        say(&format!("{problem}; running the command without it"));
    }
    let error = replace_process(command);
    let program = command.first().cloned().unwrap_or_default();
    say(&format!("cannot run {}: {error}", program.display()));
    ExitCode::from(match error.kind() {
        io::ErrorKind::NotFound => 127,
        _ => 126,
    })
}

/// Writes one line to standard error.
pub fn say(message: &str) {
    let line = format!("forefetch: {}\n", Name::from(message));
    let _nowhere_to_report = io::stderr().write_all(line.as_bytes());
}

/// The pack is read here, so that a warning comes before anything that the command writes.
fn start_prefetching(path: &Path, folder: &Path, command: &[OsString]) -> Result<(), String> {
    let pack = store::pack::load(path).map_err(|error| error.to_string())?;
    let unusable = |why: String| format!("cannot use the pack {}: {why}", path.display());
    let root = Root::open(folder)
        .map_err(|error| unusable(format!("cannot open {}: {error}", folder.display())))?;
    let prefetch = || {
        fetch::memory::share_arenas();
        let words: Vec<&[u8]> = command.iter().map(|word| word.as_bytes()).collect();
        let replayer = Replayer::new(Some(root.clone()), None);
        replayer.add(&pack, &engine::pack::steps_for(&pack, &words), false);
        replayer.run(Duration::MAX);
    };
    companion::start(root.descriptor(), prefetch)
        .map_err(|error| unusable(format!("cannot start a process: {error}")))?;
    match fits(&pack, &root) {
        true => Ok(()),
        false => Err(unusable(format!(
            "its files are not below {}; check --root",
            folder.display()
        ))),
    }
}

/// Usually the first file is there, and is one that the command is about to look up itself.
fn fits(pack: &Table, root: &Root) -> bool {
    let read = pack.startup.iter().filter(|step| step.action.reads());
    let names: Vec<&Name> = read.map(|step| &pack.file(step.file).path).collect();
    let mut samples = names.iter().step_by(names.len() / SAMPLED_FILES + 1);
    names.is_empty() || !samples.all(|name| root.lacks(name))
}

/// The standard library's `exec` would reset SIGPIPE.
fn replace_process(command: &[OsString]) -> io::Error {
    let words = command.iter().map(|word| CString::new(word.as_bytes()));
    let words: Vec<CString> = match words.collect::<Result<Vec<_>, _>>() {
        Ok(words) if !words.is_empty() => words,
        _ => return io::ErrorKind::InvalidInput.into(),
    };
    let pointers = words.iter().map(|word| word.as_ptr());
    let pointers: Vec<*const c_char> = pointers.chain([std::ptr::null()]).collect();
    inherited::restore();
    // SAFETY: `pointers` is a list of C strings that ends with a null pointer, and they outlive it.
    unsafe { libc::execvp(pointers[0], pointers.as_ptr()) };
    io::Error::last_os_error()
}
