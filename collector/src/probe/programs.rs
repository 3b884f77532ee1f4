//! The loaded programs, and their links to the tracepoints.

use aya::Ebpf;
use aya::programs::BtfTracePoint;
use aya::programs::tp_btf::BtfTracePointLinkId;

use super::kernel::AT_REST;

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
}

fn find<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut BtfTracePoint, Failure> {
    let program = ebpf.program_mut(name).ok_or("a program is missing")?;
    Ok(program.try_into()?)
}
