//! A line of `fatrace --json`. A name that JSON would have to escape comes as an array of bytes.

use engine::event::Comm;
use serde::Deserialize;

use super::access::Access;
use crate::import::text::{self, Clock};

#[derive(Deserialize)]
struct Line {
    timestamp: Option<Timestamp>,
    comm: Option<String>,
    comm_raw: Option<Vec<u8>>,
    pid: u32,
    #[serde(default)]
    uid: u32,
    types: String,
    inode: Option<u64>,
    path: Option<String>,
    path_raw: Option<Vec<u8>>,
    #[serde(default)]
    parents: Vec<Parent>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Timestamp {
    Seconds(f64),
    Text(String),
}

#[derive(Deserialize)]
struct Parent {
    pid: u32,
}

pub(super) fn parse(line: &[u8]) -> Option<Access> {
    let line: Line = (line.starts_with(b"{")).then(|| serde_json::from_slice(line).ok())??;
    let bytes = |text: Option<String>, raw: Option<Vec<u8>>| {
        raw.or(text.map(String::into_bytes)).unwrap_or_default()
    };
    let time = line.timestamp.map(|time| match time {
        // fatrace writes microseconds, which a float of this size still tells apart.
        Timestamp::Seconds(seconds) => format!("{seconds:.6}"),
        Timestamp::Text(text) => text,
    });
    Some(Access {
        time: match time.as_ref().map(|time| text::timestamp(time.as_bytes())) {
            Some(Some((clock @ (Clock::Day | Clock::Epoch), stamp, []))) => Some((clock, stamp)),
            Some(_) => return None,
            None => None,
        },
        comm: Comm::new(&bytes(line.comm, line.comm_raw)),
        pid: line.pid,
        ppid: line.parents.first().map_or(0, |parent| parent.pid),
        uid: line.uid,
        inode: line.inode,
        is_open: line.types.contains('O'),
        is_read: line.types.contains('R'),
        path: bytes(line.path, line.path_raw),
    })
}
