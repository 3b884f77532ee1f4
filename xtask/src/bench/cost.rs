//! What the service costs when everything is cached and learned, and when nothing runs.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use super::day::image;
use super::day::resident::Files;
use super::day::service::{ProbeClock, Service, field};
use super::day::session::Session;
use crate::disk::{Disk, Speed, Throwaway};
use crate::guard::{Cgroup, Scratch};
use crate::project;
use crate::report::{self, MIB};
use crate::shell::Run;

const SHORT: &str = "pdflatex -interaction=batchmode -output-directory=/tmp papers/paper0.tex";
const TINY: &str = "git -C project log -1";
const SEARCH: &str = "grep -r --count prefetch /srv/tree";
const SYSTEM_CALLS: &str = "dd if=/dev/zero of=/dev/null bs=1 count=1000000";

/// Run in turn, so that each is learned as the follower of the one before.
const ROUND: [&str; 6] = [
    "gcc -O2 -c project/part0.c -o /tmp/part.o",
    "python3 data/digest.py data/costs0.csv",
    "pod2man project/scripts/Usage.pm",
    TINY,
    SHORT,
    SEARCH,
];
const ROUNDS: usize = 4;
const PAUSE: Duration = Duration::from_millis(600);

/// The name, the command, how often it starts, and the pause after each start.
const CASES: [(&str, &str, u32, Duration); 4] = [
    ("short program", SHORT, 10, PAUSE),
    ("tiny program", TINY, 100, Duration::from_millis(50)),
    ("search", SEARCH, 10, PAUSE),
    ("system calls", SYSTEM_CALLS, 3, PAUSE),
];

/// By then the service has written down what it did last.
const METRICS_DELAY: Duration = Duration::from_secs(16);
const IDLE: Duration = Duration::from_secs(40);

/// The service's processor time with everything cached and learned, and its cost when idle
#[derive(Debug, clap::Args)]
pub struct Args {}

#[derive(Debug, Serialize)]
struct Cost {
    case: &'static str,
    starts: u32,
    programs_s: f64,
    service_s: f64,
    probe_s: f64,
    share: f64,
    /// Zero, unless the kernel has dropped some of the cache.
    disk_bytes: u64,
}

#[derive(Debug, Serialize)]
struct Idle {
    seconds: u64,
    written_bytes: u64,
    changed_files: BTreeSet<String>,
    service_s: f64,
    probe_s: f64,
    resident_bytes: u64,
}

pub fn run(_: Args) -> Result<()> {
    let binary = project::forefetch_as_root()?;
    let copy = Throwaway::attach(Speed::Local, &image::image()?)?;
    let scratch = Scratch::new()?;
    let programs = Cgroup::for_processor_time(None)?;
    let mut session = Session::start(&copy.disk, &scratch.join("root"), &programs)?;
    let mut commands = ROUND.into_iter().chain([SYSTEM_CALLS]);
    Files::read_by(&mut session, |session| {
        commands.try_for_each(|it| session.run(it))
    })?
    .lock(&mut session)?;

    let folder = scratch.join("service");
    let service = Service::start(&binary, &folder, &programs, None)?;
    eprintln!("xtask: teaching the service");
    for command in ROUND.repeat(ROUNDS).into_iter().chain([SYSTEM_CALLS; 3]) {
        session.run(command)?;
        sleep(PAUSE);
    }
    wait_for_deferred_work(&service)?;

    let clock = ProbeClock::start()?;
    let costs = CASES.map(|case| measure(case, &mut session, &service, &programs, &copy.disk));
    let costs = costs.into_iter().collect::<Result<Vec<_>>>()?;
    let idle = idle(&service, &folder)?;
    drop(clock);
    service.stop()?;
    print(&costs, &idle);
    report::json(
        "cost",
        &serde_json::json!({ "results": costs, "idle": idle }),
    )
}

