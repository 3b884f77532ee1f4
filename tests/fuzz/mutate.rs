//! Random damage to a sound input.

use fastrand::Rng;

/// What the formats give a meaning to, and numbers at the ends of their ranges.
const TOKENS: [&[u8]; 24] = [
    b"\"",
    b"\\",
    b"(",
    b")",
    b"<",
    b">",
    b"[",
    b"{",
    b",",
    b"\n",
    b"\r",
    b"\0",
    b"#",
    b"-",
    b"/..",
    b" = ",
    b"\x1b[",
    b" <unfinished ...>\n",
    b"0",
    b"4294967295",
    b"9223372036854775807",
    b"1e999",
    b"\xff\xff\xff\xff\x0f",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
];

pub fn mutated(sound: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = sound.to_vec();
    for _ in 0..random.usize(1..5) {
        let start = random.usize(..=bytes.len());
        let end = bytes.len().min(start + random.usize(..12));
        let (range, replacement) = match random.u8(..6) {
            0 => (start..end, Vec::new()),
            1 => (start..end.min(start + 1), vec![random.u8(..)]),
            2 => (start..end, bytes[start..end].repeat(random.usize(..200))),
            3 => {
                let other = &sound[random.usize(..sound.len())..];
                (start..start, other[..other.len().min(80)].into())
            }
            _ => (start..end, TOKENS[random.usize(..TOKENS.len())].into()),
        };
        bytes.splice(range, replacement);
    }
    bytes
}

/// The result of `work`, and the most bytes that it had allocated at once.
pub fn with_peak<T>(work: impl FnOnce() -> T) -> (T, u64) {
    let mut result = None;
    let peak = allocation_counter::measure(|| result = Some(work())).bytes_max;
    (result.unwrap(), peak)
}
