//! What real strace gives only now and then. The black-box tests run the real one.

use engine::event::Flags;

use super::*;

#[test]
fn a_child_logged_before_its_fork_returns_inherits_descriptors_and_folder() {
    let (events, summary) = import(
        r#"chdir("/srv") = 0
open("data", O_RDONLY) = 3
open("secret", O_RDONLY|O_CLOEXEC) = 4
read(3, "ab", 2) = 2
vfork(strace: Process 11 attached
 <unfinished ...>
[pid    11] execve("../bin/cat", ["cat"], 0x1 /* 1 var */ <unfinished ...>
[pid    10] <... vfork resumed>) = 11
[pid    10] wait4(-1,  <unfinished ...>
[pid    11] <... execve resumed>) = 0
[pid    11] chdir("sub") = 0
[pid    11] dup2(3, 0) = 0
[pid    11] read(0, "cde", 9) = 3
[pid    11] read(4, "x", 9) = 1
[pid    11] +++ exited with 0 +++
<... wait4 resumed>NULL, 0, NULL) = 11
read(3, "f", 1) = 1
open("gone", O_RDONLY) = -1 ENOENT (No such file or directory)
"#,
    );
    let wanted = [
        "10 open /srv/data",
        "10 open /srv/secret",
        "10 read /srv/data 0+2",
        "11 fork <10",
        "11 exec /bin/cat",
        "11 read /srv/data 2+3",
        "11 exit",
        "10 read /srv/data 5+1",
        "10 open /srv/gone !2",
    ];
    assert_eq!(describe(&events), wanted);
    assert_eq!(summary.skipped_lines, 0);
}

#[test]
fn a_programs_own_output_changes_no_event() {
    let clean = r#"10:00:00.1 openat(AT_FDCWD, "/a", O_RDONLY) = 3
10:00:00.2 write(2, "50%", 3) = 3
10:00:00.3 openat(AT_FDCWD, "/b", O_RDONLY) = 4
10:00:00.4 read(4, "x", 1) = 1
"#;
    let mixed = r#"/usr/bin/ld: starting
10:00:00.1 openat(AT_FDCWD, "/a", O_RDONLYhe said "hi (twice
main(void)
) = 3
open("/not/a/call", O_RDONLY) = 9
10:00:00.2 write(2, "50%", 350%) = 3
done 5010:00:00.3 openat(AT_FDCWD, "/b", O_RDONLY) = 4
10:00:00.4 read(4, noise
"x", 1) = 1
"#;
    let (events, summary) = import(mixed);
    assert_eq!((events, summary.skipped_lines), (import(clean).0, 3));
    let joined =
        import("open(\"/a\", O_RDONLY) = 3\nokopen(\"/b\", O_RDONLY) = 4\nmq_open(\"q\", 0) = 5\n");
    assert_eq!(paths(&joined.0), ["/a", "/b"]);
}

#[test]
fn times_of_day_run_on_over_midnight_within_and_between_files() {
    let parent = b"23:59:59.5 fork() = 9\n00:00:01.0 open(\"/late\", O_RDONLY) = 3\n";
    let child = b"00:00:00.5 open(\"/early\", O_RDONLY) = 3\n";
    let unrelated = b"00:00:00.7 open(\"/between\", O_RDONLY) = 3\n";
    let files = [("t.7", &unrelated[..]), ("t.9", child), ("t.10", parent)];
    let (events, _) = import_files(&files, None).unwrap();
    let after_ms = |event: &Event| (event.time_ns - events[0].time_ns) / 1_000_000;
    assert_eq!(
        events.iter().map(after_ms).collect::<Vec<_>>(),
        [0, 1000, 1200, 1500]
    );
    assert_eq!(paths(&events)[1..], ["/early", "/between", "/late"]);
}

#[test]
fn relative_times_add_up_over_all_lines_and_durations_are_kept() {
    let (events, _) = import(
        "     0.000000 open(\"/a\", O_RDONLY) = 3 <0.000250>\n     0.500000 brk(NULL) = 0x1000\n     \
         0.250000 open(\"/b\", O_RDONLY) = 4 <1.5>\n",
    );
    let times: Vec<_> = events
        .iter()
        .map(|event| (event.time_ns, event.latency_ns))
        .collect();
    assert_eq!(times, [(0, 250_000), (750_000_000, 1_500_000_000)]);
}

#[test]
fn what_is_told_late_applies_from_the_start() {
    let (events, _) = import(
        r#"5 open("a", O_RDONLY) = 3
5 fstat(3, {st_mode=S_IFREG|0644, st_size=5000, ...}) = 0
5 mmap(NULL, 90000, PROT_READ, MAP_PRIVATE, 3, 0x1000) = 0x7f00
5 chdir("sub") = 0
5 getcwd("/home/sub", 99) = 10
"#,
    );
    assert_eq!(
        describe(&events),
        ["5 open /home/a", "5 map /home/a 4096+904"]
    );
    assert_eq!(
        (events[0].size, events[0].flags),
        (Some(5000), Flags::UNTIMED)
    );
}

