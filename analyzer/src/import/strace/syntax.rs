//! The grammar of one line of strace's output.

use crate::import::text::{self, Clock, SECOND, digits, number, span, unescape};

/// The longest name of a system call, with room for a word that a program printed before it.
const MAX_NAME: usize = 64;
/// The longest column before a call, which is an SELinux context.
const MAX_COLUMN: usize = 256;
/// A call has six, and commas in a program's own output can make it seem more.
const MAX_ARGUMENTS: usize = 64;

/// What stands before the call.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Leader<'a> {
    pub pid: Option<u32>,
    /// The pid is a bare first column, as with `-o`, and not `[pid N]`.
    pub pid_column: bool,
    /// From `-Y`.
    pub comm: Option<&'a [u8]>,
    pub clock: Clock,
    pub stamp: i64,
}

impl Leader<'_> {
    /// `--relative-timestamps=s` writes a bare number, which looks like a pid unless it is 0.
    pub fn with_seconds_for_pid(self) -> Self {
        match self
            .pid
            .filter(|_| self.pid_column && self.clock == Clock::None)
        {
            Some(seconds) => Self {
                clock: Clock::Relative,
                stamp: i64::from(seconds) * SECOND,
                ..Self::default()
            },
            None => self,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Body<'a> {
    /// A name, and what follows its bracket.
    Call(&'a [u8], &'a [u8]),
    /// `<... name resumed>`, and what follows.
    Resumed(&'a [u8], &'a [u8]),
    Ended,
    /// This other thread's execve has taken the task over.
    Superseded(u32),
    Signal,
}

pub(super) fn line(text: &[u8]) -> Option<(Leader<'_>, Body<'_>)> {
    let (leader, rest) = leader(text);
    let name = |text| {
        let is_name = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_';
        let length = span(clip(text, MAX_NAME), is_name).0.len();
        Some(<[u8]>::split_at(text, length)).filter(|(name, _)| name.first() > Some(&b'9'))
    };
    let body = if let Some(rest) = rest.strip_prefix(b"<... ") {
        let (name, rest) = name(rest)?;
        Body::Resumed(name, rest.strip_prefix(b" resumed>")?)
    } else if let Some(pid) = rest.strip_prefix(b"+++ superseded by execve in pid ") {
        Body::Superseded(number(digits(pid).0)?)
    } else if rest.starts_with(b"+++ exited ") || rest.starts_with(b"+++ killed ") {
        Body::Ended
    } else if rest.starts_with(b"--- SIG") || rest.starts_with(b"--- stopped ") {
        Body::Signal
    } else {
        let (name, rest) = name(rest)?;
        Body::Call(name, rest.strip_prefix(b"(")?)
    };
    Some((leader, body))
}

fn clip(text: &[u8], most: usize) -> &[u8] {
    &text[..text.len().min(most)]
}

fn leader(text: &[u8]) -> (Leader<'_>, &[u8]) {
    let mut leader = Leader::default();
    let mut rest = text;
    let bracketed = text.strip_prefix(b"[pid").map(<[u8]>::trim_ascii_start);
    if let Some((numbered, after)) = pid(bracketed.unwrap_or(text))
        && let (Some(_), [b']', after @ ..]) | (None, [b' ' | b'\t', after @ ..]) =
            (bracketed, after)
    {
        leader = numbered;
        leader.pid_column = bracketed.is_none();
        rest = after.trim_ascii_start();
    }
    rest = without_columns(rest);
    let whole_seconds = || {
        let (seconds, after) = digits(clip(rest, 8));
        let nanos = i64::from(number::<u32>(seconds).filter(|_| !after.is_empty())?) * SECOND;
        leader
            .pid
            .map(|_| (Clock::Relative, nanos, &rest[seconds.len()..]))
    };
    if let Some((clock, stamp, after @ [b' ' | b'\t', ..])) =
        text::timestamp(rest).or_else(whole_seconds)
    {
        (leader.clock, leader.stamp, rest) = (clock, stamp, after.trim_ascii_start());
    }
    if leader.pid == Some(0) {
        leader = leader.with_seconds_for_pid();
    }
    (leader, without_columns(rest))
}

/// Passes over `-r` beside `-t`, the call's number from `-n`, its address from `-i`, and the
/// context from `--secontext`.
fn without_columns(mut text: &[u8]) -> &[u8] {
    for _ in 0..4 {
        let (inner, close) = match clip(text, MAX_COLUMN) {
            [b'(', b'+', inner @ ..] => (inner, b')'),
            [b'[', inner @ ..] => (inner, b']'),
            _ => break,
        };
        let is_word = |byte: u8| byte.is_ascii_graphic() && byte != close;
        match span(inner.trim_ascii_start(), is_word).1 {
            [end, after @ ..] if *end == close => {
                text = text[clip(text, MAX_COLUMN).len() - after.len()..].trim_ascii_start();
            }
            _ => break,
        }
    }
    text
}

/// A pid has at most 7 digits, which tells it from seconds since the epoch.
fn pid(text: &[u8]) -> Option<(Leader<'_>, &[u8])> {
    let pid = digits(clip(text, 8)).0;
    let rest = &text[pid.len()..];
    let pid = number(pid).filter(|_| pid.len() <= 7)?;
    let leader = |comm| Leader {
        pid: Some(pid),
        comm,
        ..Leader::default()
    };
    let Some(named) = rest.strip_prefix(b"<") else {
        return Some((leader(None), rest));
    };
    let end = memchr::memchr(b'>', clip(named, MAX_NAME))?;
    Some((leader(Some(&named[..end])), &named[end + 1..]))
}

/// The arguments of a call, and what follows `) = ` if the text gets that far.
pub(super) fn arguments(text: &[u8]) -> (Vec<&[u8]>, Option<&[u8]>) {
    let (mut found, mut start, mut depth, mut at) = (Vec::new(), 0, 0_usize, 0);
    let mut has_strings = true;
    while let Some(&byte) = text.get(at) {
        match byte {
            b'"' if has_strings => match string_length(&text[at..]) {
                Some(length) => at += length - 1,
                // It is a stray one, and so are all after it.
                None => has_strings = false,
            },
            b'<' => at += decoration_length(&text[at..]) - 1,
            b'(' | b'[' | b'{' => depth += 1,
            b',' if depth == 0 && found.len() < MAX_ARGUMENTS => {
                found.push(without_name(&text[start..at]));
                start = at + 1;
            }
            // The depth is not asked: a program's own output may have upset it.
            b')' if result(&text[at + 1..]).is_some() => break,
            b')' | b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        at += 1;
    }
    found.push(without_name(&text[start..at]));
    (found, text.get(at + 1..).and_then(result))
}

/// `-N` writes `name=` before each argument.
fn without_name(argument: &[u8]) -> &[u8] {
    let argument = argument.trim_ascii();
    match span(argument, |byte| {
        byte.is_ascii_alphanumeric() || byte == b'_'
    }) {
        ([_, ..], [b'=', value @ ..]) => value,
        _ => argument,
    }
}

fn result(after_bracket: &[u8]) -> Option<&[u8]> {
    let value = after_bracket.trim_ascii_start().strip_prefix(b"= ")?;
    matches!(value.first()?, b'0'..=b'9' | b'-' | b'?').then_some(value)
}

/// The length of the quoted string that starts `text`.
fn string_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    while let Some(next) = text
        .get(at..)
        .and_then(|rest| memchr::memchr2(b'"', b'\\', rest))
    {
        at += next;
        if text[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
    None
}

/// The length of `</path>` or `</dev/null<char 1:3>>` from `-y`, or 1 for any other `<`.
fn decoration_length(text: &[u8]) -> usize {
    if !text.starts_with(b"</") && !text.starts_with(b"<\\x2f") {
        return 1;
    }
    // Each byte of a path may take four to write.
    memchr::memchr(b'>', clip(text, 4 * 4096 + 32)).map_or(1, |end| end + 1)
}

/// The bytes of the quoted string that starts `argument`.
pub(super) fn string(argument: &[u8]) -> Option<Vec<u8>> {
    let length = argument
        .starts_with(b"\"")
        .then(|| string_length(argument))??;
    let bytes = unescape(argument.get(1..length - 1)?);
    (!bytes.contains(&0)).then_some(bytes)
}

/// The decimal or hexadecimal number that starts `text`.
pub(super) fn integer(text: &[u8]) -> Option<i64> {
    if let Some(hex) = text.strip_prefix(b"0x") {
        let hex = str::from_utf8(span(hex, |byte| byte.is_ascii_hexdigit()).0).ok()?;
        return i64::from_str_radix(hex, 16).ok();
    }
    let sign = usize::from(text.starts_with(b"-"));
    number(&text[..sign + digits(&text[sign..]).0.len()])
}

/// What `-y` wrote after the descriptor that starts `text`, and whether it calls that deleted.
pub(super) fn decoration(text: &[u8]) -> Option<(Vec<u8>, bool)> {
    let is_descriptor = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    let rest = span(text, is_descriptor).1;
    // `-X verbose` puts the constant's name in between.
    let rest = rest.strip_prefix(b" /* AT_FDCWD */").unwrap_or(rest);
    let inner = rest.strip_prefix(b"<")?;
    let (name, rest) = span(inner, |byte| byte != b'>' && byte != b'<');
    let deleted = rest.starts_with(b">(deleted)");
    let name = unescape(name);
    (!name.contains(&0)).then_some((name, deleted))
}

/// Whether `flags` has the flag of this name, or with `-X raw` this bit.
pub(super) fn has(flags: &[u8], name: &str, bit: i64) -> bool {
    text::contains(flags, name) || integer(flags).is_some_and(|raw| raw & bit != 0)
}

/// Whether `value` is the constant of this name, or with `-X raw` this number.
pub(super) fn is(value: &[u8], name: &str, number: i64) -> bool {
    value == name.as_bytes() || integer(value) == Some(number)
}

/// The time in the call, from `-T`.
pub(super) fn duration(result: &[u8]) -> Option<u64> {
    let inner = result.strip_suffix(b">")?;
    let seconds = &inner[memchr::memmem::rfind(inner, b" <")? + 2..];
    match text::timestamp(seconds) {
        Some((Clock::Relative, nanos, [])) => nanos.try_into().ok(),
        _ => number::<u32>(seconds).map(|whole| u64::from(whole) * SECOND.unsigned_abs()),
    }
}

/// The id that `--decode-pids=pidns` adds to one from another PID namespace.
pub(super) fn translated_pid(result: &[u8]) -> Option<u32> {
    let (pid, rest) = digits(text::after(result, " /* ")?);
    number(pid).filter(|_| rest.starts_with(b" in strace's PID NS"))
}

/// Linux's error numbers from 1 on, as most architectures have them.
const ERRORS: &str = "PERM NOENT SRCH INTR IO NXIO 2BIG NOEXEC BADF CHILD AGAIN NOMEM ACCES FAULT \
    NOTBLK BUSY EXIST XDEV NODEV NOTDIR ISDIR INVAL NFILE MFILE NOTTY TXTBSY FBIG NOSPC SPIPE ROFS \
    MLINK PIPE DOM RANGE DEADLK NAMETOOLONG NOLCK NOSYS NOTEMPTY LOOP";

/// The error of a call that returned `-1 ENOENT (...)`, or 0. One not known here counts as EIO.
pub(super) fn errno(result: &[u8]) -> i32 {
    let Some(name) = result.strip_prefix(b"-1 ") else {
        return 0;
    };
    if let Some(raw) = name.strip_prefix(b"(errno ") {
        return number(digits(raw).0).unwrap_or(5);
    }
    match span(name, |byte| byte.is_ascii_alphanumeric()).0 {
        b"ENODATA" => 61,
        b"EOVERFLOW" => 75,
        b"EOPNOTSUPP" => 95,
        b"ENOTCONN" => 107,
        b"ETIMEDOUT" => 110,
        b"ESTALE" => 116,
        b"EDQUOT" => 122,
        b"ENOMEDIUM" => 123,
        b"ENOKEY" => 126,
        name => (1..)
            .zip(ERRORS.split(' '))
            .find(|(_, known)| name.get(1..) == Some(known.as_bytes()))
            .map_or(5, |(errno, _)| errno),
    }
}
