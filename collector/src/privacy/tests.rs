use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use engine::Name;
use engine::event::{Comm, Event, Flags, Op};
use store::trace::Unwanted;
use tempfile::TempDir;

use super::*;

fn patterns(texts: &[&str]) -> Patterns {
    let parse = |text: &&str| Pattern::parse(text.as_bytes()).unwrap();
    Patterns::new(&texts.iter().map(parse).collect::<Vec<_>>())
}

/// A folder with `data/Private/diary` and `public`, and these links in it.
fn tree(links: &[(&str, &str)]) -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    fs::create_dir_all(root.join("data/Private")).unwrap();
    fs::write(root.join("data/Private/diary"), "").unwrap();
    fs::write(root.join("public"), "").unwrap();
    for (link, target) in links {
        symlink(target, root.join(link)).unwrap();
    }
    (folder, root)
}

fn matcher(root: &Path, pattern: &str) -> Matcher {
    Matcher::new(patterns(&[root.join(pattern).to_str().unwrap()]))
}

fn event(op: Op, path: impl AsRef<Path>) -> Event {
    Event {
        op,
        path: path.as_ref().into(),
        ..Event::default()
    }
}

#[test]
fn a_pattern_covers_what_lies_below_it_whatever_the_names() {
    let all = patterns(&[
        "/home/*/mail/",
        "*.key",
        ".ssh",
        "/a//./Photos [2020]",
        "/x/{y/z,w}/**",
        "$RECYCLE.BIN",
        r"/\$HOME",
    ]);
    let covers = |path: &[u8]| all.covers(&Name::new(path));
    for path in [
        &b"/home/a/mail"[..],
        b"/home/a/mail/x\n\xff/y",
        b"/a\n/b.key",
        b"b.key",
        b"/root/.ssh/id",
        b"/a/Photos [2020]/1.jpg",
        b"/x/y/z",
        b"/mnt/$RECYCLE.BIN/a",
        b"/$HOME/a",
    ] {
        assert!(covers(path), "{}", path.escape_ascii());
    }
    for path in [
        "/home/a/mailbox",
        "/a/b.keys",
        "/x.ssh",
        "/home",
        "/x/y",
        "",
    ] {
        assert!(!covers(path.as_bytes()), "{path}");
    }
    assert!(patterns(&["/"]).covers(&"/a".into()));
}

#[test]
fn a_pattern_that_could_never_match_is_refused() {
    for text in [
        "",
        "/a[",
        "~",
        "~/a",
        "~me/a",
        "./a",
        "../a",
        "/a/*/../b",
        "$HOME/a",
        "${HOME}",
        "/home/$USER-x",
        "/a/$DIR/b",
    ] {
        assert!(Pattern::parse(text.as_bytes()).is_err(), "{text}");
    }
}

#[test]
fn an_argument_is_a_path_if_it_can_be_and_keeps_its_meaning_as_text() {
    let (_folder, root) = tree(&[("[x]", "nowhere")]);
    let covers = |argument: &str, path: &Path| {
        let given = Pattern::of_argument(argument.as_ref(), &root).unwrap();
        let sent = given
            .iter()
            .map(|it| Pattern::parse(it.text().as_bytes()).unwrap());
        Patterns::new(&sent.collect::<Vec<_>>()).covers(&path.into())
    };
    assert!(covers("[x]", &root.join("[x]")) && !covers("[x]", &root.join("x")));
    assert!(covers("gone[", &root.join("gone[/a")) && !covers("gone", "/gone".as_ref()));
    assert!(covers("*.key", "/b/a.key".as_ref()) && !covers("./*.key", "/b/a.key".as_ref()));
    assert!(covers("./*.key", &root.join("a.key")) && covers("data/../gone", &root.join("gone")));
    assert!(Pattern::of_argument("$HOME/a".as_ref(), &root).is_err());
}

#[test]
fn a_pattern_through_a_link_covers_the_real_path() {
    let (_folder, root) = tree(&[("link", "data"), ("data/Vault", "Private")]);
    let diary = Name::from(root.join("data/Private/diary").as_path());
    for pattern in ["link/*/diary", "link/Private", "d*/Vault"] {
        assert!(
            patterns(&[root.join(pattern).to_str().unwrap()]).covers(&diary),
            "{pattern}"
        );
    }
    let mut events = vec![
        event(Op::Lookup, root.join("data/Vault/diary")),
        event(Op::Open, diary.as_path()),
    ];
    Matcher::new(patterns(&["Vault"])).filter(&mut events);
    assert_eq!(events, []);
}

