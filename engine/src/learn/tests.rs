use super::*;
use crate::event::{Event, Flags, Op};
use crate::table::{Action, Micros, Variant};
use crate::table::{Builder, Table};
use crate::tuning::learn::MAX_VARIANTS;

/// Makes up the events of launches.
#[derive(Default)]
struct Day {
    events: Vec<Event>,
    now_ns: i64,
    pid: u32,
}

impl Day {
    fn push(&mut self, op: Op, path: &str) -> &mut Event {
        self.now_ns += 1_000_000;
        let (time_ns, pid) = (self.now_ns, self.pid);
        self.events.push(Event {
            time_ns,
            op,
            pid,
            path: path.into(),
            ..Event::default()
        });
        self.events.last_mut().unwrap()
    }

    fn read(&mut self, path: &str, pages: std::ops::Range<u64>) -> &mut Event {
        let event = self.push(Op::Read, path);
        (event.offset, event.length) = (pages.start * 4096, (pages.end - pages.start) * 4096);
        event.size = Some(1 << 30);
        event
    }

    fn start(&mut self, program: &str) {
        self.pid += 1;
        self.push(Op::Exec, program);
    }

    /// Runs the first of `files`, which reads a page of each.
    fn run(&mut self, files: &str) {
        self.start(files.split(' ').next().unwrap());
        for file in files.split(' ') {
            self.read(file, 0..1);
        }
        self.push(Op::Exit, "");
    }

    fn run_as(&mut self, files: &str, uid: u32) {
        let first = self.events.len();
        self.run(files);
        self.events[first..].iter_mut().for_each(|it| it.uid = uid);
    }

    fn train_from(&mut self, mut learner: Learner) -> Table {
        self.events
            .drain(..)
            .for_each(|event| learner.observe(&event));
        let mut builder = Builder::default();
        learner.export(&mut builder);
        builder.table
    }

    fn train(&mut self) -> Table {
        self.train_from(Learner::default())
    }
}

fn variants<'a>(table: &'a Table, program: &str) -> &'a [Variant] {
    let is_it =
        |episode: &&crate::table::Episode| table.file(episode.triggers[0]).path == program.into();
    &table.episodes.iter().find(is_it).unwrap().variants
}

fn spell(table: &Table, variant: &Variant) -> String {
    let words = variant.steps.iter().map(|step| {
        let what = match &step.action {
            Action::Read(runs) => runs
                .iter()
                .map(|run| format!("{}-{}", run.start, run.end))
                .collect::<Vec<_>>()
                .join(","),
            other => format!("{other:?}"),
        };
        format!(
            "{}:{what}@{:.1}",
            table.file(step.file).path,
            step.probability
        )
    });
    words.collect::<Vec<_>>().join(" ")
}

#[test]
fn a_launch_holds_its_descendants_files_lookups_and_ranges_in_order() {
    let mut day = Day {
        pid: 1,
        ..Day::default()
    };
    day.push(Op::Launch, "/bin/cc");
    day.push(Op::Exec, "/gcc");
    day.push(Op::Open, "/missing.h").errno = 2;
    day.read("/proc/self/maps", 0..1);
    day.pid = 2;
    day.push(Op::Fork, "").ppid = 1;
    day.read("/lib", 8..9);
    day.push(Op::List, "/dir");
    day.read("/lib", 0..2);
    day.push(Op::Open, "/out").flags = Flags::CREATED;
    day.read("/out", 0..9);
    let table = day.train();
    assert_eq!(
        spell(&table, &variants(&table, "/gcc")[0]),
        "/bin/cc:LookUp@1.0 /gcc:LookUp@1.0 /missing.h:LookUp@1.0 /lib:0-2,8-9@1.0 /dir:List@1.0 /out:LookUp@1.0"
    );
    assert_eq!(
        table.file(table.episodes[0].triggers[1]).path,
        "/bin/cc".into()
    );
}

#[test]
fn the_scripts_of_one_interpreter_become_variants() {
    let mut day = Day::default();
    ["py a.py x", "py b.py y", "py a.py x"]
        .into_iter()
        .for_each(|files| day.run(files));
    let table = day.train();
    let weights: Vec<f32> = variants(&table, "py")
        .iter()
        .map(|variant| variant.weight.round())
        .collect();
    assert_eq!(weights, [2.0, 1.0]);
}

