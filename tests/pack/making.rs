//! What goes into a pack.

use std::fs;

use engine::event::{Event, Flags, Op};

use crate::common::{
    MIB, evict, fails, install, json, loaded_bytes, needs_root, succeeds, write_cold_file,
    write_trace,
};
use crate::setup::{IDLE, Setup};

#[test]
fn a_recorded_pack_names_nothing_outside_and_serves_a_copy_elsewhere() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    for name in ["built/data", "root/data", "root/other", "private"] {
        write_cold_file(&setup.path(name), MIB);
    }
    succeeds(&mut setup.forefetch("record -o trace -- cksum built/data built/../private"));
    let report = json(&mut setup.forefetch("pack trace --root built -o pack"));
    assert_eq!(report["programs"], 0, "{report}");

    let bytes = fs::read(setup.path("pack")).unwrap();
    let text = String::from_utf8_lossy(&bytes);
    for outside in [
        "private",
        "built",
        "cksum",
        "libc",
        &store::trace::this_host(),
    ] {
        assert!(!text.contains(outside), "{outside} in {text:?}");
    }
    setup.prefetch(&mut setup.exec(&[], IDLE));
    let loaded = ["root/data", "root/other"].map(|name| loaded_bytes(&setup.path(name)));
    assert_eq!(loaded, [MIB, 0]);
}

#[test]
fn the_command_chooses_among_the_recorded_launches() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    install("/bin/sh", &setup.path("root/shell"));
    for name in ["a", "b"] {
        let script = format!("[ $1 ] || exec cksum root/{name}.data\n{}", IDLE[2]);
        fs::write(setup.path(&format!("root/{name}.sh")), script).unwrap();
        write_cold_file(&setup.path(&format!("root/{name}.data")), MIB);
        succeeds(&mut setup.forefetch(&format!("record -o {name} -- root/shell root/{name}.sh")));
        evict(&setup.path(&format!("root/{name}.data")));
    }
    succeeds(&mut setup.forefetch("pack a b --root root -o pack"));
    setup.prefetch(&mut setup.exec(&[], &["root/shell", "root/b.sh", "wait"]));
    let loaded = ["root/a.data", "root/b.data"].map(|name| loaded_bytes(&setup.path(name)));
    assert_eq!(loaded, [0, MIB]);

    let shell = json(&mut setup.forefetch("explain --table pack shell"));
    assert_eq!(shell["episodes"][0]["variant_count"], 2, "{shell}");
}

#[test]
fn a_list_of_paths_makes_a_pack_of_whole_files() {
    let setup = Setup::new();
    write_cold_file(&setup.path("root/lib/real.so.1"), MIB);
    std::os::unix::fs::symlink("/lib/real.so.1", setup.path("root/lib/link.so")).unwrap();
    fs::write(setup.path("list"), "/etc/passwd\n/opt/app/lib/link.so\n").unwrap();
    succeeds(&mut setup.forefetch("import list -o trace"));
    succeeds(&mut setup.forefetch("pack trace --root /opt/app/ -o pack"));

    let contents = json(&mut setup.forefetch("explain pack"));
    assert_eq!(contents["file_count"], 1);
    assert_eq!(contents["files"][0]["path"], "/lib/link.so");
    assert!(succeeds(&mut setup.forefetch("explain pack")).contains("read all"));
    setup.prefetch(&mut setup.exec(&[], IDLE));
    assert_eq!(loaded_bytes(&setup.path("root/lib/real.so.1")), MIB);
}

