//! How far Linux reads ahead: windows that grow while a file is read in order.
//!
//! The simulator and the analytic model both take their request sizes from here.

use std::ops::Range;

/// Blocks to request together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Window {
    pub blocks: Range<u64>,
    /// The block whose use starts the next window.
    pub mark: Option<u64>,
}

/// The largest window, in blocks; at least 1.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Readahead(pub u64);

impl Readahead {
    /// For a read of `wanted` that begins a file, or goes on where another ended.
    pub fn first(self, wanted: Range<u64>) -> Window {
        let asked = (wanted.end - wanted.start).min(self.0);
        let size = match asked.next_power_of_two() {
            size if size <= self.0 / 32 => size * 4,
            size if size <= self.0 / 4 => size * 2,
            _ => self.0,
        };
        let ahead = if size > asked { size - asked } else { size / 2 };
        let end = wanted.start + size;
        Window {
            blocks: wanted.start..end,
            mark: (ahead > 0).then_some(end - ahead),
        }
    }

    /// For the reader who has come to the mark of a window of `size` blocks that ends at `end`.
    pub fn next(self, end: u64, size: u64) -> Window {
        let growth = if size < self.0 / 16 { 4 } else { 2 };
        Window {
            blocks: end..end + (size * growth).min(self.0),
            mark: Some(end),
        }
    }

    /// For a page fault in code, as Linux 6.18 handles it.
    pub fn forward(self, block: u64) -> Window {
        Window {
            blocks: block..block + self.0,
            mark: None,
        }
    }

    /// For a page fault, which says nothing about the direction of the next.
    pub fn around(self, block: u64) -> Window {
        let start = block.saturating_sub(self.0 / 2);
        Window {
            blocks: start..start + self.0,
            mark: (self.0 >= 4).then_some(start + self.0 - self.0 / 4),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_grow_to_the_limit() {
        let readahead = Readahead(32);
        let mut window = readahead.first(0..1);
        assert_eq!(window.mark, Some(1));
        let sizes = [(); 5].map(|()| {
            let size = window.blocks.end - window.blocks.start;
            window = readahead.next(window.blocks.end, size);
            size
        });
        assert_eq!(sizes, [4, 8, 16, 32, 32]);
    }
}
