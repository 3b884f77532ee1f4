use super::*;
use crate::Name;
use crate::event::{Event, Op};
use crate::learn::Learner;
use crate::learn::pack::Packer;
use crate::table::{Action, Builder, Table, Variant};

/// Packs launches that are a minute apart. Each is a program, and the files that it reads.
fn packed(root: &str, launches: &[&str], pause_s: i64) -> Table {
    let mut packer = Packer::new(&[root.into()]);
    let mut time_ns = 0;
    for (launch, pid) in launches.iter().zip(1..) {
        let mut observe = |op, path: &str| {
            time_ns += 1_000_000 + pause_s * 1_000_000_000;
            packer.observe(&Event {
                time_ns,
                op,
                pid,
                path: path.into(),
                length: 1,
                size: Some(1),
                mtime_ns: Some(7),
                inode: Some(7),
                ..Event::default()
            });
        };
        observe(Op::Exec, launch.split(' ').next().unwrap());
        launch.split(' ').for_each(|path| observe(Op::Read, path));
        observe(Op::Exit, "");
    }
    packer.finish().unwrap().table
}

/// The files that are read for `command`.
fn read(pack: &Table, command: &[&str]) -> String {
    let command: Vec<&[u8]> = command.iter().map(|word| word.as_bytes()).collect();
    let steps = steps_for(pack, &command);
    let reads = steps.iter().filter(|step| step.action.reads());
    let names: Vec<String> = reads
        .map(|it| pack.file(it.file).path.to_string())
        .collect();
    names.join(" ")
}

#[test]
fn names_are_normalized_by_their_text() {
    assert_eq!(normalized(b"/a//b/./../c/").unwrap(), b"/a/c");
    assert_eq!(normalized(b"/../..").unwrap(), b"/");
    assert_eq!((normalized(b"a"), normalized(b"/a\0")), (None, None));
}

#[test]
fn nothing_outside_the_root_is_kept_and_nothing_of_this_copy() {
    let launch = "/usr/bin/python /app/run/a /app/../secret /apple /app/../app/b";
    let pack = packed("/app/", &[launch], 0);
    let names: Vec<&Name> = pack.files.iter().map(|file| &file.path).collect();
    assert_eq!(names, [&"/".into(), &"/run/a".into(), &"/b".into()]);
    assert!(
        pack.files
            .iter()
            .all(|it| it.inode.is_none() && !it.has_exact_version())
    );
    assert_eq!(read(&pack, &["python"]), "/run/a /b");
}

/// The names in the pack of `/app` after `calls`. Each is an op and a path, and the path that an
/// open has found there if that is another.
fn names_after(calls: &[&str], find: impl Fn(&[u8]) -> Found) -> String {
    let mut packer = Packer::new(&["/app".into()]);
    for (call, time_ns) in calls.iter().zip(0..) {
        let events = match call.split(' ').collect::<Vec<_>>()[..] {
            ["open", asked, found] => vec![(Op::Lookup, asked, 0), (Op::Open, found, 0)],
            ["exec", asked, found] => vec![(Op::Launch, asked, 0), (Op::Exec, found, 0)],
            ["miss", path] => vec![(Op::Open, path, 2)],
            [op, path] => vec![(Op::parse(op).unwrap(), path, 0)],
            _ => panic!("{call}"),
        };
        for (op, path, errno) in events {
            packer.observe(&Event {
                time_ns,
                op,
                pid: 1,
                path: path.into(),
                errno,
                ..Event::default()
            });
        }
    }
    let files = packer.finish_with(find).unwrap().table.files;
    let mut names: Vec<String> = files.iter().map(|it| it.path.to_string()).collect();
    names.sort();
    names.join(" ")
}

#[test]
fn no_name_behind_a_link_out_of_the_root_is_kept_however_it_was_used() {
    for (call, expected) in [
        ("open /app/up/private/a /home/private/a", "/lib/x /up"),
        ("open /app/up/private/back/x /app/lib/x", "/lib/x /up"),
        ("lookup /app/up/private", "/lib/x /up"),
        ("miss /app/lib/up/private", "/lib/up /lib/x"),
        ("miss /app/up/../private", "/ /lib/x"),
        ("lookup /app/lib/../up/../lib/private", "/lib /lib/x"),
        ("exec /app/up/private /home/private", "/ /lib/x /up"),
    ] {
        let names = names_after(&[call, "open /app/lib/x"], |_| Found::Nowhere);
        assert_eq!(names, expected, "{call}");
    }
}

