//! A registry on loopback that holds the application's image in eStargz, and the tools around it.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::Result;

use crate::bench::changes::container::{APP, layer_folders};
use crate::bench::changes::machine;
use crate::bench::changes::situation::Release;
use crate::disk::{Disk, Speed};
use crate::guard::{Child, Scratch};
use crate::project;
use crate::shell::{self, Run, wait_until};

/// Unpacked and not installed, which would enable their daemons.
const UNPACKED: [&str; 3] = ["containerd", "docker-registry", "stargz-snapshotter"];
#[rustfmt::skip]
const INSTALLED: [&str; 4] =
    ["golang-go", "golang-github-containerd-stargz-snapshotter-dev", "fuse3", "iproute2"];

pub struct Registry {
    pub address: SocketAddr,
    /// The program of `mount_layers.go`.
    pub mount_layers: PathBuf,
    _process: Child,
}

impl Registry {
    /// Builds the images first if they are not there.
    pub fn start() -> Result<Self> {
        let (layers, folder) = (machine::image()?, project::data()?.join("lazy"));
        shell::install(&INSTALLED)?;
        if !folder.exists() {
            eprintln!("xtask: building {}; this takes minutes", folder.display());
            let scratch = Scratch::new()?;
            let unfinished = scratch.join("lazy");
            fetch_tools(&unfinished, &scratch)?;
            convert(&layers, &unfinished, &scratch)?;
            fs::rename(unfinished, &folder)?;
        }
        // Or the first pull, a baseline, would wait for the registry's disk as well.
        // tar reads no file if it writes to /dev/null.
        let mut read = Command::new("tar");
        read.args(["-cf", "/dev/zero", "storage"]);
        read.current_dir(&folder).run()?;

        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = Command::new(folder.join("usr/bin/docker-registry"));
        command
            .arg("serve")
            .arg(source("registry.yml"))
            .env("REGISTRY_HTTP_ADDR", address.to_string())
            .env(STORAGE, folder.join("storage"))
            .stdin(Stdio::null());
        let mut process = Child::spawn(&mut command)?;
        wait_until("the registry", Duration::from_secs(60), || {
            process.ensure_running("the registry")?;
            Ok(TcpStream::connect(address).is_ok())
        })?;
        Ok(Self {
            address,
            mount_layers: folder.join("mount_layers"),
            _process: process,
        })
    }
}

const STORAGE: &str = "REGISTRY_STORAGE_FILESYSTEM_ROOTDIRECTORY";

fn source(name: &str) -> PathBuf {
    project::root().join("xtask/src/bench/lazy").join(name)
}

fn fetch_tools(folder: &Path, scratch: &Scratch) -> Result<()> {
    shell::update_package_lists();
    let script = r#"apt-get download "$@" && for deb in *.deb; do dpkg -x "$deb" "$0"; done"#;
    let mut unpack = Command::new("sh");
    unpack.args(["-ec", script]).arg(folder).args(UNPACKED);
    unpack.current_dir(scratch.path()).read()?;
    Command::new("go")
        .args(["build", "-o"])
        .args([folder.join("mount_layers"), source("mount_layers.go")])
        .envs([("GO111MODULE", "off"), ("CGO_ENABLED", "0")])
        .env("GOPATH", "/usr/share/gocode")
        .run()
}

fn convert(layers: &Path, folder: &Path, scratch: &Scratch) -> Result<()> {
    let disk = Disk::attach(Speed::Local, layers)?;
    let mount = disk.mount_cold(&scratch.join("layers"))?;
    Command::new("unshare")
        .args(["--mount-proc", "--net", "--pid", "--kill-child", "sh"])
        .arg(source("convert.sh"))
        .args(layer_folders(mount.path(), Release::Old))
        .current_dir(scratch.path())
        .env(
            "PATH",
            format!("{}/usr/bin:/usr/bin:/usr/sbin", folder.display()),
        )
        .env("ENTRYPOINT", serde_json::to_string(&APP)?)
        .env("REGISTRY_CONFIG", source("registry.yml"))
        .env(STORAGE, folder.join("storage"))
        .read()
        .map(drop)
}
