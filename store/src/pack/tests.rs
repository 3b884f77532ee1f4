use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use engine::table::{Action, Episode, File, FileId, Micros, Start, Step, Stream, Variant, Version};
use engine::{Mount, Pages, Replay};

use super::*;

const VERSION_1: &[u8] = include_bytes!("../../fixtures/pack-v1.bin");
/// What reading any pack may allocate, freed or not.
const MAX_ALLOCATED: usize = 128 << 20;

thread_local! {
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get().saturating_add(layout.size()));
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Uses every part of the format.
fn sample() -> Table {
    let file = |name: &[u8], size: Option<u64>| File {
        version: size.map(|size| Version {
            size,
            mtime_ns: None,
        }),
        ..File::unversioned(Name::new(name))
    };
    let step = |file, action| Step {
        file: FileId(file),
        action,
        probability: 0.75,
        due: Micros(1500),
    };
    let runs = [Pages::new(0, 2), Pages::new(9, 17)];
    let steps = vec![
        step(0, Action::Read(runs.into())),
        step(1, Action::ReadAll),
        step(2, Action::List),
        step(2, Action::LookUp),
    ];
    let episode = |start| Episode {
        start,
        user: 0,
        triggers: vec![FileId(0), FileId(1)],
        variants: vec![Variant {
            weight: 2.5,
            seen_ns: 0,
            steps: steps.clone(),
            followers: Vec::new(),
        }],
    };
    Table {
        predictor: "auto".into(),
        filtered: true,
        stream: Stream::Process,
        files: vec![
            file(b"/bin/cc", Some(70_000)),
            file(b"/odd\n\xff", None),
            file(b"/", None),
        ],
        rules: Vec::new(),
        episodes: vec![episode(Start::Launch), episode(Start::Burst)],
        startup: steps.clone(),
    }
}

/// Decodes `body` under a valid header, and checks the memory that this takes.
fn decode_body(body: &[u8]) -> Result<Table, Problem> {
    let bytes = FORMAT.seal([&[0; HEADER_BYTES], body].concat());
    ALLOCATED.set(0);
    let decoded = decode(&bytes);
    assert!(ALLOCATED.get() < MAX_ALLOCATED, "{}", ALLOCATED.get());
    decoded
}

#[test]
fn a_pack_of_version_1_opens_whole() {
    assert_eq!(decode(VERSION_1), Ok(sample()));
    assert_eq!(decode(&encode(&sample())), Ok(sample()));
}

#[test]
fn every_truncation_and_every_flipped_bit_is_noticed() {
    for length in 1..VERSION_1.len() {
        assert_eq!(decode(&VERSION_1[..length]), Err(Problem(Fault::Truncated)));
    }
    for bit in 0..VERSION_1.len() * 8 {
        let mut damaged = VERSION_1.to_vec();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(decode(&damaged).is_err(), "{bit}");
    }
}

#[test]
fn a_name_that_could_lead_out_of_the_root_is_refused() {
    for name in [
        "",
        "etc",
        "/../etc",
        "/a/..",
        "//a",
        "/a\0b",
        "container:/a",
    ] {
        let mut pack = sample();
        pack.files[1].path = name.into();
        assert!(
            matches!(decode(&encode(&pack)), Err(Problem(Fault::Damaged(_)))),
            "{name}"
        );
    }
}

#[test]
fn lists_of_the_smallest_entries_take_bounded_memory() {
    let number = |count: usize| postcard::to_stdvec(&count).unwrap();
    // What comes before a list of files, episodes, variants or steps, and one entry of it.
    let lists: [(&[u8], &[u8]); 4] = [
        (b"", b"\x01/\0"),
        (b"\0", b"\0\0\0"),
        (b"\0\x01\0\0", b"\0\0\0\0\0"),
        (b"\0\0", b"\0\0\0\0"),
    ];
    for (before, entry) in lists {
        let list = |count| [before, &number(count), &entry.repeat(body::MAX_ENTRIES)].concat();
        assert!(decode_body(&list(body::MAX_ENTRIES - 1)).is_err());
        assert_eq!(
            decode_body(&list(usize::MAX)),
            Err(Problem(Fault::TooLarge))
        );
    }
}

#[test]
fn whatever_passes_the_check_is_safe_to_replay() {
    let mut random = fastrand::Rng::with_seed(5);
    let (mut accepted, mut rejected) = (0, 0);
    for _ in 0..20_000 {
        let mut body = VERSION_1[HEADER_BYTES..].to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..body.len());
            match random.u8(..6) {
                0 => _ = body.remove(at),
                1 => _ = body.splice(at..=at, [0xff, 0xff, 0xff, 0xff, random.u8(..16)]),
                2 => body[at] = random.u8(..4),
                _ => body[at] = random.u8(..),
            }
        }
        let Ok(pack) = decode_body(&body) else {
            rejected += 1;
            continue;
        };
        accepted += 1;
        let mount = Mount {
            point: "/".into(),
            device: Some(Default::default()),
        };
        let mut replay = Replay::<()>::new(vec![mount], 1 << 30, None, 1);
        let steps = engine::pack::steps_for(&pack, &[b"env", b"cc"]);
        replay.add(&pack, &steps, false);
        assert_eq!(replay.is_over(0), steps.is_empty());
        assert_eq!(decode(&encode(&pack)), Ok(pack));
    }
    assert!(
        accepted > 1000 && rejected > 1000,
        "{accepted} accepted, {rejected} rejected"
    );
}
