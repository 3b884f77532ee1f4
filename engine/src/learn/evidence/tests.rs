use fastrand::Rng;

use super::bound::Rooms;
use super::*;
use crate::table::{
    AUTO, Action, Builder, Episode, Follower, Micros, Rule, Start, Step, Table, Variant, Version,
};
use crate::tuning::learn::{MAX_LEARNED_STEPS, MAX_OBSERVED_STEPS, MAX_VARIANTS};
use crate::{Name, Pages};

/// Makes up the table of one host.
struct Host(Builder);

impl Host {
    fn new() -> Self {
        let mut builder = Builder::default();
        builder.table.predictor = AUTO.into();
        Self(builder)
    }

    fn step(&mut self, path: &str, size: u64, action: Action) -> Step {
        let version = Version {
            size,
            mtime_ns: Some(7),
        };
        let file = self
            .0
            .file(&path.into(), Some(version).filter(|_| size > 0));
        self.0.set_inode(file, Some(12));
        Step {
            file,
            action,
            probability: 1.0,
            due: Micros(0),
        }
    }

    fn launch(&mut self, program: &str, weight: f32, steps: Vec<Step>) -> &mut Episode {
        let triggers = vec![self.0.file(&program.into(), None)];
        let variants = vec![Variant {
            weight,
            seen_ns: 1,
            steps,
            followers: Vec::new(),
        }];
        self.0.table.episodes.push(Episode {
            user: crate::user::ROOT,
            start: Start::Launch,
            triggers,
            variants,
        });
        self.0.table.episodes.last_mut().unwrap()
    }

    /// The first of `files` is the program.
    fn reading(weight: f32, files: &str) -> Self {
        let mut host = Self::new();
        let steps = files
            .split(' ')
            .map(|it| host.step(it, 9, read(0, 1)))
            .collect();
        host.launch(files.split(' ').next().unwrap(), weight, steps);
        host
    }

    fn evidence(&self, name: &str) -> Evidence {
        let table = &self.0.table;
        Evidence::of(
            table,
            format!("{table:?}").as_bytes(),
            Some(HostId::of(name.as_bytes())),
            &Adopted::default(),
        )
    }
}

fn read(start: u32, end: u32) -> Action {
    Action::Read([Pages::new(start, end)].into())
}

fn sum(all: impl IntoIterator<Item = Evidence>) -> Evidence {
    let add = |mut sum: Evidence, next| {
        sum.add(next);
        sum
    };
    all.into_iter().reduce(add).unwrap()
}

/// Each on a host of its own.
fn merged(hosts: impl IntoIterator<Item = Host>) -> Table {
    let all = hosts
        .into_iter()
        .zip(0..)
        .map(|(it, number)| it.evidence(&format!("{number}")));
    sum(all).table(1, |_| true)
}

fn paths(table: &Table) -> Vec<String> {
    table.files.iter().map(|it| it.path.to_string()).collect()
}

/// A few programs with few files, so that hosts have much in common, and names of the host's own.
fn random_host(random: &mut Rng, name: &str) -> Host {
    let mut host = Host::new();
    let path = |random: &mut Rng| match random.u8(..20) {
        0..2 => format!("/home/{name}/{}", random.u8(..3)),
        _ => format!("/usr/{}", random.u8(..12)),
    };
    let steps = |host: &mut Host, random: &mut Rng| -> Vec<Step> {
        let step = |at| {
            let start = random.u32(..20);
            let pages = read(start, start + random.u32(1..9));
            let actions = [
                Action::LookUp,
                Action::List,
                Action::ReadAll,
                pages.clone(),
                pages,
            ];
            Step {
                probability: random.f32(),
                due: Micros(at * 90_000),
                ..host.step(
                    &path(random),
                    random.u64(..3),
                    random.choice(actions).unwrap(),
                )
            }
        };
        (0..1 + name.as_bytes()[0] as u32 % 5 * 6)
            .map(step)
            .collect()
    };
    let count = random.u32(1..6);
    for _ in 0..count {
        let (own, alias) = (steps(&mut host, random), path(random));
        let alias = host.0.file(&alias.as_str().into(), None);
        let episode = host.launch(&path(random), 0.1 + random.f32() * 40.0, own);
        episode.triggers.push(alias);
        episode.variants[0].seen_ns = random.i64(0..20) * sample::DAY_NS;
        episode.variants[0].followers.push(Follower {
            episode: random.u32(..count),
            variant: 0,
            probability: random.f32(),
            after: Micros(random.u32(..)),
        });
        let context = vec![host.0.file(&path(random).as_str().into(), None)];
        let steps = steps(&mut host, random);
        host.0.table.rules.push(Rule { context, steps });
    }
    host.0.table.startup = steps(&mut host, random);
    host
}

