//! `forefetch order`, and what the image builders make of it.

use std::fs;
use std::process::Command;

use engine::event::{Event, Op};

use crate::common::{fails, needs_tool, succeeds, write_trace};
use crate::setup::Setup;

/// In order of need.
const NAMES: [&str; 7] = [
    "usr/z",
    "with space",
    "--version",
    "line\nbreak",
    "#back\\tslash",
    " lead",
    "usr/a",
];

/// A pack of [`NAMES`], and a folder that also has files that nobody reads.
fn setup() -> Setup {
    let setup = Setup::new();
    fs::create_dir(setup.path("root/usr")).unwrap();
    for name in NAMES.iter().chain(&["!cold", "usr/cold"]) {
        fs::write(setup.path("root").join(name), format!("<<{name}>>")).unwrap();
    }
    let paths: [String; 7] = NAMES.map(|name| format!("/{name}"));
    setup.pack(&paths.each_ref().map(|path| (path.as_str(), 0, 1)));
    setup
}

/// Runs `builder` on the file `order`, and gives the files as their contents lie in `image`.
fn layout(setup: &Setup, options: &str, builder: &str) -> Vec<String> {
    let order = setup
        .forefetch(&format!("order pack {options}"))
        .output()
        .unwrap();
    assert!(order.status.success(), "{order:?}");
    let warns = String::from_utf8_lossy(&order.stderr).contains("line\\nbreak is left out");
    assert_eq!(warns, options != "--null", "{order:?}");
    fs::write(setup.path("order"), order.stdout).unwrap();
    succeeds(
        Command::new("sh")
            .args(["-ec", builder])
            .current_dir(setup.path("")),
    );
    let image = fs::read(setup.path("image")).unwrap();
    let text = String::from_utf8_lossy(&image);
    let marks = text.split("<<").filter_map(|it| it.split_once(">>"));
    marks.map(|(name, _)| name.to_owned()).collect()
}

fn without_line_breaks() -> Vec<&'static str> {
    NAMES.into_iter().filter(|it| !it.contains('\n')).collect()
}

#[test]
fn tar_writes_the_files_in_order_of_need() {
    if !needs_tool("tar") {
        return;
    }
    let setup = setup();
    let lines = "tar -cf image -C root --verbatim-files-from -T order";
    assert_eq!(layout(&setup, "", lines), without_line_breaks());

    let whole = r#"{ find root -mindepth 1 -type d -printf '%P\0'; cat order; find root ! -type d -printf '%P\0'; } |
        awk -v RS='\0' -v ORS='\0' '!seen[$0]++' | tar -cf image -C root --no-recursion --null -T -"#;
    let all = layout(&setup, "--null", whole);
    assert_eq!((all.len(), &all[..7]), (9, &NAMES.map(String::from)[..]));
}

#[test]
fn mksquashfs_puts_them_in_that_order_before_all_others() {
    if !needs_tool("mksquashfs") {
        return;
    }
    let builder = "mksquashfs root image -sort order -noD -noF -exit-on-error";
    let all = layout(&setup(), "--format mksquashfs", builder);
    assert_eq!(all[..6], without_line_breaks());
    assert_eq!(all.len(), 9);
}

#[test]
fn a_record_for_estargz_has_an_object_for_each_name() {
    let record = succeeds(&mut setup().forefetch("order pack --format estargz"));
    let parse = |line: &str| serde_json::from_str::<serde_json::Value>(line).unwrap();
    let expected = NAMES.map(|path| serde_json::json!({ "path": path }));
    assert_eq!(record.lines().map(parse).collect::<Vec<_>>(), expected);
}

#[test]
fn the_root_chooses_between_the_host_and_containers() {
    let setup = Setup::new();
    let names = [
        "/srv/app/b",
        "container:/bin/b",
        "/etc/c",
        "container:/a",
        "/srv/app/a",
    ];
    let read = |(name, time_ns): (&&str, i64)| Event {
        time_ns,
        op: Op::Open,
        path: (*name).into(),
        ..Event::default()
    };
    write_trace(
        &setup.path("trace"),
        "host",
        names.iter().cycle().zip(0..20).map(read),
    );
    succeeds(&mut setup.forefetch("train trace --predictor last-successor -o table"));
    let listed = |root: &str| {
        let list = succeeds(&mut setup.forefetch(&format!("order table --root {root}")));
        let mut names: Vec<String> = list.lines().map(String::from).collect();
        names.sort();
        names
    };
    assert_eq!(listed("/"), ["etc/c", "srv/app/a", "srv/app/b"]);
    assert_eq!(listed("/srv/app/"), ["a", "b"]);
    assert_eq!(listed("container:/"), ["a", "bin/b"]);
    assert_eq!(listed("container:/bin"), ["b"]);
    let message = fails(&mut setup.forefetch("order table --root /srv/ap"));
    assert!(
        message.contains("no file below /srv/ap,") && message.contains("container:/"),
        "{message}"
    );
}

#[test]
fn bad_input_is_named() {
    let setup = setup();
    for (words, cause) in [
        ("order absent", "absent"),
        ("order root/usr/a", "not a"),
        ("order pack --null --format estargz", "--format list"),
    ] {
        let message = fails(&mut setup.forefetch(words));
        assert!(message.contains(cause), "{message}");
    }
}
