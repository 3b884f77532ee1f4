//! Records a pack with no privileges: system calls by ptrace, and mapped pages from page tables.
//!
//! A seccomp filter would stop the command less often, but can never be taken off again: the command
//! would depend on the recorder for life, and lose setuid programs. A tracer simply goes away.

mod affinity;
mod calls;
mod clients;
mod log;
mod pagemap;
mod ptrace;
mod supervisor;
mod tracee;
mod tracer;

pub use self::clients::engine_client;
pub use self::supervisor::supervise;
pub use self::tracer::{Limits, Tracer};