/// Some days of some hosts, within rooms so small that most of them cut.
fn random_fleet(random: &mut Rng) -> Vec<(String, Table, Evidence)> {
    let rooms = Rooms {
        bytes: random.usize(1000..60_000),
        episode_bytes: random.usize(200..4000),
        rule_bytes: random.usize(200..2000),
        uses: random.usize(10..150),
        hosts_of_a_name: random.usize(3..6),
    };
    let day = |_| {
        let name = random.char('a'..='h').to_string();
        let host = random_host(random, &name);
        let mut evidence = host.evidence(&name);
        evidence.rooms = rooms;
        evidence.settle();
        (name, host.0.table, evidence)
    };
    (0..14).map(day).collect()
}

#[test]
fn any_order_grouping_and_repetition_gives_the_same_evidence_and_table() {
    for seed in 0..200 {
        let mut random = Rng::with_seed(seed);
        let mut parts: Vec<_> = random_fleet(&mut random)
            .into_iter()
            .map(|it| it.2)
            .collect();
        let in_a_row = sum(parts.clone());
        parts.extend_from_within(..3);
        while parts.len() > 1 {
            random.shuffle(&mut parts);
            let group = sum(parts.split_off(
                random
                    .usize(..parts.len())
                    .max(parts.len().saturating_sub(4)),
            ));
            parts.push(Evidence {
                rooms: group.rooms,
                ..Evidence::from_stored(group.to_stored()).unwrap()
            });
        }
        assert_eq!(
            format!("{:?}", parts[0]),
            format!("{in_a_row:?}"),
            "seed {seed}"
        );
        for min_hosts in [1, 3] {
            let [a, b] = [&parts[0], &in_a_row].map(|it| it.table(min_hosts, |_| true));
            assert_eq!(a, b, "seed {seed}");
        }
    }
}

#[test]
fn no_name_of_too_few_hosts_and_no_fact_of_one_host_is_in_the_table() {
    let mut kept = 0;
    for seed in 0..200 {
        let fleet = random_fleet(&mut Rng::with_seed(seed));
        let hosts_of = |path: &Name| {
            let users = fleet
                .iter()
                .filter(|it| it.1.files.iter().any(|it| it.path == *path));
            users
                .map(|it| &it.0)
                .collect::<foldhash::HashSet<_>>()
                .len()
        };
        for min_hosts in [2, 3] {
            let table = sum(fleet.iter().map(|it| it.2.clone())).table(min_hosts, |_| true);
            for file in &table.files {
                assert!(hosts_of(&file.path) >= min_hosts, "seed {seed}: {file:?}");
                assert!(file.inode.is_none() && !file.has_exact_version());
            }
            assert!(
                table
                    .episodes
                    .iter()
                    .flat_map(|it| &it.variants)
                    .all(|it| it.seen_ns == 0)
            );
            kept += table.files.len();
        }
    }
    assert!(kept > 2000, "{kept}");
}

#[test]
fn a_host_counts_once_however_many_days_it_brings() {
    let days = [
        ("a", 1.0, "/sh /diary /lib"),
        ("a", 2.0, "/sh /diary"),
        ("b", 1.0, "/sh /lib"),
    ];
    let all = sum(days.map(|(host, weight, files)| Host::reading(weight, files).evidence(host)));
    assert_eq!(paths(&all.table(2, |_| true)), ["/sh", "/lib"]);
    assert!(all.table(3, |_| true).is_empty());
    assert_eq!(all.most_hosts(), 2);
}

#[test]
fn variants_and_pages_are_weighed_by_how_often_they_were_seen() {
    let with_pages = |weight, end, due| {
        let mut host = Host::new();
        let step = host.step("/lib", 9, read(0, end));
        host.launch(
            "/sh",
            weight,
            vec![Step {
                due: Micros(due),
                ..step
            }],
        );
        host
    };
    let table = merged([
        with_pages(6.0, 2, 100),
        with_pages(2.0, 5, 500),
        Host::reading(1.0, "/sh /x"),
    ]);
    let variants = &table.episodes[0].variants;
    assert_eq!(
        variants.iter().map(|it| it.weight).collect::<Vec<_>>(),
        [8.0, 1.0]
    );
    let steps = variants[0]
        .steps
        .iter()
        .map(|it| (it.action.clone(), it.probability, it.due.0));
    assert_eq!(
        steps.collect::<Vec<_>>(),
        [(read(0, 2), 1.0, 100), (read(2, 5), 0.25, 500)]
    );
}

