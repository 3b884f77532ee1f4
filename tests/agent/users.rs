//! A launch fetches with its user's rights.

use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use fuser::consts::FOPEN_KEEP_CACHE;
use fuser::{Session, SessionACL};
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};

use crate::client::Client;
use crate::common::{
    MIB, Mount, evict, loaded_bytes, needs_fuse, needs_root, wait_until, write_cold_file,
};
use crate::setup::Setup;

pub const USER: u32 = 4321;
pub const TEAM: u32 = 4242;

pub fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// Cold files of root's, of which a member of [`TEAM`] can read the last two.
pub fn guarded_files(folder: &Path) -> [PathBuf; 5] {
    let files = [
        ("secret", 0o600),
        ("closed/inner", 0o644),
        ("roots", 0o640),
        ("public", 0o644),
        ("teams", 0o640),
    ];
    let paths = files.map(|(name, mode)| {
        let path = folder.join(name);
        write_cold_file(&path, MIB);
        set_mode(&path, mode);
        path
    });
    set_mode(&folder.join("closed"), 0o700);
    chown(folder.join("teams"), None, Some(TEAM)).unwrap();
    paths
}

#[test]
fn what_another_user_taught_is_fetched_only_where_the_launch_could_read_it() {
    if !needs_root() {
        return;
    }
    let setup = Setup::for_all_users();
    let own = setup.cold_file("own", MIB);
    set_mode(&own, 0o600);
    chown(&own, Some(USER), None).unwrap();
    let [secret, inner, roots, public, teams] = guarded_files(&setup.path(""));
    let paths = [secret, inner, roots, public, teams, own];
    let mut table = setup.learn(&paths.each_ref().map(PathBuf::as_path), 1.0);
    for file in &mut table.files {
        file.inode = Some(file.path.as_path().metadata().unwrap().ino() as u32);
    }
    let _agent = setup.agent(&setup.save("table", &table));
    let loaded = || paths.each_ref().map(|it| loaded_bytes(it) / MIB);

    let _launch = setup.launch_as(USER, &[TEAM]);
    setup.status_when_idle(1);
    assert_eq!(loaded(), [0, 0, 0, 1, 1, 1]);

    // The workers get root's rights back.
    let _launch = setup.launch("");
    setup.status_when_idle(2);
    assert_eq!(loaded(), [1; 6]);
}

#[test]
fn each_user_has_episodes_of_its_own() {
    if !needs_root() {
        return;
    }
    let setup = Setup::for_all_users();
    let files = ["mine", "theirs"].map(|it| setup.cold_file(it, MIB));
    let mut table = setup.learn(&files.each_ref().map(PathBuf::as_path), 1.0);
    let mut theirs = table.episodes[0].clone();
    theirs.variants[0].steps.remove(0);
    (theirs.user, theirs.variants[0].weight) = (USER + 1, 30.0);
    table.episodes[0].variants[0].steps.pop();
    table.episodes[0].user = USER;
    table.episodes.push(theirs);
    let _agent = setup.agent(&setup.save("table", &table));
    for (launches, (user, expected)) in (1..).zip([(USER, [MIB, 0]), (USER + 2, [0, MIB])]) {
        files.iter().for_each(|it| evict(it));
        let _launch = setup.launch_as(user, &[]);
        setup.status_when_idle(launches);
        assert_eq!(files.each_ref().map(|it| loaded_bytes(it)), expected);
    }
}

/// A FUSE mount that answers only [`USER`].
struct PrivateMount(PathBuf);

impl PrivateMount {
    fn new(server: Client, at: PathBuf) -> Self {
        fs::create_dir(&at).unwrap();
        let mut options = File::options();
        let device = options.read(true).write(true).open("/dev/fuse").unwrap();
        let fd = device.as_raw_fd();
        let options = format!("fd={fd},rootmode=40000,user_id={USER},group_id={USER}");
        let options = std::ffi::CString::new(options).unwrap();
        mount("test", &at, "fuse", MountFlags::empty(), &*options).unwrap();
        let mut session = Session::from_fd(server, device.into(), SessionACL::All);
        std::thread::spawn(move || session.run());
        Self(at)
    }
}

