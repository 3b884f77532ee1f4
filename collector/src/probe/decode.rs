//! From the records in the ring to events.

use engine::Name;
use engine::event::{Comm, Event, ExecKeys, Flags, Op};
use probe_ebpf::{EventRecord, NameRecord, PATH_MAX, flag, kind};

use super::clock::Clock;
use super::names::Names;
use super::root::Root;

/// The kernel's own codes for a call that a signal interrupted, which no process sees.
const RESTARTS: std::ops::RangeInclusive<u16> = 512..=516;

#[derive(Default)]
pub(super) struct Decoder {
    names: Names,
    undecodable: u64,
}

impl Decoder {
    /// How many events have been dropped for want of their name.
    pub(super) fn undecodable(&self) -> u64 {
        self.undecodable
    }

    pub(super) fn decode(&mut self, bytes: &[u8], clock: &Clock, events: &mut Vec<Event>) {
        if bytes.first() == Some(&kind::NAME) {
            if let Some((record, text)) = split(bytes) {
                self.names.learn(&record, text);
            }
        } else if self.event(bytes, clock, events).is_none() {
            self.undecodable += 1;
        }
    }

    fn event(&mut self, bytes: &[u8], clock: &Clock, events: &mut Vec<Event>) -> Option<()> {
        let (record, text) = split::<EventRecord>(bytes)?;
        let mut event = without_path(&record, clock)?;
        let mut elsewhere = false;
        let root = (record.root != 0).then(|| self.names.get(record.root));
        let container = root
            .flatten()
            .and_then(|it| Root::of_container(it, record.flags));
        event.flags.set(Flags::CONTAINER, container.is_some());
        let root_length = |path: &Name, bits| container.as_ref()?.length_in(path, bits);
        if record.file != 0 {
            let file = self.names.get(record.file)?;
            elsewhere = file.flags & flag::ELSEWHERE != 0 && record.flags & flag::ON_ROOT == 0;
            event.path = file.path.clone();
            event.flags |= flags(file.flags);
            event.root_length = root_length(&file.path, file.flags);
            describe_file(&mut event, &record, file.magic);
        }
        if record.base != 0 {
            let rest = text.get(record.text_start.into()..).unwrap_or_default();
            let (path, bits) = self.names.asked(record.base, rest, &event.path)?;
            let mut asked = flags(bits) | event.flags & Flags::CONTAINER;
            let root_length = root_length(&path, bits);
            if text.len() >= PATH_MAX {
                asked |= Flags::TRUNCATED;
            }
            if record.file == 0 {
                (event.path, event.root_length) = (path, root_length);
                event.flags |= asked;
            } else if path != event.path {
                // The name went through a mount that only the process has.
                if elsewhere || event.flags.contains(Flags::UNREACHABLE) {
                    asked |= Flags::UNREACHABLE;
                }
                events.push(Event {
                    op: Op::Lookup,
                    path,
                    flags: asked,
                    root_length,
                    size: None,
                    mtime_ns: None,
                    inode: None,
                    latency_ns: 0,
                    ..event
                });
            }
        }
        if matches!(event.op, Op::Fault | Op::Map) {
            event.length = event.length.min(record.size.saturating_sub(event.offset));
            if event.length == 0 {
                return Some(());
            }
        }
        events.push(event);
        Some(())
    }
}

/// A record whose members are all integers, with no padding between them.
trait Record {}
impl Record for NameRecord {}
impl Record for EventRecord {}

fn split<T: Record>(bytes: &[u8]) -> Option<(T, &[u8])> {
    let (record, text) = bytes.split_at_checked(size_of::<T>())?;
    // SAFETY: `record` has the size of a `T`, for which any bytes are valid.
    Some((
        unsafe { record.as_ptr().cast::<T>().read_unaligned() },
        text,
    ))
}

fn without_path(record: &EventRecord, clock: &Clock) -> Option<Event> {
    let op = match record.kind {
        kind::OPEN => Op::Open,
        kind::LAUNCH => Op::Launch,
        kind::EXEC => Op::Exec,
        kind::LOOKUP => Op::Lookup,
        kind::FORK => Op::Fork,
        kind::EXIT => Op::Exit,
        kind::MISS => Op::Miss,
        kind::READ => Op::Read,
        kind::FAULT => Op::Fault,
        kind::MAP => Op::Map,
        kind::LIST => Op::List,
        _ => return None,
    };
    let (offset, keys) = match op {
        Op::Exec => (0, record.offset),
        _ => (record.offset, 0),
    };
    Some(Event {
        keys: ExecKeys {
            program: keys as u32,
            command: (keys >> 32) as u32,
        },
        time_ns: clock.since_epoch(record.time_ns),
        op,
        pid: record.pid,
        tid: record.tid,
        ppid: record.ppid,
        uid: record.uid,
        comm: Comm::new(record.comm.map(u64::to_ne_bytes).as_flattened()),
        offset,
        length: record.length,
        latency_ns: record.latency_ns,
        errno: match record.errno {
            errno if RESTARTS.contains(&errno) => libc::EINTR,
            errno => errno.into(),
        },
        flags: flags(record.flags),
        ..Event::default()
    })
}

fn describe_file(event: &mut Event, record: &EventRecord, magic: u32) {
    let format = u32::from(record.mode) & libc::S_IFMT;
    event.size = Some(record.size);
    event.inode = Some(record.inode);
    event.mtime_ns = Some(record.mtime_ns);
    event.flags.set(Flags::DIRECTORY, format == libc::S_IFDIR);
    let is_uncached = format == libc::S_IFREG && record.flags & flag::UNCACHED != 0;
    event.flags.set(Flags::UNCACHED, is_uncached);
    if has_no_disk(magic) || !matches!(format, libc::S_IFREG | libc::S_IFDIR | libc::S_IFLNK) {
        event.flags |= Flags::SPECIAL;
        // Whatever it slept for, it was not a disk.
        event.flags -= Flags::WAITED;
    }
}

fn flags(bits: u8) -> Flags {
    const MEANINGS: [(u8, Flags); 5] = [
        (flag::WAITED, Flags::WAITED),
        (flag::TRUNCATED, Flags::TRUNCATED),
        (flag::UNREACHABLE, Flags::UNREACHABLE),
        (flag::DELETED, Flags::DELETED),
        (flag::CREATED, Flags::CREATED),
    ];
    let set = MEANINGS.into_iter().filter(|(bit, _)| bits & bit != 0);
    set.map(|(_, flag)| flag).collect()
}

/// The numbers are those of `linux/magic.h`.
fn has_no_disk(magic: u32) -> bool {
    matches!(
        magic,
        0x9fa0 // proc
            | 0x6265_6572 // sysfs
            | 0x0102_1994 // tmpfs and devtmpfs
            | 0x8584_58f6 // ramfs
            | 0x9584_58f6 // hugetlbfs
            | 0x1cd1 // devpts
            | 0x0027_e0eb // cgroup
            | 0x6367_7270 // cgroup2
            | 0x6462_6720 // debugfs
            | 0x7472_6163 // tracefs
            | 0x7363_6673 // securityfs
            | 0xf97c_ff8c // selinuxfs
            | 0xcafe_4a11 // bpf
            | 0x6265_6570 // configfs
            | 0xde5e_81e4 // efivarfs
            | 0x6165_676c // pstore
            | 0x4249_4e4d // binfmt_misc
            | 0x6573_5543 // fusectl
            | 0x1980_0202 // mqueue
            | 0x6e73_6673 // nsfs
            | 0x5049_4446 // pidfs
            | 0x0904_1934 // anonymous inodes
            | 0x0187 // autofs
    )
}
