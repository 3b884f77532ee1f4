//! The companion's work when no pack is given: it replays what it has, and records what it lacks.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use engine::Name;
use engine::table::Table;
use foldhash::HashSet;

use crate::cache::{Cache, LIMITS, State};
use crate::companion::{Companion, follow_user};
use crate::record::Tracer;
use crate::replay::{Replay, open_root, within_memory};
use crate::{Launch, command};

/// A pack is out of date when more than one in so many of its files have changed.
const CHANGED_DIVISOR: usize = 50;

pub fn run(launch: &Launch, companion: &mut Companion) -> Result<(), String> {
    let Some(program) = launch.command.first().and_then(|it| command::find(it)) else {
        companion.link.ready();
        return Ok(());
    };
    let cannot = |why: String| format!("cannot keep a pack: {why}");
    let root = open_root(launch).map_err(cannot)?;
    let cache = Cache::of(launch, &program).map_err(cannot)?;
    let (pack, state) = within_memory(|| cache.load());
    let claim = match state {
        State::Current => None,
        State::Outdated => match cache.claim() {
            Err(why) if pack.is_none() => return Err(cannot(why)),
            claim => claim.unwrap_or_default(),
        },
    };
    let (owner, pack) = (companion.owner.pid, pack.unwrap_or_default());
    let Some(claim) = claim else {
        companion.link.ready();
        let mut changes = (state == State::Current).then(|| Changes::new(launch, &program, &pack));
        Replay::new(launch, &pack, root).run(&companion.owner, companion.threads, |changed| {
            if changes.take_if(|it| it.outdate_pack(changed)).is_some() {
                cache.outdate();
            }
            follow_user(owner);
        });
        return Ok(());
    };

    companion.stay();
    let tracer = Tracer::attach(owner, &companion.link)
        .map_err(|why| format!("cannot record a pack: {why}"));
    match &tracer {
        Ok(_) => companion.link.ready(),
        Err(problem) => companion.link.fail(problem),
    }
    let replay =
        || Replay::new(launch, &pack, root).run(&companion.owner, companion.threads - 1, drop);
    let Ok(tracer) = tracer else {
        drop(claim);
        replay();
        return Ok(());
    };
    std::thread::scope(|scope| {
        let _no_prefetch = std::thread::Builder::new().spawn_scoped(scope, replay);
        if let Ok(recording) = tracer.record(LIMITS, &launch.root) {
            // The next run may get further, or read what this one has made.
            let is_final = recording.has_succeeded && !recording.has_made_files;
            cache.save(
                &recording.pack,
                if is_final {
                    State::Current
                } else {
                    State::Outdated
                },
            );
        }
        drop(claim);
        // Only the end of this process lets go of the command, so the replay is not waited for.
        crate::companion::run_and_exit(|| 0)
    })
}

/// The files of a pack that are no longer what it says.
struct Changes {
    /// The last names of the program and its arguments.
    named: HashSet<Vec<u8>>,
    changed: HashSet<Name>,
    tolerated: usize,
}

impl Changes {
    fn new(launch: &Launch, program: &Path, pack: &Table) -> Self {
        let resolved = program.canonicalize().unwrap_or_default();
        let words = launch.command.iter().map(Path::new).chain([&*resolved]);
        let read = pack.files.iter().filter(|it| it.version.is_some());
        Self {
            named: words
                .filter_map(|it| Some(it.file_name()?.as_bytes().into()))
                .collect(),
            changed: HashSet::default(),
            tolerated: read.count() / CHANGED_DIVISOR,
        }
    }

    /// An edited script may read anything.
    fn outdate_pack(&mut self, more: Vec<Name>) -> bool {
        let is_named = more.iter().any(|it| self.named.contains(it.file_name()));
        self.changed.extend(more);
        is_named || self.changed.len() > self.tolerated
    }
}
