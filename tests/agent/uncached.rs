//! Reads that the page cache cannot serve, for which a prefetch would only double the work.

use std::os::unix::fs::MetadataExt;

use crate::common::{MIB, evict, loaded_bytes, needs_root};
use crate::end_to_end::{record, train};
use crate::setup::Setup;

#[test]
fn nothing_is_fetched_for_direct_reads_or_for_appending() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let files = ["plain", "direct", "log"].map(|it| setup.cold_file(it, MIB));
    let script = "cat plain >/dev/null; dd if=direct iflag=direct bs=64k of=/dev/null; : >>log";
    record(&setup, script);
    let events = crate::common::read_trace(&setup.path("trace"));
    let uncached = events
        .iter()
        .filter(|it| it.flags.contains(engine::event::Flags::UNCACHED));
    let inodes: std::collections::BTreeSet<u64> = uncached.filter_map(|it| it.inode).collect();
    assert_eq!(
        inodes,
        files[1..]
            .iter()
            .map(|it| it.metadata().unwrap().ino())
            .collect()
    );
    let _agent = setup.agent(&train(&setup, "auto"));
    files.iter().for_each(|file| evict(file));
    let _launch = setup.launch(script);
    setup.status_when_idle(1);
    assert_eq!(files.each_ref().map(|it| loaded_bytes(it)), [MIB, 0, 0]);
}
