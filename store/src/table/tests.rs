use engine::Pages;
use engine::table::{
    Action, Builder, Episode, Follower, Micros, Rule, Start, Stream, Variant, Version,
};

use super::*;

const VERSION_1: &[u8] = include_bytes!("../../fixtures/table-v1.bin");
const VERSION_2: &[u8] = include_bytes!("../../fixtures/table-v2.bin");

/// Uses every part of the format.
fn sample() -> Table {
    let mut builder = Builder::default();
    let program = builder.file(
        &"/usr/bin/cc".into(),
        Some(Version {
            size: 70_000,
            mtime_ns: Some(1_700_000_000_123_456_789),
        }),
    );
    let odd = builder.file(
        &Name::new(b"/odd\n\xff"),
        Some(Version {
            size: 1,
            mtime_ns: None,
        }),
    );
    let folder = builder.file(&"/usr/include".into(), None);
    builder.set_inode(program, Some(12));
    let step = |file, action| Step {
        file,
        action,
        probability: 0.75,
        due: Micros(1500),
    };
    let steps = vec![
        step(
            program,
            Action::Read([Pages::new(0, 2), Pages::new(9, 17)].into()),
        ),
        step(folder, Action::List),
        step(odd, Action::LookUp),
    ];
    let followers = vec![Follower {
        episode: 1,
        variant: 0,
        probability: 0.5,
        after: Micros(3_000_000),
    }];
    let variant = Variant {
        weight: 2.5,
        seen_ns: 1_700_000_100_000_000_000,
        steps,
        followers,
    };
    let episode = |start| Episode {
        start,
        user: 0,
        triggers: vec![program, odd],
        variants: vec![variant.clone()],
    };
    Table {
        predictor: "auto".into(),
        filtered: true,
        stream: Stream::Process,
        rules: vec![Rule {
            context: vec![program, folder],
            steps: vec![step(odd, Action::ReadAll)],
        }],
        episodes: vec![episode(Start::Launch), episode(Start::Burst)],
        startup: vec![step(folder, Action::LookUp)],
        ..builder.table
    }
}

#[test]
fn a_table_of_each_version_opens_whole() {
    let mut table = sample();
    assert_eq!(decode(VERSION_1), Ok(table.clone()));
    table.episodes[1].user = 1000;
    assert_eq!(decode(VERSION_2), Ok(table));
}

#[test]
fn a_saved_table_loads_unchanged_and_is_private() {
    use std::os::unix::fs::MetadataExt;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("table");
    save(&Table::default(), &path).unwrap();
    save(&sample(), &path).unwrap();
    assert_eq!(crate::table::load(&path).unwrap(), sample());
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn what_variants_share_is_stored_once() {
    let mut table = sample();
    let step = |n: u32| Step {
        file: FileId(0),
        action: Action::Read([Pages::new(1000 * n, 1000 * n + 9)].into()),
        probability: 1.0,
        due: Micros(50 * n),
    };
    table.episodes[0].variants[0].steps = (0..1000).map(step).collect();
    let before = encode(&table).len();
    table.episodes[1].variants[0].steps = (100..1000).map(step).collect();
    assert!(encode(&table).len() - before < 1000);
    assert_eq!(decode(&encode(&table)), Ok(table));
}

#[test]
fn every_truncation_and_every_flipped_bit_is_noticed() {
    let bytes = encode(&sample());
    for length in 1..bytes.len() {
        assert_eq!(
            decode(&bytes[..length]),
            Err(Problem::Truncated),
            "{length}"
        );
    }
    for bit in 0..bytes.len() * 8 {
        let mut damaged = bytes.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(decode(&damaged).is_err(), "{bit}");
    }
}

#[test]
fn foreign_newer_and_oversized_tables_are_told_apart() {
    let header = |fields: [u32; 3]| [MARK, fields.map(u32::to_le_bytes).as_flattened()].concat();
    assert_eq!(decode(b""), Err(Problem::Foreign));
    assert_eq!(
        decode(b"PAR1 and so on, and so forth"),
        Err(Problem::Foreign)
    );
    assert_eq!(decode(&header([4, 0, 0])), Err(Problem::Newer(4)));
    assert_eq!(decode(&header([1, u32::MAX, 0])), Err(Problem::TooLarge));
}

#[test]
fn whatever_passes_the_check_is_safe_to_plan_with() {
    use engine::event::{Event, Op};
    let mut random = fastrand::Rng::with_seed(3);
    let (mut accepted, mut rejected) = (0, 0);
    for _ in 0..3000 {
        let mut bytes = encode(&sample());
        let at = random.usize(HEADER_BYTES..bytes.len());
        bytes[at] = random.u8(..);
        let checksum = crc32fast::hash(&bytes[HEADER_BYTES..]);
        bytes[HEADER_BYTES - 4..HEADER_BYTES].copy_from_slice(&checksum.to_le_bytes());
        let Ok(table) = decode(&bytes) else {
            rejected += 1;
            continue;
        };
        accepted += 1;
        let mut planner = engine::plan::Planner::default();
        planner.set_table(engine::plan::IndexedTable::new(table.clone()).into());
        for (file, second) in table.files.iter().cycle().zip(0..6) {
            let op = [Op::Exec, Op::Open, Op::Read][random.usize(..3)];
            let event = Event {
                time_ns: second * 1_000_000_000,
                op,
                pid: 1,
                length: 1,
                path: file.path.clone(),
                ..Event::default()
            };
            planner.observe(&event);
            planner.tick(event.time_ns);
        }
    }
    assert!(
        accepted > 300 && rejected > 300,
        "{accepted} accepted, {rejected} rejected"
    );
}
