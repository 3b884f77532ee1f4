//! The jobs that the service has never seen, and what it may learn from before each.

use anyhow::{Result, ensure};

use crate::bench::workloads::{self, Workload};

#[derive(Clone, Debug)]
pub enum Job {
    /// A shell command of this machine, in the folder of the files to scan.
    Scan(&'static str),
    /// The same beside a large file.
    Large(&'static str),
    /// The Python script of this name.
    Script(String),
    /// The import of this library, by a process that has long been running.
    LateImport(&'static str),
    Program(&'static Workload),
}

#[derive(Clone, Debug)]
pub struct Row {
    pub name: String,
    group: &'static str,
    pub lessons: Vec<Job>,
    pub job: Job,
}

#[rustfmt::skip]
const SCANS: [(&str, &str); 11] = [
    ("grep", "grep -rc template tree"),
    // tar reads no file if it writes to /dev/null.
    ("tar", "tar -cf - tree | wc -c"),
    ("rsync", r#"rsync -a tree "$(mktemp -d)""#),
    ("sha256sum", "cd flat && sha256sum *"),
    ("sorted", "python3 scripts/read_sorted.py flat"),
    ("numbered", "python3 scripts/read_numbered.py numbered"),
    ("head", "cd large && head -c 512 *"),
    ("find", "find repository/boost -size +1M"),
    ("du", "du -s repository/boost"),
    ("git-status", "git -C repository status --short"),
    ("grep-stopped", "grep -rc --line-buffered template tree | head -n 10"),
];

const LARGE: [(&str, &str); 4] = [
    ("read", "cksum large"),
    ("mapped", "python3 read_large.py mapped"),
    ("strided", "python3 read_large.py strided"),
    ("random", "python3 read_large.py random"),
];

/// Each row's script in `prepare.sh`, and the libraries that it imports.
#[rustfmt::skip]
const SCRIPTS: [(&str, [&str; 4]); 2] = [
    ("mixed", ["sqlite3", "asyncio", "numpy", "pkg_resources"]),
    ("scientific", ["scipy.io", "scipy.ndimage", "scipy.optimize", "scipy.fft"]),
];
const IMPORTED_LATE: &str = "scipy.optimize";
/// The workload `perl` is `pod2man`, a `#!` script.
const PROGRAMS: [&str; 6] = ["gcc", "git", "pdflatex", "java", "chromium", "perl"];

fn all() -> Result<Vec<Row>> {
    let row = |name: String, group, lessons, job| Row {
        name,
        group,
        lessons,
        job,
    };
    let uses = |library: &str| Job::Script(format!("uses-{library}"));
    let mut rows = vec![];
    for (name, line) in SCANS {
        rows.push(row(name.into(), "scans", vec![], Job::Scan(line)));
    }
    for (name, line) in LARGE {
        rows.push(row(
            format!("large-{name}"),
            "large",
            vec![],
            Job::Large(line),
        ));
    }
    // The service rests for a program that it knows.
    let lessons = vec![Job::Large("cksum read_large.py")];
    rows.push(row(
        "large-known".into(),
        "large",
        lessons,
        Job::Large(LARGE[0].1),
    ));
    for (name, libraries) in SCRIPTS {
        let (lessons, job) = (libraries.map(uses).to_vec(), Job::Script(name.into()));
        rows.push(row(format!("script-{name}"), "scripts", lessons, job));
    }
    let (lessons, job) = (vec![uses(IMPORTED_LATE)], Job::LateImport(IMPORTED_LATE));
    rows.push(row("late-import".into(), "scripts", lessons, job));
    let (lessons, job) = (
        vec![Job::LateImport(IMPORTED_LATE)],
        Job::LateImport(IMPORTED_LATE),
    );
    rows.push(row("late-again".into(), "scripts", lessons, job));
    for name in PROGRAMS {
        let job = Job::Program(workloads::named(name)?);
        rows.push(row(format!("start-{name}"), "starts", vec![], job));
    }
    Ok(rows)
}

/// The rows that `names` select by their own name or their group's; without names, all.
pub fn named(names: &[String]) -> Result<Vec<Row>> {
    let mut rows = all()?;
    let selects = |name: &String, row: &Row| *name == row.name || name == row.group;
    for name in names {
        let known: Vec<&str> = rows.iter().map(|it| it.name.as_str()).collect();
        ensure!(
            rows.iter().any(|row| selects(name, row)),
            "there is no row {name}; the rows are {}",
            known.join(", ")
        );
    }
    rows.retain(|row| names.is_empty() || names.iter().any(|name| selects(name, row)));
    Ok(rows)
}
