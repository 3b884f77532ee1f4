//! Prefetching from a pack, with an eye on what the command does meanwhile.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use engine::Name;
use engine::table::Table;
use fetch::{Replayer, Root};
use rustix::process::{Pid, Resource, Rlimit, getpid, getrlimit, setrlimit};

use crate::Launch;
use crate::companion::{Companion, Owner, follow_user};
use crate::process::{self, Fields};
use crate::waits::Waits;

/// A pack is for another folder if none of so many of its files is there.
const SAMPLED_FILES: usize = 16;
/// How long the command has to begin using a FUSE mount that the pack names.
const LONGEST_HOLD: Duration = Duration::from_secs(60);
/// Reading a pack may take one in so many bytes of the spare memory.
const MEMORY_DIVISOR: u64 = 4;

/// The companion's work for `--pack`.
pub fn given(launch: &Launch, path: &Path, companion: &mut Companion) -> Result<(), String> {
    let pack = within_memory(|| store::pack::load(path)).map_err(|error| error.to_string())?;
    let unusable = |why: String| format!("cannot use the pack {}: {why}", path.display());
    let root = open_root(launch).map_err(unusable)?;
    if !fits(&pack, &root) {
        let folder = launch.root.display();
        return Err(unusable(format!(
            "its files are not below {folder}; check --root"
        )));
    }
    companion.link.ready();
    let replay = Replay::new(launch, &pack, root);
    replay.run(&companion.owner, companion.threads, |_| {
        follow_user(companion.owner.pid)
    });
    Ok(())
}

pub fn open_root(launch: &Launch) -> Result<Root, String> {
    Root::open(&launch.root).map_err(|error| match launch.root.as_os_str().is_empty() {
        true => "--root is empty".into(),
        false => format!("cannot open {}: {error}", launch.root.display()),
    })
}

/// Ends this process if `work` needs too much memory. The kernel might end the whole cgroup.
pub fn within_memory<T>(work: impl FnOnce() -> T) -> T {
    let before = getrlimit(Resource::Data);
    let used_kib = Fields::read(getpid(), "status").and_then(|it| it.first::<u64>("VmData"));
    if let Some(used_kib) = used_kib.filter(|_| process::is_visible()) {
        let most = (used_kib << 10) + fetch::memory::spare_bytes(Path::new("/")) / MEMORY_DIVISOR;
        let current = Some(most.min(before.current.unwrap_or(u64::MAX)));
        let _ = setrlimit(Resource::Data, Rlimit { current, ..before });
    }
    let result = work();
    let _ = setrlimit(Resource::Data, before);
    result
}

/// Usually the first file is there, and is one that the command is about to look up itself.
fn fits(pack: &Table, root: &Root) -> bool {
    let read = pack.startup.iter().filter(|step| step.action.reads());
    let names: Vec<&Name> = read.map(|step| &pack.file(step.file).path).collect();
    let mut samples = names.iter().step_by(names.len() / SAMPLED_FILES + 1);
    names.is_empty() || !samples.all(|name| root.lacks(name))
}

pub struct Replay {
    replayer: Replayer,
    waits: Waits,
}

impl Replay {
    pub fn new(launch: &Launch, pack: &Table, root: Root) -> Self {
        fetch::memory::share_arenas();
        let words: Vec<&[u8]> = launch.command.iter().map(|word| word.as_bytes()).collect();
        let steps = engine::pack::steps_for(pack, &words);
        let replayer = Replayer::new(Some(root), None);
        replayer.add(pack, &steps, false);
        let names = steps.iter().map(|step| pack.file(step.file).path.clone());
        Self {
            replayer,
            waits: Waits::new(&launch.root, names),
        }
    }

    /// Returns when all is fetched or `owner` has ended. Now and then `meanwhile` is called, if the
    /// command can be seen, with the files that have proved to be changed.
    pub fn run(mut self, owner: &Owner, threads: u64, mut meanwhile: impl FnMut(Vec<Name>)) {
        let (is_visible, mut is_first) = (process::is_visible(), true);
        self.replayer.run_while(threads, |replayer| {
            if std::mem::take(&mut is_first) {
                return true;
            }
            if is_visible {
                meanwhile(replayer.take_changed());
                for pid in process::family(owner.pid) {
                    admit_used_mounts(replayer, pid);
                    // A lock or a script that the caller left open says nothing of what is read.
                    let paths = self.waits.unforeseen(pid).into_iter();
                    for path in paths.filter(|it| !owner.inherited.contains(it)) {
                        replayer.give_way(pid.as_raw_pid() as u32, &path);
                    }
                }
            }
            !(owner.has_ended() || replayer.is_holding() && replayer.elapsed() > LONGEST_HOLD)
        });
    }
}

/// If such a mount hangs, so does the command.
fn admit_used_mounts(replayer: &mut Replayer, pid: Pid) {
    if replayer.is_holding() {
        let mapped = process::mappings(pid).into_iter().map(|it| it.path);
        let folder = process::link(pid, "cwd").ok().flatten();
        let used = process::open_files(pid).chain(mapped).chain(folder);
        used.for_each(|path| replayer.admit(&path));
    }
}
