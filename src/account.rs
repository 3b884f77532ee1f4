//! The account of cost and gain, in the words of `status` and `top`.

use engine::Name;
use engine::account::{Restriction, SourceAccount};

use crate::output::{bytes, seconds};

pub const COLUMNS: [&str; 5] = ["source", "gain", "wasted disk", "processor", "fetched"];

/// The agent escapes names, but what answers on a socket need not be the agent.
pub fn safe(text: &str) -> String {
    Name::from(text).to_string()
}

/// Hours of waiting still have to fit a column.
pub fn span(span: f64) -> String {
    match span {
        ..-1e-6 => format!("-{}", self::span(-span)),
        ..1e-6 => "-".into(),
        7200.0.. => format!("{:.1} h", span / 3600.0),
        120.0.. => format!("{:.1} min", span / 60.0),
        _ => seconds(span),
    }
}

pub fn cells(source: &SourceAccount) -> [String; 5] {
    [
        safe(&source.name),
        span(source.gain_s),
        span(source.device_s),
        span(source.processor_s),
        if source.fetched_bytes == 0 {
            "-".into()
        } else {
            bytes(source.fetched_bytes)
        },
    ]
}

pub fn sentence(it: &Restriction) -> String {
    let state = if it.is_stopped { "stopped" } else { "reduced" };
    let place = if it.mount.is_empty() {
        String::new()
    } else {
        format!(" on {}", it.mount)
    };
    let (source, program, reason, lost) = (
        &it.source,
        &it.program,
        &it.reason,
        span(it.cost_s - it.gain_s),
    );
    safe(&format!(
        "{state} {source} for {program}{place}: {reason} ({lost} lost)"
    ))
}
