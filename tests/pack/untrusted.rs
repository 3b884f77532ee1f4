//! Packs that are broken, or lead where they must not.

use std::fs;
use std::os::unix::fs::symlink;

use rustix::fs::{CWD, Mode, inotify, mkfifoat};

use crate::common::{MIB, loaded_bytes, write_cold_file};
use crate::sandbox::refuse_new_calls;
use crate::setup::{IDLE, Setup};

#[test]
fn a_pack_that_cannot_be_used_costs_one_warning() {
    let setup = Setup::with_data();
    let expect = |cause: &str| {
        let output = setup.exec(&[], &["echo", "ran"]).output().unwrap();
        let warning = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success() && output.stdout == b"ran\n");
        assert!(
            warning.lines().count() == 1 && warning.contains(cause),
            "{warning}"
        );
    };
    fs::remove_file(setup.path("root/data")).unwrap();
    expect("its files are not below root");
    fs::remove_dir(setup.path("root")).unwrap();
    expect("cannot open root");

    let (path, good) = (setup.path("pack"), fs::read(setup.path("pack")).unwrap());
    let with = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
    for (bytes, cause) in [
        (Vec::new(), "not a pack"),
        (store::table::encode(&Default::default()), "not a pack"),
        (good[..good.len() - 1].to_vec(), "truncated"),
        (with(23, b'!'), "damaged"),
        (with(8, 9), "format version 9"),
        (with(15, 0xff), "over the limit"),
    ] {
        fs::write(&path, bytes).unwrap();
        expect(cause);
    }
    fs::remove_file(&path).unwrap();
    expect("No such file");
    mkfifoat(CWD, &path, Mode::RWXU).unwrap();
    expect("not a regular file");
}

#[test]
fn no_link_leads_out_of_the_root_and_no_special_file_is_opened() {
    for is_sandboxed in [false, true] {
        let setup = Setup::new();
        write_cold_file(&setup.path("secret"), MIB);
        write_cold_file(&setup.path("root/data"), MIB);
        symlink(setup.path("secret"), setup.path("root/absolute")).unwrap();
        symlink("../secret", setup.path("root/relative")).unwrap();
        symlink("..", setup.path("root/up")).unwrap();
        symlink("loop", setup.path("root/loop")).unwrap();
        mkfifoat(CWD, setup.path("root/fifo"), Mode::RWXU).unwrap();
        let names = [
            "/absolute",
            "/relative",
            "/up/secret",
            "/loop",
            "/fifo",
            "/data",
        ];
        setup.pack(&names.map(|name| (name, 0, MIB)));
        let opens =
            inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC).unwrap();
        for name in ["secret", "root/fifo"] {
            inotify::add_watch(&opens, setup.path(name), inotify::WatchFlags::OPEN).unwrap();
        }

        let mut exec = setup.exec(&[], IDLE);
        if is_sandboxed {
            refuse_new_calls(&mut exec);
        }
        setup.prefetch(&mut exec);
        assert_eq!(
            rustix::io::read(&opens, &mut [0; 256]),
            Err(rustix::io::Errno::AGAIN)
        );
        let loaded = ["secret", "root/data"].map(|name| loaded_bytes(&setup.path(name)));
        assert_eq!(loaded, [0, MIB]);
    }
}
