//! An image that has just been pulled lazily, with nothing of it cached.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::bench::changes::container::{Container, layer_folders};
use crate::bench::changes::situation::Release;
use crate::guard::{Child, Mount, Scratch};

pub struct Pull {
    /// Until a container could start.
    pub seconds: f64,
    _layers: [Mount; 4],
    _server: Child,
    folder: Scratch,
}

impl Pull {
    pub fn new(mount_layers: &Path, registry: SocketAddr, tag: &str) -> Result<Self> {
        let folder = Scratch::new()?;
        let points = layer_folders(folder.path(), Release::Old);
        points.iter().try_for_each(fs::create_dir_all)?;
        let log = folder.join("log");
        let mut command = Command::new(mount_layers);
        command
            .args([&registry.to_string(), tag])
            .arg(folder.join("cache"))
            .args(&points)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(File::create(&log)?);
        let start = Instant::now();
        let mut server = Child::spawn(&mut command)?;
        let layers = points.map(|it| Mount::adopt(&it));
        let output = server.process.stdout.take().context("no pipe")?;
        let is_mounted = BufReader::new(output).lines().next().is_some();
        ensure!(
            is_mounted,
            "cannot mount the layers: {}",
            fs::read_to_string(log)?
        );
        Ok(Self {
            seconds: start.elapsed().as_secs_f64(),
            _layers: layers,
            _server: server,
            folder,
        })
    }

    pub fn container(&self, words: &[&str]) -> Result<Container> {
        Container::docker(self.folder.path(), Release::Old, words)
    }
}
