//! `forefetch groups`.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use analyzer::groups::{Finder, Group, Groups};
use analyzer::train::Options;
use anyhow::{Context, Result};
use serde::Serialize;

use crate::input::{self, Input, Item, StreamArg};
use crate::{destination, output};

/// Find groups of files that are always used together, and how long they last
///
/// A file's stable successor is the first to follow it M times in a row. Stable successors chain
/// into groups, and no file is in two of them.
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,

    /// How many times in a row a successor must follow to be stable
    #[arg(short, long, default_value = "8")]
    m: NonZeroU32,

    /// Which references follow each other
    #[arg(long, value_enum, default_value = "process")]
    stream: StreamArg,

    /// Cut longer chains into groups of at most this many files
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = clap::value_parser!(u16).range(2..=1000))]
    max_files: u16,

    /// Write a prefetch table in which any member fetches its whole group
    #[arg(short, long, value_name = "TABLE", visible_alias = "table")]
    output: Option<PathBuf>,

    /// Write DIR/group-0001.txt and so on, one path a line, for `vmtouch -b` or an image builder
    #[arg(long, value_name = "DIR")]
    lists: Option<PathBuf>,

    /// Show this many groups, the largest first; JSON, tables and lists have them all
    #[arg(long, value_name = "N", default_value_t = 20)]
    top: usize,

    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report<'a> {
    m: u32,
    references: u64,
    groups: &'a [Group],
}

pub fn run(args: Args) -> Result<ExitCode> {
    if let Some(table) = &args.output {
        destination::TABLE.check(table)?;
    }
    let options = Options {
        stream: args.stream.into(),
        filtered: args.input.filtered(),
    };
    let mut finder = Finder::new(args.m, options);
    input::read(&args.input.open()?, |item| match item {
        Item::Event(event) => finder.observe(event),
        Item::EndOfHost => finder.end_stream(),
    })?;
    let found = finder.finish(args.max_files.into());
    args.input.require_references(found.references)?;

    if let Some(path) = &args.output {
        let table = found.table();
        store::table::save(&table, path)?;
        let members: usize = found.groups.iter().map(|group| group.files.len()).sum();
        if table.rules.len() < members {
            log::warn!(
                "the table is full, so only the {} most used of {members} files fetch their group; lower --max-files",
                table.rules.len()
            );
        }
    }
    if let Some(folder) = &args.lists {
        write_lists(&found.groups, folder).with_context(|| {
            let folder = folder.display();
            format!("cannot write lists to {folder}; choose a folder that is yours")
        })?;
    }
    match args.json {
        true => output::json(&Report {
            m: args.m.get(),
            references: found.references,
            groups: &found.groups,
        })?,
        false => print(&found, &args)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn write_lists(groups: &[Group], folder: &Path) -> std::io::Result<()> {
    let path = |index: usize| folder.join(format!("group-{:04}.txt", index + 1));
    std::fs::create_dir_all(folder)?;
    let mut left_out = 0;
    for (index, group) in groups.iter().enumerate() {
        let (list, broken) = group.list();
        store::atomic::write(&path(index), &list, 0o600)?;
        left_out += broken;
    }
    if left_out > 0 {
        log::warn!("{left_out} paths hold a line break, and are left out of the lists");
    }
    let stale = path(groups.len());
    if stale.exists() {
        log::warn!(
            "{} and the lists after it are from an earlier run",
            stale.display()
        );
    }
    Ok(())
}

fn print(found: &Groups, args: &Args) -> Result<()> {
    let (groups, references) = (&found.groups, found.references);
    if groups.is_empty() {
        return output::line(format_args!(
            "no groups: in {references} references, no file had one successor {} times in a row; \
             lower -m, or record for longer",
            args.m
        ));
    }
    output::line(format_args!(
        "{} groups of {} files in all, from {references} references; {} are intact at the end",
        groups.len(),
        groups.iter().map(|group| group.files.len()).sum::<usize>(),
        groups.iter().filter(|group| group.intact).count(),
    ))?;
    let header = [
        "group",
        "files",
        "size",
        "uses",
        "held",
        "lasted",
        "intact",
        "first file",
    ];
    let row = |(index, group): (usize, &Group)| {
        vec![
            (index + 1).to_string(),
            group.files.len().to_string(),
            group.bytes.map_or("-".into(), output::bytes),
            group.uses.to_string(),
            group.held.map_or("-".into(), output::percent),
            match group.lifetime_s {
                Some(seconds) => output::duration(Duration::from_secs_f64(seconds)),
                None => format!("{} refs", group.lifetime_references),
            },
            (if group.intact { "yes" } else { "no" }).into(),
            group.files[0].to_string(),
        ]
    };
    output::table(&header, groups.iter().enumerate().take(args.top).map(row))?;
    match groups.len().saturating_sub(args.top) {
        0 => Ok(()),
        more => output::line(format_args!("and {more} more; raise --top, or use --json")),
    }
}