#[test]
fn names_from_y_overrule_stale_descriptors_and_reveal_links() {
    let (events, _) = import(
        r#"5 open("/lib/c.so", O_RDONLY) = 3</usr/lib/c, \76).so>
5 pread64(3</usr/lib/c, \76).so>, ") = 1\"", 8, 64) = 8
5 read(3<pipe:[7]>, "x", 1) = 1
5 open("/old", O_RDONLY) = 3
5 read(3</old-1.2>, "x", 1) = 1
5 read(3</other>(deleted), "x", 1) = 1
"#,
    );
    let wanted = [
        "5 lookup /lib/c.so",
        "5 open /usr/lib/c, >).so",
        "5 read /usr/lib/c, >).so 64+8",
        "5 open /old",
        "5 read /old 0+1",
        "5 read /other 0+1",
    ];
    assert_eq!(describe(&events), wanted);
    assert!(events[5].flags.contains(Flags::DELETED));
}

#[test]
fn the_name_asked_for_tells_a_live_file_from_a_deleted_one() {
    // As strace has it since version 5.19, and before.
    for marked in ["/d/k>(deleted)", "/d/k (deleted)>"] {
        let log = r#"5 openat(AT_FDCWD</d>, "k (deleted)", O_RDONLY) = 3<#
5 read(3<#, "x", 1) = 1
5 read(3</d/k (deleted)>(deleted), "x", 1) = 1
5 openat(AT_FDCWD</d>, "k", O_RDONLY) = 3</d/k>
5 read(3<#, "x", 1) = 1
5 openat(AT_FDCWD</d>, "k (deleted)", O_RDONLY|O_DIRECTORY) = 3<#
5 openat(3<#, "a", O_RDONLY) = -1 ENOENT (No such file or directory)
5 chdir("k (deleted)") = 0
5 newfstatat(AT_FDCWD<#, "b", 0x1, 0) = -1 ENOENT (No such file or directory)
"#;
        let (events, _) = import(log.replace('#', marked));
        let found = events
            .iter()
            .map(|it| (it.path.to_string(), it.flags.contains(Flags::DELETED)));
        let live = "/d/k (deleted)";
        let wanted = [
            (live, false),
            (live, false),
            (live, true),
            ("/d/k", false),
            ("/d/k", true),
            (live, false),
            ("/d/k (deleted)/a", false),
            ("/d/k (deleted)/b", false),
        ];
        assert_eq!(
            found.collect::<Vec<_>>(),
            wanted.map(|it| (it.0.to_owned(), it.1))
        );
    }
}

#[test]
fn threads_belong_to_their_process_and_one_may_exec() {
    let (events, _) = import(
        r#"5 clone3({flags=CLONE_VM|CLONE_FS|CLONE_FILES|CLONE_THREAD} => {parent_tid=[6]}, 88) = 6
6 chdir("/d") = 0
6 open("a", O_RDONLY) = 3
5 read(3, "x", 1) = 1
6 execve("b", ["b"], NULL <unfinished ...>
5 +++ superseded by execve in pid 6 +++
5 <... execve resumed>) = 0
5 exit_group(0) = ?
5 +++ exited with 0 +++
"#,
    );
    assert_eq!(
        describe(&events),
        ["5 open /d/a", "5 read /d/a 0+1", "5 exec /d/b", "5 exit"]
    );
    assert_eq!(events[0].tid, 6);
}

#[test]
fn opens_that_cannot_be_kept_are_counted_and_restarted_ones_are_not_doubled() {
    let (events, summary) = import(
        r#"5 <... openat resumed>) = 3
5 open("/fifo", O_RDONLY) = ? ERESTARTSYS (To be restarted if SA_RESTART is set)
5 open("/fifo", O_RDONLY) = 3
5 open(NULL, O_RDONLY) = -1 EFAULT (Bad address)
6 open("/never", O_RDONLY <unfinished ...>
5 open("/cut"#,
    );
    assert_eq!(
        (paths(&events), summary.skipped_lines),
        (vec!["/fifo".into()], 4)
    );
}

#[test]
fn files_that_claim_to_be_each_others_child_are_still_read() {
    let first = b"fork() = 2\nopen(\"/a\", O_RDONLY) = 3\n";
    let second = b"fork() = 1\nopen(\"/b\", O_RDONLY) = 3\n";
    let (_, summary) = import_files(&[("t.1", first), ("t.2", second)], None).unwrap();
    assert_eq!(summary.opens, 2);
}
