//! The results of a simulation, as tables.

use std::time::Duration;

use analyzer::simulate::{Outcome, Policy, Setup};
use anyhow::Result;
use engine::Name;

use crate::output;

const MOST_PROGRAMS: usize = 10;

pub fn results(results: &[Outcome], setup: &Setup, detail: bool) -> Result<()> {
    output::line(format_args!(
        "{} accesses to blocks of {} on {}, with {} of readahead",
        results.first().map_or(0, |first| first.accesses),
        output::bytes(setup.rules.block_bytes),
        Name::from(&*setup.profile.name),
        output::bytes(setup.profile.readahead_bytes),
    ))?;
    let header = [
        "predictor",
        "cache",
        "read wait",
        "saved",
        "run time",
        "misses",
        "prefetched",
        "late",
        "wasted",
        "lead",
        "LRU needs",
    ];
    output::table(&header, results.iter().map(row))?;
    if detail {
        results.iter().try_for_each(details)?;
    }
    Ok(())
}

fn seconds(seconds: f64) -> String {
    output::duration(Duration::from_secs_f64(seconds))
}

fn label(result: &Outcome) -> String {
    match result.policy {
        Policy::Lru => result.predictor.clone(),
        policy => format!("{} ({policy})", result.predictor),
    }
}

fn row(result: &Outcome) -> Vec<String> {
    let plain = result.lru_read_wait_s.filter(|&wait| wait > 0.0);
    let equivalent = match (result.equivalent_lru_bytes, result.largest_lru_tried_bytes) {
        (Some(bytes), _) => output::bytes(bytes),
        (None, Some(tried)) => format!("{}+", output::bytes(tried)),
        (None, None) if result.lru_cannot_match => "no size".into(),
        (None, None) => "-".into(),
    };
    vec![
        label(result),
        output::bytes(result.cache_bytes),
        seconds(result.read_wait_s),
        plain.map_or("-".into(), |plain| {
            output::percent(1.0 - result.read_wait_s / plain)
        }),
        seconds(result.run_time_s),
        result.misses.to_string(),
        result.prefetched.to_string(),
        result.late.to_string(),
        result.wasted.to_string(),
        result.median_lead_time_s.map_or("-".into(), seconds),
        equivalent,
    ]
}

fn details(result: &Outcome) -> Result<()> {
    output::line(format_args!(
        "\n{} with {}: {} requests; {} of the wait is for folders and inodes",
        label(result),
        output::bytes(result.cache_bytes),
        result.requests,
        seconds(result.metadata_wait_s),
    ))?;
    let programs = result.programs.iter().take(MOST_PROGRAMS);
    output::table(
        &["program", "read wait"],
        programs.map(|program| vec![program.name.clone(), seconds(program.read_wait_s)]),
    )?;
    if result.lead_times.is_empty() {
        return Ok(());
    }
    let bars = result.lead_times.iter().filter(|bar| bar.blocks > 0);
    output::table(
        &["lead time under", "blocks"],
        bars.map(|bar| vec![seconds(bar.to_s), bar.blocks.to_string()]),
    )
}
