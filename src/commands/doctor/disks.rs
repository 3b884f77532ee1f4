//! What each mounted disk stands to gain. No mount is touched, since one may be hung.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use engine::profile::Profile;
use fetch::mounts::{Mount, MountTable};
use store::profile;

use super::Check;
use crate::output::{bytes, seconds};

const NETWORK: [&str; 8] = [
    "nfs", "nfs4", "cifs", "smb3", "ceph", "9p", "virtiofs", "lustre",
];
/// From this latency on, waiting is a large part of a cold launch.
const SLOW_S: f64 = 3e-4;

pub fn checks() -> Vec<Check> {
    let mounts = match MountTable::open().and_then(|mut table| table.read()) {
        Ok(mounts) => mounts,
        Err(error) => {
            return vec![Check::fail(
                "disk",
                format!("cannot list the mounts: {error}"),
                "mount /proc",
            )];
        }
    };
    let profiles: Vec<Profile> = store::profile::load_folder(Path::new(profile::DEFAULT_FOLDER))
        .into_iter()
        .flatten()
        .collect();
    let mut mounts: Vec<&Mount> = mounts
        .iter()
        .filter(|it| it.is_fetchable() || it.kind == "zfs")
        .collect();
    mounts.sort_by_key(|mount| (mount.point.as_bytes().len(), &mount.point));
    let mut seen = HashSet::new();
    mounts.retain(|mount| seen.insert(&mount.device));
    let examine = |mount: &Mount| {
        let measured = profiles
            .iter()
            .find(|profile| profile.mount_point.as_deref() == Some(mount.point.as_path()));
        check(mount, fetch::device::disk_folder(mount), measured)
    };
    let mut checks: Vec<Check> = mounts.into_iter().filter_map(examine).collect();
    if checks.is_empty() {
        checks.push(Check::note(
            "disk",
            "no disk or network file system is mounted",
            "mount one; files in memory need no prefetching",
        ));
    }
    checks
}

/// `folder` is the disk's in sysfs. A mount that has nothing slow behind it gets no check.
fn check(mount: &Mount, folder: Option<PathBuf>, measured: Option<&Profile>) -> Option<Check> {
    let queue = |name: &str| {
        let text = std::fs::read_to_string(folder.as_ref()?.join("queue").join(name)).ok()?;
        text.trim().parse::<u64>().ok()
    };
    let (point, kind) = (&mount.point, engine::Name::from(mount.kind.as_str()));
    if !mount.is_fetchable() {
        let finding = format!("{point} ({kind}): reads past the page cache, so nothing is fetched");
        return Some(Check::note("disk", finding, "rely on its own prefetcher"));
    }
    let expected_gain = match (measured, queue("rotational")) {
        (Some(profile), _) => {
            let gain = if profile.latency_s >= SLOW_S {
                "much"
            } else {
                "little"
            };
            format!("{} a request, {gain} to gain", seconds(profile.latency_s))
        }
        _ if NETWORK.contains(&mount.kind.as_str()) => "over a network, much to gain".into(),
        (None, Some(0)) => {
            "solid-state, little to gain unless it is a card or a cloud volume".into()
        }
        (None, Some(_)) => "rotating or virtual, much to gain if it is slow".into(),
        _ if mount.is_fuse() && mount.kind != "fusectl" || point.as_bytes() == b"/" => {
            "its device is not visible".into()
        }
        _ => return None,
    };
    let whose = match mount.mounter {
        Some((uid, _)) => format!("; fetched only for user {uid}"),
        None if mount.reads_synchronously() => {
            "; read one block at a time, which halves that".into()
        }
        None if NETWORK.contains(&mount.kind.as_str()) => {
            "; fetched with each user's own rights".into()
        }
        None => String::new(),
    };
    let readahead = queue("read_ahead_kb").map(|kib| format!(", readahead {}", bytes(kib << 10)));
    let finding = format!(
        "{point} ({kind}{}): {expected_gain}{whose}",
        readahead.unwrap_or_default()
    );
    Some(if queue("read_ahead_kb") == Some(0) {
        Check::note(
            "disk",
            finding,
            format!("turn readahead on: blockdev --setra 256 {}", mount.source),
        )
    } else if folder.is_none() && mount.has_server() {
        Check::note(
            "disk",
            finding,
            format!("to see what warms it: forefetch doctor {point}"),
        )
    } else if measured.is_none() {
        Check::note(
            "disk",
            finding,
            format!("to know, measure it: forefetch calibrate {point}"),
        )
    } else {
        Check::ok("disk", finding)
    })
}

#[cfg(test)]
mod tests {
    use super::super::Level;
    use super::*;

    fn examine(kind: &str, queue: Option<[&str; 2]>, measured: Option<&Profile>) -> Option<Check> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("queue")).unwrap();
        for (name, value) in ["rotational", "read_ahead_kb"]
            .iter()
            .zip(queue.into_iter().flatten())
        {
            std::fs::write(folder.path().join("queue").join(name), value).unwrap();
        }
        let mount = Mount {
            point: "/a\nb".into(),
            kind: kind.into(),
            source: "/dev/sda".into(),
            ..Mount::default()
        };
        check(&mount, queue.map(|_| folder.path().into()), measured)
    }

    #[test]
    fn each_kind_of_disk_gets_its_expected_gain_and_its_remedy() {
        let flash = examine("ext4", Some(["0\n", "128\n"]), None).unwrap();
        assert!(
            flash
                .finding
                .starts_with("/a\\nb (ext4, readahead 128.0 KiB): solid-state")
        );
        assert!(flash.remedy.unwrap().contains("calibrate"));
        let no_readahead = examine("xfs", Some(["1\n", "0\n"]), None).unwrap();
        assert!(
            no_readahead
                .remedy
                .unwrap()
                .ends_with("--setra 256 /dev/sda")
        );
        assert!(
            examine("nfs4", None, None)
                .unwrap()
                .finding
                .contains("network")
        );
        let fuse = examine("fuse.sshfs", None, None).unwrap();
        assert!(fuse.remedy.unwrap().contains("forefetch doctor"));
        assert!(examine("nsfs", None, None).is_none());
    }

    #[test]
    fn a_measurement_overrules_what_the_disk_calls_itself() {
        let check = examine(
            "ext4",
            Some(["0", "128"]),
            Profile::builtin("network").as_ref(),
        )
        .unwrap();
        assert!(
            check.level == Level::Ok && check.finding.ends_with("much to gain"),
            "{check:?}"
        );
    }
}
