//! The ways in which the application is installed and started.

use std::fmt;

/// One installation of the application's packages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    Old,
    /// The same versions as `Old`, in new files.
    Reinstalled,
    /// The next patch releases of numpy, scipy and pandas.
    Patched,
}

/// Its name in the image.
impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Situation {
    /// Installed in `releases/1.0`.
    Installed(Release),
    /// The patched release in `releases/1.1`, beside the old one.
    NewFolder,
    /// The reinstalled release, started by an unprivileged user through the static launcher.
    Exec,
    /// In a runc container, on an overlay that root has mounted for it.
    Docker(Release),
    /// In an unprivileged user's runc container, on an overlay in that user's namespaces.
    Rootless(Release),
    /// In an unprivileged user's bubblewrap sandbox.
    Flatpak(Release),
}

impl Situation {
    /// The same without the launcher.
    pub fn baseline(self) -> Self {
        match self {
            Self::Exec => Self::Installed(Release::Reinstalled),
            other => other,
        }
    }

    /// The folders below `releases`, and what they hold.
    pub fn installed(self) -> Vec<(&'static str, Release)> {
        match self {
            Self::Installed(release) => vec![("1.0", release)],
            Self::Exec => vec![("1.0", Release::Reinstalled)],
            Self::NewFolder => vec![("1.0", Release::Old), ("1.1", Release::Patched)],
            Self::Docker(_) | Self::Rootless(_) | Self::Flatpak(_) => vec![],
        }
    }
}
