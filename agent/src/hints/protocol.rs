//! The lines of a hint connection, as `docs/reference.md` describes them.

use std::io::{self, BufRead, Read, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;

use engine::Name;
use engine::hints::Refusal;
use engine::tuning::hints::{QUOTA_AHEAD_BYTES, QUOTA_HINTS, QUOTA_NAME_BYTES};
use serde::{Deserialize, Serialize};

const LONGEST_LINE: u64 = 256 << 10;
const PATH_MAX: usize = 4096;

#[derive(Debug, PartialEq)]
pub enum Request {
    Add(Vec<(Name, Range<u64>)>),
    Cancel,
    Pending,
    Load,
}

#[derive(Deserialize)]
struct Line {
    op: Op,
    hints: Option<Vec<Hint>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Op {
    Add,
    Cancel,
    Pending,
    Load,
}

#[derive(Deserialize)]
struct Hint {
    path: Path,
    #[serde(default)]
    offset: u64,
    length: Option<u64>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a path must be a string, or an array of bytes")]
enum Path {
    Text(String),
    Bytes(Vec<u8>),
}

#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Answer {
    ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    accepted: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pending: Option<usize>,
}

impl Answer {
    pub fn ok() -> Self {
        Self {
            ok: true,
            ..Self::default()
        }
    }

    pub fn pending(hints: usize) -> Self {
        Self {
            pending: Some(hints),
            ..Self::ok()
        }
    }

    pub fn refusal(code: &'static str, error: impl ToString) -> Self {
        Self {
            code: Some(code),
            error: Some(error.to_string()),
            ..Self::default()
        }
    }

    pub fn send(&self, mut socket: &UnixStream) -> io::Result<()> {
        let mut line = serde_json::to_vec(self)?;
        line.push(b'\n');
        socket.write_all(&line)
    }
}

impl From<Result<(), Refusal>> for Answer {
    fn from(outcome: Result<(), Refusal>) -> Self {
        let used_up = |quota: String, accepted| Self {
            accepted: Some(accepted),
            ..Self::refusal(
                "quota",
                format!("the quota of {quota} for each user is used up"),
            )
        };
        let remedy = "name fewer files, or the command that reads them";
        match outcome {
            Ok(()) => Self::ok(),
            Err(Refusal::Hints(accepted)) => {
                used_up(format!("{QUOTA_HINTS} unread hints"), accepted)
            }
            Err(Refusal::NameBytes(accepted)) => used_up(
                format!("{} MiB of hinted names", QUOTA_NAME_BYTES >> 20),
                accepted,
            ),
            Err(Refusal::AheadBytes) => {
                let quota = format!(
                    "{} MiB fetched ahead for each user",
                    QUOTA_AHEAD_BYTES >> 20
                );
                let error = format!("the quota of {quota} is too small for these files; {remedy}");
                Self::refusal("quota", error)
            }
            Err(Refusal::Memory) => {
                let error = format!("it has no more memory to spare for these files; {remedy}");
                Self::refusal("memory", error)
            }
        }
    }
}

/// The next request or the refusal of it; `None` once the client has hung up.
pub fn receive(input: &mut impl BufRead) -> Option<Result<Request, Answer>> {
    let mut line = Vec::new();
    let length = input.take(LONGEST_LINE).read_until(b'\n', &mut line).ok()?;
    let request = match line.ends_with(b"\n") {
        true => parse(&line),
        false if length as u64 == LONGEST_LINE => Err("a line may have at most 256 KiB".into()),
        false => return None,
    };
    Some(request.map_err(|reason| Answer::refusal("malformed", reason)))
}

fn parse(line: &[u8]) -> Result<Request, String> {
    let line: Line = serde_json::from_slice(line).map_err(|error| error.to_string())?;
    Ok(match line.op {
        Op::Add => {
            let hints = line.hints.ok_or("`add` needs an array `hints`")?;
            Request::Add(hints.into_iter().map(check).collect::<Result<_, _>>()?)
        }
        Op::Cancel => Request::Cancel,
        Op::Pending => Request::Pending,
        Op::Load => Request::Load,
    })
}

fn check(hint: Hint) -> Result<(Name, Range<u64>), String> {
    let path = match hint.path {
        Path::Text(text) => text.into_bytes(),
        Path::Bytes(bytes) => bytes,
    };
    if !path.starts_with(b"/") || path.len() >= PATH_MAX || path.contains(&0) {
        return Err("a path must be absolute, shorter than 4096 bytes and without a NUL".into());
    }
    let end = hint.offset.saturating_add(hint.length.unwrap_or(u64::MAX));
    Ok((Name::new(&path), hint.offset..end))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn receive_line(line: &str) -> Result<Request, Answer> {
        receive(&mut format!("{line}\n").as_bytes()).unwrap()
    }

    #[test]
    fn the_hints_of_version_1_are_understood() {
        let line = r#"{"op":"add","later":1,"hints":[{"path":"/a"},
            {"path":[47,255],"offset":1,"length":2},{"path":"/b","offset":7}]}"#;
        let expected = [
            (&b"/a"[..], 0..u64::MAX),
            (b"/\xff", 1..3),
            (b"/b", 7..u64::MAX),
        ];
        let expected = expected.map(|(path, range)| (Name::new(path), range));
        assert_eq!(
            receive_line(&line.replace('\n', "")),
            Ok(Request::Add(expected.into()))
        );
    }

    #[test]
    fn anything_else_is_refused_as_malformed() {
        for line in [
            "",
            r#"{"op":"remove"}"#,
            r#"{"op":"add"}"#,
            r#"{"op":"add","hints":[{"path":"relative"}]}"#,
            r#"{"op":"add","hints":[{"path":"/a\u0000"}]}"#,
            r#"{"op":"add","hints":[{"path":"/a","offset":-1}]}"#,
            &" ".repeat(1 << 20),
        ] {
            assert_eq!(receive_line(line).unwrap_err().code, Some("malformed"));
        }
    }
}
