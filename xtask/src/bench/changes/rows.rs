//! What the service learns from in each row, and what it is then measured on.

use std::fmt;

use clap::ValueEnum;

use super::situation::Release::{Old, Patched, Reinstalled};
use super::situation::Situation::{self, Docker, Flatpak, Installed, NewFolder, Rootless};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Row {
    /// The same files in the same place
    Same,
    /// Each start a new container on a new overlay
    Docker,
    /// The same, with the overlay mounted only in an unprivileged user's namespaces
    Rootless,
    /// Flatpak's layout, after an update to new folders
    Bubblewrap,
    /// A container of the image rebuilt with the next patch releases
    Rebuilt,
    /// Two images with the same paths and different releases, in turn
    TwoImages,
    /// The same packages installed again
    Reinstall,
    /// Their next patch releases, in the same place
    Patch,
    /// Those releases in a new folder
    NewFolder,
    /// A service with empty state, and a pack of another installation
    NewMachine,
    /// The same with the merged table of three other hosts
    Fleet,
    /// No service: an unprivileged user with that pack and the static launcher
    Exec,
}

impl Row {
    /// The launches of one lesson, and the two that are measured.
    pub fn launches(self) -> (Vec<Situation>, [Situation; 2]) {
        let change = |before, after| (vec![before], [after; 2]);
        match self {
            Self::Same => change(Installed(Old), Installed(Old)),
            Self::Docker => change(Docker(Old), Docker(Old)),
            Self::Rootless => change(Rootless(Old), Rootless(Old)),
            Self::Bubblewrap => change(Flatpak(Old), Flatpak(Patched)),
            Self::Rebuilt => change(Docker(Old), Docker(Patched)),
            Self::TwoImages => {
                let both = [Docker(Old), Docker(Patched)];
                (both.to_vec(), both)
            }
            Self::Reinstall => change(Installed(Old), Installed(Reinstalled)),
            Self::Patch => change(Installed(Old), Installed(Patched)),
            Self::NewFolder => change(Installed(Old), NewFolder),
            Self::NewMachine | Self::Fleet => (vec![], [Installed(Reinstalled); 2]),
            Self::Exec => (vec![], [Situation::Exec; 2]),
        }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