#[test]
fn names_through_links_within_the_root_and_missing_ones_are_kept() {
    let calls = [
        "open /app/lib/x/a /app/usr/lib/x/a",
        "open /app/lib/x/b.1 /app/usr/lib/x/b.1.2",
        "miss /app/lib/x/tls/c",
        "miss /app/usr/lib/../d",
        "list /app/etc",
        "lookup /app/etc/e",
    ];
    assert_eq!(
        names_after(&calls, |_| Found::Nowhere),
        "/etc /etc/e /lib/x/a /lib/x/b.1 /lib/x/tls /usr/d /usr/lib/x/a /usr/lib/x/b.1.2"
    );
}

#[test]
fn the_folder_itself_proves_what_the_trace_cannot_and_overrules_it() {
    let calls = [
        "exec /app/bin/python /usr/bin/python",
        "open /app/up/private",
    ];
    let find = |name: &[u8]| match name {
        b"/up/private" => Found::Outside,
        _ => Found::Inside(Name::new(name)),
    };
    assert_eq!(names_after(&calls, find), "/bin/python /up");
}

#[test]
fn a_containers_files_are_packed_without_its_runtimes() {
    for root in ["/", "/run/bundle/rootfs"] {
        let mut packer = Packer::new(&[root.into()]);
        for (path, root_length) in [("/bin/runc", None), ("/run/bundle/rootfs/app", Some(18))] {
            packer.observe(&Event {
                op: Op::Exec,
                pid: 1,
                path: path.into(),
                root_length,
                ..Event::default()
            });
        }
        assert_eq!(read(&packer.finish().unwrap().table, &["any"]), "/app");
    }
}

#[test]
fn a_launch_outlasts_any_pause() {
    let pack = packed("/", &["/bin/job /a /b /proc/stat"], 400);
    assert_eq!(read(&pack, &["job"]), "/bin/job /a /b");
}

#[test]
fn a_command_gets_its_own_programs_and_an_unknown_one_gets_everything() {
    let pack = packed("/", &["/bin/cc /a.h", "/bin/tex /b.sty", "/bin/sh"], 0);
    assert_eq!(read(&pack, &["/usr/bin/tex"]), "/bin/tex /b.sty");
    let script = ["sh", "-c", "tex x;cc y"];
    assert_eq!(read(&pack, &script), "/bin/sh /bin/tex /b.sty /bin/cc /a.h");
    assert_eq!(
        read(&pack, &["env", "tex"]),
        "/bin/tex /b.sty /bin/cc /a.h /bin/sh"
    );
}

#[test]
fn arguments_choose_among_variants() {
    let launches = ["/py /app/a.py /app/numpy/x", "/py /app/b.py /app/flask/y"];
    let pack = packed("/", &launches, 0);
    assert_eq!(read(&pack, &["py", "./a.py"]), "/py /app/a.py /app/numpy/x");
    assert_eq!(
        read(&pack, &["py", "-c", "import numpy.fft"]),
        "/py /app/a.py /app/numpy/x /app/b.py /app/flask/y"
    );
    let outside = packed("/app", &launches, 0);
    assert_eq!(read(&outside, &["py", "/srv/b.py"]), "/b.py /flask/y");
}

#[test]
fn a_program_whose_pages_the_trace_lacks_is_read_whole() {
    let mut packer = Packer::new(&["/".into()]);
    for (op, path) in [(Op::Exec, "/bin/cc"), (Op::Read, "/a.h")] {
        packer.observe(&Event {
            op,
            pid: 1,
            path: path.into(),
            length: 1,
            ..Event::default()
        });
    }
    assert_eq!(
        packer.finish().unwrap().table.startup[0].action,
        Action::ReadAll
    );
}

#[test]
fn a_pack_adds_to_what_was_learned_here_and_never_outweighs_it() {
    let mut here = packed("/", &["/py /a /b /c /d /e /f /g /h /i /j"], 0);
    here.episodes[0].variants[0].seen_ns = 1;
    let pack = packed(
        "/",
        &["/py /a /b /c /d /e /f /g /h /i /stale", "/py /job", "/cc"],
        0,
    );
    let mut learner = Learner::resume(&here);
    learner.adopt(&pack);
    learner.adopt(&pack);
    let mut builder = Builder::default();
    learner.export(&mut builder);

    let table = builder.table;
    let last = |variant: &Variant| &table.file(variant.steps.last().unwrap().file).path;
    let variants = table.episodes.iter().flat_map(|it| &it.variants);
    let found: Vec<String> = variants
        .map(|it| format!("{} {:.1}", last(it), it.weight))
        .collect();
    assert_eq!(found, ["/cc 1.0", "/j 1.0", "/job 0.2"]);
}
