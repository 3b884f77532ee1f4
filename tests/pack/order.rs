//! `forefetch order`, and what the image builders make of it.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::process::Command;

use engine::event::{Event, Op};
use rustix::fs::{XattrFlags, getxattr, setxattr};

use crate::common::{Mount, binary, fails, needs, needs_root, needs_tool, succeeds, write_trace};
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
    assert!(warns, "{order:?}");
    fs::write(setup.path("order"), order.stdout).unwrap();
    succeeds(
        Command::new("sh")
            .args(["-ec", builder])
            .current_dir(setup.path("")),
    );
    contents_in(&setup.path("image"))
}

/// The names between `<<` and `>>` in `image`.
fn contents_in(image: &Path) -> Vec<String> {
    let mut grep = Command::new("grep");
    grep.env("LC_ALL", "C")
        .args(["-zoE", "<<[ -;=?-~]{3,20}>>"]);
    let marks = succeeds(grep.arg(image));
    let name = |mark: &str| mark.trim_matches(['<', '>']).to_owned();
    marks.split_terminator('\0').map(name).collect()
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
}

/// A tree whose learned names pass through links, and the files that they lead to, in order.
fn merged_usr() -> (Setup, [&'static str; 4]) {
    let (setup, mut random) = (Setup::new(), fastrand::Rng::with_seed(0));
    let (root, learned) = (
        setup.path("root"),
        ["usr/lib/zzz", "bin/ping", "usr/lib/aaa", "etc"],
    );
    for folder in ["usr/lib", "bin", "empty"] {
        fs::create_dir_all(root.join(folder)).unwrap();
    }
    let sizes = [300, 9000, 40_000, 500, 5000, 700];
    for (name, size) in learned.iter().chain(&["bin/cold", "cold"]).zip(sizes) {
        // No builder can compress this.
        let mut content = format!("<<{name}>>").into_bytes();
        content.resize_with(size, || random.u8(..));
        fs::write(root.join(name), content).unwrap();
    }
    fs::hard_link(root.join("bin/ping"), root.join("usr/ping")).unwrap();
    for (link, target) in [("lib", "usr/lib"), ("lib64", "/lib"), ("out", "../trace")] {
        symlink(target, root.join(link)).unwrap();
    }
    let names =
        "/lib/zzz /gone /usr/ping /empty /out /lib64/aaa /usr/lib/zzz /bin/ping /etc /etc/x";
    setup.pack(&Vec::from_iter(names.split(' ').map(|it| (it, 0, 1))));
    (setup, learned)
}

#[test]
fn a_tree_is_listed_whole_with_each_name_once_and_through_no_link() {
    let (setup, learned) = merged_usr();
    let list = succeeds(&mut setup.forefetch("order pack --tree root"));
    let folders = [".", "bin", "empty", "usr", "usr/lib"];
    let others = ["cold", "lib", "lib64", "out", "bin/cold", "usr/ping"];
    assert_eq!(
        Vec::from_iter(list.lines()),
        [&folders[..], &learned, &others].concat()
    );
    let record = succeeds(&mut setup.forefetch("order pack --tree root --format estargz"));
    assert_eq!(record.lines().count(), learned.len());
}

#[test]
fn each_recipe_of_the_manual_makes_a_whole_image_in_order_of_need() {
    let builders = std::env::var("FOREFETCH_BUILDERS").unwrap_or_default();
    let what = "FOREFETCH_BUILDERS, a folder with a recent mke2fs and mkfs.erofs";
    if !needs(!builders.is_empty(), what) || !needs_tool("mksquashfs") || !needs_root() {
        return;
    }
    let (setup, learned) = merged_usr();
    let (key, capability) = ("security.capability", [0x0200_0001_u32, 1 << 13, 0, 0, 0]);
    let capability = capability.map(u32::to_le_bytes).concat();
    setxattr(
        setup.path("root/bin/ping"),
        key,
        &capability,
        XattrFlags::empty(),
    )
    .unwrap();
    fs::rename(setup.path("pack"), setup.path("app.pack")).unwrap();
    symlink(binary(), setup.path("forefetch")).unwrap();
    let run = |script: &str| {
        let mut bash = Command::new("bash");
        bash.args([
            "-eo",
            "pipefail",
            "-c",
            &format!("PATH=.:$0:$PATH\n{script}"),
            &builders,
        ]);
        succeeds(bash.current_dir(setup.path("")))
    };
    let blocks = include_str!("../../docs/order.md").split("```sh\n").skip(1);
    run(&String::from_iter(
        blocks.filter_map(|it| it.split("```").next()),
    ));

    run("mkdir tar; tar -xf image.tar -C tar --xattrs --xattrs-include='*'");
    for kind in ["tar", "ext4", "erofs", "squashfs"] {
        let (image, tree) = (setup.path(&format!("image.{kind}")), setup.path(kind));
        let contents = contents_in(&image);
        assert_eq!(
            (contents.len(), &contents[..4]),
            (6, &learned.map(String::from)[..]),
            "{kind}"
        );
        let _mount = (kind != "tar").then(|| Mount::new(&["-oloop,ro"], &image, &tree));
        run(&format!(
            "diff -r --no-dereference -x lost+found root {kind}"
        ));
        let mut found = [0; 20];
        getxattr(tree.join("usr/ping"), key, &mut found).unwrap();
        let mode = |path: &Path| path.metadata().unwrap().mode();
        assert_eq!(
            (&found[..], mode(&tree)),
            (&capability[..], mode(&setup.path("root"))),
            "{kind}"
        );
    }
}

#[test]
fn mksquashfs_puts_them_in_that_order_before_all_others() {
    if !needs_tool("mksquashfs") {
        return;
    }
    let builder = "mksquashfs root image -sort order -noD -noF -exit-on-error";
    let all = layout(&setup(), "--format mksquashfs", builder);
    assert_eq!(all[..6], without_line_breaks());
    assert_eq!(all.len(), 8);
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
        ("order pack --tree absent", "cannot read absent"),
        ("order pack --tree root/usr/a", "Not a directory"),
        ("order pack --tree trace", "trace has none of the files"),
        (
            "order pack --tree root",
            "would lack line\\nbreak: it has a line break; use --null",
        ),
    ] {
        let message = fails(&mut setup.forefetch(words));
        assert!(message.contains(cause), "{message}");
    }
}
