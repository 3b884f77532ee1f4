//! A folder with a pack of it, and a command that waits beside the prefetcher.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use engine::PageSet;
use engine::event::{Event, Op};
use procfs::process::Process;
use tempfile::TempDir;

use crate::common::{
    MIB, Running, binary, compile, forefetch_in, needs_tool, scratch, succeeds, wait_until,
    write_cold_file, write_trace,
};

/// Holds `root`, `trace` and `pack`. Any user can work in it.
pub struct Setup(TempDir);

impl Setup {
    pub fn new() -> Self {
        let setup = Self(scratch());
        fs::set_permissions(setup.0.path(), Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(setup.path("root")).unwrap();
        setup
    }

    /// With a pack of the cold file `root/data`.
    pub fn with_data() -> Self {
        let setup = Self::new();
        write_cold_file(&setup.path("root/data"), MIB);
        setup.pack(&[("/data", 0, MIB)]);
        setup
    }

    /// With `root/actor`, unless the test cannot run.
    pub fn with_actor(self) -> Option<Self> {
        needs_tool("cc").then_some(())?;
        compile(include_str!("actor.c"), &self.path("root/actor"));
        Some(self)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn forefetch(&self, words: &str) -> Command {
        forefetch_in(self.0.path(), words)
    }

    /// Packs reads, each a name, an offset and a length, that another machine saw in another place.
    pub fn pack(&self, reads: &[(&str, usize, usize)]) {
        let read = |(&(name, offset, length), time_ns): (&(&str, usize, usize), i64)| Event {
            time_ns,
            op: Op::Read,
            path: format!("/srv/built{name}").as_str().into(),
            offset: offset as u64,
            length: length as u64,
            ..Event::default()
        };
        write_trace(
            &self.path("trace"),
            "builder",
            reads.iter().zip(0..).map(read),
        );
        succeeds(&mut self.forefetch("pack trace --root /srv/built -o pack"));
    }

    /// `WRAPPER... forefetch exec --pack pack --root root -- COMMAND...`
    pub fn exec(&self, wrapper: &[&str], command: &[&str]) -> Command {
        self.exec_with(wrapper, "--pack pack --root root", command)
    }

    /// The same with other `options`, and with `cache` as the user's cache folder.
    pub fn exec_with(&self, wrapper: &[&str], options: &str, command: &[&str]) -> Command {
        // Another user may not be able to reach the binary where it is.
        let copy = self.path(&self.mark());
        if fs::hard_link(binary(), &copy).is_err() && !copy.exists() {
            crate::common::install(binary(), &copy);
        }
        let program = format!("./{}", self.mark());
        let options: Vec<&str> = options.split(' ').collect();
        let words = [wrapper, &[&program, "exec"], &options, &["--"], command].concat();
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(self.0.path());
        command.env("XDG_CACHE_HOME", self.path("cache"));
        command
    }

    /// Runs `exec` with a command that reads nothing, until the prefetcher has done all that it will.
    pub fn prefetch(&self, exec: &mut Command) {
        let mut running = Running::start_until(exec.stdin(Stdio::piped()), "started");
        wait_until("the prefetcher to end", || self.companions() == 0);
        drop(running.child.stdin.take());
        assert!(running.wait().success());
        assert_eq!(running.log(), "started\n");
    }

    /// How many processes `exec` has started beside its command, and that have not ended.
    pub fn companions(&self) -> usize {
        self.companion_processes().len()
    }

    pub fn companion_processes(&self) -> Vec<Process> {
        let program = format!("./{}", self.mark());
        let all = procfs::process::all_processes().unwrap().flatten();
        all.filter(|it| {
            it.cmdline()
                .is_ok_and(|words| words.first() == Some(&program))
        })
        .collect()
    }

    /// The pages that the pack at `path` reads of `name`.
    pub fn packed(&self, path: impl AsRef<Path>, name: &str) -> PageSet {
        let pack = store::pack::load(&self.0.path().join(path)).unwrap();
        let steps = pack.startup.iter();
        let own = steps.filter(|it| pack.file(it.file).path.as_bytes() == name.as_bytes());
        own.flat_map(|it| it.action.runs()).copied().collect()
    }

    fn mark(&self) -> String {
        format!("forefetch-{}", self.0.path().file_name().unwrap().display())
    }
}

/// Says that it has started, and waits for the end of its input.
pub const IDLE: &[&str] = &["sh", "-c", "echo started >&2; read _; exit 0"];

pub const NOBODY: &[&str] = &[
    "setpriv",
    "--reuid=65534",
    "--regid=65534",
    "--clear-groups",
];

/// Makes what follows the first process of a container.
pub const CONTAINER: &[&str] = &["unshare", "--pid", "--kill-child", "--mount-proc"];

/// The command that has `actor.c` follow `script`.
pub fn actor(script: &str) -> Vec<&str> {
    ["root/actor"]
        .into_iter()
        .chain(script.split(' '))
        .collect()
}
