//! What the service costs when nearly everything is cached and learned, beside a database, and when
//! nothing runs.

mod reclaim;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::Serialize;

use self::reclaim::Reclaim;
use super::day::image;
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

/// Reads pages at random from 64 files of 4 MiB, and evicts each again.
const DATABASE: &str = "python3 /tmp/database.py";

/// The name, the command, and the pause after each start.
const CASES: [(&str, &str, Duration); 5] = [
    ("short program", SHORT, PAUSE),
    ("tiny program", TINY, Duration::from_millis(50)),
    ("search", SEARCH, PAUSE),
    ("system calls", SYSTEM_CALLS, PAUSE),
    ("database", DATABASE, Duration::ZERO),
];

/// By then the service has written down what it did last.
const METRICS_DELAY: Duration = Duration::from_secs(16);
const IDLE: Duration = Duration::from_secs(40);

/// The service's processor time with nearly everything cached, beside a database, and its cost when idle
#[derive(Debug, clap::Args)]
pub struct Args {
    /// For how long each case is repeated: once to settle, and once to be counted
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = humantime::parse_duration)]
    duration: Duration,

    /// Leave out the minute with nothing running
    #[arg(long)]
    no_idle: bool,
}

#[derive(Debug, Serialize)]
struct Cost {
    case: &'static str,
    starts: u32,
    programs_s: f64,
    service_s: f64,
    probe_s: f64,
    share: f64,
    /// The same while it settled.
    first_share: f64,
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

pub fn run(args: Args) -> Result<()> {
    let binary = project::forefetch_as_root()?;
    let copy = Throwaway::attach(Speed::Local, &image::image()?)?;
    let scratch = Scratch::new()?;
    let programs = Cgroup::for_processor_time(None)?;
    let mut session = Session::start(&copy.disk, &scratch.join("root"), &programs)?;
    fs::write(session.path("tmp/database.py"), include_str!("database.py"))?;
    ROUND.iter().try_for_each(|it| session.run(it))?;

    let folder = scratch.join("service");
    let service = Service::start(&binary, &folder, &programs, None)?;
    eprintln!("xtask: teaching the service");
    for command in ROUND.repeat(ROUNDS).into_iter().chain([SYSTEM_CALLS; 3]) {
        session.run(command)?;
        sleep(PAUSE);
    }
    wait_for_deferred_work(&service)?;

    let clock = ProbeClock::start()?;
    let reclaim = Reclaim::start(&folder.join("state/table"), &session.path(""))?;
    let mut costs = Vec::new();
    for case in CASES {
        eprintln!("xtask: {}", case.0);
        if case.1 == DATABASE {
            session.spawn("database", DATABASE)?;
        }
        let mut repeat = || {
            measure(
                case,
                args.duration,
                &mut session,
                &service,
                &programs,
                &copy.disk,
            )
        };
        let first_share = repeat()?.share;
        costs.push(Cost {
            first_share,
            ..repeat()?
        });
    }
    session.stop("database")?;
    drop(reclaim);
    let idle = (!args.no_idle)
        .then(|| idle(&service, &folder))
        .transpose()?;
    drop(clock);
    let sources = service.status()?.sources;
    service.stop()?;
    print(&costs);
    idle.iter().for_each(print_idle);
    report::json(
        "cost",
        &serde_json::json!({ "results": costs, "idle": idle, "sources": sources }),
    )
}

fn measure(
    (case, command, pause): (&'static str, &str, Duration),
    duration: Duration,
    session: &mut Session,
    service: &Service,
    programs: &Cgroup,
    disk: &Disk,
) -> Result<Cost> {
    let times = || -> Result<_> {
        Ok([
            programs.processor_time()?,
            service.processor_time()?,
            service.probe_time()?,
        ])
    };
    let (before, served) = (times()?, disk.served()?.bytes);
    let (began, mut starts) = (Instant::now(), 0);
    if command == DATABASE {
        sleep(duration);
        starts = 1;
    }
    while began.elapsed() < duration {
        session.run(command)?;
        sleep(pause);
        starts += 1;
    }
    wait_for_deferred_work(service)?;
    let after = times()?;
    let [programs_s, service_s, probe_s] =
        [0, 1, 2].map(|it| (after[it] - before[it]).as_secs_f64());
    let share = (service_s + probe_s) / programs_s;
    Ok(Cost {
        case,
        starts,
        programs_s,
        service_s,
        probe_s,
        share,
        first_share: share,
        disk_bytes: disk.served()?.bytes - served,
    })
}

/// Waits for as long as the service is still at work, up to a limit.
fn wait_for_deferred_work(service: &Service) -> Result<()> {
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

fn ms(seconds: f64) -> String {
    format!("{:.2}", seconds * 1e3)
}

fn print(costs: &[Cost]) {
    println!("### Processor time with nearly everything cached\n");
    let rows = costs.iter().map(|it| {
        let each = |seconds| ms(seconds / f64::from(it.starts));
        vec![
            it.case.to_owned(),
            it.starts.to_string(),
            each(it.programs_s),
            each(it.service_s),
            each(it.probe_s),
            format!("**{:.2}%**", it.share * 100.0),
            format!("{:.2}%", it.first_share * 100.0),
            (it.disk_bytes >> 10).to_string(),
        ]
    });
    #[rustfmt::skip]
    let header = [
        "case", "starts", "program, ms a start", "service, ms a start", "probe, ms a start",
        "share", "while settling", "not cached, KiB",
    ];
    report::table(&header, rows);
    let sum = |of: fn(&Cost) -> f64| costs.iter().map(of).sum::<f64>();
    let share = sum(|it| it.service_s + it.probe_s) / sum(|it| it.programs_s);
    println!("All together: **{:.2}%**\n", share * 100.0);
}

fn print_idle(idle: &Idle) {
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
