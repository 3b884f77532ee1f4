//! A 32-bit process, whose system calls have other numbers and registers.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::Command;

use engine::event::Op;

use crate::watched::watched_folder;

const BASE: u32 = 0x0804_0000;
const IS_ARM: bool = cfg!(target_arch = "aarch64");
const HEADERS: u32 = 52 + 32;
const NAME: u32 = BASE + HEADERS;
const BUFFER: u32 = BASE + 0x800;

/// Instructions that make a call: its number, and then its arguments.
#[cfg(target_arch = "x86_64")]
fn instructions(call: &[u32; 7]) -> Vec<u8> {
    // Into eax, ebx, ecx, edx, esi, edi and ebp.
    const MOVES: [u8; 7] = [0xb8, 0xbb, 0xb9, 0xba, 0xbe, 0xbf, 0xbd];
    const INT_80: [u8; 2] = [0xcd, 0x80];
    let load = |(opcode, value): (u8, &u32)| [&[opcode][..], &value.to_le_bytes()].concat();
    let loads = MOVES.into_iter().zip(call).flat_map(load);
    loads.chain(INT_80).collect()
}

#[cfg(target_arch = "aarch64")]
fn instructions(call: &[u32; 7]) -> Vec<u8> {
    const MOVW: u32 = 0xe300_0000;
    const MOVT: u32 = 0xe340_0000;
    const SVC: u32 = 0xef00_0000;
    let load = |(register, value): (u32, &u32)| {
        [(MOVW, value & 0xffff), (MOVT, value >> 16)]
            .map(|(opcode, half)| opcode | (half >> 12) << 16 | register << 12 | half & 0xfff)
    };
    let loads = [7, 0, 1, 2, 3, 4, 5].into_iter().zip(call).flat_map(load);
    loads.chain([SVC]).flat_map(u32::to_le_bytes).collect()
}

/// A static i386 or Arm executable that makes these calls.
pub fn program(name: &[u8; 8], calls: &[[u32; 7]]) -> Vec<u8> {
    const EXIT: [u32; 7] = [1, 0, 0, 0, 0, 0, 0];
    let mut body = name.to_vec();
    body.extend(calls.iter().chain([&EXIT]).flat_map(instructions));
    let (machine, flags) = if IS_ARM { (40, 5 << 24) } else { (3, 0) };
    let size = HEADERS + body.len() as u32;
    let identity = [0x464c_457f, 0x01_0101, 0, 0];
    let header = [
        machine << 16 | 2,
        1,
        NAME + 8,
        52,
        0,
        flags,
        32 << 16 | 52,
        1,
        0,
    ];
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
    let large_file = if IS_ARM { 0x2_0000 } else { 0x8000 };
    let [a, b, c] = if IS_ARM { [0, 7, 1] } else { [7, 1, 0] };
    let calls = [
        [6, 0, 0, 0, 0, 0, 0],             // close, which is lstat on x86-64
        [5, NAME, large_file, 0, 0, 0, 0], // open, as descriptor 0
        [19, 0, 100, 0, 0, 0, 0],          // lseek, which is readv there
        [3, 0, BUFFER, 10, 0, 0, 0],       // read
        [180, 0, BUFFER, 20, a, b, c],     // pread64, with the offset in two halves
        [33, NAME, 0, 0, 0, 0, 0],         // access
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
