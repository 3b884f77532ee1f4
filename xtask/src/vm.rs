//! `cargo xtask vm`: runs the kernel tests on Debian's own kernel, in QEMU.
//!
//! The guest's disk holds the very binaries that run on the host, the few programs that the tests
//! call, and the libraries of both. Nothing here needs root once the tools are installed.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::guard::{Child, Scratch};
use crate::project;
use crate::shell::{self, Run};

const PACKAGES: [&str; 5] = [
    "qemu-system-x86",
    "busybox-static",
    "e2fsprogs",
    "xfsprogs",
    "btrfs-progs",
];
/// It has ext4 and NVMe built in, so it boots without an initramfs.
const KERNEL: &str = "linux-image-cloud-amd64";
const MODULES: [&str; 4] = ["loop", "overlay", "xfs", "btrfs"];
/// The rest of what the tests call comes from busybox.
const PROGRAMS: [&str; 10] = [
    "busybox",
    "sh",
    "true",
    "cat",
    "cksum",
    "install",
    "mount",
    "mkfs.ext4",
    "mkfs.xfs",
    "mkfs.btrfs",
];
const PASSED: &str = "all tests passed in the guest";
const LIMIT: Duration = Duration::from_secs(900);

const PREPARE: &str = "#!/bin/sh
export PATH=/bin CI=true FOREFETCH_BIN=/bin/forefetch FOREFETCH_SCRATCH=/scratch
export FOREFETCH_DISPOSABLE=1
trap 'poweroff -f' EXIT
set -e
mount -t proc none /proc
busybox --install -s /bin
mount -t sysfs none /sys
mount -t cgroup2 none /sys/fs/cgroup
mount -t devtmpfs none /dev
hostname guest
uname -srm
";

/// Run the kernel tests, whole-machine mode included, on Debian's kernel in QEMU
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Test binaries under tests/, each as NAME or NAME:FILTER
    #[arg(default_values = ["exact", "record:whole_machine", "service:whole_machine"])]
    suites: Vec<String>,
}

pub fn run(args: Args) -> Result<()> {
    shell::install(&PACKAGES)?;
    let suites = args.suites.iter();
    let suites: Vec<_> = suites
        .map(|it| it.split_once(':').unwrap_or((it, "")))
        .collect();
    let tests: Vec<_> = suites.iter().map(|(test, _)| *test).collect();
    let binaries = build(&tests)?;
    let kernel = kernel()?;
    let scratch = Scratch::new()?;
    let root = scratch.join("root");
    populate(&root, &binaries)?;
    let mut script = PREPARE.to_owned();
    for module in modules(&kernel)? {
        let name = module.file_name().context("a module has a name")?;
        fs::copy(&module, root.join(name))?;
        script += &format!("insmod /{}\n", name.display());
    }
    for (test, filter) in suites {
        script += &format!("/bin/{test} --include-ignored --color never '{filter}'\n");
    }
    fs::write(root.join("init"), format!("{script}echo {PASSED}\n"))?;
    fs::set_permissions(root.join("init"), PermissionsExt::from_mode(0o755))?;
    Command::new(find_program("mke2fs")?)
        .args([
            "-q",
            "-t",
            "ext4",
            "-O",
            "^has_journal",
            "-d",
            "root",
            "disk",
            "2G",
        ])
        .current_dir(scratch.path())
        .read()?;
    boot(&kernel, &scratch)
}

/// The name and path of `forefetch` and of each test binary.
fn build(tests: &[&str]) -> Result<Vec<(String, PathBuf)>> {
    let messages = project::cargo()
        .args([
            "test",
            "--workspace",
            "--no-run",
            "--message-format=json-render-diagnostics",
        ])
        .args(tests.iter().flat_map(|test| ["--test", test]))
        .read()?;
    let binary = |line: &str| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        let name = message["target"]["name"].as_str()?;
        let wanted = name == "forefetch" || tests.contains(&name);
        wanted.then_some((name.to_owned(), message["executable"].as_str()?.into()))
    };
    Ok(messages.lines().filter_map(binary).collect())
}

/// The folder with the unpacked kernel package, which is fetched once and never installed.
fn kernel() -> Result<PathBuf> {
    let folder = project::data()?.join("kernel");
    if folder.exists() {
        return Ok(folder);
    }
    let scratch = Scratch::new()?;
    let package = download_kernel(scratch.path()).or_else(|_| {
        shell::update_package_lists();
        download_kernel(scratch.path())
    })?;
    let unpacked = scratch.join("unpacked");
    Command::new("dpkg-deb")
        .arg("--extract")
        .args([&package, &unpacked])
        .run()?;
    fs::rename(unpacked, &folder)?;
    Ok(folder)
}

