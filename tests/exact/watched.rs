//! A watched folder, and child processes that act in it.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use collector::probe::{Probe, Scope};
use engine::event::{Event, Flags, Op};
use engine::{Name, filter};
use rustix::mm::{MapFlags, ProtFlags, mmap};
use rustix::process::{Pid, WaitOptions, waitpid};

use crate::common::{needs_root, scratch};

/// One probe serves all tests, since loading one takes seconds under emulation. They take turns,
/// which also keeps a forked child from holding another test's files open.
static SHARED: LazyLock<Mutex<(PathBuf, Probe)>> = LazyLock::new(|| {
    let folder = scratch().path().to_owned();
    let probe = attach(&under(&folder));
    Mutex::new((folder, probe))
});

pub fn under(folder: &Path) -> Scope {
    Scope {
        under: vec![folder.to_owned()],
        ..Scope::default()
    }
}

#[track_caller]
pub fn attach(scope: &Scope) -> Probe {
    Probe::attach(scope).unwrap_or_else(|error| panic!("{error}"))
}

pub fn drained(probe: &mut Probe) -> Vec<Event> {
    let mut events = Vec::new();
    probe.count_skipped();
    while probe.drain(&mut events) {}
    events
}

/// The [`WatchedFolder`], or the end of a test that cannot run without root.
macro_rules! watched_folder {
    () => {
        match $crate::watched::WatchedFolder::take() {
            Some(watched) => watched,
            None => return,
        }
    };
}
pub(crate) use watched_folder;

/// An empty folder that a probe watches. One test has it at a time.
pub struct WatchedFolder(MutexGuard<'static, (PathBuf, Probe)>);

impl WatchedFolder {
    pub fn take() -> Option<Self> {
        needs_root().then(|| {
            let watched = Self(SHARED.lock().unwrap_or_else(PoisonError::into_inner));
            fs::create_dir(watched.folder()).unwrap();
            watched
        })
    }

    pub fn folder(&self) -> &Path {
        &self.0.0
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder().join(name)
    }

    pub fn probe(&mut self) -> &mut Probe {
        &mut self.0.1
    }

    /// Creates a file of `bytes` bytes, and the folders above it.
    pub fn file(&self, name: impl AsRef<Path>, bytes: usize) -> PathBuf {
        self.write(name, &vec![b'x'; bytes])
    }

    /// Creates an executable file.
    pub fn write(&self, name: impl AsRef<Path>, contents: &[u8]) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        fs::set_permissions(&path, PermissionsExt::from_mode(0o755)).unwrap();
        path
    }

    /// Does `action` in a child process whose working directory is the folder, and gives its id.
    #[track_caller]
    pub fn run(&self, action: impl FnOnce()) -> u32 {
        let folder = File::open(self.folder()).unwrap();
        in_child(|| {
            rustix::process::fchdir(&folder).unwrap();
            action();
        })
    }

    /// The events of `action`.
    #[track_caller]
    pub fn events(&mut self, action: impl FnOnce()) -> Vec<Event> {
        drained(self.probe());
        self.run(action);
        let events = drained(self.probe());
        assert!(events.iter().all(|event| event.op != Op::Lost));
        events
    }

    /// The events of `action` that are one of `ops`, as [`WatchedFolder::lines`].
    #[track_caller]
    pub fn lines_of(&mut self, ops: &[Op], action: impl FnOnce()) -> Vec<String> {
        let events = self.events(action);
        self.lines(&events, ops)
    }

    /// Events as `op path [offset+length] [errno N] [FLAG]...`, with paths from the folder on.
    /// Whether a call waited is left out, since most tests cannot control that.
    pub fn lines(&self, events: &[Event], ops: &[Op]) -> Vec<String> {
        let line = |event: &Event| {
            let path = event.path.as_bytes();
            let path = filter::below(path, self.folder().as_os_str().as_bytes()).unwrap_or(path);
            let mut words = vec![event.op.as_str().into(), Name::new(path).to_string()];
            if event.length > 0 {
                words.push(format!("{}+{}", event.offset, event.length));
            }
            if event.errno != 0 {
                words.push(format!("errno {}", event.errno));
            }
            let flags = event.flags - Flags::WAITED;
            words.extend(flags.iter_names().map(|(name, _)| name.into()));
            words.join(" ")
        };
        let wanted = events.iter().filter(|event| ops.contains(&event.op));
        let mut lines: Vec<String> = wanted.map(line).collect();
        // The kernel serves a fault in a second way if the first finds the page busy.
        lines.dedup_by(|a, b| a == b && a.starts_with("fault "));
        lines
    }
}

impl Drop for WatchedFolder {
    fn drop(&mut self) {
        fs::remove_dir_all(self.folder()).unwrap();
    }
}

/// Forks, does `action`, waits for its success, and gives the child's id.
#[track_caller]
pub fn in_child(action: impl FnOnce()) -> u32 {
    // SAFETY: the other tests are waiting for the folder, so they hold no lock that the child needs.
    let pid = unsafe { libc::fork() };
    if pid == 0 {
        let outcome = catch_unwind(AssertUnwindSafe(action));
        if let Err(panic) = &outcome {
            let message = panic.downcast_ref::<String>();
            let _ = writeln!(std::io::stderr(), "the child failed: {message:?}");
        }
        // SAFETY: the child must not return into the test harness.
        unsafe { libc::_exit(outcome.is_err().into()) };
    }
    let (_, status) = waitpid(Pid::from_raw(pid), WaitOptions::empty())
        .unwrap()
        .unwrap();
    assert_eq!(status.exit_status(), Some(0), "{status:?}");
    pid as u32
}

/// Makes exactly this system call, where the C library might choose another, and gives its result.
pub fn call<const N: usize>(number: libc::c_long, given: [usize; N]) -> i64 {
    let mut all = [0; 6];
    all[..N].copy_from_slice(&given);
    // SAFETY: the tests pass pointers to live buffers of the right size.
    unsafe { libc::syscall(number, all[0], all[1], all[2], all[3], all[4], all[5]) }
}

/// A C string that lives as long as the process, as an argument of [`call`].
pub fn text(path: impl AsRef<Path>) -> usize {
    let bytes = path.as_ref().as_os_str().as_bytes();
    CString::new(bytes).unwrap().into_raw() as usize
}

pub const CWD: usize = libc::AT_FDCWD as usize;

pub fn open(path: impl AsRef<Path>) -> File {
    File::open(path).unwrap()
}

/// Maps all of `file` for as long as the process lives, touching nothing.
pub fn map(file: &File, flags: MapFlags) -> &'static mut [u8] {
    let length = file.metadata().unwrap().len() as usize;
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the mapping is new and private, and is never removed.
    unsafe {
        let anywhere = std::ptr::null_mut();
        let start = mmap(anywhere, length, access, MapFlags::PRIVATE | flags, file, 0).unwrap();
        std::slice::from_raw_parts_mut(start.cast(), length)
    }
}

/// Reads the first byte of the file through a mapping.
pub fn touch(path: impl AsRef<Path>) {
    std::hint::black_box(map(&open(path), MapFlags::empty())[0]);
}
