//! `cargo xtask bench launcher`: packs that are recorded with no privileges.

use std::fs;
use std::os::unix::fs::chown;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use serde_json::json;

use super::engine::{Docker, Engines};
use super::node::{APP, Node};
use super::{Row, Start};
use crate::arch::Arch;
use crate::bench::changes::container::UNPRIVILEGED;
use crate::disk::Speed;
use crate::guard::Mount;
use crate::shell::{self, Run};
use crate::stats::Summary;
use crate::{container, launcher, project, report, steal, wheel};

const BASE: &str = "localhost/plain:latest";
const HOME: &str = "/home/user";
const INSTALLED: &str = "/home/user/.local/bin/forefetch-exec";

/// Each image, and what its Dockerfile adds to the application's.
const IMAGES: [(&str, &str); 2] = [
    (
        "recorded",
        r#"COPY forefetch-exec /usr/local/bin/
RUN forefetch-exec --record /app.pack -- python3 /app/app.py
ENTRYPOINT ["forefetch-exec", "--pack", "/app.pack", "--"]"#,
    ),
    (
        "probed",
        r#"COPY forefetch-exec /usr/local/bin/
COPY app.pack /
ENTRYPOINT ["forefetch-exec", "--pack", "/app.pack", "--"]"#,
    ),
];

/// What is timed with everything cached, to see what recording costs.
const IMPORTS: [&str; 2] = ["import scipy.stats", "import asyncio, json, ssl"];

/// The ways in which `watch.c` can watch it.
const WAYS: [&str; 7] = [
    "ptrace",
    "ptrace, on one processor",
    "seccomp and ptrace",
    "seccomp and ptrace, on one processor",
    "seccomp notification",
    "seccomp notification, on one processor",
    "page maps",
];

/// A pack recorded in `docker build`, the launcher that keeps its own, and what recording costs
#[derive(Debug, clap::Args)]
pub struct Args {
    #[arg(long, default_value = "network")]
    disk: Speed,

    #[arg(long, default_value_t = 5)]
    runs: usize,

    /// Measure only what recording costs
    #[arg(long)]
    only_costs: bool,
}

pub fn run(args: Args) -> Result<()> {
    let program = launcher::build()?;
    let binary = project::as_root_with(Some(&program))?;
    let (engines, node) = (Engines::unpack()?, Node::new()?);
    {
        let _disk = node.mount()?;
        if !args.only_costs {
            build_images(&engines, &node, &binary, &program)?;
        }
        install_with_pip(&node, &program)?;
        shell::install(&["gcc"])?;
        let mut gcc = Command::new("gcc");
        gcc.args(["-O2", "-static", "-o"])
            .arg(node.tree().join("watch"));
        gcc.arg(project::root().join("xtask/src/bench/deployed/watch.c"))
            .run()?;
    }
    let node = node.slowed(args.disk)?;
    let measure = || {
        Ok((
            match args.only_costs {
                true => Vec::new(),
                false => starts(&engines, &node, args.runs)?,
            },
            costs(&node, 3 * args.runs)?,
        ))
    };
    let ((rows, costs), stolen) = steal::during(measure)?;
    if !rows.is_empty() {
        super::print(&rows);
    }
    let names = ["alone", "`--record`"].into_iter().chain(WAYS);
    let cells = |(at, name): (usize, &str)| {
        let of_import = |times: &Vec<Summary>| {
            let ratio = |time: f64| format!("{:.2}", time / times[0].median);
            let own = times[at];
            [format!("{own:.3}"), ratio(own.median), ratio(own.max)]
        };
        let all = costs.iter().flat_map(of_import);
        [name.into()].into_iter().chain(all).collect()
    };
    let [large, small] = IMPORTS.map(|it| format!("`{it}`, s"));
    let header = [
        "cached", &large, "ratio", "at worst", &small, "ratio", "at worst",
    ];
    report::table(&header, names.enumerate().map(cells));
    println!("Steal time: {}", report::percent(stolen));
    report::json(
        "launcher",
        &json!({ "rows": rows, "costs": costs, "steal": stolen }),
    )
}

fn build_images(engines: &Engines, node: &Node, binary: &Path, program: &Path) -> Result<()> {
    let docker = Docker::start(engines, node)?;
    let (archive, context) = (node.on_disk("plain.tar"), node.folder.join("context"));
    container::save(&node.tree(), BASE, Arch::default(), &APP, &archive)?;
    docker
        .client()
        .args(["load", "--input"])
        .arg(&archive)
        .read()?;
    fs::create_dir(&context)?;
    fs::copy(program, context.join("forefetch-exec"))?;

    let (trace, client) = (node.folder.join("trace"), docker.client());
    let mut record = Command::new(binary);
    record
        .args(["record", "-o"])
        .arg(&trace)
        .arg("--cgroup")
        .arg(engines.group.path());
    record
        .arg("--")
        .arg(client.get_program())
        .args(client.get_args());
    record.envs(
        client
            .get_envs()
            .filter_map(|(name, value)| Some((name, value?))),
    );
    // Or the command would run as sudo's caller, who cannot reach the engine.
    record
        .env_remove("SUDO_UID")
        .args(["run", "--rm", "--network=none", BASE])
        .read()?;
    let mut pack = Command::new(binary);
    pack.arg("pack")
        .arg(trace)
        .args(["--root", "/", "-o"])
        .arg(context.join("app.pack"))
        .read()?;

    for (name, lines) in IMAGES {
        fs::write(
            context.join("Dockerfile"),
            format!("FROM {BASE}\nCMD {APP:?}\n{lines}\n"),
        )?;
        docker
            .client()
            .args(["build", "--network=none", "--tag", name])
            .arg(&context)
            .read()?;
    }
    Ok(())
}

