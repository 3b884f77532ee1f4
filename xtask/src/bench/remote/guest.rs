//! Runs the benchmark inside QEMU, for the clients and servers that are part of the kernel.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use super::clients::Client;
use super::starts::{Bench, Row, Situation};
use crate::guard::Scratch;
use crate::guest::Guest;
use crate::report::name;
use crate::shell::{self, Run};

pub fn measure(bench: &Bench, situation: Situation) -> Result<Row> {
    shell::install(&["binutils", "zstd"])?;
    let packages = [Client::Nfs, Client::Smb].map(Client::packages).concat();
    let guest = Guest::with_servers("servers.img", &packages)?;
    let (scratch, tree) = (Scratch::new()?, situation.workload.tree()?);
    let programs: [(&str, &Path); 3] = [
        ("xtask", &std::env::current_exe()?),
        ("forefetch", &bench.binary),
        ("forefetch-exec", &bench.launcher),
    ];
    let (archive, mut tar) = (scratch.join("all.tar.zst"), Command::new("tar"));
    tar.arg("-caf").arg(&archive).arg("-C").arg(scratch.path());
    for (name, path) in programs {
        fs::copy(path, scratch.join(name))?;
        Command::new("strip").arg(scratch.join(name)).run()?;
        tar.arg(name);
    }
    let data = tree.ancestors().nth(2).context("the tree has no folder")?;
    tar.arg("-C")
        .arg(data)
        .arg(tree.strip_prefix(data)?)
        .run()?;
    let script = format!(
        "tar -xf all.tar.zst -C /srv; cd /srv
        export FOREFETCH_DATA=/srv FOREFETCH_BIN=/srv/forefetch FOREFETCH_EXEC=/srv/forefetch-exec
        ./xtask bench remote --in-guest --client {} --workload {} --delay {} --runs {} >/dev/null
        cat results/remote.json; echo",
        name(situation.client),
        name(situation.workload),
        situation.delay_ms,
        bench.runs,
    );
    let output = guest.boot(&script, &[&archive], None)?;
    let json = output.find("[\n").map(|at| &output[at..]);
    let rows: Vec<Row> = serde_json::from_str(json.with_context(|| output.clone())?)?;
    rows.into_iter()
        .next()
        .context("the guest measured nothing")
}
