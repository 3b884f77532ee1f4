//! Hints, through the command and through the library.

mod access;
mod caching;
mod command;
mod following;

use std::path::PathBuf;

use forefetch_hint::Stream;

use crate::common::{Running, evict};
use crate::rig::Rig;

/// An agent with nothing learned.
fn agent(rig: &Rig) -> Running {
    rig.agent(&rig.table("table", &[]))
}

fn connect(rig: &Rig) -> Stream {
    Stream::connect_to(rig.socket()).unwrap()
}

fn figure(rig: &Rig, key: &str) -> usize {
    rig.status()["hints"][key].as_u64().unwrap() as usize
}

/// Cold files of `bytes` each, numbered from 0.
fn cold_files(rig: &Rig, count: usize, bytes: usize) -> Vec<PathBuf> {
    let files: Vec<PathBuf> = (0..count).map(|n| rig.path(&n.to_string())).collect();
    files
        .iter()
        .for_each(|file| std::fs::write(file, vec![b'x'; bytes]).unwrap());
    files.iter().for_each(|file| evict(file));
    files
}
