//! Asks for all of the static program's pages before the C library starts.
//!
//! Its start touches most of them, and on a cold disk each fault would wait for a request of its
//! own. `cargo xtask launcher` has the linker lead the entry point here.

use std::ffi::c_int;

use rustix::mm::{Advice, madvise};

/// The kernel cuts advice short at the device's largest request, which is seldom less.
const STEP_BYTES: usize = 256 << 10;

unsafe extern "C" {
    static __ehdr_start: u8;
    static _edata: u8;
    fn __real___libc_start_main(
        a: usize,
        b: usize,
        c: usize,
        d: usize,
        e: usize,
        f: usize,
        g: usize,
    ) -> c_int;
}

/// It must not call the C library, nor use thread-local storage.
#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap___libc_start_main(
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
    g: usize,
) -> c_int {
    let mut at = &raw const __ehdr_start;
    while at < &raw const _edata {
        // SAFETY: this advice changes no memory, and rustix makes the system call itself.
        let _gap_between_segments =
            unsafe { madvise(at.cast_mut().cast(), STEP_BYTES, Advice::WillNeed) };
        at = at.wrapping_add(STEP_BYTES);
    }
    // SAFETY: these are the entry point's arguments, unchanged.
    unsafe { __real___libc_start_main(a, b, c, d, e, f, g) }
}
