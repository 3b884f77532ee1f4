//! Excluded and forgotten names, in everything that forefetch stores.

#[path = "../common/mod.rs"]
mod common;
mod home;

use std::fs;
use std::path::Path;

use fastrand::Rng;

use self::home::{Home, PUBLIC, SECRET};
use crate::common::{
    Cgroup, Running, fails, forefetch_in, needs_root, read_trace, socket_folder, succeeds,
    with_socket,
};

/// The files at or below `path` that hold `word`, and the events that do once they are decoded.
fn holders(word: &str, path: &Path) -> Vec<String> {
    if path.is_dir() {
        let entries = fs::read_dir(path).unwrap();
        return entries
            .flat_map(|it| holders(word, &it.unwrap().path()))
            .collect();
    }
    let is_trace = store::trace::Trace::open(&[path.into()]).is_ok();
    let events = if is_trace {
        read_trace(path)
    } else {
        Vec::new()
    };
    let mut found: Vec<String> = events.iter().map(|it| format!("{it:?}")).collect();
    found.retain(|event| event.contains(word));
    if String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).contains(word) {
        found.push(path.display().to_string());
    }
    found
}

fn is_stored(word: &str, path: &Path) -> bool {
    !holders(word, path).is_empty()
}

#[track_caller]
fn assert_private(home: &Home, stored: &[&str], script: &str) {
    for path in stored.iter().map(|name| home.path(name)) {
        assert_eq!(holders(SECRET, &path), [""; 0], "after {script}");
        assert!(is_stored(PUBLIC, &path), "{path:?} after {script}");
    }
}

fn record_and_train(home: &Home, options: &[&str], script: &str) {
    let mut record = forefetch_in(home.path(""), "record -o trace");
    succeeds(record.args(options).args(["--", "sh", "-c", script]));
    succeeds(&mut forefetch_in(
        home.path(""),
        "train trace -o table --no-filter",
    ));
}

#[test]
fn no_byte_of_an_excluded_name_is_stored() {
    if !needs_root() {
        return;
    }
    for seed in 0..4 {
        let (home, mut random) = (Home::new(), Rng::with_seed(seed));
        let (pattern, script) = (home.pattern(seed), Home::script(&mut random));
        record_and_train(&home, &["--exclude", &pattern], &script);
        assert_private(&home, &["trace", "table"], &script);
    }
}

#[test]
fn no_byte_of_a_forgotten_name_stays() {
    if !needs_root() {
        return;
    }
    for seed in 0..4 {
        let (home, mut random) = (Home::new(), Rng::with_seed(10 + seed));
        let script = Home::script(&mut random);
        record_and_train(&home, &[], &script);
        assert!(is_stored(SECRET, &home.path("trace")) && is_stored(SECRET, &home.path("table")));
        let mut forget = forefetch_in(home.path(""), "forget --trace trace --table table other");
        succeeds(forget.arg(home.pattern(seed)));
        assert_private(&home, &["trace", "table"], &script);
    }
}

#[test]
fn the_services_state_holds_neither() {
    if !needs_root() {
        return;
    }
    for is_excluded in [true, false] {
        let (home, cgroup, sockets) = (Home::new(), Cgroup::new(), socket_folder());
        let (pattern, socket) = (home.pattern(1), sockets.path().join("socket"));
        let excluded = Vec::from_iter(is_excluded.then_some(&pattern));
        fs::write(
            home.path("config"),
            format!("watch = 'always'\nexclude = {excluded:?}"),
        )
        .unwrap();
        let mut run = with_socket("run", &socket);
        run.args(["--state-dir", "state", "--config", "config", "--cgroup"]);
        let mut service =
            Running::start_until(run.arg(cgroup.path()).current_dir(home.path("")), "ready");
        let script = Home::script(&mut Rng::with_seed(20));
        succeeds(
            cgroup
                .command("sh")
                .args(["-c", &script])
                .current_dir(home.path("")),
        );
        if !is_excluded {
            succeeds(with_socket("forget", &socket).args(["/other", &pattern]));
        }
        service.stop();
        assert_private(&home, &["state"], &script);
    }
}

#[test]
fn every_command_refuses_a_pattern_that_only_a_shell_would_expand() {
    for words in [
        "record -o /dev/null --exclude $HOME/a",
        "agent --exclude ~/a",
        "forget --trace /dev/null /home/${USER}/*",
    ] {
        assert!(
            fails(&mut forefetch_in(".", words)).contains("not expanded"),
            "{words}"
        );
    }
}
