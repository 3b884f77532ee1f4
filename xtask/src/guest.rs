//! A Debian machine with systemd in QEMU, which runs one script at each boot and powers off.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::guard::{Child, Scratch};
use crate::image::Recipe;
use crate::shell::{self, Run};

/// Unpacks the second disk, runs its script with the output on the second serial port, and halts.
const RUNNER: &str = "[Unit]
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff
[Service]
RuntimeDirectory=script
WorkingDirectory=/run/script
ExecStartPre=tar -xf /dev/vdb
ExecStart=sh -c \"sh -eu script >/dev/ttyS1 2>&1 && echo finished >/dev/ttyS1\"
[Install]
WantedBy=graphical.target";

/// Maintenance that would start at random and disturb the timings.
const MASKED: &str = "apt-daily.timer apt-daily-upgrade.timer dpkg-db-backup.timer fstrim.timer \
    e2scrub_all.timer e2scrub_reap.service serial-getty@.service";

const BOOT_LIMIT: Duration = Duration::from_secs(1200);

/// A machine whose disk lasts from one boot to the next.
pub struct Guest {
    /// Whether its processors are emulated at the same time. That is truer to time, but can hang
    /// when a tracepoint is attached or detached, which rewrites kernel code.
    pub parallel: bool,
    scratch: Scratch,
}

impl Guest {
    /// A new installation. Needs root, to build the image the first time.
    pub fn new() -> Result<Self> {
        Self::with_servers("systemd.img", &[])
    }

    /// The same with further `packages`, from the image `file`. Their services wait to be started.
    pub fn with_servers(file: &str, packages: &[&str]) -> Result<Self> {
        shell::install(&["qemu-system-x86", "e2fsprogs"])?;
        let image = image(file, packages)?;
        let scratch = Scratch::new()?;
        for name in ["kernel", "initrd"] {
            Command::new("debugfs")
                .args(["-R", &format!("dump /boot/{name} {name}")])
                .arg(&image)
                .current_dir(scratch.path())
                .read()?;
        }
        Command::new("cp")
            .args(["--sparse=always", "--reflink=auto"])
            .args([image, scratch.join("disk")])
            .read()?;
        Ok(Self {
            parallel: false,
            scratch,
        })
    }

    /// Boots, runs `script` as root in a folder that holds `files`, and returns what it printed.
    ///
    /// `throttle` limits the disk's requests a second.
    pub fn boot(&self, script: &str, files: &[&Path], throttle: Option<u32>) -> Result<String> {
        self.pack(script, files)?;
        let limit = throttle.map_or(String::new(), |it| format!(",throttling.iops-read={it}"));
        let accelerator = if self.parallel {
            "tcg"
        } else {
            "tcg,thread=single"
        };
        let mut qemu = Child::spawn(
            Command::new("qemu-system-x86_64")
                .args(["-accel", accelerator, "-nic", "none", "-display", "none"])
                .args(["-nodefaults", "-no-reboot", "-m", "1024", "-smp", "2"])
                // Wheels from PyPI need x86-64-v2.
                .args(["-cpu", "Nehalem"])
                .args(["-kernel", "kernel", "-initrd", "initrd", "-append"])
                .arg("root=/dev/vda rw console=ttyS0 quiet panic=-1 fsck.mode=skip")
                .args([
                    "-drive",
                    &format!("file=disk,if=virtio,format=raw,cache=unsafe{limit}"),
                ])
                .args(["-drive", "file=files.tar,if=virtio,format=raw,readonly=on"])
                .args(["-serial", "file:console", "-serial", "file:output"])
                .current_dir(self.scratch.path())
                .stdin(Stdio::null()),
        )?;
        let ended = shell::wait_until("the guest to power off", BOOT_LIMIT, || {
            Ok(qemu.process.try_wait()?.is_some())
        });
        let (output, console) = (self.text("output"), self.text("console"));
        let finished = ended.ok().and(output.strip_suffix("finished\n"));
        finished.map(str::to_owned).with_context(|| {
            format!("the guest's script did not finish\nconsole:\n{console}\nscript:\n{output}")
        })
    }

    fn pack(&self, script: &str, files: &[&Path]) -> Result<()> {
        fs::write(self.scratch.join("script"), script)?;
        let mut tar = Command::new("tar");
        tar.args(["-cf", "files.tar", "script"]);
        for file in files {
            tar.arg("-C").args(file.parent()).args(file.file_name());
        }
        tar.current_dir(self.scratch.path()).run()
    }

    fn text(&self, name: &str) -> String {
        let bytes = fs::read(self.scratch.join(name)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).replace('\r', "")
    }
}

fn image(file: &str, more: &[&str]) -> Result<PathBuf> {
    #[rustfmt::skip]
    let packages = [
        "systemd", "systemd-sysv", "udev", "linux-image-cloud-amd64", "zstd",
        "util-linux-extra", "python3", "perl", "git",
    ];
    let hooks = &[
        format!(r#"echo '{RUNNER}' > "$1/etc/systemd/system/script.service""#),
        r#"chroot "$1" systemctl enable script.service"#.to_owned(),
        format!(r#"chroot "$1" systemctl mask {MASKED}"#),
        r#"cd "$1/etc/systemd/system" && rm -f *.wants/nfs-server.service *.wants/?mbd.service *.wants/samba*"#.to_owned(),
        r#"chroot "$1" useradd --create-home user"#.to_owned(),
        r#"cd "$1/boot" && mv vmlinuz-* kernel && mv initrd.img-* initrd"#.to_owned(),
        r#"echo guest > "$1/etc/hostname""#.to_owned(),
    ];
    let recipe = Recipe {
        file,
        packages: &[&packages, more].concat(),
        hooks,
        size: "2G",
    };
    recipe.image()
}
