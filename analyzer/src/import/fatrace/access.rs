//! What one line of fatrace says.

use engine::event::Comm;

use crate::import::text::Clock;

pub(super) struct Access {
    pub time: Option<(Clock, i64)>,
    pub comm: Comm,
    pub pid: u32,
    pub ppid: u32,
    pub uid: u32,
    pub inode: Option<u64>,
    pub is_open: bool,
    pub is_read: bool,
    /// Not absolute if fatrace could not name the file.
    pub path: Vec<u8>,
}