#[test]
fn a_name_is_covered_by_whatever_links_and_dots_it_leads_there() {
    let (_folder, root) = tree(&[
        ("short", "data/Private"),
        ("up", "./data//"),
        ("chain", "up/../short"),
        ("diary", "chain/diary"),
        ("loop", "loop"),
        ("data/Private/out", "../.."),
    ]);
    let matcher = matcher(&root, "data/Private");
    let covers = |path: &str| matcher.covers(&root.join(path).as_path().into());
    for path in [
        "short/diary",
        "short/absent/x",
        "up/Private",
        "chain/x",
        "diary",
        "absent/../data/Private/x",
        "short/out/public",
    ] {
        assert!(covers(path), "{path}");
    }
    for path in ["public", "up/other", "loop/x", "up/../public"] {
        assert!(!covers(path), "{path}");
    }
}

#[test]
fn an_open_tells_where_a_link_led_that_is_gone() {
    let mut matcher = Matcher::new(patterns(&["/no-such/data/Private"]));
    matcher.survey(&event(Op::Lookup, "/no-such/up/Private/a/b"));
    matcher.survey(&event(Op::Open, "/no-such/data/Private/a/b"));
    let is_unwanted = |path| matcher.is_unwanted(&event(Op::Lookup, path));
    assert!(is_unwanted("/no-such/up/Private/other") && !is_unwanted("/no-such/up/other"));
    assert!(matcher.covers(&"/no-such/up/Private/other".into()));
}

#[test]
fn a_link_to_one_file_does_not_take_its_neighbours_with_it() {
    let (_folder, here) = tree(&[]);
    for (root, keeps_look_ups) in [(here, true), ("/no-such".into(), false)] {
        let mut matcher = matcher(&root, "data/Private");
        matcher.survey(&event(Op::Lookup, root.join("diary")));
        matcher.survey(&event(Op::Open, root.join("data/Private/diary")));
        let is_unwanted = |op, name| matcher.is_unwanted(&event(op, root.join(name)));
        assert!(is_unwanted(Op::Lookup, "diary") && !is_unwanted(Op::Open, "public"));
        assert_eq!(is_unwanted(Op::Lookup, "public"), !keeps_look_ups);
        assert!(!matcher.covers(&root.join("other").as_path().into()));
    }
}

#[test]
fn a_recorder_leaves_out_the_names_that_it_cannot_place() {
    let (_folder, root) = tree(&[]);
    let failed = Event {
        errno: libc::ENOENT,
        ..event(Op::Open, root.join("absent/file"))
    };
    let kept = [
        failed,
        event(Op::Lookup, root.join("public")),
        event(Op::Exit, ""),
    ];
    let mut events = kept.to_vec();
    events.extend([
        event(Op::Lookup, root.join("removed-link/diary")),
        event(Op::Lookup, "/proc/self/cwd/diary"),
        Event {
            flags: Flags::TRUNCATED,
            ..event(Op::Open, "end/of/diary")
        },
    ]);
    matcher(&root, "data/Private").filter(&mut events);
    assert_eq!(events, kept);
}

#[test]
fn a_covered_programs_name_leaves_its_events_and_its_childrens() {
    let by = |op, pid, comm: &str, path: &str| Event {
        pid,
        ppid: pid - 1,
        comm: Comm::new(comm.as_bytes()),
        errno: if op == Op::Launch { libc::ENOENT } else { 0 },
        ..event(op, path)
    };
    let mut events = vec![
        by(Op::Launch, 2, "sh", "/no-such/Private/tool"),
        by(Op::Open, 2, "tool", "/lib/c.so"),
        by(Op::Fork, 3, "tool", ""),
        by(Op::Launch, 7, "sh", "/no-such/Private/ls"),
        by(Op::Launch, 7, "sh", "/no-such/bin/ls"),
        by(Op::Open, 7, "ls", "/lib/c.so"),
    ];
    Matcher::new(patterns(&["Private"])).filter(&mut events);
    let comms: Vec<String> = events.iter().map(|it| it.comm.to_string()).collect();
    assert_eq!(comms, ["", "", "sh", "ls"]);
}

#[test]
fn a_containers_file_is_covered_by_its_name_inside_and_outside() {
    let (_folder, root) = tree(&[("short", "/data/Private")]);
    let inside = |op, path: &str| Event {
        root_length: Some(root.as_os_str().len() as u16),
        ..event(op, root.join(path))
    };
    let all = [
        inside(Op::Read, "public"),
        inside(Op::Lookup, "short/diary"),
        inside(Op::Read, "data/Private/diary"),
    ];
    for pattern in [
        "/data/Private".as_ref(),
        root.join("data/Private").as_path(),
    ] {
        let (mut events, mut matcher) = (all.to_vec(), matcher(&root, pattern.to_str().unwrap()));
        assert_eq!(all.iter().filter(|it| matcher.is_unwanted(it)).count(), 2);
        let in_table = all
            .each_ref()
            .map(|it| matcher.covers(&it.as_learned().path));
        matcher.filter(&mut events);
        assert_eq!((in_table, &events[..]), ([false, true, true], &all[..1]));
    }
    assert!(patterns(&["/data"]).covers(&"container:/data/a".into()));
}
