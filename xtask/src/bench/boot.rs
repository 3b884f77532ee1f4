//! Whether the service makes a boot faster: QEMU boots from a throttled disk, and a user gets to work.

use anyhow::{Context, Result};
use engine::tuning::learn::FIRST_TRACED_BOOTS;
use serde::Serialize;

use crate::guard::Scratch;
use crate::guest::Guest;
use crate::stats::Summary;
use crate::{deb, launcher, project, report};

/// The boot in which the package is installed is the first of those that are traced.
const TRACED_BOOTS: u32 = FIRST_TRACED_BOOTS - 1;
const TRACED: &str = "service, a traced boot";

const INSTALL: &str = "dpkg --install ./*.deb
timeout 120 sh -c 'until forefetch status; do sleep 1; done'";

/// Prints the seconds until the boot is over, and those that the user's first programs take. The
/// service's log follows.
const SESSION: &str = r#"read -r booted _ </proc/uptime
sleep "$pause"
read -r began _ </proc/uptime
setpriv --reuid user --regid user --init-groups env --chdir /home/user HOME=/home/user sh -ec '
    python3 -c "import argparse, json, logging, sqlite3"
    perl -MPod::Man -e 1
    git init --quiet project
    rm -r project'
read -r ended _ </proc/uptime
echo "$booted $began $ended"
journalctl --boot --quiet --unit forefetch --output short-monotonic --no-hostname
"#;

/// Each way to boot, and the script that makes the next boot go that way.
#[rustfmt::skip]
const MODES: [(&str, &str); 2] = [
    ("no service", "systemctl disable --quiet forefetch"),
    ("service", "systemctl enable --quiet forefetch"),
];

/// A boot in QEMU and the first programs after it, with and without the service
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The read requests that the disk serves in a second
    #[arg(long, default_value_t = 60)]
    requests: u32,

    /// The seconds that the user takes to log in
    #[arg(long, default_value_t = 5)]
    pause: u32,

    /// Boots of each kind
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
}

#[derive(Serialize)]
struct Outcome {
    way: &'static str,
    boot_s: Summary,
    programs_s: Summary,
    total_s: Summary,
}

pub fn run(args: Args) -> Result<()> {
    let binary = project::as_root_with(Some(&launcher::build()?))?;
    let scratch = Scratch::new()?;
    let package = deb::build(&binary, scratch.path())?;
    let mut guest = Guest::new()?;
    guest.parallel = true;
    let boot = |way: &str, next: &str| {
        let script = format!("pause={}\n{SESSION}{next}", args.pause);
        let output = guest.boot(&script, &[], Some(args.requests))?;
        eprint!("xtask: {way}: {output}");
        times(&output)
    };
    eprintln!("xtask: installing");
    guest.boot(INSTALL, &[&package], None)?;
    let mut traced = Vec::new();
    for left in (0..TRACED_BOOTS).rev() {
        traced.push(boot(TRACED, if left == 0 { MODES[0].1 } else { "" })?);
    }
    let mut runs = MODES.map(|_| Vec::new());
    for round in 0..args.runs as usize * MODES.len() {
        let (way, next) = (round % MODES.len(), (round + 1) % MODES.len());
        runs[way].push(boot(MODES[way].0, MODES[next].1)?);
    }

    let outcome = |(way, runs): (&'static str, &Vec<(f64, f64)>)| Outcome {
        way,
        boot_s: Summary::of(runs.iter().map(|run| run.0)),
        programs_s: Summary::of(runs.iter().map(|run| run.1)),
        total_s: Summary::of(runs.iter().map(|run| run.0 + run.1)),
    };
    let ways = MODES.iter().map(|it| it.0).zip(&runs);
    let outcomes: Vec<Outcome> = ways.chain([(TRACED, &traced)]).map(outcome).collect();
    let rows = outcomes.iter().map(|it| {
        let figures = [it.boot_s, it.programs_s, it.total_s].map(|it| format!("{it:.1}"));
        std::iter::once(it.way.to_owned()).chain(figures).collect()
    });
    report::table(&["", "boot, s", "first programs, s", "both, s"], rows);
    report::json("boot", &serde_json::json!({ "results": outcomes }))
}

fn times(output: &str) -> Result<(f64, f64)> {
    let figures: Vec<f64> = output.split_whitespace().flat_map(str::parse).collect();
    let [booted, began, ended] = *figures.first_chunk().context("the guest gave no times")?;
    Ok((booted, ended - began))
}
