//! The loaded programs, and their links to the tracepoints.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use aya::Ebpf;
use aya::programs::BtfTracePoint;
use aya::programs::tp_btf::BtfTracePointLinkId;
use aya_obj::generated::{bpf_attr, bpf_cmd, bpf_prog_info};

use super::kernel::{AT_REST, FOR_REST};

pub(super) type Failure = Box<dyn std::error::Error>;

pub(super) struct Programs {
    pub(super) ebpf: Ebpf,
    /// Those that a rest detaches, in the order of attaching. `sys_enter` is the first, so that a
    /// call whose end is seen has mostly been seen to begin.
    detachable: Vec<(&'static str, Option<BtfTracePointLinkId>)>,
}

impl Programs {
    pub(super) fn attach(mut ebpf: Ebpf, names: &[&'static str]) -> Result<Self, Failure> {
        let btf = aya::Btf::from_sys_fs()?;
        let mut detachable = Vec::new();
        for &name in names {
            let program = find(&mut ebpf, name)?;
            program.load(name, &btf)?;
            let link = program.attach()?;
            detachable.extend((!AT_REST.contains(&name)).then_some((name, Some(link))));
        }
        Ok(Self { ebpf, detachable })
    }

    pub(super) fn attach_all(&mut self) -> Result<(), Failure> {
        for (name, link) in self.detachable.iter_mut().filter(|it| it.1.is_none()) {
            *link = Some(find(&mut self.ebpf, name)?.attach()?);
        }
        Ok(())
    }

    pub(super) fn rest(&mut self) -> Result<(), Failure> {
        for (name, link) in self.detachable.iter_mut().rev() {
            if let Some(link) = link.take() {
                find(&mut self.ebpf, name)?.detach(link)?;
            }
        }
        Ok(())
    }

    /// How often the kernel has skipped a program that reports events, because it was already
    /// running on that processor. Since Linux 7.0 that lasts for as long as it is preempted.
    pub(super) fn skipped(&self) -> u64 {
        let reporting = (self.ebpf.programs()).filter(|(name, _)| !FOR_REST.contains(name));
        let loaded = reporting.filter_map(|(_, program)| program.fd().ok());
        loaded.map(|fd| recursion_misses(fd.as_fd())).sum()
    }
}

/// aya's `ProgramInfo` leaves this figure out.
fn recursion_misses(program: BorrowedFd<'_>) -> u64 {
    // SAFETY: zeros are valid for both structs. The kernel fills at most `info_len` bytes of
    // `info`, and follows none of its pointers while their lengths are zero.
    unsafe {
        let (mut request, mut info): (bpf_attr, bpf_prog_info) = std::mem::zeroed();
        request.info.bpf_fd = program.as_raw_fd() as u32;
        request.info.info_len = size_of_val(&info) as u32;
        request.info.info = &raw mut info as u64;
        let command = bpf_cmd::BPF_OBJ_GET_INFO_BY_FD as u32;
        libc::syscall(
            libc::SYS_bpf,
            command,
            &raw mut request,
            size_of_val(&request),
        );
        info.recursion_misses
    }
}

fn find<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut BtfTracePoint, Failure> {
    let program = ebpf.program_mut(name).ok_or("a program is missing")?;
    Ok(program.try_into()?)
}
