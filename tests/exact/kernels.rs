//! Kernels and users that lack something. A private mount shows `forefetch` an edited copy of
//! this kernel's BTF.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use crate::common::{BpfObject, Running, fails, forefetch, wait_until};
use crate::namespaces::leave_mount_namespace;
use crate::watched::{WatchedFolder, watched_folder};

const BTF: &str = "/sys/kernel/btf/vmlinux";

fn record(watched: &WatchedFolder) -> Command {
    let mut command = forefetch();
    command.args(["record", "-o"]).arg(watched.path("trace"));
    command
}

/// Records `/bin/true` with `source` mounted over `target`.
fn record_seeing(watched: &WatchedFolder, source: &Path, target: &'static str) -> Command {
    let (mut command, source) = (record(watched), source.to_owned());
    let cover = move || {
        leave_mount_namespace();
        Ok(rustix::mount::mount_bind(&source, target)?)
    };
    // SAFETY: no other thread holds a lock; see `watched::in_child`.
    unsafe { command.args(["--", "/bin/true"]).pre_exec(cover) };
    command
}

/// Records on a kernel that seems not to have the type or member `name`.
fn record_without(watched: &WatchedFolder, name: &str) -> Command {
    let mut btf = fs::read(BTF).unwrap();
    let name = format!("\0{name}\0");
    // SAFETY: both ranges are those of live slices.
    let found = unsafe {
        libc::memmem(
            btf.as_ptr().cast(),
            btf.len(),
            name.as_ptr().cast(),
            name.len(),
        )
    };
    if !found.is_null() {
        let start = found as usize - btf.as_ptr() as usize;
        btf[start + 1] = b'X';
    }
    record_seeing(watched, &watched.write("btf", &btf), BTF)
}

#[test]
fn without_privileges_it_says_to_run_as_root() {
    let watched = watched_folder!();
    let mut command = record(&watched);
    // The user stays, since another might not be allowed to reach the binary.
    let drop_capabilities = || {
        let rootless = rustix::thread::CapabilitiesSecureBits::NO_ROOT;
        Ok(rustix::thread::set_capabilities_secure_bits(rootless)?)
    };
    // SAFETY: it makes one system call.
    unsafe {
        command
            .args(["--", "/bin/true"])
            .pre_exec(drop_capabilities)
    };
    let line = fails(&mut command);
    assert!(line.contains("not permitted; run as root"), "{line}");
}

#[test]
fn without_btf_it_names_the_kernel_option() {
    let watched = watched_folder!();
    let garbage = watched.file("folder/garbage", 100);
    for (source, target) in [(watched.path("folder"), "/sys/kernel/btf"), (garbage, BTF)] {
        let line = fails(&mut record_seeing(&watched, &source, target));
        assert!(
            line.contains("no BTF") && line.contains("CONFIG_DEBUG_INFO_BTF"),
            "{line}"
        );
    }
}

#[test]
fn a_missing_tracepoint_or_member_is_named() {
    let watched = watched_folder!();
    let line = fails(&mut record_without(&watched, "btf_trace_sys_enter"));
    assert!(
        line.contains("no tracepoint sys_enter; use Linux 6.1"),
        "{line}"
    );
    let line = fails(&mut record_without(&watched, "mm_mt"));
    assert!(
        line.contains("no mm_struct.mm_mt.ma_root; use Linux 6.1"),
        "{line}"
    );
}

#[test]
#[cfg(target_arch = "aarch64")]
fn without_the_filemap_tracepoints_it_asks_for_a_newer_kernel() {
    let watched = watched_folder!();
    let line = fails(&mut record_without(&watched, "btf_trace_mm_filemap_fault"));
    assert!(line.contains("use Linux 6.12"), "{line}");
}

#[test]
#[cfg(target_arch = "x86_64")]
fn without_the_filemap_tracepoints_it_falls_back_and_says_so() {
    let watched = watched_folder!();
    let mut recorder = Running::start(&mut record_without(&watched, "btf_trace_mm_filemap_fault"));
    assert!(recorder.wait().success());
    assert!(recorder.log().contains("they have no latency"));
    let events = crate::common::read_trace(&watched.path("trace"));
    let faults = watched.lines(&events, &[engine::event::Op::Fault]);
    assert!(
        faults.iter().any(|line| line.contains("/libc.so")),
        "{faults:?}"
    );
}

#[test]
fn after_kill_9_nothing_stays_in_the_kernel() {
    let watched = watched_folder!();
    let mut recorder = Running::start_until(
        record(&watched).arg("--under").arg(watched.path("none")),
        "recording",
    );
    let held = BpfObject::held_by(recorder.pid());
    assert!(held.len() > 10 && held.iter().all(BpfObject::exists));
    recorder.kill();
    wait_until("the programs and maps to go", || {
        !held.iter().any(BpfObject::exists)
    });
}
