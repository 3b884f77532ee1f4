//! A 32-bit process, whose system calls have other numbers and registers.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::Command;

use engine::event::Op;

use crate::watched::watched_folder;

const BASE: u32 = 0x0804_8000;
const HEADERS: u32 = 52 + 32;
const NAME: u32 = BASE + HEADERS;
const BUFFER: u32 = BASE + 0x800;

/// A static i386 executable that makes these calls: the number, then ebx, ecx, edx, esi and edi.
pub fn program(name: &[u8; 8], calls: &[[u32; 6]]) -> Vec<u8> {
    const MOVES: [u8; 6] = [0xb8, 0xbb, 0xb9, 0xba, 0xbe, 0xbf];
    const INT_80: [u8; 2] = [0xcd, 0x80];
    const EXIT: [u32; 6] = [1, 0, 0, 0, 0, 0];
    let mut body = name.to_vec();
    for call in calls.iter().chain([&EXIT]) {
        for (opcode, value) in MOVES.iter().zip(call) {
            body.push(*opcode);
            body.extend(value.to_le_bytes());
        }
        body.extend(INT_80);
    }
    let size = HEADERS + body.len() as u32;
    let identity = [0x464c_457f, 0x01_0101, 0, 0];
    let header = [0x3_0002, 1, NAME + 8, 52, 0, 0, 32 << 16 | 52, 1, 0];
    let segment = [1, 0, BASE, BASE, size, 0x1000, 7, 0x1000];
    let words = identity.iter().chain(&header).chain(&segment);
    words
        .flat_map(|word| word.to_le_bytes())
        .chain(body)
        .collect()
}

#[test]
fn a_32_bit_process_is_decoded_by_its_own_numbers() {
    let mut watched = watched_folder!();
    let large = File::create(watched.path("large")).unwrap();
    large.set_len(5 << 30).unwrap();
    let calls = [
        [6, 0, 0, 0, 0, 0],         // close, which is lstat to a 64-bit process
        [5, NAME, 0x8000, 0, 0, 0], // open with O_LARGEFILE, as descriptor 0
        [19, 0, 100, 0, 0, 0],      // lseek, which is readv
        [3, 0, BUFFER, 10, 0, 0],   // read
        [180, 0, BUFFER, 20, 7, 1], // pread64, with the offset in two halves
        [33, NAME, 0, 0, 0, 0],     // access
    ];
    watched.write("old", &program(b"large\0\0\0", &calls));
    let ops = [Op::Exec, Op::Open, Op::Read, Op::Lookup];
    let seen = watched.lines_of(&ops, || panic!("{}", Command::new("./old").exec()));
    let expected = [
        "exec old",
        "open large",
        "read large 100+10",
        "read large 4294967303+20",
        "lookup large",
    ];
    assert_eq!(seen, expected);
}
