//! Which files are worth learning: not pseudo files, devices or temporary files.

use crate::event::{Event, Flags};

const PSEUDO: [&[u8]; 4] = [b"/proc", b"/sys", b"/dev", b"/run"];
/// Desktops mount removable disks here.
const REMOVABLE: &[u8] = b"/run/media";
const SCRATCH: [&[u8]; 2] = [b"/tmp", b"/var/tmp"];
const SCRATCH_ENDINGS: [&[u8]; 4] = [b".tmp", b".swp", b".swx", b"~"];

/// Whether the analyzer keeps `event` by default. Events without a path are always kept.
///
/// Below `/tmp` and `/var/tmp` a file counts as temporary if it lies directly there or if this
/// open created it. Trees that are unpacked or mounted there are as real as any other.
pub fn keeps(event: &Event) -> bool {
    let path = crate::container::path(&event.path).unwrap_or(event.path.as_bytes());
    if path.is_empty() {
        return true;
    }
    let useless = Flags::SPECIAL | Flags::DELETED | Flags::TRUNCATED | Flags::UNREACHABLE;
    if event.flags.intersects(useless) {
        return false;
    }
    let pseudo =
        PSEUDO.iter().any(|root| below(path, root).is_some()) && below(path, REMOVABLE).is_none();
    let scratch = SCRATCH
        .iter()
        .filter_map(|root| below(path, root))
        .any(|rest| !rest.contains(&b'/') || event.flags.contains(Flags::CREATED));
    !pseudo && !scratch && !SCRATCH_ENDINGS.iter().any(|ending| path.ends_with(ending))
}

/// What follows the folder `root` in `path`, if `path` is that folder or lies below it.
pub fn below<'a>(path: &'a [u8], root: &[u8]) -> Option<&'a [u8]> {
    match path.strip_prefix(root)? {
        [b'/', rest @ ..] => Some(rest),
        rest if rest.is_empty() || root.ends_with(b"/") => Some(rest),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(path: &str, flags: Flags) -> bool {
        keeps(&Event {
            path: path.into(),
            flags,
            ..Event::default()
        })
    }

    #[test]
    fn pseudo_and_temporary_files_are_left_out() {
        for path in [
            "/proc",
            "/proc/1/maps",
            "/dev/null",
            "/tmp/ccA1.s",
            "/home/a/.x.swp",
        ] {
            assert!(!kept(path, Flags::empty()), "{path}");
        }
        assert!(!kept("/tmp/build/a.o", Flags::CREATED));
        assert!(!kept("/mnt/root/proc/cpuinfo", Flags::SPECIAL));
    }

    #[test]
    fn look_alikes_are_kept() {
        for path in ["/process/a", "/run/media/a/b", "/tmp/root/bin/sh", "A", ""] {
            assert!(kept(path, Flags::empty()), "{path}");
        }
    }
}
