//! One path or glob, as the user wrote it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use engine::Name;
use globset::{Glob, GlobSet};

const WILDCARDS: &[u8] = b"*?[{";

#[derive(Debug, thiserror::Error)]
#[error("cannot use the pattern `{pattern}`: {reason}")]
pub struct BadPattern {
    pattern: Name,
    reason: String,
}

/// Covers the paths that it matches, and all below them.
#[derive(Clone, Debug)]
pub struct Pattern {
    text: Name,
    /// Its start, up to the first wildcard and without a last slash. None for any folder.
    pub(super) folder: Option<Vec<u8>>,
    /// The components after that, as they were written.
    pub(super) rest: Vec<Vec<u8>>,
    /// Matches what follows `folder` and its slash. None if there is no rest.
    pub(super) glob: Option<GlobSet>,
}

impl Pattern {
    /// One that does not begin with `/` matches in any folder.
    pub fn parse(text: &[u8]) -> Result<Self, BadPattern> {
        check_expanded(text)?;
        let parts = components(text);
        let is_absolute = text.starts_with(b"/");
        if !is_absolute && (parts.is_empty() || text.starts_with(b"./") || parts[0] == b"..") {
            return Err(bad(
                text,
                "give an absolute path, or a name such as `*.key`",
            ));
        }
        let is_plain = |part: &&&[u8]| is_absolute && !has_wildcard(part);
        let (start, rest) = parts.split_at(parts.iter().take_while(is_plain).count());
        if rest.contains(&&b".."[..]) {
            return Err(bad(text, "write it without `..`"));
        }
        let rest = rest
            .strip_suffix(&[&b"**"[..]])
            .filter(|it| is_absolute || !it.is_empty())
            .unwrap_or(rest);
        let folder = start.iter().flat_map(|part| [b"/".into(), unescape(part)]);
        Ok(Self {
            text: Name::new(text),
            folder: is_absolute.then(|| folder.flatten().collect()),
            rest: rest.iter().map(|part| part.to_vec()).collect(),
            glob: match rest {
                [] => None,
                _ => Some(compile(rest, is_absolute).map_err(|reason| bad(text, reason))?),
            },
        })
    }

    /// Covers whatever a shell could make of `text`, which [`Self::parse`] may refuse.
    pub fn widest(text: &[u8]) -> Result<Vec<Self>, BadPattern> {
        let mut parts: Vec<&[u8]> = Vec::new();
        for part in text.split(|&byte| byte == b'/') {
            match part {
                b".." if parts.len() > 1 => drop(parts.pop()),
                _ if !parts.is_empty() && check_expanded(part).is_err() => parts.push(b"*"),
                _ => parts.push(part),
            }
        }
        let starts: &[&[u8]] = match parts[0] {
            b"$HOME" | b"${HOME}" | [b'~', ..] => &[b"/home/*", b"/var/home/*", b"/root"],
            first if check_expanded(first).is_err() => &[b"/*"],
            _ => &parts[..1],
        };
        let whole = |start: &&[u8]| Self::parse(&[&[*start], &parts[1..]].concat().join(&b'/'));
        starts.iter().map(whole).collect()
    }

    /// Covers the absolute `path`, whatever characters it has.
    pub fn literal(path: &Path) -> Self {
        let parts = components(path.as_os_str().as_bytes());
        let folder = [&b"/"[..], &parts.join(&b'/')].concat();
        Self {
            text: Name::new(&escape(&folder)),
            folder: Some(folder).filter(|it| it != b"/").or(Some(Vec::new())),
            rest: Vec::new(),
            glob: None,
        }
    }

    /// What an argument means where paths are usual, as for `forget`: a file or folder from `cwd`,
    /// unless there is none of that name and it is a glob.
    pub fn of_argument(argument: &Path, cwd: &Path) -> Result<Vec<Self>, BadPattern> {
        let (text, path) = (argument.as_os_str().as_bytes(), cwd.join(argument));
        let literal = Self::literal(&path);
        if path.symlink_metadata().is_ok() {
            return Ok(vec![literal]);
        }
        check_expanded(text)?;
        let from_cwd = [&escape(cwd.as_os_str().as_bytes())[..], b"/", text].concat();
        let is_anywhere =
            has_wildcard(text) && !text.starts_with(b"./") && !text.starts_with(b"../");
        let glob = match argument.is_absolute() || is_anywhere {
            true => Self::parse(text),
            false => Self::parse(&from_cwd),
        };
        match glob {
            Err(error) if text.contains(&b'*') => Err(error),
            // A file that is gone may have had a bracket in its name.
            glob => Ok([literal].into_iter().chain(glob).collect()),
        }
    }

