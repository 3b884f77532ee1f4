//! `cargo xtask vm`: runs the kernel tests on Debian's own kernels, in QEMU.
//!
//! The guest's disk holds the test binaries, and Debian's packages of the few programs that they
//! call. Nothing here needs root once the tools are installed.

mod kernel;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use self::kernel::Kernel;
use crate::arch::Arch;
use crate::archive::Archive;
use crate::guard::{Child, Scratch};
use crate::project;
use crate::shell::{self, Run};

const TOOLS: [&str; 4] = ["cpio", "e2fsprogs", "kmod", "xz-utils"];
/// The rest of what the tests call comes from busybox.
#[rustfmt::skip]
const GUEST_PACKAGES: [&str; 11] = [
    "busybox-static", "dash", "coreutils", "mount", "e2fsprogs", "xfsprogs", "btrfs-progs", "libgcc-s1",
    "nfs-kernel-server", "lvm2", "cryptsetup-bin",
];
#[rustfmt::skip]
const SUITES: [&str; 5] = [
    "exact", "record:whole_machine", "service:whole_machine", "agent:whole_machine", "agent:devices::small",
];
const PASSED: &str = "all tests passed in the guest";
const LIMIT: Duration = Duration::from_secs(1800);

const PREPARE: &str = "#!/bin/sh
export PATH=/bin:/sbin:/usr/bin:/usr/sbin:/busybox
export CI=true FOREFETCH_BIN=/tests/forefetch FOREFETCH_SCRATCH=/scratch FOREFETCH_DISPOSABLE=1
trap 'busybox poweroff -f' EXIT
set -e
mkdir -p /busybox /dev /proc /run /sys /tmp
mount -t proc none /proc
busybox --install -s /busybox
mount -t sysfs none /sys
mount -t cgroup2 none /sys/fs/cgroup
mount -t devtmpfs none /dev
hostname guest
uname -srm
";

/// Run the kernel tests, whole-machine mode included, on Debian's kernels in QEMU
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The guest's architecture
    #[arg(long, value_enum, default_value_t)]
    arch: Arch,

    /// A Debian kernel, as PACKAGE or PACKAGE/SUITE (repeatable) [default: 6.12, and 6.1 on amd64]
    #[arg(long)]
    kernel: Vec<String>,

    /// Only check that everything compiles for the architecture
    #[arg(long)]
    check: bool,

    /// Test binaries under tests/, each as NAME or NAME:FILTER
    #[arg(default_values = SUITES)]
    suites: Vec<String>,
}

pub fn run(mut args: Args) -> Result<()> {
    let arch = args.arch;
    if args.check {
        let mut cargo = arch.cargo(&[])?;
        return (cargo.args(["check", "--workspace", "--all-targets", "--locked"])).run();
    }
    let emulator = match arch {
        Arch::Amd64 => "qemu-system-x86",
        Arch::Arm64 => "qemu-system-arm",
    };
    shell::install(&[&TOOLS[..], &[emulator]].concat())?;
    if args.kernel.is_empty() {
        let oldest = (arch == Arch::Amd64).then(|| "linux-image-cloud-amd64".to_owned());
        args.kernel.extend(oldest);
        args.kernel
            .push(format!("linux-image-6.12-cloud-{}", arch.name()));
    }
    let scratch = Scratch::new()?;
    make_disk(arch, &args.suites, &scratch)?;
    for name in &args.kernel {
        let kernel = Kernel::fetch(arch, name)?;
        kernel.write_initramfs(
            &scratch.join("root/bin/busybox"),
            &scratch.join("initramfs"),
        )?;
        boot(arch, &kernel.image()?, &scratch).with_context(|| format!("on {name}"))?;
    }
    Ok(())
}

fn make_disk(arch: Arch, suites: &[String], scratch: &Scratch) -> Result<()> {
    let suites = suites.iter();
    let suites: Vec<_> = suites
        .map(|it| it.split_once(':').unwrap_or((it, "")))
        .collect();
    let tests: Vec<_> = suites.iter().map(|(test, _)| *test).collect();
    let mut binaries = arch.test_binaries(&tests)?;
    binaries.extend(project::named_by(project::BINARY)?.map(|it| ("forefetch".into(), it)));
    let is_library =
        |name: &str| name == "zlib1g" || name.starts_with("lib") && !name.starts_with("libpython");
    let packages =
        Archive::new(arch.name(), None).unpacked("guest", &GUEST_PACKAGES, is_library)?;
    let root = scratch.join("root");
    Command::new("cp")
        .arg("-a")
        .args([&packages, &root])
        .run()?;
    fs::create_dir(root.join("tests"))?;
    for (name, path) in binaries {
        fs::copy(path, root.join("tests").join(name))?;
    }
    let mut script = PREPARE.to_owned();
    for (test, filter) in suites {
        script += &format!("/tests/{test} --include-ignored --color never '{filter}'\n");
    }
    fs::write(root.join("init"), format!("{script}echo {PASSED}\n"))?;
    fs::set_permissions(root.join("init"), PermissionsExt::from_mode(0o755))?;
    Command::new("/sbin/mke2fs")
        .args(["-q", "-t", "ext4", "-O", "^has_journal"])
        .args(["-d", "root", "disk", "3G"])
        .current_dir(scratch.path())
        .read()
        .map(drop)
}

/// Boots the disk in `scratch`, which stays as it is, and shows the console as it goes.
fn boot(arch: Arch, kernel: &Path, scratch: &Scratch) -> Result<()> {
    let (machine, console): (&[&str], _) = match arch {
        Arch::Amd64 => (&[], "ttyS0"),
        // It has all three page sizes, runs 32-bit programs, and has little that is slow to emulate.
        Arch::Arm64 => (&["-machine", "virt", "-cpu", "cortex-a76"], "ttyAMA0"),
    };
    let mut qemu = Child::spawn(
        Command::new(format!("qemu-system-{}", arch.processor()))
            .args(machine)
            // Attaching a tracepoint rewrites kernel code, which can hang processors that are
            // emulated in parallel.
            .args(["-accel", "tcg,thread=single"])
            .args(["-nic", "none", "-display", "none"])
            .args(["-nodefaults", "-no-reboot", "-m", "1024", "-smp", "2"])
            .arg("-kernel")
            .arg(kernel)
            .args(["-initrd", "initramfs", "-append"])
            // Full preemption is the hardest case for the probe.
            .arg(format!(
                "console={console} quiet panic=-1 mitigations=off preempt=full"
            ))
            .args([
                "-drive",
                "file=disk,if=virtio,format=raw,cache=unsafe,snapshot=on",
            ])
            .args(["-chardev", "stdio,id=console,signal=off,logfile=console"])
            .args(["-serial", "chardev:console"])
            .current_dir(scratch.path())
            .stdin(Stdio::null()),
    )?;
    shell::wait_until("the guest to power off", LIMIT, || {
        Ok(qemu.process.try_wait()?.is_some())
    })?;
    let console = fs::read(scratch.join("console")).context("QEMU did not start")?;
    fs::remove_file(scratch.join("console"))?;
    let console = String::from_utf8_lossy(&console);
    ensure!(console.contains(PASSED), "the tests failed in the guest");
    ensure!(
        !console.contains("running 0 tests"),
        "a filter matched no test"
    );
    Ok(())
}
