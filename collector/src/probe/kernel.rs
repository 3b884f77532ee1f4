//! What the running kernel offers the probe.

use probe_ebpf::{ABSENT, Offsets};
use procfs::KernelVersion;
use rustix::param::page_size;
use rustix::thread::{CapabilitySet, capabilities};

use super::Error;
use super::btf::Btf;

const BTF_PATH: &str = "/sys/kernel/btf/vmlinux";

const REQUIRED: [&str; 8] = [
    "sys_enter",
    "sys_exit",
    "sched_process_fork",
    "sched_process_exec",
    "sched_process_exit",
    NEW_TASK,
    "mm_filemap_add_to_page_cache",
    EVICTION,
];
/// Only a probe that follows a command uses this.
pub(super) const NEW_TASK: &str = "task_newtask";
/// arm64 has none for a fault's trap, and so cannot do without [`FILEMAP`].
const TRAPS: [&str; 2] = ["page_fault_user", "page_fault_kernel"];
pub(super) const IS_ARM64: bool = cfg!(target_arch = "aarch64");
/// These work only together.
const FILEMAP: [&str; 2] = ["mm_filemap_fault", "mm_filemap_map_pages"];
pub(super) const WITHOUT_FILEMAP: &str = "faults are worked out from addresses, mappings and \
    page-cache insertions: they have no latency, and pages that mlock reads are missed";
const URING: &str = "io_uring_complete";
const WITHOUT_URING: &str = "reads through io_uring, if the kernel has it, are missed";
const LEASE: &str = "generic_add_lease";
const WITHOUT_LEASE: &str = "a file's lease, if the kernel has them, may be broken by a prefetch";

/// Only a probe that may rest uses these.
pub(super) const FOR_REST: [&str; 2] = [EVICTION, BLOCK];
const EVICTION: &str = "mm_filemap_delete_from_page_cache";
const BLOCK: &str = "block_bio_queue";
const WITHOUT_BLOCK: &str = "a resting service notices a wait for data, but not one for metadata";
/// These stay attached during a rest.
pub(super) const AT_REST: [&str; 7] = [
    "sched_process_fork",
    "sched_process_exec",
    "sched_process_exit",
    "mm_filemap_add_to_page_cache",
    EVICTION,
    BLOCK,
    LEASE,
];

/// `DCACHE_MOUNTED` for as long as it was a macro, which BTF does not show.
const OLD_MOUNTED_FLAG: u32 = 1 << 16;

/// A tracepoint that the probe uses.
#[derive(Clone, Debug)]
pub struct Tracepoint {
    pub name: &'static str,
    pub present: bool,
    /// What is given up when it is absent, or `None` if the probe cannot do without it.
    pub without: Option<&'static str>,
}

/// Whether, and how well, the probe would work here.
#[derive(Debug)]
pub struct Support {
    /// Whether this process has the capabilities to load it.
    pub permitted: bool,
    /// Empty if the kernel has no BTF.
    pub tracepoints: Vec<Tracepoint>,
    /// Why not even root could load it.
    pub error: Option<Error>,
}

/// Looks at the kernel without loading anything. Needs no privileges.
pub fn support() -> Support {
    let looked = with_btf(|btf| Ok((tracepoints(btf), Kernel::new(btf).err())));
    let (tracepoints, error) = looked.unwrap_or_else(|error| (Vec::new(), Some(error)));
    Support {
        permitted: permitted(),
        tracepoints,
        error,
    }
}

pub(super) fn permitted() -> bool {
    capabilities(None).is_ok_and(|held| {
        let has = |wanted| held.effective.contains(wanted);
        has(CapabilitySet::SYS_ADMIN) || has(CapabilitySet::BPF | CapabilitySet::PERFMON)
    })
}

/// Linux 6.18 began to map any large folio whole. Before, it had to fill a page table.
pub(super) fn whole_folio_pages() -> u64 {
    match KernelVersion::current() {
        Ok(version) if version < KernelVersion::new(6, 18, 0) => page_size() as u64 / 8,
        _ => 2,
    }
}

/// Gives `look` the kernel's BTF, and frees it afterwards.
pub(super) fn with_btf<T>(look: impl FnOnce(&Btf<'_>) -> Result<T, Error>) -> Result<T, Error> {
    let bytes = std::fs::read(BTF_PATH).map_err(|error| Error::NoBtf(error.kind().to_string()))?;
    let btf = Btf::parse(&bytes).ok_or_else(|| Error::NoBtf("empty or damaged".into()))?;
    look(&btf)
}

fn tracepoints(btf: &Btf<'_>) -> Vec<Tracepoint> {
    let required = REQUIRED.iter().chain(TRAPS.iter().filter(|_| !IS_ARM64));
    let filemap = FILEMAP.map(|name| (name, (!IS_ARM64).then_some(WITHOUT_FILEMAP)));
    let all = required.map(|&name| (name, None)).chain(filemap);
    let optional = [
        (URING, WITHOUT_URING),
        (BLOCK, WITHOUT_BLOCK),
        (LEASE, WITHOUT_LEASE),
    ];
    all.chain(optional.map(|(name, without)| (name, Some(without))))
        .map(|(name, without)| Tracepoint {
            name,
            present: btf.has_tracepoint(name),
            without,
        })
        .collect()
}

/// What loading needs to know of a kernel on which the probe can run.
pub(super) struct Kernel {
    pub(super) offsets: Offsets,
    pub(super) mounted_flag: u32,
    pub(super) filemap: bool,
    /// The tracepoints to attach, which are also the names of their programs.
    pub(super) programs: Vec<&'static str>,
    /// The BTF id of `bpf_rdonly_cast`.
    pub(super) cast: Option<u32>,
}

impl Kernel {
    pub(super) fn new(btf: &Btf<'_>) -> Result<Self, Error> {
        if !(cfg!(target_arch = "x86_64") || IS_ARM64) {
            return Err(Error::Architecture);
        }
        let all = tracepoints(btf);
        if let Some(missing) = all.iter().find(|it| !it.present && it.without.is_none()) {
            return Err(Error::MissingTracepoint(missing.name));
        }
        let offsets = Offsets::resolve(|spellings| offset(btf, spellings))?;
        let filemap = FILEMAP.iter().all(|name| btf.has_tracepoint(name));
        let uring = [
            offsets.uring_file,
            offsets.uring_opcode,
            offsets.uring_result,
            offsets.uring_position,
            offsets.uring_ring,
            offsets.uring_slot,
            offsets.uring_open_flags,
            offsets.uring_slots,
        ];
        let is_usable = |name: &&str| match *name {
            URING => !uring.contains(&ABSENT),
            BLOCK => offsets.bio_operation != ABSENT,
            _ => filemap || !FILEMAP.contains(name),
        };
        let present = all.iter().filter(|it| it.present).map(|it| it.name);
        let programs = present.filter(is_usable).collect();
        Ok(Self {
            offsets,
            mounted_flag: btf.enumerator("DCACHE_MOUNTED").unwrap_or(OLD_MOUNTED_FLAG),
            filemap,
            programs,
            cast: btf.function("bpf_rdonly_cast"),
        })
    }
}

fn offset(btf: &Btf<'_>, spellings: &'static str) -> Result<u32, Error> {
    let found = spellings.split('|').find_map(|spelling| match spelling {
        "" => Some(ABSENT),
        _ => btf.offset(spelling),
    });
    found.ok_or_else(|| Error::MissingMember(spellings.split('|').next().unwrap_or(spellings)))
}
