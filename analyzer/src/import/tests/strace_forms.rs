//! strace's output options that the installed one may lack, and PID namespaces.

use super::*;

const PLAIN: &str = r#"7 1700000000.5 openat(AT_FDCWD</srv>, "a", O_RDONLY|O_CLOEXEC) = 3</srv/a>
7 1700000000.5 newfstatat(3</srv/a>, "", {st_mode=S_IFREG|0644, st_size=9, ...}, AT_EMPTY_PATH) = 0
7 1700000000.5 fcntl(3</srv/a>, F_DUPFD, 0) = 4
7 1700000000.5 mmap(NULL, 8, PROT_NONE, MAP_PRIVATE, 4, 0) = 0x1000
7 1700000000.5 pread64(4, "x", 1, 2) = 1
"#;

fn replaced(pairs: &[(&str, &str)]) -> String {
    let replace = |text: String, (from, to): &(&str, &str)| text.replace(from, to);
    pairs.iter().fold(PLAIN.into(), replace)
}

#[test]
fn colours_names_contexts_and_raw_constants_change_no_event() {
    let (wanted, _) = import(PLAIN);
    assert_eq!(describe(&wanted), ["7 open /srv/a", "7 read /srv/a 2+1"]);
    let link = "\x1b]8;;https://man7.org/openat.2.html\x1b\\\x1b[1;33mopenat\x1b[0m\x1b]8;;\x1b\\";
    for form in [
        replaced(&[
            ("openat", link),
            ("(", "\x1b[0m(\x1b[35m"),
            ("= ", "= \x1b[32m"),
        ]),
        replaced(&[
            ("(AT", "(dirfd=AT"),
            ("\"a\", ", "pathname=\"a\", flags="),
            ("(4", "(fd=4"),
            ("{", "statbuf={"),
            ("1, 2", "count=1, offset=2"),
        ]),
        replaced(&[
            ("7 1", "7 [u:r:init_t:s0-s0:c0,c9] 1"),
            ("\"a\"", "\"a\" [var_t!!etc_t]"),
            ("a>", "a> [var_t]"),
        ]),
        replaced(&[
            ("AT_FDCWD", "-100"),
            ("S_IFREG|0644", "0100644"),
            ("F_DUPFD", "0"),
            ("PROT_NONE", "0"),
        ]),
        replaced(&[
            ("AT_FDCWD", "-100 /* AT_FDCWD */"),
            ("S_IFREG|0644", "0100644 /* S_IFREG|0644 */"),
            ("F_DUPFD", "0 /* F_DUPFD */"),
        ]),
        replaced(&[(
            "\n",
            "\n > /lib/c.so(open+0x1) [0x2] at a.c:3\n > too many stack frames\n * 1 bytes in buffer 0\n | 10000  78  x |\n",
        )]),
        format!("{PLAIN}  calls syscall\n------- -------\n      1 openat\n"),
    ] {
        let (events, summary) = import(&form);
        assert_eq!(
            (events, summary.skipped_lines),
            (wanted.clone(), 0),
            "{form}"
        );
    }
    assert!(refusal("% time seconds calls syscall\n100.00 0.1 1 openat\n").contains("without -c"));
}

#[test]
fn whole_seconds_are_times_and_not_pids() {
    for pid in ["", "7 "] {
        let (events, _) = import(format!(
            "{pid}     0 open(\"/a\", 0) = 3 <2>\n{pid}     0 brk(0) = 0\n{pid}     3 open(\"/b\", 0) = 4 <0>\n"
        ));
        let times = events.iter().map(|event| (event.time_ns, event.latency_ns));
        assert!(
            times.eq([(0, 2_000_000_000), (3_000_000_000, 0)]),
            "{events:?}"
        );
        assert_eq!(events[0].pid, events[1].pid);
    }
}

#[test]
fn a_child_that_is_written_before_its_fork_has_its_parents_folder() {
    let (events, _) = import(
        "5 chdir(\"/d\") = 0\n6 open(\"a\", 0) = 3\n5 vfork() = 6\n6 read(3, \"x\", 1) = 1\n",
    );
    assert_eq!(
        describe(&events),
        ["6 fork <5", "6 open /d/a", "6 read /d/a 0+1"]
    );
}

#[test]
fn files_that_each_show_their_own_pid_are_still_one_family() {
    let files = [
        ("t.5", &b"5 chdir(\"/d\") = 0\n5 fork() = 6\n"[..]),
        ("t.6", b"6 open(\"a\", 0) = 3\n"),
    ];
    assert_eq!(paths(&import_files(&files, None).unwrap().0)[1], "/d/a");
}

#[test]
fn forks_at_the_same_time_in_a_pid_namespace_get_their_own_children() {
    let log = r#"500 clone(flags=CLONE_NEWPID|SIGCHLD) = 501
501 chdir("/one") = 0
501 fork() = 2
502 chdir("/two") = 0
501 fork( <unfinished ...>
502 fork( <unfinished ...>
504 open("a", 0) = 3
503 open("b", 0) = 3
502 <... fork resumed>) = 3
501 <... fork resumed>) = 4
"#;
    let wanted = [
        "501 fork <500",
        "502 fork <501",
        "504 fork <501",
        "503 fork <502",
        "504 open /one/a",
        "503 open /two/b",
    ];
    assert_eq!(describe(&import(log).0), wanted);
    let told = log.replace(") = 3\n501", ") = 3<sh> /* 503 in strace's PID NS */\n501");
    assert_eq!(describe(&import(told).0), wanted);
}

#[test]
fn an_inner_id_that_is_also_an_outer_one_misleads_nobody() {
    let mut log = "3 fork() = 4\n".to_owned();
    for inner in 2..8 {
        log += &format!(
            "4 chdir(\"/{inner}\") = 0\n4 fork() = {inner}\n{} open(\"f\", 0) = 3\n",
            inner + 3
        );
    }
    let (events, _) = import(log);
    let opens = events.iter().filter(|event| event.op == Op::Open);
    let wanted = (2..8).map(|inner| (inner + 3, 4, format!("/{inner}/f")));
    assert!(
        opens
            .map(|it| (it.pid, it.ppid, it.path.to_string()))
            .eq(wanted),
        "{events:?}"
    );
}
