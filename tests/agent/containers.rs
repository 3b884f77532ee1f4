//! Each start of a container has a new root, and must gain from the starts before it.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::common::{
    Cgroup, MIB, Mount, Running, evict, install, loaded_bytes, needs_fuse, needs_root, needs_tool,
    succeeds, wait_until_loaded,
};
use crate::hung_mount::HungMount;
use crate::setup::{Setup, start_agent};

/// Where the overlay is mounted.
#[derive(Clone, Copy, Debug)]
enum Layout {
    /// On the host, as Docker and containerd do it.
    Visible,
    /// In the container's own mount namespace.
    Private,
    /// The same, in a user namespace.
    Rootless,
    /// On the host, and entered with no mount namespace.
    Chroot,
}

struct Host {
    setup: Setup,
    cgroup: Cgroup,
    starts: std::cell::Cell<u32>,
}

impl Host {
    fn new() -> Option<Self> {
        (needs_root() && needs_tool("busybox") && needs_tool("unshare")).then(|| Self {
            setup: Setup::new(),
            cgroup: Cgroup::new(),
            starts: 0.into(),
        })
    }

    /// Makes an image whose `/data` has so many bytes, and returns that file.
    fn image(&self, name: &str, bytes: usize) -> PathBuf {
        for folder in ["bin", "old"] {
            fs::create_dir_all(self.setup.path(name).join(folder)).unwrap();
        }
        let bin = self.setup.path(name).join("bin");
        install("/bin/busybox", &bin.join("sh"));
        for applet in ["cat", "dd"] {
            symlink("sh", bin.join(applet)).unwrap();
        }
        self.setup.cold_file(&format!("{name}/data"), bytes)
    }

    /// Adds to `command` a container that runs `script` once its input has ended.
    fn start(
        &self,
        command: &mut Command,
        image: &str,
        layout: Layout,
        script: &str,
    ) -> Option<Mount> {
        self.starts.set(self.starts.get() + 1);
        let [root, top] =
            ["root", "top"].map(|it| self.setup.path(&format!("{it}{}", self.starts.get())));
        [&root, &top]
            .into_iter()
            .for_each(|it| fs::create_dir(it).unwrap());
        let options = format!(
            "lowerdir={}:{}",
            top.display(),
            self.setup.path(image).display()
        );
        let (namespaces, mount) = match layout {
            Layout::Visible => ("-m", "true"),
            Layout::Private => ("-m", "mount"),
            Layout::Rootless => ("-mr", "mount"),
            Layout::Chroot => ("--", "true"),
        };
        let change_root = match layout {
            Layout::Chroot => "cd / && exec chroot \"$0\"",
            _ => "pivot_root . old && cd / && exec",
        };
        let enter = format!(
            "{mount} -t overlay -o {options} none \"$0\" && cd \"$0\" \
             && {change_root} /bin/sh -c 'read go; {script}'"
        );
        command
            .args([namespaces, "busybox", "sh", "-c", &enter])
            .arg(&root);
        matches!(layout, Layout::Visible | Layout::Chroot)
            .then(|| Mount::new(&["-t", "overlay", "-o", &options], "none", &root))
    }

    /// A table of one start of each image with its script.
    fn learn(&self, layout: Layout, starts: &[(&str, &str)]) -> PathBuf {
        let (table, mut train) = (self.setup.path("table"), crate::common::forefetch());
        train.arg("train").arg("-o").arg(&table);
        for (number, (image, script)) in starts.iter().enumerate() {
            let trace = self.setup.path(&format!("trace{number}"));
            let mut record = crate::common::forefetch();
            record
                .arg("record")
                .arg("-o")
                .arg(&trace)
                .args(["--", "unshare"]);
            let _mount = self.start(&mut record, image, layout, script);
            succeeds(record.stdin(Stdio::null()).stdout(Stdio::null()));
            train.arg(trace);
        }
        succeeds(&mut train);
        table
    }

    fn agent(&self, table: &Path) -> Running {
        self.agent_with(table, &[])
    }

