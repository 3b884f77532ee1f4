//! Whether a thread is in the watched cgroup or below it, in a hierarchy of either version.

use aya_ebpf::helpers::generated::bpf_jiffies64;

use crate::kernel::{Task, read, repeat};
use crate::maps::{CGROUP, thread_of};
use crate::state::Membership;

const MOST_STEPS: u32 = 1024;

impl Membership {
    #[inline(always)]
    pub fn holds(&mut self, task: Task) -> bool {
        let set = task.address(at!(task_cgroups));
        // SAFETY: the helper has no preconditions.
        let key = set ^ unsafe { bpf_jiffies64() };
        if key != self.key {
            self.key = key;
            return find_membership(set) != 0;
        }
        self.inside
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn find_membership(set: u64) -> u32 {
    let Some(thread) = thread_of(Task::current(), false) else {
        return 0;
    };
    let it = &mut thread.membership;
    let end = set + u64::from(at!(set_links));
    (it.cursor, it.cgroup, it.inside) = (read(end, 0), 0, false);
    repeat(MOST_STEPS, || {
        if it.cursor == end || it.cursor == 0 {
            return false;
        }
        let cgroup = read(it.cursor - u64::from(at!(link_node)), at!(link_cgroup));
        let hierarchy: u32 = read(read(cgroup, at!(cgroup_root)), at!(root_hierarchy));
        if hierarchy == config!(cgroup_hierarchy) {
            it.cgroup = cgroup;
        }
        it.cursor = read(it.cursor, 0);
        it.cgroup == 0
    });
    repeat(MOST_STEPS, || {
        let id: u64 = read(read(it.cgroup, at!(cgroup_node)), at!(node_id));
        it.inside = CGROUP.get(0) == Some(&id);
        it.cgroup = read(it.cgroup, at!(cgroup_parent));
        !it.inside && it.cgroup != 0
    });
    it.inside.into()
}
