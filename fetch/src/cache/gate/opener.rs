//! One worker's side of the gate: its rights, and the ways in which it finds files.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use engine::schedule::{DeviceId, Failure};
use engine::table::File;
use engine::user::{User, View};
use engine::{Name, container};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::chroot::{Chroot, RootId};
use super::exclusion::{self, Foreign};
use super::shared::Gate;
use crate::cache::below::Below;
use crate::cache::by_inode::ByInode;
use crate::cache::file::CachedFile;
use crate::cache::open::{self, Resolved};
use crate::cache::root::Root;
use crate::cache::volume::Volume;
use crate::cache::walk::{Follow, Place, Walk};
use crate::rights::Rights;

pub enum Access {
    Device(DeviceId),
    /// A peer's id, and its root folder.
    Peer(u32, Option<OwnedFd>),
    /// A pack's names on one device.
    Root(Root, DeviceId),
}

/// A handle of something that is not excluded. Nothing else can be opened.
pub struct Admitted {
    pub resolved: Resolved,
    name: Name,
    user: User,
}

pub struct Opener {
    pub gate: Gate,
    pub access: Access,
    /// Whether the worker is a process of its own.
    is_detached: bool,
    rights: Rights,
    /// Opened when first needed; the inner `None` says that they cannot be.
    volume: Option<Option<Arc<CachedFile>>>,
    by_inode: Option<Option<ByInode>>,
    foreign: Option<Foreign>,
    /// The root that the latest file lies below, and its copy if it has one.
    root: Option<(RootId, Option<Arc<Chroot>>)>,
}

impl Opener {
    pub fn new(gate: Gate, access: Access, is_detached: bool) -> Self {
        Self {
            rights: Rights::new(matches!(access, Access::Device(_))),
            gate,
            access,
            is_detached,
            volume: None,
            by_inode: None,
            foreign: None,
            root: None,
        }
    }

    /// Lets go of mounts, and of what is known of a container's.
    pub fn reset(&mut self) {
        (self.volume, self.by_inode, self.foreign) = (None, None, None);
        self.root = None;
    }

    /// `may_block` is asked before anything is read from the device.
    pub fn find(
        &mut self,
        file: &File,
        view: View,
        may_block: &mut dyn FnMut() -> bool,
    ) -> Result<Admitted, Failure> {
        self.enter(view.root.filter(|_| container::path(&file.path).is_some()));
        let mut attempt = |opener: &mut Self, user| {
            opener.act_for(user)?;
            opener.look_up(file, view.root, may_block)
        };
        let resolved = match attempt(self, view.user) {
            // The user may have come from a root or a working folder below the one that refuses.
            Err(Errno::ACCESS) if self.may_pass_folders(view) => attempt(self, User::default()),
            answer => answer,
        };
        match resolved {
            Ok(resolved) => self.admit(resolved, file, view),
            Err(Errno::AGAIN) if !may_block() => Err(Failure::Uncached),
            Err(_) => Err(Failure::NotFound),
        }
    }

    /// A file that is found in this way has no path, and may have been moved anywhere. So none is
    /// while any path is excluded.
    pub fn find_by_inode(&mut self, file: &File, view: View) -> Result<Admitted, Failure> {
        if self.gate.exclusion().is_some() || !self.may_pass_folders(view) {
            return Err(Failure::NotFound);
        }
        let volume = (self.by_inode.is_none()).then(|| self.find_volume());
        self.act_for(User::default()).or(Err(Failure::NotFound))?;
        let by_inode = (self.by_inode).get_or_insert_with(|| ByInode::new(&volume??));
        let resolved = by_inode.as_ref().and_then(|it| it.open(file));
        self.admit(resolved.ok_or(Failure::NotFound)?, file, view)
    }