    fn agent_with(&self, table: &Path, options: &[&str]) -> Running {
        let mut command = self.setup.command("agent");
        command.args(options);
        command.arg("--cgroup").arg(self.cgroup.path());
        start_agent(command.args(["--on-battery", "full", "--table"]).arg(table))
    }

    /// Starts a container, and lets it go on once `check` has returned.
    fn run(&self, image: &str, layout: Layout, script: &str, check: impl FnOnce()) {
        let mut command = self.cgroup.command("unshare");
        let mount = self.start(&mut command, image, layout, script);
        let mut container = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::null()));
        check();
        drop(container.child.stdin.take());
        assert!(container.wait().success());
        if let Some(mount) = mount {
            succeeds(Command::new("umount").arg(mount.path()));
        }
    }
}

const READ_ALL: &str = "/bin/dd if=/data";

#[test]
fn a_new_container_is_helped_wherever_its_overlay_is_mounted() {
    for layout in [
        Layout::Visible,
        Layout::Private,
        Layout::Rootless,
        Layout::Chroot,
    ] {
        let Some(host) = Host::new() else { return };
        let data = host.image("image", MIB);
        let table = host.learn(layout, &[("image", READ_ALL)]);
        let names = store::table::load(&table).unwrap().files;
        let has = |name: &str| names.iter().any(|it| it.path == name.into());
        assert!(has("container:/data") && !has("/data"), "{layout:?}");
        let _agent = host.agent(&table);
        evict(&data);
        host.run("image", layout, READ_ALL, || wait_until_loaded(&data));
    }
}

#[test]
fn a_rebuilt_image_is_helped_at_its_first_start() {
    let Some(host) = Host::new() else { return };
    host.image("image", MIB);
    let _agent = host.agent(&host.learn(Layout::Private, &[("image", READ_ALL)]));
    let data = host.image("rebuilt", MIB + MIB / 2);
    host.run("rebuilt", Layout::Private, READ_ALL, || {
        wait_until_loaded(&data)
    });
}

#[test]
fn images_with_the_same_names_keep_their_own_ranges() {
    let Some(host) = Host::new() else { return };
    let (small, _) = (host.image("small", MIB), host.image("large", 8 * MIB));
    let ending = "/bin/dd if=/data bs=1M skip=7";
    let starts = [("small", READ_ALL), ("large", ending), ("large", ending)];
    let _agent = host.agent(&host.learn(Layout::Private, &starts));
    evict(&small);
    host.run("small", Layout::Private, READ_ALL, || {
        wait_until_loaded(&small)
    });
}

#[test]
fn a_link_in_a_container_leads_to_no_file_of_the_host() {
    let Some(host) = Host::new() else { return };
    let data = host.image("image", MIB);
    let last = host.setup.cold_file("image/last", MIB);
    let _agent = host.agent(&host.learn(Layout::Private, &[("image", "/bin/cat /data /last")]));
    let outside = host.setup.cold_file("outside", MIB);
    fs::remove_file(&data).unwrap();
    symlink(&outside, &data).unwrap();
    evict(&last);
    host.run("image", Layout::Private, "true", || {
        wait_until_loaded(&last);
        assert_eq!(host.setup.status_when_idle(1)["stale_files"], 1);
    });
    assert_eq!(loaded_bytes(&outside), 0);
}

#[test]
fn a_container_on_a_hung_layer_holds_up_no_other() {
    for layout in [Layout::Private, Layout::Rootless] {
        let Some(host) = Host::new().filter(|_| needs_fuse()) else {
            return;
        };
        let data = host.image("image", MIB);
        for number in 0..40 {
            host.setup.cold_file(&format!("image/file{number}"), 1);
        }
        let table = host.learn(layout, &[("image", "/bin/cat /file* /data")]);
        fs::remove_file(host.image("bare", 1)).unwrap();
        let hung = HungMount::mount(host.setup.path("hung"));
        let mut agent = host.agent(&table);
        let layers = format!("bare:{}", host.setup.path("hung").display());
        host.run(&layers, layout, "true", || {
            hung.wait_for_a_stuck_lookup();
            evict(&data);
            host.run("image", layout, "true", || wait_until_loaded(&data));
            agent.stop();
            drop(hung);
        });
    }
}

