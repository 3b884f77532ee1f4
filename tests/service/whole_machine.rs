//! The service on the whole machine. `cargo xtask vm` runs this.

use crate::common::{Running, needs_disposable_machine};
use crate::setup::Setup;

#[test]
#[ignore = "records the whole machine"]
fn with_no_scope_a_program_is_learned_and_prefetched_for() {
    if !needs_disposable_machine() {
        return;
    }
    let setup = Setup::new();
    let mut service = Running::start_until(&mut setup.run_on_whole_machine(), "ready");
    setup.teach();
    setup.expect_prefetch();
    service.stop();
}
