//! `forefetch explain`.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use analyzer::explain::{self, Cause, Contents, Episode, Explanation, Fetch, Variant};
use anyhow::{Result, bail};
use engine::Name;
use engine::table::{FileId, Start, Table};

use crate::output::{self, seconds};
use crate::service::state::{DEFAULT_FOLDER, State};

/// Show what a table or a pack would fetch after a file or program, and why
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A path, a command's name, or the end of a path that the table knows; or a pack, for all in it
    path: PathBuf,

    /// The table or pack to ask; the default is the service's
    #[arg(long, value_name = "TABLE", default_value_os_t = State::at(Path::new(DEFAULT_FOLDER)).table())]
    table: PathBuf,

    /// How many entries to show of each list
    #[arg(long, value_name = "N", default_value_t = 12)]
    top: usize,

    /// Show every entry
    #[arg(long, conflicts_with = "top")]
    all: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn load_table_or_pack(path: &Path) -> Result<Table> {
    Ok(match store::pack::is_pack(path) {
        true => store::pack::load(path)?,
        false => store::table::load(path)?,
    })
}

pub fn run(args: Args) -> Result<ExitCode> {
    let top = if args.all { usize::MAX } else { args.top };
    if store::pack::is_pack(&args.path) {
        let contents = explain::contents(&store::pack::load(&args.path)?, top);
        match args.json {
            true => output::json(&contents)?,
            false => print_contents(&contents)?,
        }
        return Ok(ExitCode::SUCCESS);
    }
    let is_pack = store::pack::is_pack(&args.table);
    let table = load_table_or_pack(&args.table)?;
    let explanation = explain::explain(&table, find(&table, &args.path)?, top);
    if args.json {
        output::json(&explanation)?;
    } else {
        print(&explanation, args.all, is_pack)?;
    }
    Ok(ExitCode::SUCCESS)
}

/// The table knows resolved paths, of this machine or another; people type what is shortest.
fn find(table: &Table, typed: &Path) -> Result<FileId> {
    let files = || (0..).map(FileId).zip(&table.files);
    let mut guesses = vec![typed.to_owned()];
    guesses.extend(std::path::absolute(typed));
    if !typed.as_os_str().as_bytes().contains(&b'/') {
        let folders = std::env::var_os("PATH").unwrap_or_default();
        let commands = std::env::split_paths(&folders).map(|folder| folder.join(typed));
        guesses.extend(commands.filter(|command| command.is_file()));
    }
    // A link is in the table too, but only as a name to look up. It is its file that is meant.
    let spellings = |guess: PathBuf| guess.canonicalize().into_iter().chain([guess]);
    let known = |path: PathBuf| files().find(|(_, file)| file.path.as_path() == path);
    let in_container = engine::container::name(typed.as_os_str().as_bytes());
    let paths = guesses.into_iter().flat_map(spellings);
    let exact: Vec<_> = (paths.chain([in_container.as_path().into()]))
        .filter_map(known)
        .collect();
    let ending: Vec<_> = files()
        .filter(|(_, file)| file.path.as_path().ends_with(typed))
        .collect();
    // A container's program comes before a file of the host that merely has its name.
    let launched = |id| {
        table
            .episodes
            .iter()
            .find(|it| it.start == Start::Launch && it.triggers.contains(&id))
    };
    if let Some((id, _)) = exact.iter().find(|it| launched(it.0).is_some()) {
        return Ok(*id);
    }
    let programs = ending.iter().filter_map(|it| launched(it.0));
    let mut programs: Vec<_> = programs
        .map(|it| (it.triggers[0], table.file(it.triggers[0])))
        .collect();
    programs.sort_by_key(|it| it.0);
    programs.dedup_by_key(|it| it.0);
    let alike = [programs, exact.into_iter().take(1).collect(), ending];
    let alike = alike
        .into_iter()
        .find(|it| !it.is_empty())
        .unwrap_or_default();
    let typed = Name::from(typed);
    match &alike[..] {
        [(id, _)] => Ok(*id),
        [] => bail!(
            "the table has learned nothing about {typed}, so nothing is fetched after it; record it in use a few times, and train again"
        ),
        [(_, one), (_, other), ..] => bail!(
            "{} files end in {typed}, such as {} and {}; give more of the path",
            alike.len(),
            one.path,
            other.path
        ),
    }
}

fn chance(probability: f32) -> String {
    format!("{:.0}%", probability * 100.0)
}

fn listed(names: &[Name], between: &str) -> String {
    names
        .iter()
        .map(Name::to_string)
        .collect::<Vec<_>>()
        .join(between)
}

fn more(shown: usize, count: usize, things: &str) -> Result<()> {
    match count - shown {
        0 => Ok(()),
        hidden => output::line(format_args!(
            "... and {hidden} more {things}; --all shows them"
        )),
    }
}

fn print_contents(pack: &Contents) -> Result<()> {
    output::line(format_args!(
        "A pack of {} files, with {} to read.",
        pack.file_count,
        output::bytes(pack.bytes)
    ))?;
    if !pack.programs.is_empty() {
        output::line(format_args!("Programs: {}", listed(&pack.programs, ", ")))?;
    }
    more(pack.programs.len(), pack.program_count, "programs")?;
    print_files(&pack.files, pack.file_count, false)
}