fn download_kernel(folder: &Path) -> Result<PathBuf> {
    let needs = Command::new("apt-cache").args(["depends", KERNEL]).read()?;
    let package = needs
        .split_whitespace()
        .find(|word| word.starts_with("linux-image-") && *word != KERNEL)
        .with_context(|| format!("apt does not know {KERNEL}; this task needs Debian"))?;
    eprintln!("xtask: downloading {package}");
    Command::new("apt-get")
        .args(["download", package])
        .current_dir(folder)
        .read()?;
    find_file(folder, "*.deb")
}

fn find_file(folder: &Path, pattern: &str) -> Result<PathBuf> {
    let found = Command::new("find")
        .arg(folder)
        .args(["-name", pattern, "-print", "-quit"])
        .read()?;
    ensure!(!found.is_empty(), "no {pattern} in {}", folder.display());
    Ok(found.into())
}

/// The files of [`MODULES`], each after those that it depends on.
fn modules(kernel: &Path) -> Result<Vec<PathBuf>> {
    fn add(kernel: &Path, name: &str, order: &mut Vec<PathBuf>) -> Result<()> {
        let file = find_file(kernel, &format!("{name}.ko"))?;
        let bytes = fs::read(&file)?;
        let mut strings = bytes.split(|&byte| byte == 0);
        let needs = strings.find_map(|text| text.strip_prefix(b"depends="));
        for need in str::from_utf8(needs.unwrap_or_default())?.split_terminator(',') {
            add(kernel, need, order)?;
        }
        if !order.contains(&file) {
            order.push(file);
        }
        Ok(())
    }
    let mut order = Vec::new();
    for name in MODULES {
        add(kernel, name, &mut order)?;
    }
    Ok(order)
}

/// A user's `PATH` may lack the system's folders.
fn find_program(name: &str) -> Result<PathBuf> {
    let mut places = ["/usr/bin", "/usr/sbin", "/bin", "/sbin"]
        .into_iter()
        .map(Path::new);
    let place = places.find(|folder| folder.join(name).exists());
    Ok(place
        .with_context(|| format!("{name} is not installed"))?
        .join(name))
}

fn populate(root: &Path, binaries: &[(String, PathBuf)]) -> Result<()> {
    for folder in ["bin", "dev", "etc", "proc", "run", "sys", "tmp", "usr"] {
        fs::create_dir_all(root.join(folder))?;
    }
    symlink("../bin", root.join("usr/bin"))?;
    let mut programs = binaries.to_vec();
    for name in PROGRAMS {
        programs.push((name.to_owned(), find_program(name)?));
    }
    let mut libraries = BTreeSet::new();
    for (name, path) in &programs {
        fs::copy(path, root.join("bin").join(name))?;
        // It fails on a static program, which needs nothing.
        let listing = Command::new("ldd").arg(path).read().unwrap_or_default();
        let paths = listing
            .split_whitespace()
            .filter(|word| word.starts_with('/'));
        libraries.extend(paths.map(str::to_owned));
    }
    Command::new("cp")
        .args(["--parents", "--dereference"])
        .args(libraries)
        .arg(root)
        .run()
}

/// Boots the disk in `scratch`, and shows the console as it goes.
fn boot(kernel: &Path, scratch: &Scratch) -> Result<()> {
    let mut qemu = Child::spawn(
        Command::new("qemu-system-x86_64")
            // Attaching a tracepoint rewrites kernel code, which can hang processors that are
            // emulated in parallel.
            .args(["-accel", "tcg,thread=single"])
            .args(["-nic", "none", "-display", "none"])
            .args(["-nodefaults", "-no-reboot", "-m", "1024", "-smp", "2"])
            .arg("-kernel")
            .arg(find_file(kernel, "vmlinuz-*")?)
            .arg("-append")
            .arg("root=/dev/nvme0n1 rw rootwait init=/init console=ttyS0 quiet panic=-1 mitigations=off")
            .args(["-drive", "file=disk,if=none,id=disk,format=raw,cache=unsafe"])
            .args(["-device", "nvme,drive=disk,serial=disk"])
            .args(["-chardev", "stdio,id=console,signal=off,logfile=console"])
            .args(["-serial", "chardev:console"])
            .current_dir(scratch.path())
            .stdin(Stdio::null()),
    )?;
    shell::wait_until("the guest to power off", LIMIT, || {
        Ok(qemu.process.try_wait()?.is_some())
    })?;
    let console = fs::read(scratch.join("console")).context("QEMU did not start")?;
    let console = String::from_utf8_lossy(&console);
    ensure!(console.contains(PASSED), "the tests failed in the guest");
    ensure!(
        !console.contains("running 0 tests"),
        "a filter matched no test"
    );
    Ok(())
}
