//! The packs of one program in the user's cache folder.
//!
//! Many machines may share that folder, and locks do not work on all that it may lie on. So packs
//! are only ever replaced by renaming, and the right to record goes to whoever creates the next of
//! a series of numbered files.

use std::fs::{self, DirBuilder, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use engine::Name;
use engine::table::Table;
use foldhash::HashSet;

use crate::Launch;
use crate::record::Limits;

/// Tracing slows the command, so only its start is recorded.
pub const LIMITS: Limits = Limits {
    longest: Duration::from_secs(120),
    quiet: Duration::from_secs(10),
};
/// A program whose arguments or files differ at each run is not traced at each run.
const RECORDINGS_PER_HOUR: usize = 8;
const HOUR: Duration = Duration::from_secs(3600);
/// A claim that is still open at this age is that of a recorder which was killed.
const LONGEST_CLAIM: Duration = LIMITS.longest.saturating_mul(2);
/// For each program. The oldest go.
const MOST_PACKS: usize = 32;
const CLAIM: &str = "claim";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Current,
    /// Better than nothing, until the command has been recorded again.
    Outdated,
}

impl State {
    fn extension(self) -> &'static str {
        match self {
            Self::Current => "pack",
            Self::Outdated => "old",
        }
    }
}

pub struct Cache {
    folder: PathBuf,
    /// Tells one command of the program from another.
    key: String,
}

/// The right to record. Its file is empty until it is dropped.
pub struct Claim(File);

impl Drop for Claim {
    fn drop(&mut self) {
        let _expires_by_itself = self.0.write_all(b"done\n");
    }
}

impl Cache {
    pub fn of(launch: &Launch, program: &Path) -> Result<Self, String> {
        let absolute = |name| {
            std::env::var_os(name)
                .map(PathBuf::from)
                .filter(|it| it.is_absolute())
        };
        let top = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
        let top = top.ok_or("neither XDG_CACHE_HOME nor HOME names a folder")?;
        let name = program.file_name().unwrap_or_default().to_string_lossy();
        let root = std::path::absolute(&launch.root).unwrap_or_default();
        let here = std::env::current_dir().unwrap_or_default();
        let words = launch.command.iter().skip(1).map(|it| it.as_bytes());
        // The jobs of an array differ in their numbers.
        let words: Vec<_> = words
            .chain([here.as_os_str().as_bytes()])
            .map(without_digits)
            .collect();
        Ok(Self {
            folder: top.join(format!("forefetch/{name:.40}-{}", digest((program, root)))),
            key: digest(words),
        })
    }

    /// The best that there is to replay, and whether that is all that is needed.
    pub fn load(&self) -> (Option<Table>, State) {
        let own = |state| Some((Some(store::pack::load(&self.path(state)).ok()?), state));
        (own(State::Current).or_else(|| own(State::Outdated)))
            .unwrap_or_else(|| (self.common_part(), State::Outdated))
    }

    /// What the program has read for both of its latest two commands.
    fn common_part(&self) -> Option<Table> {
        let mut latest = self
            .packs()
            .into_iter()
            .flat_map(|it| store::pack::load(&it));
        let (mut pack, other) = (latest.next()?, latest.next()?);
        let names: HashSet<&Name> = other.files.iter().map(|it| &it.path).collect();
        pack.startup
            .retain(|step| names.contains(&pack.files[step.file.index()].path));
        pack.episodes.clear();
        Some(pack)
    }

    pub fn outdate(&self) {
        let _another_run_was_first =
            fs::rename(self.path(State::Current), self.path(State::Outdated));
    }

    pub fn save(&self, pack: &Table, state: State) {
        if store::pack::save(pack, &self.path(state)).is_ok() {
            let old = (state == State::Current).then(|| self.path(State::Outdated));
            for path in old
                .into_iter()
                .chain(self.packs().into_iter().skip(MOST_PACKS))
            {
                let _is_gone = fs::remove_file(path);
            }
        }
    }

