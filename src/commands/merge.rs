//! `forefetch merge`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use engine::Name;
use engine::learn::evidence::{Evidence, HostId};
use engine::table::{Stream, Table};
use engine::tuning::merge::MAX_COUNTED_HOSTS;
use serde::Serialize;
use store::merged::{self, Content, Kind};
use store::table::{Origin, Provenance};

use crate::{destination, output};

/// Merge the tables, or the packs, of many hosts into one
///
/// Each counts by how often it has seen a program. The result is the same in any order, and can be
/// merged again with the same result as merging all at once. Inode numbers and times are dropped.
/// Give --min-hosts to the last merge, and hand out only that result.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Tables, or packs. One below a folder host=NAME counts for that host
    #[arg(value_name = "TABLE", required = true)]
    inputs: Vec<PathBuf>,

    /// Where to write the table or pack; it may be one of the inputs
    #[arg(short, long, value_name = "TABLE")]
    output: PathBuf,

    /// Keep only names that N hosts have used, and nothing for further merges
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=MAX_COUNTED_HOSTS as i64))]
    min_hosts: Option<u8>,

    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    kind: &'static str,
    files: usize,
    episodes: usize,
    rules: usize,
    output_bytes: u64,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let min_hosts = args.min_hosts.map_or(1, usize::from);
    let first = &args.inputs[0];
    let (kind, mut evidence, mut has_host_names) = load(first, min_hosts)?;
    match kind {
        Kind::Table => destination::TABLE.check(&args.output)?,
        Kind::Pack => destination::PACK.check(&args.output)?,
    }
    for path in &args.inputs[1..] {
        let (other_kind, other, has_more) = load(path, min_hosts)?;
        has_host_names |= has_more;
        let [first, path] = [first, path].map(|it| Name::from(it.as_path()));
        ensure!(
            other_kind == kind,
            "{path} is a {}, and {first} is a {}; merge only files of one kind",
            other_kind.name(),
            kind.name()
        );
        ensure!(
            other.training() == evidence.training(),
            "{path} was trained with `{}`, and {first} with `{}`; train them alike",
            options(other.training()),
            options(evidence.training())
        );
        evidence.add(other);
    }

    let table = evidence.table(min_hosts, |it| kind.holds(it));
    // All packs of programs outside their roots have the root's name in common.
    let is_empty = (table.steps()).all(|it| table.file(it.file).path.as_bytes() == b"/");
    if args.min_hosts.is_some() && is_empty {
        let most = evidence.most_hosts();
        ensure!(
            most >= min_hosts,
            "nothing is left, since no name is known from more than {most} of the hosts; add hosts, or lower --min-hosts"
        );
        anyhow::bail!(
            "nothing is left, since no program or rule uses a file that is known from {min_hosts} of the hosts; add hosts or traces"
        );
    }
    let for_later = args.min_hosts.is_none().then_some(&evidence);
    // Whoever can read the hash of a host's name can test a guess, as a further merge has to.
    let is_public = kind == Kind::Pack && !(has_host_names && for_later.is_some());
    let mode = if is_public { 0o644 } else { 0o600 };
    let report = Report {
        kind: kind.name(),
        files: table.files.len(),
        episodes: table.episodes.len(),
        rules: table.rules.len(),
        output_bytes: merged::save(kind, &table, for_later, &args.output, mode)?,
    };
    match args.json {
        true => output::json(&report)?,
        false => output::line(format_args!(
            "{}: {} episodes and {} rules that name {} paths ({}){}",
            Name::from(args.output.as_path()),
            report.episodes,
            report.rules,
            report.files,
            output::bytes(report.output_bytes),
            for_later.map_or(
                "",
                |_| "; it has every host's names, so use --min-hosts before you share it"
            ),
        ))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Also says whether the evidence may know a host by a hash of its name.
fn load(path: &Path, min_hosts: usize) -> Result<(Kind, Evidence, bool)> {
    let (kind, table, Provenance { origin, adopted }) = match merged::load(path)? {
        (kind, Content::Merged(evidence)) => return Ok((kind, evidence, true)),
        (kind, Content::Plain(table, provenance)) => (kind, table, provenance),
    };
    let content = store::table::encode(&table);
    // A fleet's table may have been collected with the files of a host that it was handed to.
    let mut variants = table.episodes.iter().flat_map(|it| &it.variants);
    let is_fleets = origin == Origin::SeveralHosts && variants.all(|it| it.seen_ns == 0);
    let folder = store::trace::host_of(&std::path::absolute(path)?).filter(|_| !is_fleets);
    let warn = |text: &str| {
        if min_hosts > 1 {
            log::warn!("{} {text}", Name::from(path));
        }
    };
    let origin = folder.map_or(origin, |it| Origin::host(&it));
    let host = match origin {
        Origin::Host(host) => Some(host),
        Origin::SeveralHosts => {
            warn("is of several hosts, and counts as none for --min-hosts");
            None
        }
        Origin::Unknown => {
            warn(
                "does not say which host it is of, and counts as one of its own; put it below a folder host=NAME",
            );
            Some(HostId::of(&content))
        }
    };
    let evidence = Evidence::of(&table, &content, host, &adopted);
    Ok((kind, evidence, matches!(origin, Origin::Host(_))))
}

/// The options of `train` that made `table`.
fn options(table: &Table) -> String {
    let stream = match table.stream {
        Stream::Global => "global",
        Stream::Process => "process",
    };
    let filter = if table.filtered { "" } else { " --no-filter" };
    format!("--predictor {} --stream {stream}{filter}", table.predictor)
}