    /// Opens it for reading, if it is a `kind`. Also says whether the caller has an owner's rights.
    pub fn open(&mut self, file: &Admitted, kind: FileType) -> Option<(OwnedFd, bool)> {
        let Admitted {
            resolved,
            name,
            user,
        } = file;
        (resolved.kind() == kind && !resolved.is_pseudo()).then_some(())?;
        self.act_for(*user).ok()?;
        let inode = resolved.identity().inode;
        if kind == FileType::RegularFile && self.gate.may_be_leased(inode) {
            return None;
        }
        match &self.access {
            Access::Root(root, _) => root.reopen(resolved, name.as_bytes()),
            _ => Some((resolved.reopen(kind)?, true)),
        }
    }

    pub fn open_file(&mut self, file: &Admitted, is_stacked: bool) -> Option<CachedFile> {
        let (fd, is_own) = self.open(file, FileType::RegularFile)?;
        let mut file = CachedFile::new(fd, is_stacked);
        file.hides_residency = !is_own;
        Some(file)
    }

    /// The block device, for inode tables and the gaps between files.
    pub fn open_volume(&mut self) -> Option<Arc<CachedFile>> {
        self.act_for(User::default()).ok()?;
        if self.volume.is_none() {
            self.volume = Some(self.find_volume().and_then(|it| it.open()).map(Arc::new));
        }
        self.volume.clone()?
    }

    /// Blocks have no path, and stale ones may be any file's. So none is read while any path is excluded.
    pub fn open_below(&mut self) -> Option<Below> {
        let Access::Device(id) = self.access else {
            return None;
        };
        self.gate.exclusion().is_none().then_some(())?;
        self.act_for(User::default()).ok()?;
        Below::of(&self.gate.snapshot(), id)
    }

    /// The names in `folder` on which something is mounted.
    pub fn mount_points_in(&mut self, folder: &Name, view: View) -> Vec<Vec<u8>> {
        let own = self.gate.snapshot();
        let (folder, snapshot) = match view.root.zip(container::path(folder)) {
            Some((pid, path)) => (path, self.foreign(pid).map(|it| &it.snapshot)),
            None => (folder.as_bytes(), Some(&*own)),
        };
        let points = snapshot.into_iter().flat_map(|it| it.mounts.iter());
        let within = points.filter(|it| it.point.folder() == folder);
        within.map(|it| it.point.file_name().into()).collect()
    }

    fn admit(&mut self, resolved: Resolved, file: &File, view: View) -> Result<Admitted, Failure> {
        if let Some(excludes) = self.gate.exclusion() {
            let (own, chroot) = (self.gate.snapshot(), self.chroot());
            let foreign = match (&self.access, view.root) {
                // What a peer has started may read on when it has gone.
                (&Access::Peer(pid, _), _) => self.foreign(pid),
                (_, Some(pid)) => Some(self.foreign(pid).ok_or(Failure::NotFound)?),
                _ => None,
            };
            if exclusion::covers(
                &excludes,
                &resolved,
                &own.mounts,
                foreign,
                chroot.as_deref(),
            ) {
                return Err(Failure::NotFound);
            }
        }
        Ok(Admitted {
            resolved,
            name: file.path.clone(),
            user: view.user,
        })
    }