    /// Nothing, if another run is recording or has just done so, or too many have lately.
    pub fn claim(&self) -> Result<Option<Claim>, String> {
        let cannot = |error| format!("cannot write to {}: {error}", self.folder.display());
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.folder)
            .map_err(cannot)?;
        let number = |path: &Path| path.file_stem()?.to_str()?.parse::<u64>().ok();
        let claims = self.files(&[CLAIM]);
        let is_taken = claims
            .iter()
            .any(|it| it.is_empty && it.age < LONGEST_CLAIM);
        let (recent, old): (Vec<_>, Vec<_>) = claims.iter().partition(|it| it.age < HOUR);
        let is_done = || store::pack::load(&self.path(State::Current)).is_ok();
        if is_taken || recent.len() >= RECORDINGS_PER_HOUR || is_done() {
            return Ok(None);
        }
        let last = claims.iter().filter_map(|it| number(&it.path)).max();
        let next = format!("{}.{CLAIM}", last.unwrap_or(0).wrapping_add(1));
        match File::create_new(self.folder.join(next)) {
            Ok(file) => {
                // A run that lists the folder meanwhile must not miss both the last and this one.
                let needless = old.iter().filter(|it| number(&it.path) != last);
                needless.for_each(|it| _ = fs::remove_file(&it.path));
                Ok(Some(Claim(file)))
            }
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
            Err(error) => Err(cannot(error)),
        }
    }

    fn path(&self, state: State) -> PathBuf {
        self.folder
            .join(&self.key)
            .with_extension(state.extension())
    }

    fn packs(&self) -> Vec<PathBuf> {
        let files = self.files(&[State::Current, State::Outdated].map(State::extension));
        files.into_iter().map(|it| it.path).collect()
    }

    /// The newest first.
    fn files(&self, extensions: &[&str]) -> Vec<Entry> {
        let entry = |path: PathBuf| {
            extensions
                .contains(&path.extension()?.to_str()?)
                .then_some(())?;
            let facts = path.metadata().ok()?;
            Some(Entry {
                age: facts.modified().ok()?.elapsed().unwrap_or_default(),
                is_empty: facts.len() == 0,
                path,
            })
        };
        let all = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let mut entries: Vec<Entry> = all.filter_map(|it| entry(it.path())).collect();
        entries.sort_by_key(|it| it.age);
        entries
    }
}

struct Entry {
    path: PathBuf,
    age: Duration,
    is_empty: bool,
}

fn without_digits(word: &[u8]) -> Vec<u8> {
    word.iter()
        .copied()
        .filter(|it| !it.is_ascii_digit())
        .collect()
}

/// Arguments may be secret, so only this is stored of them.
fn digest(value: impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::time::SystemTime;

    use super::*;

    fn cache(folder: &Path) -> Cache {
        Cache {
            folder: folder.join("program"),
            key: "key".into(),
        }
    }

    fn age_all(cache: &Cache, by: Duration) {
        for claim in cache.files(&[CLAIM]) {
            File::open(claim.path)
                .unwrap()
                .set_modified(SystemTime::now() - by)
                .unwrap();
        }
    }

    #[test]
    fn of_a_thousand_runs_at_once_one_records() {
        let folder = tempfile::tempdir().unwrap();
        let (cache, start) = (cache(folder.path()), Barrier::new(50));
        let runs = || {
            start.wait();
            Vec::from_iter((0..20).filter_map(|_| cache.claim().unwrap()))
        };
        let claims: Vec<Claim> = std::thread::scope(|scope| {
            let threads: Vec<_> = (0..50).map(|_| scope.spawn(runs)).collect();
            threads
                .into_iter()
                .flat_map(|it| it.join().unwrap())
                .collect()
        });
        assert_eq!(claims.len(), 1);
    }

    #[test]
    fn a_killed_recorders_claim_expires() {
        let folder = tempfile::tempdir().unwrap();
        let cache = cache(folder.path());
        let _never_closed = cache.claim().unwrap().unwrap();
        assert!(cache.claim().unwrap().is_none());
        age_all(&cache, LONGEST_CLAIM * 2);
        assert!(cache.claim().unwrap().is_some());
    }

    #[test]
    fn recordings_are_rationed_and_old_claims_removed() {
        let folder = tempfile::tempdir().unwrap();
        let cache = cache(folder.path());
        for _ in 0..3 {
            let granted = (0..20).filter(|_| cache.claim().unwrap().is_some());
            assert_eq!(granted.count(), RECORDINGS_PER_HOUR);
            age_all(&cache, HOUR * 2);
        }
        assert_eq!(cache.files(&[CLAIM]).len(), RECORDINGS_PER_HOUR);
    }
}