fn install_with_pip(node: &Node, program: &Path) -> Result<()> {
    shell::install(&["python3-pip"])?;
    let wheel = wheel::pack(program, Arch::default(), &node.folder.join("wheel"))?;
    let home = node.tree().join(&HOME[1..]);
    fs::create_dir(&home)?;
    chown(&home, Some(UNPRIVILEGED), Some(UNPRIVILEGED))?;
    let mut pip = Command::new("setpriv");
    pip.args(["--reuid", "--regid"].map(|flag| format!("{flag}={UNPRIVILEGED}")));
    pip.args([
        "--clear-groups",
        wheel::PYTHON,
        "-m",
        "pip",
        "install",
        "--user",
        "--no-index",
    ]);
    pip.arg(wheel)
        .env_clear()
        .env("HOME", &home)
        .env("PIP_BREAK_SYSTEM_PACKAGES", "1");
    pip.current_dir(home).read().map(drop)
}

fn starts(engines: &Engines, node: &Node, runs: usize) -> Result<Vec<Row>> {
    eprintln!("xtask: measuring cold starts");
    let mut docker: [Vec<Start>; 4] = Default::default();
    let mut user: [Vec<Start>; 4] = Default::default();
    let prefixed = [&[INSTALLED, "--"], &APP[..]].concat();
    for _ in 0..runs {
        for (images, at) in [
            (&[BASE, BASE][..], 0),
            (&[IMAGES[0].0], 2),
            (&[IMAGES[1].0], 3),
        ] {
            let _disk = node.mount()?;
            let engine = Docker::start(engines, node)?;
            for (image, starts) in images.iter().zip(&mut docker[at..]) {
                let id = engine
                    .client()
                    .args(["create", "--network=none", image])
                    .read()?;
                starts.push(node.time(engine.client().args(["start", "--attach", &id]))?);
                engine.client().args(["rm", &id]).read()?;
            }
        }
        for (commands, at) in [
            (&[&APP[..], &APP][..], 0),
            (&[&prefixed[..]], 2),
            (&[&prefixed[..]], 3),
        ] {
            let _disk = mount_tree(node)?;
            for (words, starts) in commands.iter().zip(&mut user[at..]) {
                starts.push(node.time(&mut as_user(node, words))?);
            }
            if at == 3 {
                fs::remove_dir_all(node.tree().join(&HOME[1..]).join(".cache/forefetch"))?;
            }
        }
    }
    let row = |name, all: &[Vec<Start>; 4], at: usize| Row {
        name,
        starts: all[at].clone(),
        cold: all[0].clone(),
        warm: all[1].clone(),
    };
    Ok(vec![
        row("Docker, recorded in a `RUN` line", &docker, 2),
        row("Docker, with the probe's pack", &docker, 3),
        row("`pip install`, first run", &user, 2),
        row("`pip install`, second run", &user, 3),
    ])
}

/// The times of each import: alone, while it is recorded, and while it is watched in each way.
fn costs(node: &Node, runs: usize) -> Result<Vec<Vec<Summary>>> {
    eprintln!("xtask: measuring what recording costs");
    let _disk = mount_tree(node)?;
    let mut prefixes = vec![vec![], vec![INSTALLED, "--record", "cost.pack", "--"]];
    prefixes.extend(WAYS.map(|way| vec!["/watch", way]));
    let cost = |import: &&str| {
        let time = |prefix: &Vec<&str>| {
            as_user(node, &[prefix, &["python3", "-c", import][..]].concat()).time()
        };
        let round = |_| prefixes.iter().map(time).collect();
        let rounds: Vec<Vec<f64>> = (0..=runs).map(round).collect::<Result<_>>()?;
        let summary = |at: usize| Summary::of(rounds[1..].iter().map(|it| it[at]));
        Ok((0..prefixes.len()).map(summary).collect())
    };
    IMPORTS.iter().map(cost).collect()
}

/// The mounts, in the order in which they must go.
fn mount_tree(node: &Node) -> Result<[Mount; 4]> {
    let disk = node.mount()?;
    // A root that is no mount would not be among the mounts that are seen from inside.
    let root = Mount::new(&["--bind"], node.tree(), &node.tree())?;
    let proc = Mount::new(&["-t", "proc"], "proc", &node.tree().join("proc"))?;
    let sys = Mount::new(
        &["-t", "sysfs", "-o", "ro"],
        "sysfs",
        &node.tree().join("sys"),
    )?;
    Ok([sys, proc, root, disk])
}

fn as_user(node: &Node, words: &[&str]) -> Command {
    let mut command = Command::new("/usr/bin/unshare");
    command.args(["--setuid", "--setgid"].map(|flag| format!("{flag}={UNPRIVILEGED}")));
    command
        .args(["--wd", HOME, "--root"])
        .arg(node.tree())
        .args(words);
    command
        .env_clear()
        .envs([("PATH", "/usr/bin"), ("HOME", HOME)]);
    command
}
