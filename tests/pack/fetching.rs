//! What `exec` fetches, with few rights and in sandboxes.

use std::fs;

use crate::common::{
    MIB, MemoryCgroup, Mount, loaded_bytes, loaded_pages, needs_root, write_cold_file,
};
use crate::sandbox::refuse_new_calls;
use crate::setup::{IDLE, NOBODY, Setup};

#[test]
fn the_packed_pages_are_fetched_and_no_others() {
    let setup = Setup::new();
    write_cold_file(&setup.path("root/data"), 8 * MIB);
    setup.pack(&[
        ("/gone", 0, 1),
        ("/data", 6 * MIB, MIB),
        ("/data", MIB, MIB),
    ]);
    setup.prefetch(&mut setup.exec(&[], IDLE));
    let pages = loaded_pages(&setup.path("root/data"));
    for (part, at) in pages.chunks(pages.len() / 8).zip(0..) {
        assert!(
            part.iter().all(|&page| page == [1, 6].contains(&at)),
            "MiB {at}"
        );
    }
}

/// The kernel refuses such a user `O_NOATIME`, and tells them that every page is cached.
#[test]
fn a_user_gets_files_that_are_roots() {
    if !needs_root() {
        return;
    }
    let setup = Setup::with_data();
    setup.prefetch(&mut setup.exec(NOBODY, IDLE));
    assert_eq!(loaded_bytes(&setup.path("root/data")), MIB);
}

#[test]
fn an_overlay_is_fetched_through_without_proc_and_sys() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    write_cold_file(&setup.path("lower/data"), 4 * MIB);
    fs::create_dir(setup.path("empty")).unwrap();
    let [lower, empty] = ["lower", "empty"].map(|name| setup.path(name));
    let layers = format!("-olowerdir={}:{}", empty.display(), lower.display());
    let _overlay = Mount::new(&["-toverlay", &layers], "none", &setup.path("root"));
    setup.pack(&[("/data", 0, 4 * MIB)]);
    let hide = r#"mount -t tmpfs none /sys && mount -t tmpfs none /proc && exec "$@""#;
    let wrapper = [&["unshare", "--mount", "sh", "-c", hide, "sh"], NOBODY].concat();
    setup.prefetch(&mut setup.exec(&wrapper, IDLE));
    assert_eq!(loaded_bytes(&setup.path("lower/data")), 4 * MIB);
}

#[test]
fn a_seccomp_profile_that_knows_no_new_calls_changes_nothing() {
    let setup = Setup::with_data();
    setup.prefetch(refuse_new_calls(&mut setup.exec(&[], IDLE)));
    assert_eq!(loaded_bytes(&setup.path("root/data")), MIB);
}

#[test]
fn a_memory_limit_is_not_filled() {
    let Some(cgroup) = MemoryCgroup::new(48 * MIB) else {
        return;
    };
    let setup = Setup::new();
    write_cold_file(&setup.path("root/data"), 64 * MIB);
    setup.pack(&[("/data", 0, 64 * MIB)]);
    let mut exec = setup.exec(&[], IDLE);
    cgroup.add_before_exec(&mut exec);
    setup.prefetch(&mut exec);
    let loaded = loaded_bytes(&setup.path("root/data"));
    assert!((8 * MIB..=24 * MIB).contains(&loaded), "{loaded}");
}
