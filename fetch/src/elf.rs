//! What the dynamic linker will read of a 64-bit ELF file, and which libraries it will look for.
//!
//! The file may be anybody's. Only a few pages of it are read, and every number is a mere hint.

#![forbid(unsafe_code)]

use std::os::fd::AsFd;

use engine::schedule::Linkage;
use engine::tuning::readahead::{LINKED_BYTES, MAX_NEEDED};
use engine::{Name, PageSet, Pages};

use crate::privileges;

const PT_LOAD: u64 = 1;
const PT_DYNAMIC: u64 = 2;
const PF_W: u64 = 2;
const DT_NEEDED: u64 = 1;
const DT_STRTAB: u64 = 5;
const DT_RPATH: u64 = 15;
const DT_RUNPATH: u64 = 29;

/// A program header.
struct Segment {
    kind: u64,
    flags: u64,
    offset: u64,
    address: u64,
    bytes: u64,
}

pub fn linkage(file: impl AsFd, path: Name, size: u64) -> Option<Linkage> {
    let read = |offset, length| {
        let mut bytes = vec![0; length];
        let read = rustix::io::pread(&file, &mut bytes, offset).unwrap_or(0);
        bytes.truncate(read);
        bytes
    };
    privileges::parsing_with(privileges::NONE, || parse(path, size, read))
}

fn parse(path: Name, size: u64, read: impl Fn(u64, usize) -> Vec<u8>) -> Option<Linkage> {
    let head = read(0, 4096);
    head.starts_with(b"\x7fELF\x02\x01").then_some(())?;
    let headers = head.get(number(&head, 32, 8)? as usize..)?.chunks_exact(56);
    let segment = |it: &[u8]| {
        Some(Segment {
            kind: number(it, 0, 4)?,
            flags: number(it, 4, 4)?,
            offset: number(it, 8, 8)?,
            address: number(it, 16, 8)?,
            bytes: number(it, 32, 8)?,
        })
    };
    let segments: Vec<Segment> = headers
        .take(number(&head, 56, 2)? as usize)
        .filter_map(segment)
        .collect();
    let loads = || segments.iter().filter(|it| it.kind == PT_LOAD);
    let dynamic = segments.iter().find(|it| it.kind == PT_DYNAMIC)?;
    let dynamic = read(dynamic.offset, dynamic.bytes.min(4096) as usize);
    let entries = dynamic
        .chunks_exact(16)
        .filter_map(|it| number(it, 0, 8).zip(number(it, 8, 8)));
    let values = |tags: &'static [u64]| {
        entries
            .clone()
            .filter(|it| tags.contains(&it.0))
            .map(|it| it.1)
    };
    let address = values(&[DT_STRTAB]).next()?;
    let strings = loads().find_map(|it| {
        let within = address
            .checked_sub(it.address)
            .filter(|&at| at < it.bytes)?;
        it.offset.checked_add(within)
    })?;
    let string = |at: u64| {
        let mut bytes = read(strings.checked_add(at)?, 1024);
        bytes.truncate(bytes.iter().position(|&it| it == 0)?);
        Some(bytes)
    };
    let needed = values(&[DT_NEEDED]).take(MAX_NEEDED).filter_map(string);
    let run_path = values(&[DT_RUNPATH, DT_RPATH])
        .find_map(string)
        .unwrap_or_default();
    let folders = run_path.split(|&it| it == b':');
    // The first segment has the symbols and relocations, and those are applied to the writable ones.
    let linked = loads().filter(|it| it.offset == 0 || it.flags & PF_W != 0);
    let pages: PageSet = match size <= LINKED_BYTES {
        true => [Pages::covering(0, size)].into_iter().collect(),
        false => linked
            .map(|it| Pages::covering(it.offset, it.bytes.min(LINKED_BYTES)))
            .collect(),
    };
    Some(Linkage {
        path,
        pages,
        needed: needed
            .filter(|it| !it.contains(&b'/'))
            .map(|it| Name::new(&it))
            .collect(),
        run_path: (folders.filter(|it| it.starts_with(b"/") || it.starts_with(b"$ORIGIN")))
            .map(Name::new)
            .collect(),
    })
}

fn number(bytes: &[u8], at: usize, length: usize) -> Option<u64> {
    let field = bytes.get(at..at + length)?.iter().rev();
    Some(field.fold(0, |value, &byte| value << 8 | u64::from(byte)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(bytes: &[u8]) -> Option<Linkage> {
        parse("/x".into(), bytes.len() as u64, |offset, length| {
            let rest = bytes.get(offset as usize..).unwrap_or_default();
            rest[..length.min(rest.len())].to_vec()
        })
    }

    #[test]
    fn a_program_names_its_libraries_and_damage_to_it_does_no_harm() {
        let program = std::fs::read("/bin/sh").unwrap();
        let linkage = of(&program).unwrap();
        assert!(
            linkage
                .needed
                .iter()
                .any(|it| it.as_bytes().starts_with(b"libc."))
        );
        assert!(!linkage.pages.is_empty() && of(b"#!/bin/sh\n").is_none());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut damaged = program.clone();
            for _ in 0..20 {
                damaged[random.usize(6..1024)] = random.choice([0, 1, 2, 255]).unwrap();
            }
            assert!(of(&damaged).is_none_or(|it| it.pages.bytes() <= 80 * LINKED_BYTES));
        }
    }
}
