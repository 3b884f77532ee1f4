//! What a segment's footer says about it.

/// Raised only when a column changes its meaning. Readers ignore columns and ops they do not know.
pub(super) const VERSION: u32 = 1;
pub(super) const VERSION_KEY: &str = "forefetch.version";
pub(super) const HOST_KEY: &str = "forefetch.host";
/// Tells our own files from copies that another tool has written, metadata and all.
pub(super) const CREATED_BY: &str = "forefetch version 1";
