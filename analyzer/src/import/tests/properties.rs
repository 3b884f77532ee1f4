//! Seeded, so that a failure repeats.

use engine::Name;
use fastrand::Rng;

use super::*;

/// An absolute path of any bytes, rich in those that the formats give a meaning to.
fn awkward_path(random: &mut Rng) -> Vec<u8> {
    let pieces: [&[u8]; 14] = [
        b"\"",
        b"\\",
        b"\n",
        b"<",
        b">",
        b") = 3",
        b", ",
        b";",
        b" <unfinished ...>",
        b"7",
        b"/x",
        "é".as_bytes(),
        b"[pid 4] ",
        b"Process 1 attached",
    ];
    let mut path = b"/f".to_vec();
    for _ in 0..random.usize(..8) {
        match random.bool() {
            true => path.extend(pieces[random.usize(..pieces.len())]),
            false => path.extend(
                [random.u8(1..)]
                    .iter()
                    .filter(|byte| !b"/\r\x1a".contains(byte)),
            ),
        }
    }
    path
}

fn escaped(bytes: &[u8], also: &[u8], hex: bool) -> String {
    let escape = |&byte: &u8| match byte {
        _ if hex => format!("\\x{byte:02x}"),
        b'"' | b'\\' => format!("\\{}", char::from(byte)),
        b'\n' => "\\n".into(),
        b' '..=b'~' if !also.contains(&byte) => char::from(byte).into(),
        _ => format!("\\{byte:03o}"),
    };
    bytes.iter().map(escape).collect()
}

/// Opens by three processes in a random one of strace's forms, and what they are.
fn strace_log(random: &mut Rng) -> (String, Vec<(u32, Name)>) {
    let (clock, column, decorated, hex) =
        (random.u8(..5), random.bool(), random.bool(), random.bool());
    let (mut log, mut opens, mut pending) = (String::new(), Vec::new(), [None, None, None]);
    for step in 0..40 {
        let who = if step < 37 {
            random.usize(..3)
        } else {
            step - 37
        };
        let pid = 100 + who as u32;
        let leader = if column {
            format!("{pid}  ")
        } else {
            format!("[pid {pid:5}] ")
        };
        let times = [
            "",
            "09:00:01 ",
            "09:00:01.000001 ",
            "1700000000.000001 ",
            "     0.000010 ",
        ];
        let leader = leader + times[usize::from(clock)];
        if let Some(result) = pending[who].take() {
            log += &format!("{leader}<... openat resumed>) = {result}\n");
        } else if step < 37 {
            let path = awkward_path(random);
            let call = format!(
                "{leader}openat(AT_FDCWD, \"{}\", O_RDONLY",
                escaped(&path, b"", hex)
            );
            let name = if decorated {
                format!("<{}>", escaped(&path, b"<>", hex))
            } else {
                String::new()
            };
            let result = format!("3{name} <0.000005>");
            if random.bool() {
                log += &format!("{call})   = {result}\n");
            } else {
                log += &format!("{call} <unfinished ...>\n");
                pending[who] = Some(result);
            }
            opens.push((pid, Name::new(&path)));
        }
    }
    (log, opens)
}

#[test]
fn any_name_survives_any_form_of_strace() {
    let mut random = Rng::with_seed(1);
    for _ in 0..200 {
        let (log, mut opens) = strace_log(&mut random);
        let (events, summary) = import(&log);
        let mut found: Vec<_> = events
            .into_iter()
            .map(|event| (event.pid, event.path))
            .collect();
        found.sort_by_key(|(pid, _)| *pid);
        opens.sort_by_key(|(pid, _)| *pid);
        assert_eq!((found, summary.skipped_lines), (opens, 0), "{log}");
    }
}

#[test]
fn any_name_survives_csv_with_any_separator() {
    let mut random = Rng::with_seed(2);
    for _ in 0..200 {
        let names: Vec<_> = (0..10)
            .map(|_| Name::new(&awkward_path(&mut random)))
            .collect();
        let mut writer = ::csv::WriterBuilder::new()
            .delimiter(b",;\t|"[random.usize(..4)])
            .quote_style(::csv::QuoteStyle::Always)
            .from_writer(Vec::new());
        writer.write_record(["pid", "path"]).unwrap();
        for name in &names {
            writer.write_record([b"1", name.as_bytes()]).unwrap();
        }
        let (events, _) = import(writer.into_inner().unwrap());
        assert_eq!(
            events
                .into_iter()
                .map(|event| event.path)
                .collect::<Vec<_>>(),
            names
        );
    }
}

#[test]
fn damaged_input_is_refused_or_imported_in_order_and_never_panics() {
    let samples = [
        "1 23:59:59 clone(flags=CLONE_FILES <unfinished ...>\n2 00:00:01 openat(3</a>, \"b\", O_RDONLY) = 4</a/b>\n\
         1 00:00:02 <... clone resumed>) = 2\n2 00:00:02 lseek(4, 9, SEEK_SET) = 9\n2 00:00:02 read(4, \"\\1\", 1) = 1 <0.1>\n\
         2 00:00:03 close_range(3, 9, 0) = 0\n2 00:00:03 statx(4, \"\", 0, {stx_mode=S_IFREG, stx_size=1}) = 0\n\
         2 00:00:03 fcntl(4, F_DUPFD, 0) = 5\n2 00:00:04 mmap(0, 1, PROT_READ, 0, 4, 0) = 0x1\n",
        "9000000000.1 stat(\"/a\", {st_mode=S_IFDIR}) = 0\n9000000000.2 sendfile(1, 3, [4], 5) = 5\n",
        "1700000000.1 cat(5): RO  /a\ncat(5) [1:2]: O /b\n",
        "time_ns;op;path;length\n1;read;\"/a\";2\n;open;/b;\n",
        "/a\n\"/b\"\n",
    ];
    let splinters = [
        "\"",
        "\\",
        "(",
        ")",
        "<",
        ">",
        ",",
        "\n",
        "-",
        "9223372036854775807",
        "\0",
        " = ",
    ];
    let mut random = Rng::with_seed(3);
    let mut imported = 0;
    for _ in 0..3000 {
        let mut text = samples[random.usize(..samples.len())].as_bytes().to_vec();
        for _ in 0..random.usize(1..5) {
            let at = random.usize(..=text.len());
            let end = text.len().min(at + random.usize(..12));
            let splinter = random.choice(splinters).filter(|_| random.bool());
            text.splice(at..end, splinter.unwrap_or_default().bytes());
        }
        let format = random.choice(Format::ALL).filter(|_| random.u8(..4) == 0);
        if let Ok((events, summary)) = import_files(&[("t.1", &text)], format) {
            assert_eq!(events.len() as u64, summary.events);
            assert!(events.is_sorted_by_key(|event| event.time_ns) && events[0].time_ns >= 0);
            assert!(
                events
                    .iter()
                    .all(|event| !event.path.as_bytes().contains(&0))
            );
            imported += 1;
        }
    }
    assert!(imported > 1500, "{imported}");
}