#[test]
fn pages_used_only_sometimes_get_their_own_probability() {
    let mut day = Day::default();
    for pages in [0..4, 2..6] {
        day.start("app");
        day.read("app", pages);
    }
    let table = day.train();
    assert_eq!(
        spell(&table, &variants(&table, "app")[0]),
        "app:2-4@1.0 app:4-6@0.5 app:0-2@0.5"
    );
}

#[test]
fn ranges_belong_to_a_size_and_are_corrected_by_the_next_launch() {
    let mut day = Day::default();
    for (program, pages, size) in [
        ("a", 0..4, 1 << 20),
        ("b", 0..4, 1 << 20),
        ("b", 8..9, 2 << 20),
    ] {
        day.start(program);
        day.read("lib", pages).size = Some(size);
        day.push(Op::Exit, "");
    }
    let table = day.train();
    let learned = |program| {
        let variant = &variants(&table, program)[0];
        let size = table.file(variant.steps[1].file).version.unwrap().size;
        format!("{} of {}", spell(&table, variant), size >> 20)
    };
    assert_eq!(learned("a"), "a:LookUp@1.0 lib:0-4@1.0 of 1");
    assert_eq!(learned("b"), "b:LookUp@1.0 lib:8-9@1.0 of 2");
}

#[test]
fn without_reads_an_open_stands_for_the_whole_file() {
    let mut day = Day::default();
    day.start("app");
    day.push(Op::Open, "data");
    let table = day.train();
    assert_eq!(
        spell(&table, &variants(&table, "app")[0]),
        "app:ReadAll@1.0 data:ReadAll@1.0"
    );
}

#[test]
fn due_times_leave_out_the_waiting() {
    let mut day = Day::default();
    day.start("app");
    let slow = day.read("a", 0..1);
    (slow.flags, slow.latency_ns) = (Flags::WAITED, 500_000_000);
    day.now_ns += 500_000_000;
    day.read("b", 0..1);
    let table = day.train();
    assert_eq!(variants(&table, "app")[0].steps[2].due, Micros(2000));
}

#[test]
fn followers_are_learned_even_one_launch_to_a_training_round() {
    for (pause_ns, expected) in [(3_000_000_000, 1), (0, 0)] {
        let (mut day, mut table) = (Day::default(), Table::default());
        for _ in 0..3 {
            for program in ["edit", "build"] {
                day.run(program);
                day.now_ns += pause_ns;
                table = day.train_from(Learner::resume(&table));
            }
        }
        let followers = &variants(&table, "edit")[0].followers;
        assert_eq!(
            followers
                .iter()
                .filter(|follower| follower.probability > 0.9)
                .count(),
            expected
        );
    }
}

#[test]
fn resuming_with_no_events_changes_nothing() {
    let mut random = fastrand::Rng::with_seed(7);
    let mut day = Day::default();
    for _ in 0..300 {
        day.start(["a", "b", "c"][random.usize(..3)]);
        for _ in 0..random.usize(..12) {
            let start = random.u64(..40);
            day.read(
                &format!("f{}", random.usize(..9)),
                start..start + random.u64(1..9),
            );
        }
        day.push(Op::Exit, "");
        day.now_ns += random.i64(..2_000_000_000).max(0);
    }
    let table = day.train();
    assert!(
        table
            .episodes
            .iter()
            .all(|episode| episode.variants.len() <= MAX_VARIANTS)
    );
    assert_eq!(day.train_from(Learner::resume(&table)), table);
}

#[test]
fn one_users_launches_change_nothing_of_anothers() {
    let trained = |others: usize| {
        let mut day = Day::default();
        for round in 0..3 {
            for (files, uid) in [("/py /a/private", 1), ("/ed /a/notes", 1)] {
                day.now_ns = (day.now_ns / 20_000_000_000 + 1) * 20_000_000_000;
                day.run_as(files, uid);
                (0..others).for_each(|it| day.run_as(&format!("/py /b/{round}/{it}"), 2));
            }
        }
        let table = day.train();
        let own = table.episodes.iter().filter(|it| it.user == 1);
        let describe = |it: &Variant| (spell(&table, it), it.weight, it.followers.len());
        own.flat_map(|it| &it.variants)
            .map(describe)
            .collect::<Vec<_>>()
    };
    assert_eq!(trained(0).len(), 2);
    assert_eq!(trained(0), trained(2 * MAX_VARIANTS));
}

