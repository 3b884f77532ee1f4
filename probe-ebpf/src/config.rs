//! What the collector tells the programs.

/// Constants of one load. The verifier knows them, and drops the code that they rule out.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Config {
    /// A secret that marks a `pread` of descriptor -1 as a [`request`] to this probe.
    pub token: u64,
    pub ring_bytes: u64,
    /// Unless this is 0, only the cgroup in the `CGROUP` map is watched.
    pub cgroup_id: u64,
    /// The kernel maps a folio of at least this many pages whole.
    pub whole_folio_pages: u64,
    pub cgroup_hierarchy: u32,
    /// The value of `DCACHE_MOUNTED`.
    pub mounted_flag: u32,
    /// Whether the `UNDER` map narrows the paths.
    pub under: u32,
    pub descendants_only: u32,
    /// Whether the filemap tracepoints are attached.
    pub filemap: u32,
    /// Whether calls of [`CAST_PLACEHOLDER`] have been pointed at `bpf_rdonly_cast`.
    pub direct_loads: u32,
    /// Whether the collector may detach the system call and page fault tracepoints.
    pub may_rest: u64,
    /// Whether the machine is arm64, and not x86-64.
    pub arm64: u32,
    /// The size of a page, as a power of two.
    pub page_shift: u32,
    pub offsets: Offsets,
}

/// The number of a helper that does not exist. aya cannot link calls of kernel functions, so the
/// collector rewrites calls of this one.
pub const CAST_PLACEHOLDER: u32 = 0x0ffe_ca57;

/// What a process can ask of the probe, as the `count` of the marked `pread`.
pub mod request {
    /// The caller is the collector: its root and namespaces are the point of view.
    pub const START: u64 = 1;
    /// Watch the caller from its next exec on, and its descendants.
    pub const FOLLOW: u64 = 2;
}

/// What the collector changes while the programs run: the value of the `CONTROL` map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Control {
    /// When the tracepoints were last attached after a rest, on `CLOCK_BOOTTIME`.
    pub attached_ns: u64,
    /// One of [`wake`].
    pub wake: u64,
}

/// The `SILENT` map says what must not wake a resting collector.
///
/// Its keys are those of programs and commands, and process ids with [`PROCESS`](silence::PROCESS).
/// A value is the time of the last check, which holds until a learned file loses a page.
pub mod silence {
    pub const ALWAYS: u64 = u64::MAX;
    pub const PROCESS: u64 = 1 << 32;

    /// The value of the `LEARNED` map: a Bloom filter of the inode numbers of the learned files.
    pub type Inodes = [u64; 1 << 13];

    /// The word and the bits that stand for an inode number.
    #[inline(always)]
    pub fn bits_of(inode: u32) -> (usize, u64) {
        let hash = u64::from(inode).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let bit = |shift: u32| 1 << ((hash >> shift) % 64);
        ((hash >> 51) as usize, bit(45) | bit(39) | bit(33))
    }
}

/// When the collector is woken.
pub mod wake {
    pub const BATCH: u64 = 0;
    pub const LAUNCHES: u64 = 1;
    pub const ANY: u64 = 2;
    /// It rests, and wants to hear of misses and of execs that are not silenced.
    pub const RESTING: u64 = 3;
}

/// Where a path lies relative to the watched folders: the values of the `UNDER` map.
///
/// Its keys are `FOLDER/` for `INSIDE`, and `ANCESTOR/` with a NUL for `ABOVE`.
pub mod place {
    pub const OUTSIDE: u64 = 0;
    pub const ABOVE: u64 = 1;
    pub const INSIDE: u64 = 2;
    /// The kernel's limit for the key of a prefix trie.
    pub const KEY_BYTES: usize = 256;
}

/// The bytes in the value of the `LEASES` map, which user space maps. A new lease sets the byte at
/// its file's inode number, modulo this.
pub const LEASE_MARKS: usize = 1 << 15;

/// The programs that can count lost events, each in its own element of the `LOST` map's value.
pub const HOOKS: usize = 13;

/// The offset of an optional member that this kernel does not have.
pub const ABSENT: u32 = u32::MAX;

