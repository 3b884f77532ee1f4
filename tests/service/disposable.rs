//! The service on the whole machine. `cargo xtask vm` runs this.

use crate::Machine;
use crate::common::{Running, needs_disposable_machine};

#[test]
#[ignore = "records the whole machine"]
fn with_no_scope_a_program_is_learned_and_prefetched_for() {
    if !needs_disposable_machine() {
        return;
    }
    let machine = Machine::new();
    let mut service = Running::start(&mut machine.run_everywhere());
    service.wait_for_log("ready");
    machine.teach();
    machine.expect_prefetch();
    service.stop();
}
