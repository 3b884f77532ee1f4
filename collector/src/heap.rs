//! Giving freed memory back.

/// Call it after work that needed much memory for a moment, which glibc would keep from the page
/// cache for ever.
pub fn release_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}