fn print(found: &Explanation, all: bool, is_pack: bool) -> Result<()> {
    let predictor = Name::from(found.predictor.as_str());
    output::line(match is_pack {
        true => format!("{}, in a pack", found.path),
        false => format!("{}, in a table trained by {predictor}", found.path),
    })?;
    for episode in &found.episodes {
        print_episode(episode, all)?;
    }
    for episode in &found.selects {
        let (trigger, count) = (listed(&episode.triggers[..1], ""), episode.variant_count);
        output::line(format_args!(
            "\nIts use tells which of the {count} variants of {trigger} is running:"
        ))?;
        episode
            .variants
            .iter()
            .try_for_each(|variant| print_variant(variant, true, true))?;
    }
    for rule in &found.rules {
        let within = if found.stream == "process" {
            " in one process"
        } else {
            ""
        };
        output::line(format_args!(
            "\nAfter {}{within}:",
            listed(&rule.context, ", then ")
        ))?;
        print_files(&rule.files, rule.file_count, false)?;
    }
    more(found.rules.len(), found.rule_count, "rules")?;
    if found.episodes.is_empty() && found.selects.is_empty() && found.rule_count == 0 {
        output::line("\nNothing is fetched after it: it starts no episode and completes no rule.")?;
    }
    if found.fetched_by_count > 0 {
        output::line("\nIt is fetched itself:")?;
        output::table(
            &["chance", "due", "after"],
            found.fetched_by.iter().map(|it| cause_row(it, is_pack)),
        )?;
    }
    more(found.fetched_by.len(), found.fetched_by_count, "triggers")
}

fn cause_row(cause: &Cause, is_pack: bool) -> Vec<String> {
    let files = listed(&cause.after, ", then ");
    let after = match cause.kind {
        "launch" if files == "/" => "a launch of a program outside the root".into(),
        "startup" if is_pack => "any other command".into(),
        "launch" => format!("a launch of {files}"),
        "burst" => format!("a quiet process opens {files}"),
        "startup" => "the machine starts".into(),
        _ => files,
    };
    vec![chance(cause.probability), seconds(cause.due_s), after]
}

/// Variants mostly begin alike, so only the likeliest has its files listed, unless `all` do.
fn print_episode(episode: &Episode, all: bool) -> Result<()> {
    let names = listed(&episode.triggers, " or ");
    let whose = match episode.uid {
        0 => String::new(),
        uid => format!(", for user {uid}"),
    };
    output::line(match episode.start {
        "launch" => format!("\nWhen {names} is launched{whose}:"),
        _ => format!("\nWhen a process that has been quiet opens {names}{whose}:"),
    })?;
    let several = episode.variant_count > 1;
    if several {
        output::line(format_args!(
            "It has gone {} ways. Files that nearly all runs use (\"shared\") are fetched at once,\n\
             and the others once the first opens have shown which way this run goes.",
            episode.variant_count
        ))?;
    }
    for (number, variant) in (1..).zip(&episode.variants) {
        if several {
            output::line(format_args!(
                "\nVariant {number}, {} of runs",
                chance(variant.probability)
            ))?;
        }
        print_variant(variant, several, all || number == 1)?;
    }
    more(episode.variants.len(), episode.variant_count, "variants")
}

fn print_variant(variant: &Variant, one_of_several: bool, with_files: bool) -> Result<()> {
    output::line(format_args!(
        "Seen {:.1} times, old runs counting less. Reads {} files ({}), and looks up {} other paths.",
        variant.weight,
        variant.read_file_count,
        output::bytes(variant.bytes),
        variant.file_count - variant.read_file_count
    ))?;
    if one_of_several && variant.signs.is_empty() {
        output::line("Told apart by: nothing of its own; it is what remains.")?;
    } else if one_of_several {
        output::line(format_args!(
            "Told apart by: {}",
            listed(&variant.signs, ", ")
        ))?;
    }
    if with_files {
        print_files(&variant.files, variant.file_count, one_of_several)?;
    }
    variant.followers.iter().try_for_each(|next| {
        let sign = next.signs.first().map(|sign| format!(" with {sign}"));
        output::line(format_args!(
            "Followed by {}{} ({}, about {} later)",
            next.trigger,
            sign.unwrap_or_default(),
            chance(next.probability),
            seconds(next.after_s)
        ))
    })
}

fn print_files(files: &[Fetch], count: usize, with_shares: bool) -> Result<()> {
    let from = usize::from(!with_shares);
    let row = |file: &Fetch| {
        let size = file.bytes.map(|bytes| format!(" {}", output::bytes(bytes)));
        let cells = [
            chance(file.shared),
            chance(file.probability),
            seconds(file.due_s),
            format!("{}{}", file.action, size.unwrap_or_default()),
            file.path.to_string(),
        ];
        cells[from..].to_vec()
    };
    output::table(
        &["shared", "chance", "due", "fetch", "file"][from..],
        files.iter().map(row),
    )?;
    more(files.len(), count, "paths")
}