macro_rules! offsets {
    ($($field:ident: $spellings:literal,)*) => {
        /// Where the running kernel keeps the members that the programs read.
        #[derive(Clone, Copy, Debug)]
        #[repr(C)]
        pub struct Offsets {
            $(pub $field: u32,)*
        }

        impl Offsets {
            /// Asks `find` for each member. It is given the spellings that kernels have used,
            /// between `|`; an empty one means that the member may be [`ABSENT`].
            pub fn resolve<E>(
                mut find: impl FnMut(&'static str) -> Result<u32, E>,
            ) -> Result<Self, E> {
                Ok(Self { $($field: find($spellings)?,)* })
            }
        }
    };
}

offsets! {
    task_status: "task_struct.thread_info.status|",
    task_pid: "task_struct.pid",
    task_tgid: "task_struct.tgid",
    task_comm: "task_struct.comm",
    task_cred: "task_struct.cred",
    task_parent: "task_struct.real_parent",
    task_leader: "task_struct.group_leader",
    task_thread_pid: "task_struct.thread_pid",
    task_signal: "task_struct.signal",
    task_files: "task_struct.files",
    task_fs: "task_struct.fs",
    task_mm: "task_struct.mm",
    task_nsproxy: "task_struct.nsproxy",
    task_works: "task_struct.task_works",
    task_cgroups: "task_struct.cgroups",
    task_sleeps: "task_struct.nvcsw",
    task_minor_faults: "task_struct.min_flt",
    task_major_faults: "task_struct.maj_flt",
    task_faults_disabled: "task_struct.pagefault_disabled",
    task_runtime: "task_struct.se.sum_exec_runtime",
    task_read_bytes: "task_struct.ioac.read_bytes|",
    cred_uid: "cred.uid",
    signal_live: "signal_struct.live",
    pid_level: "pid.level",
    pid_numbers: "pid.numbers",
    upid_namespace: "upid.ns",
    nsproxy_mounts: "nsproxy.mnt_ns",
    files_table: "files_struct.fdt",
    table_size: "fdtable.max_fds",
    table_files: "fdtable.fd",
    fs_root: "fs_struct.root",
    fs_cwd: "fs_struct.pwd",
    path_mount: "path.mnt",
    path_dentry: "path.dentry",
    file_path: "file.f_path",
    file_inode: "file.f_inode",
    file_mapping: "file.f_mapping",
    file_mode: "file.f_mode",
    file_flags: "file.f_flags",
    file_position: "file.f_pos",
    file_work: "file.f_task_work|file.f_rcuhead",
    file_user_path: "backing_file.user_path|",
    inode_mode: "inode.i_mode",
    inode_number: "inode.i_ino",
    inode_links: "inode.i_nlink",
    inode_size: "inode.i_size",
    inode_locks: "inode.i_flctx|",
    locks_leases: "file_lock_context.flc_lease|",
    lease_link: "file_lock_core.flc_list|file_lock.fl_list|",
    lease_file: "file_lock_core.flc_file|file_lock.fl_file|",
    lease_type: "file_lock_core.flc_type|file_lock.fl_type|",
    inode_mtime: "inode.i_mtime_sec|inode.__i_mtime|inode.i_mtime",
    inode_mtime_ns: "inode.i_mtime_nsec|inode.__i_mtime.tv_nsec|inode.i_mtime.tv_nsec",
    dentry_flags: "dentry.d_flags",
    dentry_hashed: "dentry.d_hash.pprev",
    dentry_parent: "dentry.d_parent",
    dentry_hash_and_length: "dentry.d_name.hash_len",
    dentry_name: "dentry.d_name.name",
    dentry_inode: "dentry.d_inode",
    dentry_super: "dentry.d_sb",
    super_magic: "super_block.s_magic",
    super_mounts: "super_block.s_mounts",
    mount_public: "mount.mnt",
    mount_root: "mount.mnt.mnt_root",
    mount_parent: "mount.mnt_parent",
    mount_point: "mount.mnt_mountpoint",
    mount_namespace: "mount.mnt_ns",
    mount_children: "mount.mnt_mounts",
    mount_sibling: "mount.mnt_child",
    mount_next_of_super: "mount.mnt_next_for_sb|mount.mnt_instance",
    mount_list_of_super: "mount.mnt_instance|",
    mm_tree: "mm_struct.mm_mt.ma_root",
    mm_program: "mm_struct.exe_file",
    mm_code: "mm_struct.start_code",
    mm_arguments: "mm_struct.arg_start",
    mm_arguments_end: "mm_struct.arg_end",
    mm_auxv: "mm_struct.saved_auxv",
    maple_pivots: "maple_range_64.pivot",
    maple_slots: "maple_range_64.slot",
    maple_gap_slots: "maple_arange_64.slot",
    vma_start: "vm_area_struct.vm_start",
    vma_end: "vm_area_struct.vm_end",
    vma_page: "vm_area_struct.vm_pgoff",
    vma_file: "vm_area_struct.vm_file",
    vma_mm: "vm_area_struct.vm_mm",
    vma_shared: "vm_area_struct.shared.rb",
    vma_subtree_last: "vm_area_struct.shared.rb_subtree_last",
    tree_parent: "rb_node.__rb_parent_color",
    tree_left: "rb_node.rb_left",
    tree_right: "rb_node.rb_right",
    mapping_inode: "address_space.host",
    mapping_vmas: "address_space.i_mmap.rb_root.rb_node",
    mapping_pages: "address_space.i_pages.xa_head",
    xarray_shift: "xa_node.shift",
    xarray_slots: "xa_node.slots",
    folio_mapping: "folio.mapping",
    folio_index: "folio.index",
    bio_operation: "bio.bi_opf|",
    binprm_file: "linux_binprm.file",
    binprm_name: "linux_binprm.filename",
    binprm_interpreter: "linux_binprm.interp",
    set_links: "css_set.cgrp_links",
    link_node: "cgrp_cset_link.cgrp_link",
    link_cgroup: "cgrp_cset_link.cgrp",
    cgroup_parent: "cgroup.self.parent",
    cgroup_node: "cgroup.kn",
    cgroup_root: "cgroup.root",
    root_hierarchy: "cgroup_root.hierarchy_id",
    node_id: "kernfs_node.id",
    uring_file: "io_kiocb.file|",
    uring_opcode: "io_kiocb.opcode|",
    uring_result: "io_kiocb.cqe.res|",
    uring_position: "io_rw.kiocb.ki_pos|",
    uring_ring: "io_kiocb.ctx|",
    uring_slot: "io_open.file_slot|",
    uring_open_flags: "io_open.how.flags|",
    uring_slots: "io_ring_ctx.file_table.data.nodes|io_ring_ctx.file_table.files|",
    uring_node_file: "io_rsrc_node.file_ptr|",
}