#[test]
fn a_root_can_be_unmounted_while_a_worker_is_still_in_it() {
    for layout in [Layout::Visible, Layout::Chroot] {
        let Some(host) = Host::new().filter(|_| needs_fuse()) else {
            return;
        };
        host.image("image", MIB);
        host.setup.cold_file("image/file0", 1);
        let table = host.learn(layout, &[("image", "/bin/cat /file0 /data")]);
        fs::remove_file(host.image("bare", 1)).unwrap();
        let hung = HungMount::mount(host.setup.path("hung"));
        let _agent = host.agent(&table);
        let layers = format!("bare:{}", host.setup.path("hung").display());
        // The look-up is still under way when this unmounts the root.
        host.run(&layers, layout, "true", || hung.wait_for_a_stuck_lookup());
        drop(hung);
    }
}

#[test]
fn a_containers_file_is_not_fetched_if_its_path_on_the_host_is_excluded() {
    for layout in [Layout::Visible, Layout::Chroot] {
        let Some(host) = Host::new() else { return };
        let files = [
            host.image("image", MIB),
            host.setup.cold_file("image/last", MIB),
        ];
        let table = host.learn(layout, &[("image", "/bin/cat /data /last")]);
        let pattern = host.setup.path("root*/data");
        let _agent = host.agent_with(&table, &["--exclude", pattern.to_str().unwrap()]);
        files.iter().for_each(|it| evict(it));
        host.run("image", layout, "true", || {
            wait_until_loaded(&files[1]);
            host.setup.status_when_idle(1);
        });
        assert_eq!(loaded_bytes(&files[0]), 0);
    }
}

#[test]
fn a_volumes_file_is_not_recorded_if_its_path_inside_is_excluded() {
    let Some(host) = Host::new() else { return };
    host.image("image", 1);
    let [secret, public] =
        ["volume/hidden/diary", "volume/list"].map(|it| host.setup.cold_file(it, 1));
    fs::create_dir(host.setup.path("image/inside")).unwrap();
    let enter = "mount --bind image image && mount --bind volume image/inside && cd image \
        && pivot_root . old && exec /bin/sh -c 'cd /inside; /bin/cat hidden/diary list; read go'";
    let mut record = crate::common::forefetch_in(
        host.setup.path(""),
        "record -o trace --exclude /inside/hidden -- unshare -m busybox sh -c",
    );
    let mut record = Running::start(
        record
            .arg(enter)
            .stdin(Stdio::piped())
            .stdout(Stdio::null()),
    );
    let has = |file: &Path| {
        let trace = host.setup.path("trace");
        let is_sealed = store::trace::segments_in(&trace).is_ok_and(|it| !it.is_empty());
        is_sealed && (crate::common::read_trace(&trace).iter()).any(|it| it.path.as_path() == file)
    };
    crate::common::wait_until("the other file", || has(&public));
    drop(record.child.stdin.take());
    record.wait();
    assert!(!has(&secret));
}

#[test]
fn readahead_works_in_the_first_folder_that_a_container_reads() {
    let Some(host) = Host::new() else { return };
    host.image("image", MIB);
    let cold = |number| {
        host.setup
            .cold_file(&format!("image/set/f{number}"), 16 << 10)
    };
    let files: Vec<PathBuf> = (10..50).map(cold).collect();
    let fifo = host.setup.path("image/stop");
    succeeds(Command::new("mkfifo").arg(&fifo));
    let predictor = engine::table::AUTO.into();
    let _agent = host.agent(&host.setup.save(
        "table",
        &engine::table::Table {
            predictor,
            ..Default::default()
        },
    ));
    let mut command = host.cgroup.command("unshare");
    // It never gets past the FIFO.
    let _mount = host.start(
        &mut command,
        "image",
        Layout::Private,
        "exec /bin/cat /set/f1? /stop",
    );
    let _container = Running::start(command.stdin(Stdio::null()).stdout(Stdio::null()));
    wait_until_loaded(&files[12]);
}
