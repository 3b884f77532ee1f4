//! `forefetch-exec`: `forefetch exec` as a program that is small enough to copy into an image.
//!
//! It reads its few arguments itself, since a parser would double its size.

#[cfg(all(target_feature = "crt-static", target_env = "gnu"))]
mod own_pages;

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use launcher::{Launch, Mode};

const HELP: &str = "Start a command, and prefetch what it is going to read

Usage: forefetch-exec [--pack PACK] [--root DIR] -- COMMAND...
       forefetch-exec --record PACK [--root DIR] [--for TIME] -- COMMAND...

With neither --pack nor --record, the first run records a pack into ~/.cache/forefetch,
and later runs prefetch from it.

Options:
      --pack PACK    Prefetch from this pack
      --record PACK  Write the pack of what COMMAND reads
      --for TIME     With --record: stop COMMAND after this long, such as 20s
      --root DIR     The folder that the pack's names lie below [default: /]
  -h, --help         Print help
  -V, --version      Print version";

#[derive(Debug, PartialEq)]
enum Request {
    Print(&'static str),
    Launch(Launch),
}

fn main() -> ExitCode {
    match parse(std::env::args_os().skip(1)) {
        Ok(Request::Launch(launch)) => launch.run(),
        Ok(Request::Print(text)) => {
            let _reader_has_gone = writeln!(std::io::stdout(), "{text}");
            ExitCode::SUCCESS
        }
        Err(problem) => {
            launcher::say(&format!("{problem}; see `forefetch-exec --help`"));
            ExitCode::from(2)
        }
    }
}

fn parse(mut words: impl Iterator<Item = OsString>) -> Result<Request, String> {
    let (mut pack, mut record, mut limit, mut root) = (None, None, None, None);
    while let Some(word) = words.next().filter(|word| word != "--") {
        let mut parts = word.as_bytes().splitn(2, |&byte| byte == b'=');
        let slot = match parts.next().unwrap_or_default() {
            b"--pack" => &mut pack,
            b"--record" => &mut record,
            b"--for" => &mut limit,
            b"--root" => &mut root,
            b"-h" | b"--help" => return Ok(Request::Print(HELP)),
            b"-V" | b"--version" => {
                return Ok(Request::Print(concat!(
                    "forefetch-exec ",
                    env!("CARGO_PKG_VERSION")
                )));
            }
            _ => {
                return Err(format!(
                    "unexpected argument `{}` before `--`",
                    word.display()
                ));
            }
        };
        let attached = parts.next().map(|it| OsStr::from_bytes(it).to_owned());
        let value = attached.or_else(|| words.next().filter(|word| word != "--"));
        *slot = Some(value.ok_or_else(|| format!("{} needs a value", word.display()))?);
    }
    let command: Vec<OsString> = words.collect();
    let limit = limit.map(|it| launcher::period(&it.to_string_lossy()));
    let limit = limit.transpose().map_err(|why| format!("--for: {why}"))?;
    Ok(Request::Launch(Launch {
        mode: match (pack, record, limit) {
            (Some(_), Some(_), _) => return Err("give --pack or --record, not both".into()),
            (None, Some(pack), limit) => Mode::Record(pack.into(), limit),
            (_, None, Some(_)) => return Err("--for needs --record".into()),
            (Some(pack), None, None) => Mode::Replay(pack.into()),
            (None, None, None) => Mode::Automatic,
        },
        root: root.unwrap_or("/".into()).into(),
        command: (!command.is_empty())
            .then_some(command)
            .ok_or("give a command after `--`")?,
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(line: &str) -> Result<Request, String> {
        parse(line.split(' ').map(OsString::from))
    }

    #[test]
    fn all_after_the_dashes_is_the_commands() {
        let expected = Request::Launch(Launch {
            mode: Mode::Replay("a=b".into()),
            root: "/app".into(),
            command: ["ls", "--help", "--"].map(OsString::from).into(),
        });
        assert_eq!(
            parsed("--pack=a=b --root /app -- ls --help --"),
            Ok(expected)
        );
    }

    #[test]
    fn a_mistake_is_named() {
        for (line, problem) in [
            ("--pack p ls", "unexpected argument `ls` before `--`"),
            ("--pack -- ls", "--pack needs a value"),
            ("--pack p --", "give a command after `--`"),
            (
                "--pack p --record q -- ls",
                "give --pack or --record, not both",
            ),
            ("--for 1s -- ls", "--for needs --record"),
            (
                "--record p --for 0s -- ls",
                "--for: it must be longer than zero",
            ),
        ] {
            assert_eq!(parsed(line), Err(problem.into()));
        }
    }
}
