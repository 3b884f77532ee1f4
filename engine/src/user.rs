//! On whose behalf a file is opened.

use crate::event::Event;

/// Root's id. What belongs to no user in particular, such as a pack, counts as root's.
pub const ROOT: u32 = 0;

/// The user whose rights a prediction has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct User {
    pub uid: u32,
    /// A process that has the user's groups, or had them when it ended.
    pub pid: u32,
}

impl From<&Event> for User {
    fn from(event: &Event) -> Self {
        Self {
            uid: event.uid,
            pid: event.pid,
        }
    }
}

/// How a path is resolved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub user: User,
    /// A process of the container that it is opened for. A container's name lies below its root.
    pub root: Option<u32>,
    /// The user has been seen to reach the file, so the rights to its folders need no check.
    pub is_reachable: bool,
}
