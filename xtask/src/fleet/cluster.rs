//! A standalone master with two workers of one core each.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process_group};

use super::hosts::Recordings;
use super::spark::{LOOPBACK, Spark};
use crate::guard::Child;
use crate::shell::{Run, wait_until};

const PATIENCE: Duration = Duration::from_secs(180);

pub struct Cluster {
    /// Each with the folder of its temporary files.
    workers: Vec<(Child, PathBuf)>,
    _master: Child,
}

impl Cluster {
    /// `spark` submits to it from now on.
    pub fn start(spark: &mut Spark) -> Result<Self> {
        let port = TcpListener::bind((LOOPBACK, 0))?.local_addr()?.port();
        let address = format!("spark://{LOOPBACK}:{port}");
        let start = |name: &str, class: &str, options: &str, ready: &str| {
            let (folder, log) = (
                spark.folder.join(name),
                spark.folder.join(format!("{name}.log")),
            );
            fs::create_dir(&folder)?;
            let mut command = spark.command("spark-class");
            command.arg(format!("org.apache.spark.deploy.{class}"));
            command
                .args(["--host", LOOPBACK, "--webui-port", "0"])
                .args(options.split(' '));
            command.env("TMPDIR", &folder).stderr(File::create(&log)?);
            let mut child = Child::spawn(&mut command)?;
            wait_until(name, PATIENCE, || {
                child.ensure_running(name)?;
                Ok(fs::read_to_string(&log)?.contains(ready))
            })
            .with_context(|| fs::read_to_string(&log).unwrap_or_default())?;
            anyhow::Ok((child, folder))
        };
        let master = start(
            "master",
            "master.Master",
            &format!("--port {port}"),
            "ALIVE",
        )?;
        let worker = |name| {
            let options = format!("--cores 1 --memory 2g --work-dir {name} {address}");
            start(name, "worker.Worker", &options, "Successfully registered")
        };
        let workers = vec![worker("worker1")?, worker("worker2")?];
        eprintln!("xtask: a master and two workers are at {address}");
        spark.master = address;
        Ok(Self {
            workers,
            _master: master.0,
        })
    }

    /// Kills a worker and its executor while they train.
    pub fn check_killed_worker(self, spark: &Spark, recordings: &Recordings) -> Result<()> {
        recordings.write_fleet(&spark.folder.join("kill"), 0..50)?;
        spark.job("kill", "undisturbed.table").read()?;

        let log = spark.folder.join("kill.log");
        let mut job = spark.job("kill", "disturbed.table");
        let output = File::create(&log)?;
        let mut job = Child::spawn(job.stdout(output.try_clone()?).stderr(output))?;
        let (worker, folder) = &self.workers[0];
        wait_until("a worker to train", PATIENCE, || {
            job.ensure_running("the job")?;
            let mut entries = fs::read_dir(folder)?.flatten();
            Ok(entries.any(|it| !store::trace::hosts_in(&it.path()).is_empty()))
        })?;
        kill_process_group(Pid::from_child(&worker.process), Signal::KILL)?;
        let (status, log) = (job.process.wait()?, fs::read_to_string(log)?);
        ensure!(status.success(), "the job did not survive a worker:\n{log}");
        ensure!(
            log.contains("Lost executor"),
            "the job missed no worker:\n{log}"
        );
        let table = spark.read("disturbed.table")?;
        ensure!(
            table == spark.read("undisturbed.table")?,
            "the killed worker changed the table"
        );
        println!(
            "With a worker killed while it trained, the job wrote the same {} bytes.\n",
            table.len()
        );
        Ok(())
    }
}
