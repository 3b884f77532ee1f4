//! Traces in DuckDB.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use serde_json::{Value, json};

use crate::common::{needs, needs_root, read_trace, succeeds, write_cold_file};
use crate::setup::Setup;

const RUN_SQL: &str = "
import duckdb, json, sys
print(json.dumps([duckdb.execute(query).fetchall() for query in sys.argv[1:]], default=str))";

fn python() -> Command {
    Command::new(std::env::var_os("FOREFETCH_PYTHON").unwrap_or("python3".into()))
}

#[test]
fn duckdb_runs_the_manuals_queries_and_what_it_writes_reads_back() {
    let import = python().args(["-c", "import duckdb"]).output();
    if !needs_root()
        || !needs(
            import.is_ok_and(|it| it.status.success()),
            "DuckDB in $FOREFETCH_PYTHON",
        )
    {
        return;
    }
    let setup = Setup::new();
    let odd = setup.files.join(OsStr::from_bytes(b"odd\n\xff"));
    write_cold_file(&odd, 70_000);
    succeeds(
        setup
            .record()
            .args(["--", "sh", "-c", "cat absent; cksum odd*"]),
    );

    let manual = include_str!("../../docs/recording.md")
        .split("```sql")
        .skip(1);
    let mut queries: Vec<&str> = manual
        .map(|rest| rest.split("```").next().unwrap())
        .collect();
    assert_eq!(queries.len(), 4, "a view and three queries");
    queries.extend([
        "SELECT host, hex(path_bytes), sum(length), max(size) FROM events
         WHERE op = 'read' AND path_bytes IS NOT NULL GROUP BY ALL",
        "COPY events TO 'copy.parquet'",
    ]);
    let mut duckdb = python();
    duckdb
        .current_dir(setup.folder.path())
        .args(["-c", RUN_SQL])
        .args(queries);
    let answers: Vec<Value> = serde_json::from_str(&succeeds(&mut duckdb)).unwrap();

    for (answer, expected) in answers[1..].iter().zip(["\"cksum\"", "odd\\n", "\"cat\""]) {
        assert!(
            answer.to_string().contains(expected),
            "{expected} is not in {answer}"
        );
    }
    let hex: String = odd
        .as_os_str()
        .as_bytes()
        .iter()
        .map(|byte| format!("{byte:02X}"))
        .collect();
    assert_eq!(
        answers[4],
        json!([[store::trace::this_host(), hex, 70_000, 70_000]])
    );
    assert!(read_trace(&setup.folder.path().join("copy.parquet")) == setup.events());
}
