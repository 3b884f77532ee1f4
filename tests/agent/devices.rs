//! The requests that reach a block device, whatever its limits and whatever it is stacked on.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use engine::profile::Profile;

use crate::common::{
    MIB, Mount, evict, needs_disposable_machine, needs_root, succeeds, write_cold_file,
};
use crate::setup::Setup;

fn sysfs(mount: &Mount) -> PathBuf {
    let device = mount.path().metadata().unwrap().dev();
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    format!("/sys/dev/block/{major}:{minor}").into()
}

fn reads(mount: &Mount) -> usize {
    let counts = fs::read_to_string(sysfs(mount).join("stat")).unwrap();
    counts.split_whitespace().next().unwrap().parse().unwrap()
}

/// The requests in which a launch gets `files`, if the device is said to be a hard disk.
fn requests_for(setup: &Setup, mount: &Mount, files: &[PathBuf]) -> usize {
    let profile = Profile {
        mount_point: Some(mount.path().into()),
        ..Profile::builtin("hdd").unwrap()
    };
    fs::create_dir_all(setup.path("profiles")).unwrap();
    store::profile::save(&profile, &setup.path("profiles/disk.json")).unwrap();
    let paths: Vec<&Path> = files.iter().map(PathBuf::as_path).collect();
    let _agent = setup.agent(&setup.table("table", &paths));
    let before = reads(mount);
    let _launch = setup.launch("");
    setup.status_when_idle(1);
    // A queue also counts as idle while it gives way to the program.
    for file in files {
        crate::common::wait_until_loaded(file);
    }
    reads(mount) - before
}

#[test]
fn small_files_that_lie_together_come_in_few_requests() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let names = (100..164).map(|it| it.to_string());
    (names.clone()).for_each(|it| write_cold_file(&setup.path("tree").join(it), 8192));
    let (tree, image) = (setup.path("tree"), setup.path("image"));
    let mut format = Command::new("mke2fs");
    format.args(["-q", "-t", "ext4", "-b", "4096", "-d"]);
    succeeds(format.args([&tree, &image]).arg("16M"));
    let mount = Mount::new(&["-o", "loop,ro"], &image, &setup.path("disk"));
    let files: Vec<PathBuf> = names.map(|it| mount.path().join(it)).collect();
    let requests = requests_for(&setup, &mount, &files);
    assert!((1..=16).contains(&requests), "{requests}");
}

#[test]
fn a_hint_is_loaded_whole_under_any_limits() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mount = Mount::image("ext4", 32, &setup.path("disk"));
    let file = setup.cold_file("disk/file", 12 * MIB);
    let limits = ["max_sectors_kb", "read_ahead_kb"].map(|it| sysfs(&mount).join("queue").join(it));
    let _restored = limits
        .clone()
        .map(|it| Restored(fs::read(&it).unwrap(), it));
    for values in [["128", "128"], ["32", "16"], ["64", "0"]] {
        (limits.iter().zip(values)).for_each(|(limit, value)| fs::write(limit, value).unwrap());
        evict(&file);
        let _agent = setup.untrained_agent();
        succeeds(setup.command("hint").arg(&file));
        crate::common::wait_until_loaded(&file);
    }
}

/// A loop device keeps its settings for its next user.
struct Restored(Vec<u8>, PathBuf);

impl Drop for Restored {
    fn drop(&mut self) {
        let _ = fs::write(&self.1, &self.0);
    }
}

#[test]
fn a_list_beyond_the_quota_of_hints_is_loaded_whole() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let files = setup.cold_files(50, 4096);
    // A stream may hold 100,000 hints.
    let many = std::iter::repeat_n(&files[0], 110_000).chain(&files);
    let list: String = many.map(|it| format!("{}\n", it.display())).collect();
    fs::write(setup.path("list"), list).unwrap();
    let _agent = setup.untrained_agent();
    succeeds(setup.command("hint").arg("--from").arg(setup.path("list")));
    files
        .iter()
        .for_each(|it| crate::common::wait_until_loaded(it));
}

#[test]
#[ignore = "makes volumes and mappings; `cargo xtask vm` runs it"]
fn whole_machine_lvm_and_luks_get_large_requests() {
    if !needs_disposable_machine() {
        return;
    }
    let setup = Setup::new();
    let script = "truncate -s 96M image; echo key >key
        lvm vgcreate group $(losetup --find --show image)
        lvm lvcreate --noudevsync --zero n -L 32M -n plain group
        lvm lvcreate --noudevsync --zero n -L 48M -n locked group
        lvm vgmknodes
        cryptsetup -q luksFormat --pbkdf pbkdf2 --pbkdf-force-iterations 1000 /dev/mapper/group-locked key
        cryptsetup open --key-file key /dev/mapper/group-locked opened";
    let mut shell = Command::new("sh");
    shell.args(["-ec", script]).env("DM_DISABLE_UDEV", "1");
    succeeds(shell.current_dir(setup.path("")));
    for name in ["group-plain", "opened"] {
        let device = Path::new("/dev/mapper").join(name);
        succeeds(
            Command::new("mkfs.ext4")
                .args(["-q", "-b4096"])
                .arg(&device),
        );
        let mount = Mount::new(&[], &device, &setup.path(name));
        let file = mount.path().join("file");
        write_cold_file(&file, 8 * MIB);
        // Newer kernels cut whatever they decrypt into the 64 requests that readahead would make.
        let before = reads(&mount);
        let mut direct = Command::new("dd");
        direct.args(["iflag=direct", "bs=8M", "of=/dev/null"]);
        succeeds(direct.arg(format!("if={}", file.display())));
        let fewest = reads(&mount) - before;
        let requests = requests_for(&setup, &mount, &[file]);
        let is_few = (1..=fewest.max(32)).contains(&requests);
        assert!(is_few, "{name}: {requests}, and {fewest} for one read");
    }
}