impl Drop for PrivateMount {
    fn drop(&mut self) {
        let _ = unmount(&self.0, UnmountFlags::DETACH);
    }
}

#[test]
fn a_fuse_mount_that_refuses_root_is_fetched_from_for_its_user_alone() {
    if !needs_root() || !needs_fuse() {
        return;
    }
    let setup = Setup::for_all_users();
    let client = Client {
        open_flags: FOPEN_KEEP_CACHE,
        file_bytes: MIB,
        ..Client::default()
    };
    // The table is made of a file that the mount then covers.
    let file = setup.cold_file("mount/file", MIB);
    let table = setup.table("table", &[&file]);
    fs::remove_dir_all(setup.path("mount")).unwrap();
    let _mount = PrivateMount::new(client.clone(), setup.path("mount"));
    assert!(File::open(&file).is_err());
    let _agent = setup.agent(&table);

    let _others = [setup.launch(""), setup.launch_as(USER + 1, &[])];
    setup.status_when_idle(2);
    assert_eq!(client.served_bytes(), 0);
    let _launch = setup.launch_as(USER, &[]);
    wait_until("the file", || client.served_bytes() == MIB);
}

#[test]
#[ignore = "starts an NFS server; `cargo xtask vm` runs it"]
fn whole_machine_an_export_that_squashes_root_is_fetched_from() {
    if !crate::common::needs_disposable_machine() {
        return;
    }
    let setup = Setup::for_all_users();
    let stored = setup.cold_file("export/home/file", 4 * MIB);
    for (path, mode) in [(&stored, 0o600), (&setup.path("export/home"), 0o700)] {
        chown(path, Some(USER), Some(USER)).unwrap();
        set_mode(path, mode);
    }
    let script = "ip link set lo up
        mkdir -p /var/lib/nfs/v4recovery; : >/var/lib/nfs/etab; : >/etc/exports
        mount -t nfsd none /proc/fs/nfsd
        exportfs -o rw,fsid=0,root_squash,no_subtree_check \"127.0.0.1:$0\"
        rpc.mountd -N 2 -N 3 >/dev/null 2>&1
        rpc.nfsd -H 127.0.0.1 -p 2049 -N 3 --grace-time 10";
    let mut server = std::process::Command::new("sh");
    crate::common::succeeds(server.args(["-ec", script]).arg(setup.path("export")));
    let options = [
        "-i",
        "-t",
        "nfs4",
        "-o",
        "vers=4.2,addr=127.0.0.1,clientaddr=127.0.0.1",
    ];
    let _mount = Mount::new(&options, "127.0.0.1:/", &setup.path("nfs"));
    let seen = setup.path("nfs/home/file");
    assert!(File::open(&seen).is_err());
    // A new server makes the first open wait until its grace period is over.
    let mut first = std::process::Command::new("touch");
    std::os::unix::process::CommandExt::uid(&mut first, USER);
    crate::common::succeeds(first.arg(setup.path("nfs/home/first")));

    let mut table = setup.learn(&[&stored], 1.0);
    table.files[1].path = seen.as_path().into();
    let other = setup.cold_file("other", 4096);
    let _agent = setup.agent(&setup.save("table", &table));
    let _root = setup.launch("");
    assert_eq!(setup.status_when_idle(1)["fetched_bytes"], 0);
    let _launch = setup.launch_as(USER, &[]);
    // An emulated processor uses up the allowance for checks, which a wait for the disk restores.
    wait_until("the file", || {
        evict(&other);
        fs::read(&other).unwrap();
        loaded_bytes(&stored) == 4 * MIB
    });
    assert_eq!(setup.status_when_idle(2)["fetched_bytes"], 4 * MIB);
}
