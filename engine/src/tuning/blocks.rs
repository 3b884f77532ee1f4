//! How the blocks of the layer below are fetched.

/// What a restored volume downloads at a first touch: 512 KiB, as EBS does.
pub const CHUNK_PAGES: u32 = 128;
/// One command takes files until their blocks have this size. Within it, neighbours are joined.
pub const COMMAND_BYTES: u64 = 4 << 20;
/// A second command keeps the link busy while the first one ends.
pub const COMMANDS_IN_FLIGHT: usize = 2;
/// Gaps are read up to this share of the width that breaks even in time, since they take memory
/// too, but within these sizes. Until the device has been timed, the first holds.
pub const GAP_SHARE: f64 = 0.5;
pub const GAP_BYTES: (f64, f64) = ((16 << 10) as f64, (512 << 10) as f64);
/// A folder up to this size is read whole, since nothing tells which block has a name.
pub const FOLDER_PAGES: u32 = 64;
