//! The job's table against one trained on all traces together, on a simulated new host.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::hosts::{Disks, Recordings};
use super::spark::Spark;
use crate::report;
use crate::shell::Run;

const HOSTS: u64 = 20;

pub fn measure(spark: &Spark, training: &Recordings, tests: &Recordings) -> Result<()> {
    let (mut rows, mut results) = (vec![], vec![]);
    for disks in [Disks::Separate, Disks::Cloned] {
        let name = format!("{disks:?}").to_lowercase();
        training.write_fleet(&spark.folder.join(&name), 0..HOSTS, disks)?;
        tests.write_day(
            &spark.folder.join(format!("{name}.new")),
            HOSTS,
            1,
            disks,
            1.0,
        )?;
        spark.job(&name, &format!("{name}.merged")).read()?;
        spark
            .forefetch(&format!("train {name} -o {name}.together"))
            .read()?;
        for device in ["network", "hdd"] {
            let simulate = |what: &str| -> Result<[f64; 2]> {
                let words = format!(
                    "simulate {name}.new --json --no-equivalent --cache 1GiB --device {device} {what}"
                );
                let report: Value = serde_json::from_str(&spark.forefetch(&words).read()?)?;
                let result = report["results"].as_array().and_then(|it| it.last());
                let figure = |key| result?[key].as_f64();
                let both = figure("read_wait_s").zip(figure("lru_read_wait_s"));
                both.map(Into::into).context("cannot understand `simulate`")
            };
            for (ahead, flag) in [("yes", ""), ("no", "--no-anticipate ")] {
                let [together, none] = simulate(&format!("{flag}--table {name}.together"))?;
                let [merged, _] = simulate(&format!("{flag}--table {name}.merged"))?;
                let change = |new: f64, old: f64| format!("{:+.1}%", (new / old - 1.0) * 100.0);
                let mut row = [&name, device, ahead].map(String::from).to_vec();
                row.extend([none, together, merged].map(|it| format!("{it:.2}")));
                row.extend([
                    change(merged, together),
                    change(none - merged, none - together),
                ]);
                rows.push(row);
                results.push(json!({
                    "disks": disks, "device": device, "anticipates": flag.is_empty(),
                    "none_s": none, "together_s": together, "merged_s": merged,
                }));
            }
        }
    }
    println!("### Simulated read wait of a new host, with the table of {HOSTS} others\n");
    #[rustfmt::skip]
    let header = ["disks", "device", "anticipates", "none, s", "together, s", "merged, s", "wait", "saving"];
    report::table(&header, rows);
    report::json("fleet-quality", &results)
}
