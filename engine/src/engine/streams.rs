//! What readahead within large files needs of the caller: the probe, and the readers' memory limits.

use super::state::Engine;

impl<H> Engine<H> {
    /// Whether a stream is under way, or may be beginning. It uses no new file, so a watch would end.
    pub fn is_streaming(&self, now_ns: i64) -> bool {
        self.planner.readers.is_streaming(now_ns)
    }

    /// The processes that wait for [`Self::set_room`].
    pub fn without_room(&self) -> Vec<u32> {
        self.planner.readers.without_room()
    }

    /// Takes in how much page cache the limits of the process `pid` leave room for.
    pub fn set_room(&mut self, pid: u32, bytes: u64) {
        self.planner.readers.set_room(pid, bytes);
    }
}
