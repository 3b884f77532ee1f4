//! Puts an event's records into the ring, as far as its sender's [`share`] allows.

use aya_ebpf::bindings::{BPF_RB_NO_WAKEUP, BPF_RB_PROD_POS};
use forefetch_probe::kind;
use forefetch_probe::share::{self, Class, Level};

use crate::kernel::{Task, mix, read};
use crate::maps::{EVENTS, PROGRAMS, Scratch, output, shared, thread_of};

impl Scratch {
    /// Sends the event or a name that it needs, unless an earlier record of it was refused.
    #[inline(always)]
    pub fn send(&mut self, record: *const u8, bytes: usize) -> bool {
        self.admitted = self.admitted
            && (!share::is_lagging(self.backlog, config!(ring_bytes))
                || admits(self.event.kind.into(), self.backlog, bytes as u64) != 0)
            && output(&EVENTS, record, bytes, BPF_RB_NO_WAKEUP);
        self.admitted
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn admits(kind: u32, backlog: u64, bytes: u64) -> u32 {
    let task = Task::current();
    let Some(thread) = thread_of(task, false) else {
        return 0;
    };
    let uid: u32 = read(task.address(at!(task_cred)), at!(cred_uid));
    let program = mix(0, uid.into());
    let program = mix(program, task.get(at!(task_comm)));
    let program = mix(program, task.get(at!(task_comm) + 8));
    let program = &mut shared().programs[program as usize % PROGRAMS];
    let class = match kind as u8 {
        kind::READ.. => Class::Bulk,
        kind::EXIT => Class::Exit,
        _ => Class::Name,
    };
    let level = Level {
        capacity: config!(ring_bytes),
        backlog,
        position: EVENTS.query(BPF_RB_PROD_POS.into()),
    };
    (level.admits(class, bytes as u32, &mut thread.accounts, program)).into()
}
