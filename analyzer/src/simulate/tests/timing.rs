use super::*;

#[test]
fn waits_shift_what_follows() {
    let outcome = simulate(&references("ABAC", 5), &disk(), case("none", 8));
    assert_eq!((outcome.accesses, outcome.misses), (4, 3));
    assert_eq!((ms(outcome.read_wait_s), ms(outcome.run_time_s)), (33, 48));
}

#[test]
fn a_reference_reads_its_whole_file_only_in_a_trace_without_reads() {
    let mut events = vec![Event {
        size: Some(5 * BLOCK - 1),
        ..open(0, "A")
    }];
    let outcome = simulate(&events, &disk(), case("none", 8));
    assert_eq!((outcome.accesses, ms(outcome.read_wait_s)), (5, 15));
    events.resize(20_000, events[0].clone());
    events.push(read(1, "A", 1..3));
    assert_eq!(simulate(&events, &disk(), case("none", 8)).accesses, 2);
}

#[test]
fn the_waits_of_the_recording_are_not_think_time() {
    let slow = Event {
        latency_ns: 900 * MS as u64,
        flags: Flags::WAITED,
        ..read(0, "A", 0..1)
    };
    let outcome = simulate(&[slow, read(902, "A", 0..1)], &disk(), case("none", 8));
    assert_eq!(ms(outcome.run_time_s), 13);
}

#[test]
fn processes_meet_in_the_queue_and_each_is_charged_its_wait() {
    let by = |pid, name: &str| Event {
        pid,
        comm: engine::event::Comm::new(name.as_bytes()),
        ..read(0, name, 0..1)
    };
    let outcome = simulate(&[by(1, "a"), by(2, "b")], &disk(), case("none", 8));
    let waits = (outcome.programs.iter()).map(|program| (&*program.name, ms(program.read_wait_s)));
    assert_eq!(waits.collect::<Vec<_>>(), [("b", 22), ("a", 11)]);
    assert_eq!(ms(outcome.run_time_s), 22);
}

#[test]
fn readahead_hides_a_sequential_read_behind_its_think_time() {
    let events: Vec<Event> = (0..256)
        .map(|n| read(n as i64 * 20, "A", n..n + 1))
        .collect();
    let mut setup = disk();
    assert_eq!(simulate(&events, &setup, case("none", 512)).misses, 256);
    setup.profile.readahead_bytes = 32 * BLOCK;
    let outcome = simulate(&events, &setup, case("none", 512));
    assert_eq!((outcome.misses, ms(outcome.read_wait_s)), (1, 14));
}

#[test]
fn a_random_read_sets_off_no_readahead_and_a_fault_reads_around() {
    let mut setup = disk();
    setup.profile.readahead_bytes = 32 * BLOCK;
    let mut event = read(0, "A", 100..102);
    assert_eq!(
        simulate(&[event.clone()], &setup, case("none", 512)).fetched,
        2
    );
    event.op = Op::Fault;
    assert_eq!(simulate(&[event], &setup, case("none", 512)).fetched, 32);
}

#[test]
fn each_folder_is_waited_for_once() {
    let lookup = |at: i64| Event {
        op: Op::Lookup,
        ..open(at, &format!("/{}/{at}", at % 300))
    };
    let simulated = |count| {
        simulate(
            &Vec::from_iter((0..count).map(lookup)),
            &disk(),
            case("none", 8),
        )
    };
    let outcome = simulated(300);
    // The root, 300 folders, and 3 × √301 inode reads of three requests each.
    assert_eq!(outcome.metadata_requests, 301 + 52 * 3);
    assert_eq!(simulated(900).read_wait_s, outcome.metadata_wait_s);
}

#[test]
fn a_fault_that_was_recorded_cold_needs_only_the_page_that_it_names() {
    let fault = |blocks, flags| Event {
        op: Op::Fault,
        flags,
        ..read(0, "libc.so.6", blocks)
    };
    let mut setup = disk();
    setup.profile.readahead_bytes = 32 * BLOCK;
    let (quick, slow) = (Flags::empty(), Flags::WAITED);
    let events = [
        fault(96..112, quick),
        fault(110..111, quick),
        fault(96..112, slow),
    ];
    let outcome = simulate(&events, &setup, case("none", 512));
    assert_eq!((outcome.requests, outcome.misses), (1, 3));
    assert_eq!(simulate(&events[..1], &setup, case("none", 512)).misses, 16);

    // Code is read forward only, so the page before is another miss.
    let events = [fault(110..111, quick), fault(109..110, quick)];
    assert_eq!(simulate(&events, &setup, case("none", 512)).requests, 2);
    setup.read_around = true;
    assert_eq!(simulate(&events, &setup, case("none", 512)).requests, 1);
}

#[test]
fn each_host_has_a_cache_of_its_own() {
    let events = references("ABAB", 1);
    let outcomes = simulate_hosts(&[&events, &events], &disk(), &[case("none", 8)]);
    assert_eq!((outcomes[0].accesses, outcomes[0].misses), (8, 4));
}

#[test]
fn an_absurd_read_is_refused_instead_of_simulated() {
    let events = [read(0, "A", 0..1 << 40)];
    let mut feeds = [Feed::new(|| Box::new(events.iter().cloned().map(Ok)))];
    let result = run_feeds(&mut feeds, &disk(), &[case("none", 8)], &|_| {});
    assert!(matches!(result, Err(Error::HugeRead(..))));
}