#[test]
fn a_user_inherits_the_variants_of_packs_but_not_roots_own() {
    let mut day = Day::default();
    day.run("/py /packed");
    let mut pack = day.train();
    pack.episodes[0].variants[0].seen_ns = 0;
    let mut learner = Learner::default();
    learner.adopt(&pack);
    day.run("/py /root/secret");
    day.run_as("/py /own", 1);
    let table = day.train_from(learner);
    let own = table.episodes.iter().find(|it| it.user == 1).unwrap();
    let last = |it: &Variant| table.file(it.steps.last().unwrap().file).path.to_string();
    assert_eq!(
        own.variants.iter().map(last).collect::<Vec<_>>(),
        ["/packed", "/own"]
    );
}

#[test]
fn a_new_starting_point_displaces_an_earlier_one_but_not_what_has_run() {
    let starting_point = |name: &str| {
        let mut day = Day::default();
        (0..MAX_VARIANTS).for_each(|it| day.run(&format!("/sh /{name}{it}")));
        let mut table = day.train();
        prune::remove_host_facts(&mut table);
        table
    };
    let mut day = Day::default();
    day.run("/sh /own");
    let mut learner = Learner::resume(&day.train());
    learner.adopt(&starting_point("old"));
    learner.adopt(&starting_point("new"));
    let table = day.train_from(learner);
    let count = |start: &[u8]| {
        let paths = table.files.iter().map(|it| it.path.as_bytes());
        paths.filter(|it| it.starts_with(start)).count()
    };
    assert_eq!(
        [b"/own", b"/old", b"/new"].map(|it| count(it)),
        [1, 0, MAX_VARIANTS - 1]
    );
}

#[test]
fn a_packs_step_gets_no_exact_version_from_another_users_reads() {
    let mut day = Day::default();
    day.run("/bin/a /open /closed/sized /closed/unsized");
    let mut pack = day.train();
    prune::remove_host_facts(&mut pack);
    let is_unsized = |file: &&mut crate::table::File| file.path == "/closed/unsized".into();
    pack.files.iter_mut().find(is_unsized).unwrap().version = None;
    let mut learner = Learner::default();
    learner.adopt(&pack);
    day.run_as("/bin/a /open", 1000);
    day.run("/bin/b /closed/sized /closed/unsized");
    day.events.iter_mut().for_each(|it| it.mtime_ns = Some(7));
    let learned = day.train_from(learner);
    for table in [day.train_from(Learner::resume(&learned)), learned] {
        let own = table.episodes.iter().find(|it| it.user == 1000).unwrap();
        let steps = own.variants.iter().flat_map(|it| &it.steps);
        let files = steps.map(|it| table.file(it.file));
        let (exact, vague): (Vec<_>, Vec<_>) = files.partition(|it| it.has_exact_version());
        let closed = |files: &[&crate::table::File]| {
            let paths = files.iter().map(|it| it.path.as_bytes());
            paths.filter(|it| it.starts_with(b"/closed")).count()
        };
        assert_eq!((exact.len(), closed(&exact), closed(&vague)), (2, 0, 2));
    }
}

#[test]
fn a_burst_learns_nothing_of_the_program_that_its_process_becomes() {
    let mut day = Day {
        pid: 1,
        ..Day::default()
    };
    for path in ["/passwd", "/group", "/hosts", "/shadow"] {
        day.push(Op::Open, path);
    }
    day.push(Op::Exec, "/command");
    day.read("/data", 0..1);
    let table = day.train_from(Learner::default());
    let burst = table
        .episodes
        .iter()
        .find(|it| it.start == crate::table::Start::Burst);
    assert_eq!(burst.unwrap().variants[0].steps.len(), 4);
}