#[test]
fn an_upgrade_wins_within_days() {
    let day = |day: i64, size, action| {
        let mut host = Host::new();
        let step = host.step("/lib", size, action);
        host.launch("/sh", 5.0, vec![step]).variants[0].seen_ns = day * sample::DAY_NS;
        host
    };
    let (old, new) = (
        (0..27).map(|it| day(it, 1, read(0, 1))),
        (27..30).map(|it| day(it, 2, read(4, 6))),
    );
    let table = merged(old.chain(new));
    let steps: Vec<_> = table
        .steps()
        .map(|it| (it.action.clone(), it.probability))
        .collect();
    assert_eq!(steps, [(read(4, 6), 1.0)]);
    assert_eq!(table.files[0].version, Some(Version::of_size(2)));
}

#[test]
fn no_wrong_clock_lets_one_host_of_six_outweigh_the_others() {
    for days in [1, 30] {
        for error in [-20_000, -5, 1, 2, 3, 5, 8, 20, 40, 3650, 80_000] {
            let day = |number: i64| {
                let (files, error) =
                    [("/sh /odd", error), ("/sh /usual", 0)][usize::from(number % 6 > 0)];
                let mut host = Host::reading(3.0, files);
                let day = 20_000 + number / 6 + error;
                host.0.table.episodes[0].variants[0].seen_ns = day * sample::DAY_NS;
                host
            };
            let table = merged((0..6 * days).map(day));
            let (episode, usual) = (&table.episodes[0], &table.episodes[0].variants[0]);
            let path = &table.file(usual.steps[1].file).path;
            let share = usual.weight / episode.weight();
            assert!(
                *path == "/usual".into() && share > 0.6,
                "{days} {error}: {path} {share}"
            );
        }
    }
}

#[test]
fn a_sample_of_the_fleet_keeps_its_proportions() {
    // A third of the launches are of one kind, on few hosts.
    let host = |number: u32| {
        let mut evidence = match number % 21 {
            0 => Host::reading(10.0, "/sh /heavy"),
            _ => Host::reading(1.0, "/sh /light"),
        }
        .evidence(&number.to_string());
        evidence.rooms.episode_bytes = 100_000;
        evidence
    };
    let all = sum((0..2100).map(host));
    assert!(all.samples.len() < 400);
    let episode = &all.table(1, |_| true).episodes[0];
    let share = episode.variants[1].weight / episode.weight();
    assert!((0.28..0.39).contains(&share), "{share}");
}

#[test]
fn followers_lead_to_the_merged_variants() {
    let host = |probability| {
        let mut host = Host::reading(1.0, "/make /lib");
        let follower = Follower {
            episode: 0,
            variant: 0,
            probability,
            after: Micros(9),
        };
        let step = host.step("/edit", 9, read(0, 1));
        host.launch("/edit", 1.0, vec![step]).variants[0]
            .followers
            .push(follower);
        host
    };
    let table = merged([host(1.0), host(0.5), Host::reading(9.0, "/make /other")]);
    let expected = Follower {
        episode: 1,
        variant: 1,
        probability: 0.75,
        after: Micros(9),
    };
    assert_eq!(table.episodes[0].variants[0].followers, [expected]);
}

#[test]
fn the_table_stays_within_the_limits_and_keeps_what_has_most_support() {
    let scripts = (0..100).map(|it| Host::reading(2.0, &format!("/sh /script{it}")));
    let scans = (0..22).map(|number| {
        let mut host = Host::new();
        let steps = vec![host.step("/data", 9, Action::LookUp)];
        let step = |it| host.step("/data", 9, read(it * 300, it * 300 + 256));
        let steps = steps
            .into_iter()
            .chain((0..MAX_OBSERVED_STEPS as u32 + 5).map(step))
            .collect();
        host.launch(&format!("/scan{number}"), 1.0, steps);
        host
    });
    let all = sum(scripts.chain(scans).map(|it| it.evidence("host")));
    let table = all.table(1, |_| true);
    assert!((MAX_LEARNED_STEPS / 2..MAX_LEARNED_STEPS).contains(&table.steps().count()));
    let variants = table.episodes.iter().flat_map(|it| &it.variants);
    assert_eq!(
        variants.map(|it| it.steps.len()).max(),
        Some(MAX_OBSERVED_STEPS)
    );

    let small = all.table(1, |it| it.steps().count() < 1000);
    assert_eq!(small.episodes.len(), 1);
    assert!(
        table
            .episodes
            .iter()
            .any(|it| it.variants.len() == MAX_VARIANTS)
    );
}
