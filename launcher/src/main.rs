//! `forefetch-exec`: `forefetch exec` as a program that is small enough to copy into an image.
//!
//! It reads its three arguments itself, since a parser would double its size.

#[cfg(all(target_feature = "crt-static", target_env = "gnu"))]
mod own_pages;

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

const HELP: &str = "Start a command, and prefetch beside it from a pack

Usage: forefetch-exec --pack PACK [--root DIR] -- COMMAND...

Options:
      --pack PACK  What `forefetch pack` has written
      --root DIR   The folder that the pack's names lie below [default: /]
  -h, --help       Print help
  -V, --version    Print version";

#[derive(Debug, PartialEq)]
enum Request {
    Print(&'static str),
    Exec {
        pack: OsString,
        root: OsString,
        command: Vec<OsString>,
    },
}

fn main() -> ExitCode {
    match parse(std::env::args_os().skip(1)) {
        Ok(Request::Exec {
            pack,
            root,
            command,
        }) => launcher::exec(pack.as_ref(), root.as_ref(), &command),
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
    let (mut pack, mut root) = (None, None);
    while let Some(word) = words.next().filter(|word| word != "--") {
        let mut parts = word.as_bytes().splitn(2, |&byte| byte == b'=');
        let slot = match parts.next().unwrap_or_default() {
            b"--pack" => &mut pack,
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
    Ok(Request::Exec {
        pack: pack.ok_or("give a pack with --pack")?,
        root: root.unwrap_or("/".into()),
        command: (!command.is_empty())
            .then_some(command)
            .ok_or("give a command after `--`")?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(line: &str) -> Result<Request, String> {
        parse(line.split(' ').map(OsString::from))
    }

    #[test]
    fn all_after_the_dashes_is_the_commands() {
        let expected = Request::Exec {
            pack: "a=b".into(),
            root: "/app".into(),
            command: ["ls", "--help", "--"].map(OsString::from).into(),
        };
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
            ("-- ls", "give a pack with --pack"),
        ] {
            assert_eq!(parsed(line), Err(problem.into()));
        }
    }
}
