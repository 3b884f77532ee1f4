//! Lists, CSV and fatrace, and what all formats share.

use engine::event::Flags;

use super::*;

const CSV: &str = "time_ns,op,pid,path,length\n20,read,7,/a b,10\n10,open,7,\"/é,\"\"x\"\"\",\n";
const FATRACE: &str = "23:59:59.900000 (sd-pam)(12): RO  /etc/a b\n\
    23:59:59.950000 Web Content(13): CW  /var/log\n\
    00:00:00.100000 sh(14) [1000:100]: O   /tmp/x (deleted)\n\
    00:00:00.200000 sh(14): O device 8:2 inode 658203\n";
const STRACE: &str =
    "7 1700000000.5 open(\"/a\", O_RDONLY) = 3\n7 1700000000.6 read(3, \"\", 9) = 9\n";

#[test]
fn every_way_of_saving_a_file_gives_the_same_events() {
    for clean in [CSV, FATRACE, STRACE, "/a\n/b é\n/a\n"] {
        let utf16 =
            |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        let marked = format!("\u{feff}{clean}");
        let saved: [Vec<u8>; 10] = [
            marked.clone().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(clean, u16::to_le_bytes),
            clean.replace('\n', "\r\n").into(),
            clean.replace('\n', "\r").into(),
            clean.replace('\n', "\n\n  \n").into(),
            clean.trim_end().into(),
            format!("{clean}\x1a").into(),
            format!("Files used on Monday\n\n{clean}").into(),
        ];
        for bytes in saved {
            assert_eq!(
                import(&bytes).0,
                import(clean).0,
                "{}",
                bytes.escape_ascii()
            );
        }
    }
}

#[test]
fn a_list_keeps_order_repeats_and_bare_names() {
    let (events, summary) = import("A\nB\n# note\nA\n");
    assert_eq!(paths(&events), ["A", "B", "A"]);
    assert!(events.iter().all(|event| event.flags == Flags::UNTIMED));
    assert_eq!(
        (summary.format, summary.skipped_lines),
        (Some(Format::List), 1)
    );
    assert_eq!(paths(&import("Makefile\nsrc/a b.c\nREADME\n").0).len(), 3);
    assert_eq!(paths(&import("/a,v\n/b,v\n/c/d,v\n/e\n").0).len(), 4);
}

#[test]
fn csv_is_sorted_by_time_and_read_in_any_dialect() {
    assert_eq!(
        describe(&import(CSV).0),
        ["7 open /é,\"x\"", "7 read /a b 0+10"]
    );
    let spreadsheet = "sep=;\nTime NS; OP ;PID;\"Path\";Length;Note\n20;READ;7.0; /a b ;10;x\n;;;;;\n\
        1.000e+01;Open;7;\"/é,\"\"x\"\"\";NULL\n";
    let (events, summary) = import(spreadsheet);
    assert_eq!(events, import(CSV).0);
    assert_eq!(summary.ignored_columns, ["Note".into()]);
    assert_eq!(
        paths(&import("path\n/a,b\n\"/c\n\nd \"\n").0),
        ["/a,b", "/c\\n\\nd "]
    );
}

#[test]
fn csv_carries_hosts_flags_and_exact_names() {
    let (events, summary) = import("host,path,path_bytes,waited\nb,/x,/\\xFF,true\nc,/y,,false\n");
    assert_eq!(paths(&events), ["/\\xff", "/y"]);
    assert_eq!(events[0].flags, Flags::WAITED | Flags::UNTIMED);
    assert_eq!(summary.hosts[1..], ["b", "c"]);
}

#[test]
fn a_bad_row_is_refused_with_its_line_and_cause() {
    for (text, wanted) in [
        (
            "path,pid\n/a,1\n\n/b,x\n",
            "line 4: `x` in the column `pid`",
        ),
        (
            "path;time_ns\n/a;1,7E+18\n",
            "line 2: `1,7E+18` in the column `time_ns`",
        ),
        ("path,length\n/a,12.000\n", "line 2: `12.000`"),
        ("path,offset\n/a,-1\n", "not zero or more"),
        ("path,op\n/a,peek\n", "not one of open,"),
        (
            "path,pid\n/a,b,1\n",
            "line 2: the header has 2 fields and this row has 3",
        ),
        (
            "pid,path\n1,/a\n2,\"/b\n3,/c\n",
            "line 3: a quote opens here",
        ),
        (
            "path,PATH\n/a,/b\n",
            "line 1: the column `path` appears twice",
        ),
        ("pid,file\n1,/a\n2,/b\n", "a column named `path`"),
        ("/a,1\n/b,2\n/c,3\n", "a column named `path`"),
        ("path\n", "no file accesses"),
        ("\n \n", "the input is empty"),
        ("Dear reader,\nthis is a letter.\n", "give --format"),
        ("\x7fELF\x02\x01\0\0\0\0", "is not text"),
    ] {
        let message = refusal(text);
        assert!(message.contains(wanted), "{text:?}: {message}");
    }
}

