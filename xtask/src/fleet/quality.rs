//! The job's table against one trained on all traces together, on a simulated new host.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::hosts::{DISTINCT_HOSTS as HOSTS, Recordings};
use super::spark::Spark;
use crate::report;
use crate::shell::Run;

#[derive(Deserialize, Serialize)]
struct Figures {
    read_wait_s: f64,
    run_time_s: f64,
}

pub fn measure(spark: &Spark, training: &Recordings, tests: &Recordings) -> Result<()> {
    training.write_fleet(&spark.folder.join("old"), 0..HOSTS)?;
    tests.write_day(&spark.folder.join("new"), HOSTS, 1, 1.0)?;
    spark.job("old", "merged").read()?;
    spark.forefetch("train old -o together").read()?;
    let mut portable = store::table::load(&spark.folder.join("together"))?;
    portable.files.iter_mut().for_each(|it| it.inode = None);
    store::table::save(&portable, &spark.folder.join("portable"))?;

    let (mut rows, mut results) = (vec![], vec![]);
    for device in ["network", "hdd"] {
        for anticipates in [true, false] {
            let mut simulate =
                spark.forefetch("simulate new --json --no-equivalent --predictor none");
            simulate.args(["together", "portable", "merged"].map(|it| format!("--table={it}")));
            simulate
                .args(["--device", device])
                .args((!anticipates).then_some("--no-anticipate"));
            let mut report: Value = serde_json::from_str(&simulate.read()?)?;
            let all: [Figures; 4] = serde_json::from_value(report["results"].take())
                .context("cannot understand `simulate`")?;
            let [_, together, portable, merged] = &all;
            let change = |new: f64, old: f64| format!("{:+.1}%", (new / old - 1.0) * 100.0);
            let mut row = vec![device.into(), if anticipates { "yes" } else { "no" }.into()];
            row.extend(all.iter().map(|it| format!("{:.2}", it.read_wait_s)));
            row.extend([together, portable].map(|it| change(merged.read_wait_s, it.read_wait_s)));
            row.push(change(merged.run_time_s, together.run_time_s));
            rows.push(row);
            results.push(json!({ "device": device, "anticipates": anticipates, "tables": all }));
        }
    }
    println!("### Simulated read wait of a new host, with the table of {HOSTS} others\n");
    #[rustfmt::skip]
    let header = [
        "disk", "anticipation", "none, s", "together, s", "without inodes, s", "merged, s",
        "against together", "against without inodes", "run time against together",
    ];
    report::table(&header, rows);
    report::json("fleet-quality", &results)
}
