//! The packs, and the tables of a fleet, that the service starts from. Each is taken into the table
//! once, and from then on is corrected, aged and forgotten like all that was learned.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::PathBuf;

use engine::learn::prune;
use engine::table::Table;
use fetch::privileges;

use super::config::Config;
use super::state::Bookmark;

/// The packs that `bookmark` lacks, less what is excluded. Each is added to it as it is given out,
/// to join the table `own`.
pub fn untaken(
    config: &Config,
    own: &Table,
    bookmark: &mut Bookmark,
) -> impl Iterator<Item = Table> {
    let paths = files_in(&config.packs).into_iter();
    // The other predictors have no episodes.
    paths
        .filter(|_| config.predictor.is_auto())
        .filter_map(|path| {
            let mut pack =
                privileges::parsing_with(privileges::READING, || store::merged::load_table(&path))
                    .inspect_err(|error| log::warn!("{error}; going on without it"))
                    .ok()?;
            if !pack.is_auto() {
                log::warn!(
                    "{} was not trained with `auto`; going on without it",
                    path.display()
                );
                return None;
            }
            let checksum = store::pack::checksum(&pack);
            (!bookmark.packs.contains(&checksum)).then_some(())?;
            bookmark.packs.push(checksum);
            // An image's first boots show what this machine needs of it.
            bookmark.boots = 0;
            prune::remove_host_facts(&mut pack);
            prune::remove_files(&mut pack, |path| config.excludes(path));
            bookmark.adopted.add(&pack, own);
            log::info!("took in the pack {}", path.display());
            Some(pack)
        })
}

/// A file hides those of its name in earlier folders.
fn files_in(folders: &[PathBuf]) -> Vec<PathBuf> {
    let mut files = BTreeMap::new();
    for folder in folders {
        match folder.read_dir() {
            Ok(entries) => files.extend(entries.flatten().map(|it| (it.file_name(), it.path()))),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => log::warn!("cannot read the packs in {}: {error}", folder.display()),
        }
    }
    // As with systemd's units, a link to /dev/null masks a pack.
    let is_masked = |path: &PathBuf| {
        path.read_link()
            .is_ok_and(|it| it.as_os_str() == "/dev/null")
    };
    files.retain(|name, path| !name.as_encoded_bytes().starts_with(b".") && !is_masked(path));
    files.into_values().collect()
}
