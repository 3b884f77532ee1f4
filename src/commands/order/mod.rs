//! `forefetch order`.

mod format;
mod sequence;
mod tree;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use engine::filter::below;
use engine::pack::normalized;
use engine::{Name, container};

use self::format::Format;
use self::tree::Listing;
use super::explain::load_table_or_pack;
use crate::{output, scope};

/// List the learned files in order of need, as image builders take them
///
/// In an image whose files lie in this order, a program starts with few and long reads. The names
/// are relative to --root. Only with --tree are they checked against the files.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A table or a pack
    #[arg(value_name = "TABLE|PACK")]
    source: PathBuf,

    /// The builder that will read it
    #[arg(long, default_value = "list")]
    format: Format,

    /// The folder that becomes the image, as the table names it; `container:/` for containers' files
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: PathBuf,

    /// Where that folder is now. Names are resolved in it, and a list has all else in it too
    #[arg(long, value_name = "DIR")]
    tree: Option<PathBuf>,

    /// End each name of a list with a null byte, so that names may have line breaks
    #[arg(short = '0', long)]
    null: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    ensure!(
        !args.null || args.format == Format::List,
        "--null goes only with --format list"
    );
    let table = load_table_or_pack(&args.source)?;
    let source = Name::from(args.source.as_path());
    let names = sequence::files(&table);
    ensure!(
        !names.is_empty(),
        "{source} has learned no reads; record a program, and train on that"
    );
    let roots = roots(&args.root)?;
    let is_in_container = |name: &Name| container::path(name).is_some();
    let hint = match names.iter().any(is_in_container) && !is_in_container(&roots[0]) {
        true => "; the files of containers take --root container:/",
        false => "",
    };
    let mut paths = sequence::distinct(names.iter().filter_map(|name| relative(name, &roots)));
    ensure!(
        !paths.is_empty(),
        "{source} names no file below {}, only such as {}{hint}",
        roots[0],
        names[0]
    );
    if !hint.is_empty() {
        log::warn!("only the host's files are listed{hint}");
    }
    let is_whole_tree = args.tree.is_some() && args.format == Format::List;
    if let Some(tree) = &args.tree {
        let listing = Listing::of(tree, &paths)?;
        ensure!(
            !listing.learned.is_empty(),
            "{} has none of the files of {source}, such as {}; check --tree and --root",
            Name::from(tree.as_path()),
            paths[0]
        );
        paths = match is_whole_tree {
            true => [listing.folders, listing.learned, listing.others].concat(),
            false => listing.learned,
        };
    }
    let mut text: Vec<u8> = Vec::new();
    for (rank, path) in paths.iter().enumerate() {
        match args.format.entry(path.as_bytes(), rank, args.null) {
            Ok(entry) => text.extend(entry),
            Err(reason) if is_whole_tree => bail!("the image would lack {path}: {reason}"),
            Err(reason) => log::warn!("{path} is left out: {reason}"),
        }
    }
    output::raw(&text)?;
    Ok(ExitCode::SUCCESS)
}

/// The names that `root` may have been learned by.
fn roots(root: &Path) -> Result<Vec<Name>> {
    match root.as_os_str().as_bytes().strip_prefix(container::PREFIX) {
        Some(inside) => {
            let inside = normalized(&[b"/", inside].concat()).unwrap_or_default();
            Ok(vec![container::name(&inside)])
        }
        None => scope::spellings(root),
    }
}

/// A builder would follow `..` out of its folder, so the name is first made plain.
fn relative(name: &Name, roots: &[Name]) -> Option<Name> {
    let plain = match container::path(name) {
        Some(inside) => container::name(&normalized(inside)?),
        None => Name::new(&normalized(name.as_bytes())?),
    };
    let rest = (roots.iter()).find_map(|root| below(plain.as_bytes(), root.as_bytes()))?;
    (!rest.is_empty()).then(|| Name::new(rest))
}
