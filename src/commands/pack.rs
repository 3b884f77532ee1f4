//! `forefetch pack`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use engine::Name;
use engine::event::{Event, Flags, Op};
use engine::learn::pack::Packer;
use engine::tuning::learn::{MAX_OBSERVED_BYTES, MAX_OBSERVED_STEPS};
use serde::Serialize;

use crate::input::{self, Item};
use crate::{destination, output, scope};

/// Make a portable profile of what traces read below a folder
///
/// The pack holds for any copy of that folder, such as a container image or a release on another
/// machine. It names nothing outside the folder, and no user or host. Give it to `forefetch exec`,
/// or put it into /etc/forefetch/packs.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Trace folders, or Parquet files out of them
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<PathBuf>,

    /// The folder, as the traces name it
    #[arg(long, value_name = "DIR")]
    root: PathBuf,

    /// Where to write the pack
    #[arg(short, long, value_name = "PACK")]
    output: PathBuf,

    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    files: usize,
    programs: usize,
    pack_bytes: u64,
}

pub fn run(args: Args) -> Result<ExitCode> {
    destination::PACK.check(&args.output)?;
    let trace = input::open(&args.traces)?;
    let roots = scope::spellings(&args.root)?;
    let mut packer = Packer::new(&roots);
    let mut on_volumes = BTreeSet::new();
    input::read(&trace, |item| match item {
        Item::Event(event) => {
            packer.observe(event);
            if is_on_volume(event) {
                on_volumes.insert(event.path.clone());
            }
        }
        Item::EndOfHost => packer.end_stream(),
    })?;
    let packed = packer.finish_with(store::pack::finder(&args.root));
    let packed = packed.with_context(|| {
        format!(
            "the traces use nothing below {}; give --root as they name it, which `forefetch stats` shows, or / for a container's own files",
            roots[0]
        )
    })?;
    if packed.is_cut_short {
        log::warn!(
            "the traces use more than {MAX_OBSERVED_STEPS} files or {}; a command that is none of \
             their programs gets only that much",
            output::bytes(MAX_OBSERVED_BYTES)
        );
    }
    if let Some(first) = on_volumes.first().filter(|_| packed.is_of_container) {
        log::warn!(
            "{} of the container's files, such as {first}, lie on volumes and are left out; \
             `forefetch-exec --record` inside the container packs those too",
            on_volumes.len()
        );
    }
    let contents = analyzer::explain::contents(&packed.table, 0);
    let report = Report {
        files: contents.file_count,
        programs: contents.program_count,
        pack_bytes: store::pack::save(&packed.table, &args.output)?,
    };
    match args.json {
        true => output::json(&report)?,
        false => output::line(format_args!(
            "{}: {} programs and {} files below {}{} ({})",
            Name::from(args.output.as_path()),
            report.programs,
            report.files,
            roots[0],
            if packed.is_of_container {
                " in a container"
            } else {
                ""
            },
            output::bytes(report.pack_bytes),
        ))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Whether a container reads a file that has been bound into it, other than those that each one gets.
fn is_on_volume(event: &Event) -> bool {
    let from_engine: [&[u8]; 3] = [b"hosts", b"hostname", b"resolv.conf"];
    event.op == Op::Read
        && event.flags.contains(Flags::CONTAINER)
        && event.path_in_container().is_none()
        && engine::filter::keeps(event)
        && !from_engine.contains(&event.path.file_name())
}
