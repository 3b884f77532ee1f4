//! What the black-box tests share.
//!
//! A test binary may be copied to another machine. There `FOREFETCH_BIN` names the binary under
//! test, and `FOREFETCH_SCRATCH` a folder on a real disk.

#![allow(dead_code, unused_imports, reason = "each test binary uses a part")]

mod bpf;
mod cache;
mod cgroup;
mod mount;
mod needs;
mod process;
mod scratch;
mod socket;
mod trace;
mod wait;

pub use bpf::BpfObject;
pub use cache::{
    MIB, Pinned, evict, loaded_bytes, loaded_pages, wait_until_loaded, write_cold_file,
};
pub use cgroup::{Cgroup, MemoryCgroup};
pub use mount::Mount;
pub use needs::{needs, needs_disposable_machine, needs_fuse, needs_root, needs_tool};
pub use process::{
    Running, binary, compile, fails, forefetch, forefetch_in, install, json, succeeds, with_socket,
};
pub use scratch::{scratch, socket_folder};
pub use socket::{ask, push_request};
pub use trace::{lost, read_trace, write_trace};
pub use wait::{wait_for, wait_until};
