//! The service on the whole machine. `cargo xtask vm` runs this.

use crate::common::{Running, evict, needs_disposable_machine};
use crate::setup::Setup;

#[test]
#[ignore = "records the whole machine"]
fn with_no_scope_a_program_is_learned_and_prefetched_for() {
    if !needs_disposable_machine() {
        return;
    }
    let setup = Setup::new();
    let start = || Running::start_until(&mut setup.run_on_whole_machine(), "ready");
    // Under emulation the program may pause for so long that the service rests, and sees only misses.
    setup.configure("watch = 'always'");
    let mut service = start();
    setup.launch();
    // A running service rations its training, but one that stops learns and saves all.
    service.stop();
    assert!(setup.has_saved(&setup.data()));
    setup.configure("");
    let mut service = start();
    // A service that has just spent its time on checks looks again only when a program waits.
    evict(&setup.path("program"));
    setup.expect_prefetch();
    service.stop();
}
