//! Puts the embedded object into the kernel and attaches its programs.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Once};
use std::{io, iter};

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Array, Map, MapData, PerCpuArray, RingBuf};
use aya::{Ebpf, EbpfLoader, Pod};
use aya_log::EbpfLogger;
use probe_ebpf::{CAST_PLACEHOLDER, Config, Control, HOOKS, place};

use super::cgroup::Follower;
use super::kernel::{self, FOR_REST, IS_ARM64, Kernel, NEW_TASK, WITHOUT_FILEMAP};
use super::leases::LeaseMarks;
use super::programs::{Failure, Programs};
use super::silences::Silences;
use super::{Error, Scope};

/// Built by `cargo xtask probe`.
static OBJECT: &[u8] = include_bytes!("../../../probe-ebpf/probe.o");
const LOG_RING_BYTES: u32 = 16 << 10;

pub(super) struct Loaded {
    pub(super) programs: Programs,
    pub(super) token: u64,
    pub(super) events: RingBuf<MapData>,
    pub(super) waker: RingBuf<MapData>,
    pub(super) control: Array<MapData, Plain<Control>>,
    pub(super) silences: Silences,
    pub(super) leases: Arc<LeaseMarks>,
    pub(super) lost: PerCpuArray<MapData, [u64; HOOKS]>,
    pub(super) logger: EbpfLogger<&'static dyn log::Log>,
    _cgroup: Option<Follower>,
}

#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Plain<T>(pub(super) T);

// SAFETY: it is `repr(C)` and holds only integers.
unsafe impl Pod for Plain<Config> {}
// SAFETY: the same.
unsafe impl Pod for Plain<Control> {}

pub(super) fn attach(scope: &Scope, ring_bytes: u32, may_rest: bool) -> Result<Loaded, Error> {
    let prefixes = scope.prefixes()?;
    let (cgroup_id, cgroup_hierarchy) = scope.cgroup_ids()?;
    if !kernel::permitted() {
        return Err(Error::NotPermitted);
    }
    let mut kernel = kernel::with_btf(Kernel::new)?;
    kernel.programs.retain(|&name| match name {
        NEW_TASK => scope.descendants_only,
        _ => may_rest || !FOR_REST.contains(&name),
    });
    if !kernel.filemap {
        // `measure` attaches many times.
        static SAID: Once = Once::new();
        SAID.call_once(|| {
            log::info!("this kernel has no filemap tracepoints, so {WITHOUT_FILEMAP}");
        });
    }
    let config = Config {
        token: RandomState::new().hash_one(0),
        ring_bytes: ring_bytes.into(),
        cgroup_id,
        whole_folio_pages: kernel::whole_folio_pages(),
        cgroup_hierarchy,
        mounted_flag: kernel.mounted_flag,
        under: (!prefixes.is_empty()).into(),
        descendants_only: scope.descendants_only.into(),
        filemap: kernel.filemap.into(),
        direct_loads: 0,
        may_rest: may_rest.into(),
        arm64: IS_ARM64.into(),
        page_shift: rustix::param::page_size().ilog2(),
        offsets: kernel.offsets,
    };
    let load = |cast| Programs::attach(create(cast, config, &prefixes)?, &kernel.programs);
    // Since Linux 6.17 a program can load from any address without calling a helper. Only the
    // verifier can tell whether this kernel allows it.
    let programs = match load(kernel.cast) {
        Err(_) if kernel.cast.is_some() => {
            log::debug!("the probe reads through helpers, since the kernel refuses direct loads");
            load(None)
        }
        first => first,
    };
    // Parsing the kernel's types takes tens of megabytes.
    crate::release_freed_memory();
    let loaded = programs.and_then(|programs| take_maps(programs, config.token, scope));
    loaded.map_err(|failure| explain(&*failure))
}

/// Makes the maps, and gets the programs ready to load.
fn create(
    cast: Option<u32>,
    mut config: Config,
    prefixes: &BTreeMap<Vec<u8>, u64>,
) -> Result<Ebpf, Failure> {
    let mut object = OBJECT.to_vec();
    if let Some(function) = cast {
        link_cast(&mut object, function);
        config.direct_loads = 1;
    }
    let mut ebpf = EbpfLoader::new()
        .btf(None)
        .allow_unsupported_maps()
        .override_global("CONFIG", &Plain(config), true)
        .map_max_entries("EVENTS", config.ring_bytes as u32)
        .map_max_entries("AYA_LOGS", LOG_RING_BYTES)
        .map_max_entries("UNDER", prefixes.len().max(1) as u32)
        .load(&object)?;
    let mut under = LpmTrie::try_from(ebpf.map_mut("UNDER").ok_or("a map is missing")?)?;
    for (prefix, place) in prefixes {
        let mut bytes = [0_u8; place::KEY_BYTES];
        bytes[..prefix.len()].copy_from_slice(prefix);
        under.insert(&Key::new(8 * prefix.len() as u32, bytes), *place, 0)?;
    }
    Ok(ebpf)
}

/// Turns each call of the placeholder into a call of the kernel's `function`.
fn link_cast(object: &mut [u8], function: u32) {
    const CALL: u64 = 0x85;
    const OF_KERNEL_FUNCTION: u64 = 2 << 12;
    let placeholder = (CALL | u64::from(CAST_PLACEHOLDER) << 32).to_le_bytes();
    // Code is aligned to its instructions within the file.
    for instruction in object.as_chunks_mut().0 {
        if *instruction == placeholder {
            *instruction = (CALL | OF_KERNEL_FUNCTION | u64::from(function) << 32).to_le_bytes();
        }
    }
}

fn take_maps(mut programs: Programs, token: u64, scope: &Scope) -> Result<Loaded, Failure> {
    let ebpf = &mut programs.ebpf;
    let logger = EbpfLogger::init(ebpf)?;
    let mut take = |name| -> Result<Map, &str> { ebpf.take_map(name).ok_or("a map is missing") };
    Ok(Loaded {
        token,
        _cgroup: match &scope.cgroup {
            Some(path) => Some(Follower::start(path, take("CGROUP")?.try_into()?)?),
            None => None,
        },
        events: take("EVENTS")?.try_into()?,
        waker: take("WAKER")?.try_into()?,
        control: take("CONTROL")?.try_into()?,
        silences: Silences {
            silent: take("SILENT")?.try_into()?,
            evicted_ns: take("EVICTED_NS")?.try_into()?,
            learned: take("LEARNED")?.try_into()?,
        },
        leases: LeaseMarks::map(take("LEASES")?)?.into(),
        lost: take("LOST")?.try_into()?,
        logger,
        programs,
    })
}

/// Reduces a failure to a line. The verifier's whole output goes to the debug log.
pub(super) fn explain(failure: &(dyn std::error::Error + 'static)) -> Error {
    let causes = || iter::successors(Some(failure), |cause| cause.source());
    let mut system = causes().filter_map(|cause| cause.downcast_ref::<io::Error>());
    let system = system.next();
    if system.is_some_and(|error| error.raw_os_error() == Some(libc::EPERM)) {
        return Error::NotPermitted;
    }
    let account = failure.to_string();
    account.lines().for_each(|line| log::debug!("{line}"));
    let summary = account.split(['.', ':', '\n']).next().unwrap_or_default();
    Error::Refused(match system {
        Some(error) if !summary.contains("os error") => format!("{summary}: {error}"),
        _ => summary.to_owned(),
    })
}
