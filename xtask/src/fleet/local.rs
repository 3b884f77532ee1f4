//! What CI checks of the job: its lints, its behaviour in local mode, and the manual's queries.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::hosts::{PRIVATE, Recordings};
use super::spark::Spark;
use crate::project;
use crate::shell::Run;

pub fn check(tools: &Path) -> Result<()> {
    for words in [
        "ruff check --no-cache",
        "ruff format --no-cache --check",
        "mypy --cache-dir /dev/null",
    ] {
        let words: Vec<&str> = words.split(' ').collect();
        let mut lint = Command::new(tools.join(words[0]));
        lint.args(&words[1..])
            .arg(".")
            .current_dir(project::root().join("fleet"))
            .run()?;
    }
    let binary = project::debug_forefetch()?;
    let spark = Spark::new(tools, &binary)?;
    let recorded = project::root().join("tests/released/fixtures/state/trace");
    let (recordings, trace) = (Recordings::load(&[recorded])?, spark.folder.join("trace"));
    let write = |host, day| recordings.write_day(&trace, host, day, 1.0);
    let events: usize = (0..3).map(|host| write(host, 0)).sum::<Result<_>>()?;
    check_queries(&spark, events)?;

    let first_day = |host: &str| trace.join(format!("host={host}/date=2026-01-01"));
    let sound = fs::read(&store::trace::segments_in(&first_day("host0"))?[0])?;
    fs::write(
        first_day("host0").join("cut.parquet"),
        &sound[..sound.len() / 2],
    )?;
    fs::create_dir_all(first_day("future"))?;
    fs::write(
        first_day("future").join("new.parquet"),
        of_version_9(sound)?,
    )?;
    check_broken_worker(&spark)?;
    let said = spark.job("trace", "fleet.table").read()?;
    for expected in [
        "cut.parquet: it is cut short",
        "skipped host=future",
        "format version 9",
    ] {
        ensure!(
            said.contains(expected),
            "the job did not say `{expected}`:\n{said}"
        );
    }

    write(0, 1)?;
    // This day is as on Kubernetes and S3: the binary is a download, and not executable.
    let (sent, url) = (
        spark.folder.join("forefetch"),
        spark.add_strict_file_system()?,
    );
    fs::copy(&binary, &sent)?;
    fs::set_permissions(&sent, PermissionsExt::from_mode(0o644))?;
    let mut job = spark.submit(&["--files", "forefetch"]);
    let said = job.arg(&trace).arg(format!("{url}/fleet.table")).read()?;
    ensure!(
        said.contains("2026-01-02: trained") && !said.contains("2026-01-01"),
        "the job did not train on the new day alone:\n{said}"
    );
    let mut merge = spark.forefetch("merge --min-hosts 2 -o by-hand.table");
    for (host, day) in [(0, 1), (1, 1), (2, 1), (0, 2)] {
        let (folder, table) = (
            format!("host=host{host}/date=2026-01-0{day}"),
            format!("{host}-{day}"),
        );
        spark
            .forefetch(&format!("train trace/{folder} -o {table}"))
            .read()?;
        merge.arg(table);
    }
    merge.read()?;
    let table = spark.read("fleet.table")?;
    ensure!(
        table == spark.read("by-hand.table")?,
        "the job's table is not that of `forefetch merge`"
    );
    let is_private = |table: &[u8]| String::from_utf8_lossy(table).contains(PRIVATE);
    ensure!(
        is_private(&spark.read("0-2")?) && !is_private(&table),
        "the job shared a private name"
    );

    for host in 0..3 {
        fs::remove_dir_all(trace.join(format!("host=host{host}")))?;
    }
    let kept_days = || fs::read_dir(spark.folder.join("fleet.table.days")).map(Iterator::count);
    let (before, said) = (kept_days()?, refusal(spark.job("trace", "fleet.table"))?);
    ensure!(
        said.contains("has no usable")
            && table == spark.read("fleet.table")?
            && kept_days()? == before,
        "with nothing usable, the job must keep its output, and no result for the day:\n{said}"
    );
    eprintln!("xtask: the job works in local mode");
    Ok(())
}

/// What a job says as it fails.
fn refusal(mut job: Command) -> Result<String> {
    let output = job.output()?;
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(!output.status.success(), "the job did not fail:\n{said}");
    Ok(said)
}

/// The binary runs on the driver, and fails on the workers as it does with an older C library.
fn check_broken_worker(spark: &Spark) -> Result<()> {
    let script = "#!/bin/sh\ngrep -q pyspark.daemon /proc/$PPID/cmdline || exit 0\n\
                  echo \"$0: version GLIBC_9 not found\" >&2; exit 1\n";
    fs::write(spark.folder.join("too-new"), script)?;
    let mut job = spark.submit(&[]);
    job.args(["trace", "fleet.table", "--forefetch", "too-new"]);
    let said = refusal(job)?;
    ensure!(
        said.contains("too-new cannot run on")
            && said.contains("GLIBC_9")
            && !spark.folder.join("fleet.table.days").exists(),
        "the job must name a worker that cannot run the binary, and keep nothing:\n{said}"
    );
    Ok(())
}

/// Runs the SQL of the manual on `trace`, which has so many `events`.
fn check_queries(spark: &Spark, events: usize) -> Result<()> {
    let page = fs::read_to_string(project::root().join("docs/fleets.md"))?;
    let blocks = page
        .split("```sql\n")
        .skip(1)
        .filter_map(|it| it.split("```").next());
    let queries = blocks.collect::<String>().replace("/srv/traces", "trace");
    let count = "SELECT 'counted', count(*), count(DISTINCT host) FROM events \
                 WHERE to_date(timestamp_micros(time_ns DIV 1000)) = date AND hash(*) IS NOT NULL";
    let mut sql = spark.command("spark-sql");
    sql.args([
        "--master",
        &spark.master,
        "--conf",
        "spark.sql.session.timeZone=UTC",
        "-e",
    ]);
    let rows = sql.arg(queries + count).read()?;
    println!("{rows}");
    ensure!(
        rows.lines().count() > 2 && rows.ends_with(&format!("counted\t{events}\t3")),
        "Spark SQL did not find the {events} events of 3 hosts"
    );
    Ok(())
}

/// Changes the value that follows the version's key in a segment's footer.
fn of_version_9(mut segment: Vec<u8>) -> Result<Vec<u8>> {
    let key = b"forefetch.version\x18\x01";
    let at = segment.windows(key.len()).rposition(|it| it == key);
    segment[at.context("the segment has no version")? + key.len()] = b'9';
    Ok(segment)
}
