//! A recorder or a service that is started again and again on the same files, beside a process
//! that asks for numbered names.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use engine::event::{Event, Op};
use store::trace::{Trace, segments_in};
use tempfile::TempDir;

use crate::common::{Running, forefetch_in, install, lost, scratch, socket_folder, succeeds};
use crate::moment::{Changes, Moment, tree};

const TICK: Duration = Duration::from_millis(50);
const TICKS_A_LAUNCH: usize = 30;

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Recorder,
    Service,
}

impl Kind {
    /// As in the manual.
    pub fn stated_loss(self) -> Duration {
        Duration::from_secs(match self {
            Self::Recorder => 5,
            Self::Service => 30,
        })
    }

    fn greeting(self) -> &'static str {
        match self {
            Self::Recorder => "recording to",
            Self::Service => "ready",
        }
    }
}

pub struct Victim {
    kind: Kind,
    folder: TempDir,
    sockets: TempDir,
    /// When each number was asked for.
    asked: Vec<Instant>,
    /// What has been seen in the trace, and in the table.
    stored: BTreeSet<usize>,
    learned: BTreeSet<PathBuf>,
}

impl Victim {
    pub fn new(kind: Kind) -> Self {
        let victim = Self {
            kind,
            folder: scratch(),
            sockets: socket_folder(),
            asked: Vec::new(),
            stored: BTreeSet::new(),
            learned: BTreeSet::new(),
        };
        for folder in ["files", "state"] {
            fs::create_dir(victim.path(folder)).unwrap();
        }
        install("/bin/cat", &victim.path("files/cat"));
        fs::write(victim.path("files/data"), "data").unwrap();
        fs::write(victim.path("config"), "watch = 'always'\npacks = []").unwrap();
        victim
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn start(&self) -> Running {
        let words = match self.kind {
            Kind::Recorder => "record --under files -o state/trace",
            Kind::Service => "run --under files --state-dir state --config config --socket",
        };
        let socket = matches!(self.kind, Kind::Service).then(|| self.sockets.path().join("socket"));
        Running::start(forefetch_in(self.folder.path(), words).args(socket))
    }

    /// Starts it, kills it, and checks the files. Returns the age of the oldest event that is lost.
    pub fn live_until(&mut self, moment: Moment) -> Duration {
        let (mut changes, first) = (Changes::below(&self.path("state")), self.asked.len());
        let (mut running, born, mut is_ready) = (self.start(), Instant::now(), false);
        while changes.count < moment.changes && born.elapsed() < moment.time {
            is_ready = is_ready || running.log().contains(self.kind.greeting());
            if is_ready {
                self.act(moment.has_launches);
            }
            changes.wait(TICK.min(moment.time.saturating_sub(born.elapsed())));
        }
        let killed = Instant::now();
        running.kill();
        assert_eq!(running.wait().signal(), Some(libc::SIGKILL), "{moment:?}");
        let counted = self.check_files();
        let missing = (first..self.asked.len()).filter(|it| !self.stored.contains(it));
        let last = self.stored.last().copied();
        let (holes, tail): (Vec<_>, Vec<_>) = missing.partition(|&it| Some(it) < last);
        assert!(
            holes.len() as u64 <= counted,
            "{moment:?} left out {holes:?}"
        );
        (tail.first()).map_or(Duration::ZERO, |&number| killed - self.asked[number])
    }

    fn act(&mut self, has_launches: bool) {
        let number = self.asked.len();
        File::open(self.path(&format!("files/{number}"))).unwrap_err();
        self.asked.push(Instant::now());
        if has_launches && number.is_multiple_of(TICKS_A_LAUNCH) {
            let mut cat = Command::new(self.path("files/cat"));
            succeeds(cat.arg(self.path("files/data")).stdout(Stdio::null()));
        }
    }

    /// Expects all that was stored before, once and undamaged. Returns how many events the trace
    /// counts as lost.
    fn check_files(&mut self) -> u64 {
        let events = self.events();
        let number = |event: &Event| event.path.as_path().file_name()?.to_str()?.parse().ok();
        let opens = events.iter().filter(|event| event.op == Op::Open);
        let numbers: Vec<usize> = opens.filter_map(number).collect();
        let stored: BTreeSet<usize> = numbers.iter().copied().collect();
        assert_eq!(stored.len(), numbers.len(), "events are there twice");
        assert!(stored.is_superset(&self.stored), "stored events have gone");
        self.stored = stored;

        let table = self.path("state/table");
        let table = table.exists().then(|| store::table::load(&table).unwrap());
        let files = table.iter().flat_map(|table| &table.files);
        let files = files.map(|file| file.path.as_path().to_owned());
        let learned: BTreeSet<_> = files.filter(|path| path.exists()).collect();
        assert!(
            learned.is_superset(&self.learned),
            "learned files have gone"
        );
        self.learned = learned;
        assert!(!self.path("state/set-aside").exists(), "a file was damaged");
        lost(&events)
    }

    fn events(&self) -> Vec<Event> {
        let folder = self.path("state/trace");
        if !segments_in(&folder).is_ok_and(|segments| !segments.is_empty()) {
            return Vec::new();
        }
        let trace = Trace::open(&[folder]).unwrap();
        assert!(trace.damaged().is_empty(), "{:?}", trace.damaged());
        let events = trace.hosts().flat_map(|host| host.events());
        events.map(Result::unwrap).collect()
    }

    /// An orderly run loses nothing, and clears away what the kills have left.
    pub fn expect_recovery(&mut self) {
        let mut running = self.start();
        running.wait_for_log(self.kind.greeting());
        self.act(true);
        running.stop();
        self.check_files();
        assert!(self.stored.contains(&(self.asked.len() - 1)));
        let mut drafts = tree(&self.path("state"));
        drafts.retain(|path| {
            let name = path.file_name().unwrap().to_string_lossy();
            name.starts_with(".forefetch-") || name.ends_with(".partial")
        });
        assert!(drafts.is_empty(), "{drafts:?}");
    }
}