#[test]
fn a_list_of_paths_has_its_links_resolved_and_brings_no_name_from_outside() {
    let setup = Setup::new();
    write_cold_file(&setup.path("home/private"), 1);
    write_cold_file(&setup.path("root/usr/lib/a"), 1);
    let links = [("up", "../home"), ("gone", "/absent"), ("lib", "/usr/lib")];
    for (link, target) in links {
        std::os::unix::fs::symlink(target, setup.path("root").join(link)).unwrap();
    }
    let names = ["up/private", "gone/private", "lib/a"];
    let list = names.map(|it| format!("{}\n", setup.path("root").join(it).display()));
    fs::write(setup.path("list"), list.concat()).unwrap();
    succeeds(&mut setup.forefetch("import list -o trace"));
    succeeds(&mut setup.forefetch("pack trace --root root -o pack"));
    let pack = store::pack::load(&setup.path("pack")).unwrap();
    let names = pack.files.iter().map(|it| it.path.to_string());
    assert_eq!(
        Vec::from_iter(names),
        ["/up", "/gone", "/lib/a", "/usr/lib/a"]
    );
    assert_eq!(succeeds(&mut setup.forefetch("order pack")), "usr/lib/a\n");
}

#[test]
fn a_wrong_root_is_named_and_leaves_the_old_pack() {
    let setup = Setup::with_data();
    let before = fs::read(setup.path("pack")).unwrap();
    let message = fails(&mut setup.forefetch("pack trace --root /srv/buil -o pack"));
    assert!(message.contains("nothing below /srv/buil;"), "{message}");
    assert_eq!(fs::read(setup.path("pack")).unwrap(), before);
}

#[test]
fn a_dash_is_never_taken_for_the_name_of_an_output() {
    let setup = Setup::with_data();
    fs::write(setup.path("list"), "/a\n").unwrap();
    for words in [
        "pack trace --root /",
        "train trace",
        "groups trace",
        "merge pack",
        "import list",
        "record",
    ] {
        let message = fails(&mut setup.forefetch(&format!("{words} -o -")));
        assert!(message.contains("standard output"), "{words}: {message}");
    }
    assert!(!setup.path("-").exists());
}

/// A trace in which a container's `/bin/sh` reads a file of its image, and these of the host.
fn write_container_trace(setup: &Setup, bound: &[&str]) {
    const ROOT: &str = "/var/lib/engine/merged";
    let own = [
        (Op::Exec, "/bin/sh"),
        (Op::Open, "/app/data"),
        (Op::Read, "/app/data"),
    ];
    let own = own.map(|(op, name)| (op, format!("{ROOT}{name}"), Some(ROOT.len() as u16)));
    let bound = bound
        .iter()
        .flat_map(|name| [Op::Open, Op::Read].map(|op| (op, name.to_string(), None)));
    let event = |((op, path, root_length), time_ns): ((Op, String, Option<u16>), i64)| Event {
        time_ns,
        op,
        pid: 7,
        path: path.as_str().into(),
        root_length,
        length: if op == Op::Read { 4096 } else { 0 },
        size: Some(4096),
        flags: Flags::CONTAINER,
        ..Event::default()
    };
    write_trace(
        &setup.path("trace"),
        "builder",
        own.into_iter().chain(bound).zip(0..).map(event),
    );
}

#[test]
fn files_on_a_volume_are_said_to_be_left_out() {
    for (bound, is_said) in [
        ("/srv/models/weights", true),
        ("/var/lib/engine/hosts", false),
    ] {
        let setup = Setup::new();
        write_container_trace(&setup, &[bound]);
        let output = setup
            .forefetch("pack trace --root / -o pack")
            .output()
            .unwrap();
        let note = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{note}");
        assert_eq!(
            note.contains("volume") && note.contains(bound),
            is_said,
            "{note}"
        );
    }
}

#[test]
fn explain_finds_a_containers_program_by_its_path_or_name() {
    let setup = Setup::new();
    write_container_trace(&setup, &["/bin/sh"]);
    succeeds(&mut setup.forefetch("train trace -o table"));
    for typed in ["/bin/sh", "sh", "container:/bin/sh"] {
        let found = json(&mut setup.forefetch(&format!("explain --table table {typed}")));
        assert_eq!(found["path"], "container:/bin/sh", "{typed}");
    }
}