    /// What [`Self::parse`] makes it from again.
    pub fn text(&self) -> &Name {
        &self.text
    }

    /// The name that its matches have, unless that has a wildcard.
    pub(super) fn last_name(&self) -> Option<Vec<u8>> {
        match self.rest.last() {
            Some(last) => (!has_wildcard(last)).then(|| unescape(last)),
            None => Some(components(self.folder.as_ref()?).last()?.to_vec()),
        }
    }
}

fn bad(text: &[u8], reason: impl ToString) -> BadPattern {
    BadPattern {
        pattern: Name::new(text),
        reason: reason.to_string(),
    }
}

pub(super) fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

fn components(text: &[u8]) -> Vec<&[u8]> {
    let parts = text.split(|&byte| byte == b'/');
    parts.filter(|part| !matches!(part, [] | [b'.'])).collect()
}

/// Each byte, and whether a backslash has taken its meaning away.
fn bytes_of(text: &[u8]) -> impl Iterator<Item = (u8, bool)> {
    let mut bytes = text.iter().copied();
    std::iter::from_fn(move || match bytes.next()? {
        b'\\' => Some((bytes.next().unwrap_or(b'\\'), true)),
        byte => Some((byte, false)),
    })
}

fn has_wildcard(text: &[u8]) -> bool {
    bytes_of(text).any(|(byte, is_escaped)| !is_escaped && WILDCARDS.contains(&byte))
}

fn unescape(text: &[u8]) -> Vec<u8> {
    bytes_of(text).map(|(byte, _)| byte).collect()
}

fn escape(text: &[u8]) -> Vec<u8> {
    let escaped = |&byte: &u8| {
        b"*?[]{}\\$"
            .contains(&byte)
            .then_some(b'\\')
            .into_iter()
            .chain([byte])
    };
    text.iter().flat_map(escaped).collect()
}

/// Also matches the very text, since `Photos [2020]` is more likely a name than a glob.
pub(super) fn compile(parts: &[&[u8]], is_anchored: bool) -> Result<GlobSet, String> {
    let glob = parts.join(&b'/');
    let start = if is_anchored { "" } else { "**/" };
    let mut globs = Vec::new();
    for form in [escape(&glob), glob] {
        let form =
            String::from_utf8(form).or(Err("a glob must be UTF-8; write `*` for the rest"))?;
        for end in ["", "/**"] {
            let glob = Glob::new(&format!("{start}{form}{end}"));
            globs.push(glob.map_err(|error| error.kind().to_string())?);
        }
    }
    GlobSet::new(globs).map_err(|error| error.kind().to_string())
}

/// Refuses what only a shell would expand. Whose home is meant cannot be told under sudo or in a
/// service, and a wrong guess would hide nothing.
fn check_expanded(text: &[u8]) -> Result<(), BadPattern> {
    let is_variable = |at: usize| {
        let is_name = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'_';
        let (name, after) =
            text[at + 1..].split_at(text[at + 1..].iter().take_while(is_name).count());
        let is_component =
            matches!(text[..at], [] | [.., b'/']) && matches!(after, [] | [b'/', ..]);
        // `$RECYCLE.BIN` and `Main$1.class` are names.
        match name {
            [] => matches!(after, [b'{' | b'(', ..]),
            b"HOME" | b"USER" | b"LOGNAME" | b"UID" | b"PWD" => true,
            _ => is_component,
        }
    };
    let is_dollar = |&at: &usize| text[at] == b'$' && !text[..at].ends_with(b"\\");
    if (0..text.len()).filter(is_dollar).any(is_variable) {
        return Err(bad(
            text,
            "variables are not expanded; write the path out, as in `/home/*/Private`, or `\\$` for a dollar sign",
        ));
    }
    if text == b"~" || text.starts_with(b"~") && text.contains(&b'/') {
        return Err(bad(
            text,
            "`~` is not expanded; write the path out, as in `/home/*/Private`",
        ));
    }
    Ok(())
}
