//! The probe against the real kernel: each test does a real thing and expects its events.
//!
//! `cargo xtask vm` runs this same binary on an older kernel.

/// The [`stage::Stage`], or the end of a test that cannot run without root.
macro_rules! stage {
    () => {
        match crate::stage::Stage::take() {
            Some(stage) => stage,
            None => return,
        }
    };
}

#[path = "../common/mod.rs"]
mod common;

mod calls;
mod compat;
mod execs;
mod kernels;
mod mounts;
mod namespaces;
mod pages;
mod paths;
mod ring;
mod scopes;
mod stage;
