//! `doctor PATH`: which way of fetching works on one mount, and which option would allow a better.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use engine::Name;
use engine::schedule::{Way, Ways};
use engine::tuning::schedule::TRIALS;
use fetch::mounts::{Mount, MountTable};

use super::Check;
use crate::output::duration;

const PATIENCE: Duration = Duration::from_secs(60);
/// What makes each kind of mount keep data. The names serve only this advice.
const CACHE_OPTIONS: [(&str, &str); 8] = [
    ("fuse.rclone", "--vfs-cache-mode full"),
    ("fuse.s3fs", "-o use_cache=DIR"),
    ("fuse.gcsfuse", "--cache-dir DIR"),
    ("fuse.glusterfs", "-o fopen-keep-cache"),
    ("cifs", "-o cache=loose,actimeo=60"),
    ("smb3", "-o cache=loose,actimeo=60"),
    ("9p", "-o cache=loose"),
    ("virtiofs", "virtiofsd's --cache always"),
];

pub fn check(path: &Path) -> Result<Check> {
    let (name, owned) = (Name::from(path), path.to_owned());
    let examined = fetch::within(PATIENCE, move || {
        let (id, mounts) = (fetch::mount_id(&owned)?, MountTable::open()?.read()?);
        let mount = mounts.with_id(id).cloned().unwrap_or_default();
        let ways = mount
            .needs_trials()
            .then(|| fetch::try_files(&owned, &mount));
        std::io::Result::Ok((ways.transpose()?, mount))
    });
    let Some(examined) = examined else {
        let finding = format!("{name}: no answer within {}", duration(PATIENCE));
        return Ok(Check::fail(
            "mount",
            finding,
            "see whether its server is running",
        ));
    };
    let (ways, mount) = examined.with_context(|| format!("cannot examine {name}"))?;
    Ok(describe(&mount, ways.as_ref()))
}

/// A mount without a server has no `ways`.
fn describe(mount: &Mount, ways: Option<&Ways>) -> Check {
    let wait = ways
        .and_then(Ways::latency)
        .map(|it| format!(", {} a read", duration(it)));
    let kind = Name::from(mount.kind.as_str());
    let about = |what: &str| {
        format!(
            "{} ({kind}{}): {what}",
            mount.point,
            wait.as_deref().unwrap_or("")
        )
    };
    let Some(ways) = ways else {
        return Check::ok(
            "mount",
            about(match mount.is_fetchable() {
                true => "advice fills the page cache",
                false => "nothing is fetched from this kind of file system",
            }),
        );
    };
    let cache = match ways.keeps_pages() {
        Some(true) => "the page cache",
        _ => "the client's own cache",
    };
    let known = CACHE_OPTIONS.iter().find(|(kind, _)| *kind == mount.kind);
    let remedy = match known
        .map(|it| it.1)
        .or(mount.is_fuse().then_some("-o kernel_cache"))
    {
        Some(option) => format!("mount it with {option}"),
        None => "turn the client's cache on".into(),
    } + "; if that is so, the client had these files already";
    match ways.way() {
        Some(Way::Advice) => Check::ok("mount", about(&format!("advice fills {cache}"))),
        Some(Way::Read) => Check::ok("mount", about(&format!("real reads fill {cache}"))),
        Some(Way::LookUp) => Check::note(
            "mount",
            about("a second read is no quicker, so files are only looked up"),
            remedy,
        ),
        Some(Way::Nothing) => Check::note(
            "mount",
            about("neither names nor data are kept, so nothing is fetched"),
            remedy,
        ),
        None => Check::note(
            "mount",
            about("too few files to try"),
            format!("name a folder with at least {TRIALS} readable files of over 4 KiB"),
        ),
    }
}
