//! What a process has loaded into the kernel.

use std::fs;

const BPF_PROG_GET_NEXT_ID: u32 = 11;
const BPF_MAP_GET_NEXT_ID: u32 = 12;

/// A BPF program or map.
pub struct BpfObject {
    get_next_id: u32,
    id: u32,
}

impl BpfObject {
    pub fn held_by(pid: u32) -> Vec<Self> {
        let descriptors = fs::read_dir(format!("/proc/{pid}/fdinfo")).unwrap();
        let details = descriptors.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok());
        let parse = |line: &str| {
            let (get_next_id, id) = match line.split_once(":\t")? {
                ("prog_id", id) => (BPF_PROG_GET_NEXT_ID, id.parse().ok()?),
                ("map_id", id) => (BPF_MAP_GET_NEXT_ID, id.parse().ok()?),
                _ => return None,
            };
            Some(Self { get_next_id, id })
        };
        details
            .collect::<String>()
            .lines()
            .filter_map(parse)
            .collect()
    }

    pub fn exists(&self) -> bool {
        let mut ids = [self.id - 1, 0, 0];
        let size = size_of_val(&ids);
        // SAFETY: the array is the start of `bpf_attr` for these commands, and its size is passed.
        let result = unsafe { libc::syscall(libc::SYS_bpf, self.get_next_id, &mut ids, size) };
        result == 0 && ids[1] == self.id
    }
}
