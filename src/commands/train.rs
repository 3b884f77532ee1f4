//! `forefetch train`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use analyzer::predictors::Spec;
use analyzer::train::{Options, Trainer};
use anyhow::{Result, bail};
use engine::Name;
use engine::learn::evidence::Adopted;
use engine::table::Table;
use serde::Serialize;
use store::table::{Origin, Provenance};

use crate::input::{self, Input, StreamArg};
use crate::{destination, output};

/// Learn a prefetch table from traces
///
/// The traces may come from any number of hosts, and be of any length: they are read once, in
/// bounded memory. The table is replaced atomically, and only its owner can read it. Give it to
/// `forefetch agent --table` or `forefetch push`.
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,

    /// Where to write the table
    #[arg(short, long, value_name = "TABLE")]
    output: PathBuf,

    /// The predictor, as NAME or NAME:KEY=VALUE,...; `forefetch evaluate --help` lists them
    #[arg(long, value_name = "SPEC", default_value = "auto", value_parser = |text: &str| text.parse::<Spec>()?.require_table())]
    predictor: Spec,

    /// Which references follow each other; `auto` always takes processes apart
    #[arg(long, value_enum, default_value = "global")]
    stream: StreamArg,

    /// Go on from what this table knows
    #[arg(long, value_name = "TABLE")]
    resume: Option<PathBuf>,

    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    predictor: String,
    hosts: usize,
    events: u64,
    references: u64,
    files: usize,
    read_files: usize,
    episodes: usize,
    rules: usize,
    table_bytes: u64,
    elapsed_s: f64,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let started = Instant::now();
    destination::TABLE.check(&args.output)?;
    let trace = args.input.open()?;
    let options = Options {
        stream: args.stream.into(),
        filtered: args.input.filtered(),
    };
    let mut trainer = Trainer::new(&args.predictor, options);
    let mut origins: Vec<_> = trace.hosts().map(|it| Origin::host(it.name())).collect();
    let mut adopted = Adopted::default();
    if let Some(earlier) = &args.resume {
        let (table, provenance) = resumable(earlier, &args.predictor)?;
        trainer.resume(&table);
        origins.extend(Some(provenance.origin).filter(|it| *it != Origin::Unknown));
        adopted = provenance.adopted;
    }
    input::read_batches(&trace, |batch| match batch {
        Some(events) => {
            events.iter().for_each(|event| adopted.confirm(event));
            trainer.observe_all(events);
        }
        None => trainer.end_stream(),
    })?;
    let references = trainer.references();
    let table = trainer.finish();
    if table.is_empty() || args.resume.is_some() {
        args.input.require_references(references)?;
    }
    origins.dedup();
    let origin = match origins[..] {
        [one] => one,
        _ => Origin::SeveralHosts,
    };
    store::table::save_of(&table, &Provenance { origin, adopted }, &args.output)?;
    if table.is_empty() {
        log::warn!(
            "the table is empty: {} predicts nothing from this trace",
            args.predictor
        );
    }

    let read = table.steps().filter(|step| step.action.reads());
    let read: HashSet<_> = read.map(|step| step.file).collect();
    let report = Report {
        read_files: read.len(),
        predictor: table.predictor,
        hosts: trace.hosts().count(),
        events: trace.rows(),
        references,
        files: table.files.len(),
        episodes: table.episodes.len(),
        rules: table.rules.len(),
        table_bytes: args.output.metadata().map_or(0, |file| file.len()),
        elapsed_s: started.elapsed().as_secs_f64(),
    };
    match args.json {
        true => output::json(&report)?,
        false => output::line(format_args!(
            "{}: {} episodes and {} rules ({}) that read {} files and name {} other paths, from {} events in {}",
            Name::from(args.output.as_path()),
            report.episodes,
            report.rules,
            output::bytes(report.table_bytes),
            report.read_files,
            report.files - report.read_files,
            report.events,
            output::duration(started.elapsed()),
        ))?,
    }
    Ok(ExitCode::SUCCESS)
}

fn resumable(path: &Path, spec: &Spec) -> Result<(Table, Provenance)> {
    let (table, provenance) = store::table::load_with_provenance(path)?;
    if !table.is_empty() && table.predictor.parse().as_ref() != Ok(spec) {
        bail!(
            "{} was trained with {}, not {spec}; use the same --predictor, or leave out --resume",
            path.display(),
            table.predictor,
        );
    }
    Ok((table, provenance))
}
