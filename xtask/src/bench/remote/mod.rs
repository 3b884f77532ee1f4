//! Cold starts from network file systems and buckets, beside a parallel `cat`.

mod clients;
mod guest;
mod starts;
mod workloads;

use anyhow::Result;

use self::clients::Client;
use self::starts::{Bench, COLUMNS, Contender, Row, Situation};
use self::workloads::Workload;
use crate::{launcher, project, report};

/// The stall removed on network file systems and buckets, through real clients on loopback
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The clients to mount with
    #[arg(
        long = "client",
        value_delimiter = ',',
        default_value = "sshfs,sshfs-cached,rclone,s3fs,s3fs-cached,gluster"
    )]
    clients: Vec<Client>,

    /// The programs to start
    #[arg(
        long = "workload",
        value_delimiter = ',',
        default_value = "pandas,eslint"
    )]
    workloads: Vec<Workload>,

    /// The link's round trips, in milliseconds
    #[arg(long = "delay", value_delimiter = ',', default_value = "0.5,2,20")]
    delays: Vec<f64>,

    /// How often to measure each row, from empty state
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,

    /// Measure only these, beside the cold start
    #[arg(
        long = "contender",
        value_delimiter = ',',
        default_value = "xargs,exec,service"
    )]
    contenders: Vec<Contender>,

    #[arg(long, hide = true)]
    in_guest: bool,
}

pub fn run(args: Args) -> Result<()> {
    let launcher = launcher::build()?;
    let bench = Bench {
        binary: project::as_root_with(Some(&launcher))?,
        launcher,
        runs: args.runs,
        contenders: args.contenders,
    };
    let mut rows = Vec::new();
    for &workload in &args.workloads {
        for &client in &args.clients {
            if matches!(client, Client::S3fs | Client::S3fsCached) && workload.imports_python() {
                eprintln!("xtask: s3fs dates these folders to -1, so Python finds no module there");
                continue;
            }
            for &delay_ms in &args.delays {
                let situation = Situation {
                    client,
                    workload,
                    delay_ms,
                };
                rows.push(match client.needs_guest() && !args.in_guest {
                    true => guest::measure(&bench, situation)?,
                    false => bench.measure(situation)?,
                });
            }
        }
    }
    println!("### Stall removed, and MiB from the server\n");
    let first = ["program", "client", "delay, ms", "local, s", "cold, s"];
    report::table(&[first, COLUMNS].concat(), rows.iter().map(Row::cells));
    report::json("remote", &rows)
}
