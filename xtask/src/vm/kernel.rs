//! One of Debian's kernels, and what it needs to reach the guest's disk.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::arch::Arch;
use crate::archive::Archive;
use crate::shell::Run;

/// Some kernels have some of these built in.
#[rustfmt::skip]
const MODULES: [&str; 14] = [
    "virtio_pci", "virtio_blk", "ext4", "loop", "overlay", "xfs", "btrfs", "fuse",
    "nfsd", "nfsv4", "dm_crypt", "ecb", "xts", "algif_skcipher",
];
const PARTS: [&str; 4] = [
    "linux-base-",
    "linux-image-",
    "linux-binary-",
    "linux-modules-",
];

const ENTER_DISK: &str = "/busybox mount -t devtmpfs none /dev
/busybox mount -t ext4 /dev/vda /disk
exec /busybox switch_root /disk /init
";

pub struct Kernel {
    folder: PathBuf,
    version: String,
}

impl Kernel {
    /// `name` is `PACKAGE` or `PACKAGE/SUITE`.
    pub fn fetch(arch: Arch, name: &str) -> Result<Self> {
        let (package, suite) = name
            .split_once('/')
            .map_or((name, None), |it| (it.0, Some(it.1)));
        let is_part = |name: &str| PARTS.iter().any(|part| name.starts_with(part));
        let folder = Archive::new(arch.name(), suite).unpacked("kernel", &[package], is_part)?;
        // Newer packages keep everything below /usr.
        let folder = match folder.join("usr/lib/modules").exists() {
            true => folder.join("usr"),
            false => folder,
        };
        let modules = fs::read_dir(folder.join("lib/modules"))?.next();
        let version = modules.with_context(|| format!("{name} has no modules"))??;
        let version = version.file_name().display().to_string();
        if !(folder
            .join("lib/modules")
            .join(&version)
            .join("modules.dep"))
        .exists()
        {
            let mut depmod = Command::new("/sbin/depmod");
            depmod.arg("--basedir").arg(&folder).arg(&version).read()?;
        }
        Ok(Self { folder, version })
    }

    pub fn image(&self) -> Result<PathBuf> {
        let version = &self.version;
        let places = [
            format!("lib/modules/{version}/vmlinuz"),
            format!("boot/vmlinuz-{version}"),
            format!("../boot/vmlinuz-{version}"),
        ];
        let mut places = places.into_iter().map(|place| self.folder.join(place));
        (places.find(|it| it.exists())).with_context(|| format!("Linux {version} has no image"))
    }

    /// Writes an initramfs that loads the modules, and goes on with the disk's `/init`.
    pub fn write_initramfs(&self, busybox: &Path, file: &Path) -> Result<()> {
        let tree = tempfile::tempdir()?;
        let tree = tree.path();
        fs::copy(busybox, tree.join("busybox"))?;
        let mut script = "#!/busybox sh\nset -e\n/busybox mkdir -p /dev /disk\n".to_owned();
        for (number, module) in self.modules()?.iter().enumerate() {
            // That passes on a file that is not compressed.
            Command::new("xz")
                .args(["--decompress", "--force", "--stdout", module])
                .stdout(fs::File::create(tree.join(format!("{number}.ko")))?)
                .run()?;
            // One for a processor's instructions fails where those are lacking.
            script += &format!("/busybox insmod /{number}.ko 2>/dev/null || :\n");
        }
        fs::write(tree.join("init"), script + ENTER_DISK)?;
        fs::set_permissions(tree.join("init"), PermissionsExt::from_mode(0o755))?;
        Command::new("sh")
            .args(["-c", "ls | cpio --quiet --create --format newc"])
            .current_dir(tree)
            .stdout(fs::File::create(file)?)
            .run()
    }

    /// The files of [`MODULES`], each after those that it depends on.
    fn modules(&self) -> Result<Vec<String>> {
        let commands = Command::new("/sbin/modprobe")
            .args(["--config", "/dev/null", "--show-depends", "--all"])
            .args(["--set-version", &self.version, "--dirname"])
            .arg(&self.folder)
            .args(MODULES)
            .read()?;
        let mut files: Vec<String> = Vec::new();
        for file in commands.lines().filter_map(|it| it.strip_prefix("insmod ")) {
            if !files.iter().any(|known| known == file.trim()) {
                files.push(file.trim().into());
            }
        }
        Ok(files)
    }
}
