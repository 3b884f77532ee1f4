//! Files that no episode foresees: in folders, behind a known library, and in an ELF header.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use engine::table::{AUTO, Table};

use crate::common::{
    MIB, Mount, Running, evict, install, loaded_bytes, needs_root, needs_tool, succeeds,
    wait_until_loaded,
};
use crate::setup::Setup;

const FILE_BYTES: usize = 16 << 10;

pub fn agent(setup: &Setup, table: Table) -> Running {
    let predictor = AUTO.into();
    setup.agent(&setup.save("table", &Table { predictor, ..table }))
}

fn read(path: &Path) {
    File::open(path)
        .unwrap()
        .read_to_end(&mut Vec::new())
        .unwrap();
}

/// Looking opens the files, so another thread does it, and backwards.
fn wait_for_all(files: &[PathBuf]) {
    let wait = || files.iter().rev().for_each(|file| wait_until_loaded(file));
    std::thread::scope(|scope| scope.spawn(wait).join().unwrap());
}

fn walk(folder: &Path, visit: &mut dyn FnMut(PathBuf) -> bool) -> bool {
    fs::read_dir(folder)
        .unwrap()
        .flatten()
        .all(|entry| match entry.file_type().unwrap().is_dir() {
            true => walk(&entry.path(), visit),
            false => visit(entry.path()),
        })
}

#[test]
fn the_next_numbered_files_are_fetched_and_no_others() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let files = setup.cold_files(200, FILE_BYTES);
    let mut agent = agent(&setup, Table::default());
    files[5..15].iter().for_each(|file| read(file));
    wait_for_all(&files[15..25]);
    setup.status_when_idle(1);
    agent.stop();
    assert!(
        files[..5]
            .iter()
            .chain(&files[80..])
            .all(|file| loaded_bytes(file) == 0)
    );
}

#[test]
fn a_walk_gets_the_files_of_folders_that_it_has_not_entered() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    for number in 0..100 {
        setup.cold_file(&format!("tree/{}/{number}", number % 20), FILE_BYTES);
    }
    let mut files = Vec::new();
    walk(&setup.path("tree"), &mut |file| {
        files.push(file);
        true
    });
    let _agent = agent(&setup, Table::default());
    walk(&setup.path("tree"), &mut |file| {
        read(&file);
        file != files[14]
    });
    wait_for_all(&files[15..25]);
}

#[test]
fn a_walk_gets_nothing_of_a_mount_that_it_has_not_entered() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let name = |number: usize| format!("tree/{}/{number:02}", number / 4);
    let files: Vec<_> = (0..32)
        .map(|it| setup.cold_file(&name(it), FILE_BYTES))
        .collect();
    let _mount = Mount::new(&["--bind"], setup.path("tree/5"), &setup.path("tree/5"));
    let _agent = agent(&setup, Table::default());
    // The window widens only with what is used after it has been fetched.
    for file in &files[..20] {
        read(file);
        setup.status_when_idle(0);
    }
    wait_for_all(&files[24..]);
    setup.status_when_idle(1);
    assert!(
        files[20..24]
            .iter()
            .rev()
            .all(|file| loaded_bytes(file) == 0)
    );
}

#[test]
fn a_few_files_in_a_row_do_not_have_a_huge_folder_listed() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let name = |number: usize| format!("huge/{number:0>200}");
    let files: Vec<_> = (0..24)
        .map(|it| setup.cold_file(&name(it), FILE_BYTES))
        .collect();
    (24..4000).for_each(|it| drop(File::create(setup.path(&name(it))).unwrap()));
    assert!(setup.path("huge").metadata().unwrap().len() > MIB as u64 / 2);
    let _agent = agent(&setup, Table::default());
    for file in &files[..12] {
        read(file);
        setup.status_when_idle(0);
    }
    assert_eq!(setup.status_when_idle(1)["fetched_bytes"], 0);
}

#[test]
fn an_empty_table_that_was_pushed_stops_readahead_too() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let files = setup.cold_files(30, FILE_BYTES);
    let _agent = agent(&setup, Table::default());
    succeeds(setup.command("push").arg("--empty"));
    files[..10].iter().for_each(|file| read(file));
    crate::common::wait_until("the reads", || {
        setup.status()["waited_s"].as_f64() > Some(0.0)
    });
    assert_eq!(setup.status_when_idle(0)["fetched_bytes"], 0);
}

#[test]
fn a_library_brings_its_own_files_to_any_process_but_not_its_users() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let [library, own, first, second] =
        ["library", "its/data", "first", "second"].map(|it| setup.cold_file(it, MIB / 4));
    let mut table = setup.learn(&[&library, &first, &own, &second], 1.0);
    let variants = &mut table.episodes[0].variants;
    variants.push(variants[0].clone());
    variants[0].steps.remove(1);
    variants[1].steps.remove(3);
    let _agent = agent(&setup, table);
    read(&library);
    wait_until_loaded(&own);
    setup.status_when_idle(1);
    assert_eq!([loaded_bytes(&first), loaded_bytes(&second)], [0, 0]);
}

#[test]
fn a_first_start_gets_the_libraries_that_its_header_names() {
    if !needs_root() || !needs_tool("cc") {
        return;
    }
    let setup = Setup::new();
    fs::write(setup.path("main.c"), "int main(void) { return 0; }").unwrap();
    let compile = |arguments: &str| {
        succeeds(
            Command::new("cc")
                .current_dir(setup.path(""))
                .arg("main.c")
                .args(arguments.split(' ')),
        );
    };
    compile("-shared -o libfirst.so");
    compile("-shared -o libsecond.so.1.0");
    std::os::unix::fs::symlink("libsecond.so.1.0", setup.path("libsecond.so")).unwrap();
    compile("-o built -L. -Wl,--no-as-needed,-rpath,$ORIGIN -lfirst -lsecond");
    install(setup.path("built"), &setup.path("program"));
    // The dynamic linker waits at this, and never gets to the second.
    fs::remove_file(setup.path("libfirst.so")).unwrap();
    succeeds(Command::new("mkfifo").arg(setup.path("libfirst.so")));
    let _agent = agent(&setup, Table::default());
    for name in ["program", "libsecond.so.1.0"] {
        evict(&setup.path(name));
    }
    let _program = Running::start(Command::new(setup.path("program")).stdin(Stdio::null()));
    wait_until_loaded(&setup.path("libsecond.so.1.0"));
}

#[test]
fn a_process_that_only_peeks_at_known_files_soon_gets_no_more() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let files = setup.cold_files(40, MIB);
    let paths: Vec<&Path> = files.iter().map(PathBuf::as_path).collect();
    let _agent = agent(&setup, setup.learn(&paths, 1.0));
    for file in &files {
        File::open(file).unwrap().read_exact(&mut [0; 64]).unwrap();
        setup.status_when_idle(1);
    }
    assert!((MIB..8 * MIB).contains(&(setup.counter("fetched_bytes") as usize)));
}
