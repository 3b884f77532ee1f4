//! Informed prefetching and caching, after Patterson et al.: programs say what they will read.
//!
//! A [`Stream`] keeps the `list` of hints and follows the reader through it with `cursors`. The
//! `window` ahead of them is its source of wants. When its pages outgrow its memory, it
//! `release`s those that are needed last. Its `governor` stops the fetching where that would only
//! slow the reader down.
//!
//! Each stream has a queue of its own, since a hinted name may lead to a mount that hangs.

mod cursors;
mod file;
mod governor;
mod list;
mod quota;
mod release;
mod stream;
mod window;

pub use self::quota::{Quotas, Refusal};
pub use self::stream::{Coverage, Stream};