    fn look_up(
        &mut self,
        file: &File,
        container: Option<u32>,
        may_block: &mut dyn FnMut() -> bool,
    ) -> Result<Resolved, Errno> {
        let path = file.path.as_bytes();
        let queue = match &self.access {
            Access::Root(root, _) => return root.resolve(path, may_block),
            Access::Peer(_, root) => {
                may_block();
                return open::resolve_in(root.as_ref().ok_or(Errno::SRCH)?.as_fd(), path);
            }
            &Access::Device(id) => id,
        };
        let inside = container.zip(container::path(&file.path));
        let (top, chroot) = (self.root.as_ref().map(|(id, _)| id.0), self.chroot());
        let own = self.gate.snapshot();
        let mut leads_here = |place: Place| {
            let foreign = |opener: &mut Self, pid| {
                (opener.foreign(pid)).is_some_and(|it| it.snapshot.leads_to(place, queue))
            };
            place.device == queue
                || own.leads_to(place, queue)
                || inside.is_some_and(|(pid, _)| foreign(self, pid))
        };
        if top.is_some_and(|top| !queue.is_isolated() && !leads_here(top)) {
            return Err(Errno::XDEV);
        }
        let follow = match inside {
            // The probe records resolved paths, so a link in one is new.
            _ if file.has_exact_version() => Follow::Nobodys,
            Some(_) => Follow::Anybodys,
            None => Follow::Roots,
        };
        let mut resolve = |root: Option<&OwnedFd>, may_enter: &mut dyn FnMut(Place) -> bool| {
            let mut walk = Walk {
                root: root.map(AsFd::as_fd),
                follow,
                may_enter,
                may_block,
            };
            let (fd, place) = walk.resolve(inside.map_or(path, |(_, path)| path))?;
            may_enter(place).then_some(()).ok_or(Errno::XDEV)?;
            Resolved::new(fd)
        };
        if let Some(chroot) = chroot {
            match resolve(Some(&chroot.fd), &mut |it| it.mount == chroot.mount) {
                Err(Errno::XDEV) => {}
                answer => return answer,
            }
        }
        // The root is opened for each file, so that nothing keeps the container mounted.
        let root = inside.map(|(pid, _)| open::root_of(pid)).transpose()?;
        // The process may have taken another since.
        (root.as_ref().map(Place::of).transpose()? == top)
            .then_some(())
            .ok_or(Errno::XDEV)?;
        resolve(root.as_ref(), &mut |place| {
            top.is_some_and(|top| top.mount == place.mount) || leads_here(place)
        })
    }

    /// Turns to the root of the process `pid`, or to our own.
    fn enter(&mut self, pid: Option<u32>) {
        let pid = pid.filter(|_| matches!(self.access, Access::Device(_)));
        let Some((pid, id)) = pid.and_then(|pid| Some((pid, Chroot::id_of(pid)?))) else {
            self.root = None;
            return;
        };
        if self.root.as_ref().is_some_and(|it| it.0 == id) {
            return;
        }
        // A process's descriptors mean nothing to the other workers.
        let gate = (!self.is_detached).then(|| self.gate.clone());
        let chroot = gate.as_ref().and_then(|it| it.chroot(id)).or_else(|| {
            self.act_for(User::default()).ok()?;
            let chroot = Arc::new(Chroot::copy(pid, id, &self.gate.snapshot().mounts)?);
            gate.inspect(|it| it.share(&chroot));
            Some(chroot)
        });
        self.root = Some((id, chroot));
    }

    fn chroot(&self) -> Option<Arc<Chroot>> {
        self.root.as_ref()?.1.clone()
    }

    fn foreign(&mut self, pid: u32) -> Option<&Foreign> {
        if self.foreign.as_ref().is_none_or(|it| it.pid != pid) {
            let own = self.gate.snapshot();
            self.foreign = match &self.access {
                Access::Peer(_, root) => Foreign::of(pid, root.as_ref()?, &own),
                _ => Foreign::of(pid, open::root_of(pid).ok()?, &own),
            };
        }
        self.foreign.as_ref()
    }

    fn may_pass_folders(&self, view: View) -> bool {
        view.is_reachable && !self.rights.has_dropped_root(view.user)
    }

    fn act_for(&mut self, user: User) -> Result<(), Errno> {
        let mounter = match self.access {
            Access::Device(id) if self.is_detached => {
                (self.gate.snapshot().mounts.of(id)).find_map(|it| it.mounter)
            }
            _ => None,
        };
        let is_taken = self.rights.take(user, mounter);
        is_taken.then_some(()).ok_or(Errno::PERM)
    }

    fn find_volume(&self) -> Option<Volume> {
        match self.access {
            Access::Device(id) => Volume::of(self.gate.snapshot().mounts.of(id)),
            Access::Peer(..) | Access::Root(..) => None,
        }
    }
}
