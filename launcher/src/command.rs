//! Finding and becoming the user's command.

use std::ffi::{CString, OsStr, OsString, c_char};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustix::fs::{Access, access};

use crate::{inherited, say};

/// What `execvp` searches if `PATH` is not set.
const DEFAULT_PATH: &str = "/bin:/usr/bin";

/// Returns only if `command` cannot be run, with the status that a shell would give.
pub fn execute(command: &[OsString]) -> u8 {
    let error = replace_process(command);
    let program = command.first().cloned().unwrap_or_default();
    say(&format!("cannot run {}: {error}", program.display()));
    match error.kind() {
        io::ErrorKind::NotFound => 127,
        _ => 126,
    }
}

/// The absolute path that `program` is run by. Links stay, since they tell virtual environments apart.
pub fn find(program: &OsStr) -> Option<PathBuf> {
    let folders = match program.as_bytes().contains(&b'/') {
        true => ".".into(),
        false => std::env::var_os("PATH").unwrap_or(DEFAULT_PATH.into()),
    };
    let mut candidates = std::env::split_paths(&folders).map(|folder| folder.join(program));
    let found = candidates.find(|it| it.is_file() && access(it, Access::EXEC_OK).is_ok())?;
    std::path::absolute(found).ok()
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
