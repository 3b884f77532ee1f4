//! A lazily pulled image: forefetch beside eStargz's own optimizer.

mod pull;
mod registry;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use self::pull::Pull;
use self::registry::Registry;
use super::changes::container::APP;
use super::changes::scope::Scope;
use super::pack;
use super::testbed::TRAINING_LAUNCHES;
use super::trial::{self, Cell, Launch, Trials};
use crate::disk::Speed;
use crate::launcher;
use crate::link::Link;

/// The tags that `convert.sh` pushes.
const PLAIN: &str = "plain";
const OPTIMIZED: &str = "optimized";

/// The stall removed from the pull and start of an eStargz image, over a link as slow as the disk
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    options: trial::Options,
}

struct Node {
    link: Arc<Link>,
    /// Of the registry, through the link.
    address: SocketAddr,
    registry: Registry,
    scope: Scope,
    launcher: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let launcher = launcher::build()?;
    let mut trials = Trials::open("lazy", args.options, Some(&launcher))?;
    let registry = Registry::start()?;
    let disk = trials.options.disk;
    let milliseconds = match disk {
        Speed::Local => 0,
        Speed::Volume | Speed::Restored => 1,
        Speed::Network => 2,
        Speed::Hdd | Speed::Seeking => 8,
    };
    let link = Link::new(Duration::from_millis(milliseconds), disk.bytes_per_s());
    let node = Node {
        address: link.listen(registry.address)?,
        link,
        registry,
        scope: Scope::new()?,
        launcher,
    };
    let pack = node.record(&trials.binary, &trials.folder("pack", 1)?)?;
    let rows = ["optimizer", "exec", "optimizer and exec", "service"];
    let mut cells = rows.map(|row| Cell::new(row, "first", PLAIN.into()));
    for run in 1..=trials.options.runs {
        trials.baseline(PLAIN, run, || node.launch(PLAIN, None))?;
        let [optimizer, exec, both, served] = &mut cells;
        trials.sample(optimizer, None, || node.launch(OPTIMIZED, None))?;
        trials.sample(exec, None, || node.launch(PLAIN, Some(&pack)))?;
        trials.sample(both, None, || node.launch(OPTIMIZED, Some(&pack)))?;
        let service = trials.start_service("service", run, &node.scope.group)?;
        for _ in 0..TRAINING_LAUNCHES {
            node.launch::<1>(PLAIN, None)?;
            trials.pause();
        }
        trials.sample(served, Some(&service), || node.launch(PLAIN, None))?;
        service.stop()?;
    }
    trials.report(&cells)
}

impl Node {
    fn pull(&self, tag: &str) -> Result<Pull> {
        Pull::new(&self.registry.mount_layers, self.address, tag)
    }

    fn record(&self, binary: &Path, folder: &Path) -> Result<PathBuf> {
        let pull = self.pull(PLAIN)?;
        let container = pull.container(&APP)?;
        pack::record(binary, &container.command(), Path::new("/"), folder)
    }

    /// Pulls the image and runs `N` containers of it in a row. Each time includes the pull.
    fn launch<const N: usize>(&self, tag: &str, pack: Option<&Path>) -> Result<[Launch; N]> {
        let before = self.link.carried();
        let pull = self.pull(tag)?;
        let prefix = pack.map(|_| pack::EXEC.as_slice()).unwrap_or_default();
        let mut launches = [Launch::default(); N];
        for launch in &mut launches {
            let container = pull.container(&[prefix, &APP].concat())?;
            if let Some(pack) = pack {
                pack::install(&self.launcher, pack, &container.root())?;
            }
            launch.seconds = pull.seconds + self.scope.time(container.command())?;
            launch.disk_bytes = self.link.carried() - before;
        }
        eprintln!("xtask: the pull of `{tag}` took {:.2} s", pull.seconds);
        Ok(launches)
    }
}
