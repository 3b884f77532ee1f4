//! The pieces that several formats share: numbers, times, escapes and paths.

use std::str::FromStr;

pub(super) const SECOND: i64 = 1_000_000_000;
pub(super) const DAY: i64 = 86_400 * SECOND;
/// The step between the events of a source that has no times.
pub(super) const TICK: i64 = 1_000;

/// Splits `text` after its longest prefix of `wanted` bytes.
pub(super) fn span(text: &[u8], wanted: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|&&byte| wanted(byte)).count())
}

pub(super) fn digits(text: &[u8]) -> (&[u8], &[u8]) {
    span(text, |byte| byte.is_ascii_digit())
}

pub(super) fn number<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub(super) fn contains(text: &[u8], part: &str) -> bool {
    memchr::memmem::find(text, part.as_bytes()).is_some()
}

/// What follows the first `part`.
pub(super) fn after<'a>(text: &'a [u8], part: &str) -> Option<&'a [u8]> {
    memchr::memmem::find(text, part.as_bytes()).map(|at| &text[at + part.len()..])
}

/// What a source's times count from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Clock {
    #[default]
    None,
    Epoch,
    /// The last midnight.
    Day,
    /// The line before.
    Relative,
}

/// Reads `12:34:56.789`, `1700000000.123` or `0.000123` as nanoseconds.
pub(super) fn timestamp(text: &[u8]) -> Option<(Clock, i64, &[u8])> {
    let (whole, rest) = digits(text);
    let (clock, seconds, rest) = match (whole.len(), rest) {
        (2, [b':', m1, m2, b':', s1, s2, rest @ ..]) => {
            let part = |text: &[u8], most| number::<u8>(text).filter(|&n| n <= most).map(i64::from);
            let minutes = part(whole, 23)? * 60 + part(&[*m1, *m2], 59)?;
            (Clock::Day, minutes * 60 + part(&[*s1, *s2], 60)?, rest)
        }
        (9..=10, _) => (Clock::Epoch, number(whole)?, rest),
        (1..=8, [b'.' | b',', ..]) => (Clock::Relative, number(whole)?, rest),
        _ => return None,
    };
    let (fraction, rest) = match rest {
        [b'.' | b',', rest @ ..] => digits(rest),
        _ => (&[][..], rest),
    };
    let nanos = billionths(fraction);
    Some((
        clock,
        seconds.checked_mul(SECOND)?.checked_add(nanos)?,
        rest,
    ))
}

/// The value of the digits after a decimal point.
pub(super) fn billionths(fraction: &[u8]) -> i64 {
    let padded = fraction.iter().chain(&[b'0'; 9]).take(9);
    padded.fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'))
}

/// Turns the timestamps of one file, in order, into times that run on.
#[derive(Debug, Default)]
pub(super) struct Timeline {
    last: Option<i64>,
}

impl Timeline {
    pub fn next(&mut self, clock: Clock, stamp: i64) -> i64 {
        let last = self.last.unwrap_or(0);
        let time = match clock {
            Clock::None => last.saturating_add(TICK),
            Clock::Relative => last.saturating_add(stamp),
            Clock::Day if self.last.is_some() => stamp + midnight_before(stamp, last),
            Clock::Day | Clock::Epoch => stamp,
        };
        *self.last.insert(time)
    }
}

/// The midnight that puts `time_of_day` next after `earlier`. A small step back is no new day:
/// lines can be out of order, and summer time ends.
pub(super) fn midnight_before(time_of_day: i64, earlier: i64) -> i64 {
    const LARGEST_STEP_BACK: i64 = 3_700 * SECOND;
    let days = (earlier - LARGEST_STEP_BACK - time_of_day).div_euclid(DAY) + 1;
    days.max(0) * DAY
}

/// Undoes C's escapes, as strace writes them.
pub(super) fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    while let Some(at) = memchr::memchr(b'\\', text) {
        bytes.extend(&text[..at]);
        let escape = &text[at + 1..];
        let code = |from: usize, most: usize, radix: u32| {
            let found = escape[from..].iter().take(most);
            let found = found.map_while(|&digit| char::from(digit).to_digit(radix));
            let (code, used) =
                found.fold((0, from), |(sum, n), digit| (sum * radix + digit, n + 1));
            (code as u8, used)
        };
        let (byte, used) = match escape.first() {
            Some(b'0'..=b'7') => code(0, 3, 8),
            Some(b'x') => code(1, 2, 16),
            Some(b'n') => (b'\n', 1),
            Some(b't') => (b'\t', 1),
            Some(b'r') => (b'\r', 1),
            Some(b'v') => (0x0b, 1),
            Some(b'f') => (0x0c, 1),
            Some(&other) => (other, 1),
            None => (b'\\', 0),
        };
        bytes.push(byte);
        text = &escape[used..];
    }
    bytes.extend(text);
    bytes
}

/// `path` as seen from `folder`, without `.` and `..`. The traced machine is not at hand, so
/// this goes by the text alone. The result is relative if both are.
pub(super) fn resolve(folder: &[u8], path: &[u8]) -> Vec<u8> {
    let folder = if path.starts_with(b"/") { b"/" } else { folder };
    let absolute = folder.starts_with(b"/");
    let mut parts: Vec<&[u8]> = Vec::new();
    for part in [folder, path]
        .iter()
        .flat_map(|text| text.split(|&byte| byte == b'/'))
    {
        match part {
            b"" | b"." => {}
            b".." if absolute || parts.last().is_some_and(|last| last != b"..") => {
                parts.pop();
            }
            _ => parts.push(part),
        }
    }
    let joined = parts.join(&b'/');
    match absolute {
        true => [b"/", &joined[..]].concat(),
        false if joined.is_empty() => b".".into(),
        false => joined,
    }
}

/// `text` without the blanks around it, no-break and zero-width spaces included.
pub(super) fn trim(mut text: &[u8]) -> &[u8] {
    loop {
        let before = text.len();
        text = text.trim_ascii();
        for blank in ["\u{a0}", "\u{200b}"].map(str::as_bytes) {
            text = text.strip_prefix(blank).unwrap_or(text);
            text = text.strip_suffix(blank).unwrap_or(text);
        }
        if text.len() == before {
            return text;
        }
    }
}

/// [`trim`], and then without a pair of double quotes.
pub(super) fn unquote(text: &[u8]) -> &[u8] {
    match trim(text) {
        [b'"', inner @ .., b'"'] => inner,
        plain => plain,
    }
}

/// `wanted`, in the characters that every tool takes in a partition's name.
pub(super) fn host_name(wanted: &[u8]) -> String {
    let plain = |&byte: &u8| match byte {
        b'.' | b'-' => char::from(byte),
        _ if byte.is_ascii_alphanumeric() => char::from(byte),
        _ => '_',
    };
    let name: String = wanted.iter().take(64).map(plain).collect();
    match name.trim_start_matches(['.', '-']) {
        "" => "imported".into(),
        name => name.into(),
    }
}