fn measure(
    (case, command, starts, pause): (&'static str, &str, u32, Duration),
    session: &mut Session,
    service: &Service,
    programs: &Cgroup,
    disk: &Disk,
) -> Result<Cost> {
    eprintln!("xtask: {case}");
    let times = || -> Result<_> {
        Ok([
            programs.processor_time()?,
            service.processor_time()?,
            service.probe_time()?,
        ])
    };
    // Folders cannot be locked, and the kernel may have reclaimed some.
    session.run(command)?;
    wait_for_deferred_work(service)?;
    let (before, served) = (times()?, disk.served()?.bytes);
    for _ in 0..starts {
        session.run(command)?;
        sleep(pause);
    }
    wait_for_deferred_work(service)?;
    let after = times()?;
    let [programs_s, service_s, probe_s] =
        [0, 1, 2].map(|it| (after[it] - before[it]).as_secs_f64());
    Ok(Cost {
        case,
        starts,
        programs_s,
        service_s,
        probe_s,
        share: (service_s + probe_s) / programs_s,
        disk_bytes: disk.served()?.bytes - served,
    })
}

/// Waits some seconds, and then for as long as the service is still at work, up to a limit.
fn wait_for_deferred_work(service: &Service) -> Result<()> {
    sleep(Duration::from_secs(4));
    for _ in 0..15 {
        let before = service.processor_time()?;
        sleep(Duration::from_secs(2));
        if service.processor_time()? - before < Duration::from_millis(10) {
            break;
        }
    }
    Ok(())
}

fn idle(service: &Service, folder: &Path) -> Result<Idle> {
    eprintln!("xtask: idle");
    let sum = |file: &str, key: &str| -> Result<u64> {
        let of = |process: &std::path::PathBuf| {
            let text = fs::read_to_string(process.join(file))?;
            field(&text, key).with_context(|| format!("{file} has no {key}"))
        };
        service.processes()?.iter().map(of).sum()
    };
    let files = || -> Result<BTreeSet<String>> {
        let mut find = Command::new("find");
        find.arg(folder)
            .args(["-type", "f", "-printf", "%i,%s,%C@ %P\n"]);
        Ok(find.read()?.lines().map(String::from).collect())
    };
    sleep(METRICS_DELAY);
    let (old_files, written) = (files()?, sum("io", "write_bytes")?);
    let (process, probe) = (service.processor_time()?, service.probe_time()?);
    sleep(IDLE);
    Ok(Idle {
        seconds: IDLE.as_secs(),
        service_s: (service.processor_time()? - process).as_secs_f64(),
        probe_s: (service.probe_time()? - probe).as_secs_f64(),
        written_bytes: sum("io", "write_bytes")?.saturating_sub(written),
        changed_files: (files()?.symmetric_difference(&old_files))
            .filter_map(|line| Some(line.split_once(' ')?.1.to_owned()))
            .collect(),
        resident_bytes: sum("status", "VmRSS")? << 10,
    })
}

fn print(costs: &[Cost], idle: &Idle) {
    let ms = |seconds: f64| format!("{:.2}", seconds * 1e3);
    println!("### Processor time with everything cached and learned\n");
    let rows = costs.iter().map(|it| {
        let each = |seconds| ms(seconds / f64::from(it.starts));
        vec![
            it.case.to_owned(),
            it.starts.to_string(),
            each(it.programs_s),
            each(it.service_s),
            each(it.probe_s),
            format!("**{:.2}%**", it.share * 100.0),
            (it.disk_bytes >> 10).to_string(),
        ]
    });
    #[rustfmt::skip]
    let header = [
        "case", "starts", "program, ms a start", "service, ms a start", "probe, ms a start",
        "share", "not cached, KiB",
    ];
    report::table(&header, rows);

    println!("### Idle for {} s\n", idle.seconds);
    let names: Vec<&str> = idle.changed_files.iter().map(String::as_str).collect();
    let row = vec![
        idle.written_bytes.to_string(),
        if names.is_empty() {
            "none".into()
        } else {
            names.join(", ")
        },
        ms(idle.service_s),
        ms(idle.probe_s),
        format!("{:.1}", idle.resident_bytes as f64 / MIB),
    ];
    let header = [
        "bytes written",
        "files changed",
        "service, ms",
        "probe, ms",
        "resident, MiB",
    ];
    report::table(&header, [row]);
}
