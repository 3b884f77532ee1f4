//! A table that is wrong: the real triggers, and files that no launch has read.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use engine::table::{Action, File, FileId, Step, Table, Version};
use engine::{Name, Pages};

/// Points every step of `table` at another file below `root`, of about the same size. The
/// first `right_files` that each list reads stay as they are.
pub fn redirect_to_decoys(table: &mut Table, root: &Path, right_files: usize) -> Result<()> {
    let Table {
        files,
        rules,
        episodes,
        ..
    } = table;
    let used: HashSet<&Path> = files.iter().map(|file| file.path.as_path()).collect();
    let mut spare = BTreeSet::new();
    collect(&root.join("usr"), &used, &mut spare)?;

    let variants = episodes.iter_mut().flat_map(|it| &mut it.variants);
    let lists = (variants.map(|it| &mut it.steps)).chain(rules.iter_mut().map(|it| &mut it.steps));
    let steps = lists.flat_map(|steps| {
        let mut right = HashSet::new();
        steps.iter_mut().filter(move |step| {
            let is_early = right.len() < right_files;
            right.extend((is_early && step.action.reads()).then_some(step.file));
            !is_early && !right.contains(&step.file)
        })
    });
    let mut decoys: HashMap<FileId, FileId> = HashMap::new();
    for step in steps {
        let decoy = match decoys.get(&step.file) {
            Some(&decoy) => decoy,
            None => {
                let size = files[step.file.index()].version.map_or(0, |it| it.size);
                files.push(take_nearest(&mut spare, size)?);
                FileId(files.len() as u32 - 1)
            }
        };
        decoys.insert(step.file, decoy);
        redirect(step, decoy, &files[decoy.index()]);
    }
    Ok(())
}

type Spare = BTreeSet<(u64, PathBuf)>;

fn collect(folder: &Path, used: &HashSet<&Path>, spare: &mut Spare) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let (path, facts) = (entry.path(), entry.metadata()?);
        if facts.is_dir() {
            collect(&path, used, spare)?;
        } else if facts.is_file() && facts.nlink() == 1 && !used.contains(&*path) {
            spare.insert((facts.len(), path));
        }
    }
    Ok(())
}

/// The paths in the image of all files below `/usr` that take one request to read.
pub fn small_files(root: &Path) -> Result<Vec<String>> {
    let mut all = BTreeSet::new();
    collect(&root.join("usr"), &HashSet::new(), &mut all)?;
    let small = all
        .iter()
        .filter(|(size, _)| (1..=128 << 10).contains(size));
    let inside = small.filter_map(|(_, path)| path.strip_prefix(root).ok()?.to_str());
    Ok(inside.map(|it| format!("/{it}")).collect())
}

fn take_nearest(spare: &mut Spare, size: u64) -> Result<File> {
    let larger = spare.range((size, PathBuf::new())..).next();
    let nearest = larger.or(spare.last()).cloned();
    let nearest = nearest.context("the image has too few unused files")?;
    spare.remove(&nearest);
    let (size, path) = nearest;
    let facts = fs::metadata(&path)?;
    Ok(File {
        inode: facts.ino().try_into().ok(),
        path: Name::new(path.as_os_str().as_bytes()),
        // The true version, or the agent would see through it.
        version: Some(Version {
            size,
            mtime_ns: Some(facts.mtime() * 1_000_000_000 + facts.mtime_nsec()),
        }),
    })
}

fn redirect(step: &mut Step, id: FileId, decoy: &File) {
    let whole = Pages::covering(0, decoy.version.map_or(0, |it| it.size));
    let runs = step.action.runs().iter().map(|run| run.intersect(whole));
    let runs: std::sync::Arc<[Pages]> = runs.filter(|run| !run.is_empty()).collect();
    step.file = id;
    step.action = match runs.is_empty() {
        true => Action::LookUp,
        false => Action::Read(runs),
    };
}
