//! Who gives way when a buffer of events fills: the kernel's ring, or the recorder's queue.
//!
//! Its last quarter takes events only from those who have put in little, measured against the room
//! that is left. So there is room for a quiet program however many others flood. Choudhury and
//! Hahne, "Dynamic queue length thresholds for shared-memory packet switches", 1998.

/// The bytes that one sender has put in during one lap of the buffer.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Account {
    lap: u32,
    bytes: u32,
}

/// What an event is worth.
#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    /// Reads and faults. They have an account of their own, so they never cost a thread its opens.
    Bulk,
    Name,
    /// A thread has only one.
    Exit,
}

/// How full a buffer is, in bytes.
#[derive(Clone, Copy)]
pub struct Level {
    pub capacity: u64,
    pub backlog: u64,
    /// All that was ever put in.
    pub position: u64,
}

/// Whether the reader lags so far that accounts are kept. Until then, everything is taken.
#[inline(always)]
pub fn is_lagging(backlog: u64, capacity: u64) -> bool {
    backlog >= capacity / 4
}

impl Level {
    /// Says whether to take an event of `bytes`, and if so charges its thread and its program.
    #[inline(always)]
    pub fn admits(
        self,
        class: Class,
        bytes: u32,
        [bulk, names]: &mut [Account; 2],
        program: &mut Account,
    ) -> bool {
        let lap = (self.position / self.capacity.max(1)) as u32;
        let used = |it: &Account| if it.lap == lap { it.bytes } else { 0 };
        let charge = |it: &mut Account| (it.bytes, it.lap) = (used(it) + bytes, lap);
        let room = self.capacity.saturating_sub(self.backlog) as u32;
        let quarter = (self.capacity / 4) as u32;
        if class == Class::Bulk {
            let fits = room > quarter || (room > quarter / 2 && used(bulk) < room / 2);
            if fits {
                charge(bulk);
            }
            return fits;
        }
        // The program's limit stops a flood of short processes. It is high, since a quiet process
        // may have the same name as some that flood.
        let is_modest = class == Class::Exit || used(names) < room / 2;
        let fits = room > quarter || (is_modest && used(program) / 16 < room);
        if fits {
            charge(names);
            charge(program);
        }
        fits
    }
}
