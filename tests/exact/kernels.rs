//! Kernels and users that lack something. A private mount shows `forefetch` an edited copy of
//! this kernel's BTF.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use engine::event::Op;

use crate::common::{Running, fails, forefetch, read_trace, wait_until};
use crate::namespaces::leave_mount_namespace;
use crate::stage::{Stage, call};

const BTF: &str = "/sys/kernel/btf/vmlinux";

fn record(stage: &Stage) -> Command {
    let mut command = forefetch();
    command.args(["record", "-o"]).arg(stage.path("trace"));
    command
}

/// Records `/bin/true` with `source` mounted over `target`.
fn record_seeing(stage: &Stage, source: &Path, target: &'static str) -> Command {
    let (mut command, source) = (record(stage), source.to_owned());
    let cover = move || {
        leave_mount_namespace();
        Ok(rustix::mount::mount_bind(&source, target)?)
    };
    // SAFETY: no other thread holds a lock; see `stage::in_child`.
    unsafe { command.args(["--", "/bin/true"]).pre_exec(cover) };
    command
}

/// Records on a kernel that seems not to have the type or member `name`.
fn record_without(stage: &Stage, name: &str) -> Command {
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
    record_seeing(stage, &stage.write("btf", &btf), BTF)
}

#[test]
fn without_privileges_it_says_to_run_as_root() {
    let stage = stage!();
    let mut command = record(&stage);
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
    let stage = stage!();
    let garbage = stage.file("folder/garbage", 100);
    for (source, target) in [(stage.path("folder"), "/sys/kernel/btf"), (garbage, BTF)] {
        let line = fails(&mut record_seeing(&stage, &source, target));
        assert!(
            line.contains("no BTF") && line.contains("CONFIG_DEBUG_INFO_BTF"),
            "{line}"
        );
    }
}

#[test]
fn a_missing_tracepoint_or_member_is_named() {
    let stage = stage!();
    let line = fails(&mut record_without(&stage, "btf_trace_sys_enter"));
    assert!(
        line.contains("no tracepoint sys_enter; use Linux 6.1"),
        "{line}"
    );
    let line = fails(&mut record_without(&stage, "mm_mt"));
    assert!(
        line.contains("no mm_struct.mm_mt.ma_root; use Linux 6.1"),
        "{line}"
    );
}

#[test]
fn without_the_filemap_tracepoints_it_falls_back_and_says_so() {
    let stage = stage!();
    let mut recorder = Running::start(&mut record_without(&stage, "btf_trace_mm_filemap_fault"));
    assert!(recorder.wait().success());
    assert!(recorder.log().contains("they have no latency"));
    let faults = stage.lines(&read_trace(&stage.path("trace")), &[Op::Fault]);
    assert!(
        faults.iter().any(|line| line.contains("/libc.so")),
        "{faults:?}"
    );
}

/// Whether the kernel has the program or map `id`, going by `BPF_*_GET_NEXT_ID`.
fn exists(command: usize, id: u32) -> bool {
    let mut ids = [id - 1, 0, 0];
    call(libc::SYS_bpf, [command, ids.as_mut_ptr() as _, 12]) == 0 && ids[1] == id
}

#[test]
fn after_kill_9_nothing_stays_in_the_kernel() {
    let stage = stage!();
    let mut recorder = Running::start(record(&stage).arg("--under").arg(stage.path("none")));
    recorder.wait_for_log("recording");
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", recorder.pid())).unwrap();
    let details = descriptors.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok());
    let details: String = details.collect();
    let held = details
        .lines()
        .filter_map(|line| match line.split_once(":\t")? {
            ("prog_id", id) => Some((11, id.parse().ok()?)),
            ("map_id", id) => Some((12, id.parse().ok()?)),
            _ => None,
        });
    let held: Vec<_> = held.collect();
    assert!(held.len() > 10 && held.iter().all(|&(command, id)| exists(command, id)));
    recorder.kill();
    wait_until("the programs and maps to go", || {
        !held.iter().any(|&(command, id)| exists(command, id))
    });
}