#[test]
fn fatrace_gives_its_opens_across_midnight() {
    let (events, summary) = import(FATRACE);
    assert_eq!(describe(&events), ["12 open /etc/a b", "14 open /tmp/x"]);
    assert_eq!(events[0].comm.to_string(), "(sd-pam)");
    assert_eq!((events[1].uid, events[1].flags), (1000, Flags::DELETED));
    assert_eq!(events[1].time_ns - events[0].time_ns, 200_000_000);
    assert_eq!(
        (summary.skipped_lines, summary.skipped[0].first_line),
        (1, 4)
    );
}

#[test]
fn a_line_without_end_is_refused_at_the_limit() {
    for start in ["", "/a\n/", "path,pid\n", STRACE, FATRACE] {
        let mut importer =
            Importer::new(&std::env::temp_dir(), "test", &Options::default()).unwrap();
        let origin = Origin {
            name: "in".into(),
            found: false,
        };
        let endless = &mut start.as_bytes().chain(std::io::repeat(b'a'));
        let message = importer.read(&origin, endless).unwrap_err().to_string();
        assert!(message.contains("limit of 4 MiB"), "{start}: {message}");
    }
    assert!(
        refusal(format!("/a\n/{}\n", "b".repeat(70_000))).contains("line 2: the path is longer")
    );
}

#[test]
fn fatrace_columns_stay_out_of_the_path() {
    for (line, ppid) in [
        (
            "cat(70) [5:6]: O   /a, b (deleted) exe=/usr/bin/cat (deleted)",
            0,
        ),
        (
            "cat(70) [5:6]: RO  /a, b, parents=(pid=60 comm=a b exe=/bin/sh),(pid=1)",
            60,
        ),
        (
            "cat(70) [5:6]: O   /a, b exe=/c at, parents=(pid=60 comm=(sd-pam))",
            60,
        ),
        (
            r#"{"comm":"cat","pid":70,"uid":5,"gid":6,"types":"O","path":"/a, b","parents":[{"pid":60}]}"#,
            60,
        ),
        (
            r#"{"comm_raw":[99,97,116],"pid":70,"uid":5,"types":"CO","path_raw":[47,97,44,32,98]}"#,
            0,
        ),
    ] {
        let (events, _) = import(line);
        assert_eq!(describe(&events), ["70 open /a, b"], "{line}");
        let Event { comm, uid, .. } = events[0];
        assert_eq!(
            (comm.as_bytes(), uid, events[0].ppid),
            (&b"cat"[..], 5, ppid)
        );
    }
}

#[test]
fn fatrace_json_has_either_clock_and_may_lack_a_path() {
    for (stamp, time_ns) in [
        ("1700000000.123457", 1_700_000_000_123_457_000),
        ("\"00:00:01.000002\"", 1_000_002_000),
    ] {
        let start = format!(r#"{{"timestamp":{stamp},"pid":1,"types":"O","inode":9"#);
        let (events, summary) = import(format!("{start}}}\n{start},\"path\":\"/a\"}}\n"));
        assert_eq!((events[0].time_ns, events[0].inode), (time_ns, Some(9)));
        assert_eq!((summary.events, summary.skipped_lines), (1, 1));
    }
}

#[test]
fn reads_stand_for_the_opens_that_fatrace_was_told_to_leave_out() {
    let (events, _) = import("a(1): R   /a\nb(2): R   /b\na(1): RC  /a\na(1): R   /c\n");
    assert_eq!(paths(&events), ["/a", "/b", "/c"]);
}

#[test]
fn a_csv_row_may_begin_with_a_hash_and_so_may_a_comment_or_the_header() {
    let (events, summary) = import("#path,pid\n#draft#,1\n# so far, so good\n# 1.txt,2\n#end\n");
    assert_eq!(describe(&events), ["1 open #draft#", "2 open # 1.txt"]);
    assert_eq!(summary.skipped_lines, 2);
    assert_eq!(paths(&import("path\n#a#\n# note\n/b\n").0), ["#a#", "/b"]);
}

#[test]
fn csv_times_in_a_coarser_unit_become_the_dates_that_they_are() {
    for (zeros, unit) in [
        ("", Some(TimeUnit::Seconds)),
        ("000", Some(TimeUnit::Milliseconds)),
        ("000000", Some(TimeUnit::Microseconds)),
        ("000000000", None),
    ] {
        let (events, summary) = import(format!("path,time_ns\n/a,1700000000{zeros}\n"));
        assert_eq!(
            (events[0].time_ns, summary.inferred_time_unit),
            (1_700_000_000_000_000_000, unit)
        );
    }
    let (fractional, _) = import("path,time_ns,pid\n/a,1700000000.025,7E+00\n");
    assert_eq!(
        (fractional[0].time_ns, fractional[0].pid),
        (1_700_000_000_025_000_000, 7)
    );
    let (since_start, _) = import("path,time_ns\n/a,1700000000\n/b,5\n");
    assert_eq!(since_start[1].time_ns, 1_700_000_000);
    let mixed = format!(
        "path,time_ns\n{}/b,5\n",
        "/a,1700000000000\n".repeat(20_000)
    );
    assert!(refusal(mixed).contains("line 20002: `5` in the column `time_ns`"));
}
