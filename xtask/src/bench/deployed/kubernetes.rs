//! `cargo xtask bench kubernetes`: the DaemonSet's pod under containerd, beside another container.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::engine::{Containerd, Engines};
use super::manifest::{Manifest, bind};
use super::node::{APP, Node};
use super::{Row, Start};
use crate::arch::Arch;
use crate::disk::Speed;
use crate::payload::Payload;
use crate::shell::{Run, wait_until};
use crate::{container, launcher, project, report, steal};

const IMAGE: &str = "localhost/app:latest";
const PATIENCE: Duration = Duration::from_secs(60);

/// Check the DaemonSet, run its containers under containerd, and time another container
#[derive(Debug, clap::Args)]
pub struct Args {
    #[arg(long, default_value = "network")]
    disk: Speed,

    #[arg(long, default_value_t = 5)]
    runs: usize,
}

struct Cluster {
    manifest: Manifest,
    engines: Engines,
    node: Node,
}

pub fn run(args: Args) -> Result<()> {
    let binary = project::as_root_with(Some(&launcher::build()?))?;
    let (manifest, engines, node) = (Manifest::validated()?, Engines::unpack()?, Node::new()?);
    {
        let _disk = node.mount()?;
        let containerd = Containerd::start(&engines, &node)?;
        let service = container::pack(
            &Payload::build(Arch::default(), &binary)?,
            node.folder.path(),
        )?;
        let app = node.on_disk("app.tar");
        container::save(&node.tree(), IMAGE, Arch::default(), &APP, &app)?;
        for archive in [service, app] {
            containerd
                .ctr()
                .args(["image", "import"])
                .arg(archive)
                .read()?;
        }
    }
    let node = node.slowed(args.disk)?;
    let cluster = Cluster {
        manifest,
        engines,
        node,
    };
    // Two cold starts teach the service, and the second shows in its metrics.
    for metric in ["forefetch_tables_total", "forefetch_used_bytes_total"] {
        cluster.start_beside_pod(Some(metric))?;
    }
    eprintln!("xtask: measuring");
    let (row, stolen) = steal::during(|| cluster.measure(args.runs))?;
    super::print(std::slice::from_ref(&row));
    println!("Steal time: {}", report::percent(stolen));
    report::json("kubernetes", &json!({ "row": row, "steal": stolen }))
}

impl Cluster {
    fn measure(&self, runs: usize) -> Result<Row> {
        let [mut starts, mut cold, mut warm] = [const { Vec::new() }; 3];
        for _ in 0..runs {
            {
                let _disk = self.node.mount()?;
                let containerd = Containerd::start(&self.engines, &self.node)?;
                cold.push(self.start_app(&containerd)?);
                warm.push(self.start_app(&containerd)?);
            }
            starts.push(self.start_beside_pod(None)?);
        }
        let name = "beside the DaemonSet's pod";
        Ok(Row {
            name,
            starts,
            cold,
            warm,
        })
    }

    /// A cold start, with a new pod that has only the node's state. Then it waits for the pod to
    /// serve `metric` with a value above zero.
    fn start_beside_pod(&self, metric: Option<&str>) -> Result<Start> {
        let _disk = self.node.mount()?;
        let containerd = Containerd::start(&self.engines, &self.node)?;
        let folders = BTreeMap::from([
            ("/var/lib/forefetch", self.node.folder.join("state")),
            ("/var/lib/containerd", self.node.on_disk("containerd")),
        ]);
        let apps = self.engines.group.path().join("apps");
        fs::create_dir_all(&apps)?;
        let start = |name: &str, adjust: &dyn Fn(&mut Value)| {
            self.manifest.start(&containerd, name, &folders, |spec| {
                spec["linux"]["cgroupsPath"] =
                    json!(format!("{}/{name}", self.engines.cgroups_path()));
                adjust(spec);
            })
        };
        // The one departure from the manifest: the service must not watch the rest of this machine.
        let _service = start("service", &|spec| {
            let push = |list: &mut Value, more: &[Value]| {
                list.as_array_mut().map(|it| it.extend_from_slice(more))
            };
            push(
                &mut spec["mounts"],
                &[bind(self.engines.group.path(), Path::new("/cgroup"), true)],
            );
            push(
                &mut spec["process"]["args"],
                &[json!("--cgroup=/cgroup/apps")],
            );
        })?;
        let _metrics = start("metrics", &|_| {})?;
        let log = || fs::read_to_string(containerd.path("service.log")).unwrap_or_default();
        wait_until("the service", PATIENCE, || Ok(log().contains("ready"))).with_context(log)?;

        let start = self.start_app(&containerd)?;
        if let Some(metric) = metric {
            let has_risen = || {
                std::thread::sleep(Duration::from_secs(1));
                Ok(scrape(&containerd, metric).is_ok_and(|it| it > 0.0))
            };
            wait_until(metric, PATIENCE, has_risen).with_context(log)?;
        }
        Ok(start)
    }

    fn start_app(&self, containerd: &Containerd<'_>) -> Result<Start> {
        let group = format!("--cgroup={}/apps/app", self.engines.cgroups_path());
        let mut run = containerd.ctr();
        run.args(["run", "--rm", &group, "--fifo-dir"])
            .arg(containerd.path("fifo"));
        self.node.time(run.args([IMAGE, "app"]))
    }
}

/// Asks the pod's web server, from within its own network namespace.
fn scrape(containerd: &Containerd<'_>, name: &str) -> Result<f64> {
    let mut wget = containerd.ctr();
    wget.args(["task", "exec", "--exec-id=scrape", "--fifo-dir"])
        .arg(containerd.path("fifo"));
    wget.args([
        "metrics",
        "/bin/busybox",
        "wget",
        "-qO-",
        "http://127.0.0.1:8080/metrics.txt",
    ]);
    let text = wget.read()?;
    let value = text
        .lines()
        .find_map(|it| it.strip_prefix(name)?.strip_prefix(' '));
    Ok(value
        .with_context(|| format!("the metrics lack {name}"))?
        .parse()?)
}
