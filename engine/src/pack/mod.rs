//! Packs: tables that hold for any copy of one folder.
//!
//! A pack's names are absolute below its root. Its `startup` list has all that its traces used, and
//! its episodes what each program did. An episode whose trigger is the root itself stands for the
//! programs that lay outside.

mod choose;
mod inside;

pub use self::choose::steps_for;
pub use self::inside::Found;
pub(crate) use self::inside::Proof;

/// The absolute `path` without `.`, `..` and doubled slashes, as a pack has its names.
pub fn normalized(path: &[u8]) -> Option<Vec<u8>> {
    (path.starts_with(b"/") && !path.contains(&0)).then_some(())?;
    let mut clean = Vec::with_capacity(path.len());
    for part in path.split(|&byte| byte == b'/') {
        match part {
            b"" | b"." => {}
            b".." => clean.truncate(clean.iter().rposition(|&byte| byte == b'/').unwrap_or(0)),
            name => clean.extend(b"/".iter().chain(name)),
        }
    }
    clean.extend(clean.is_empty().then_some(b'/'));
    Some(clean)
}

#[cfg(test)]
mod tests;
