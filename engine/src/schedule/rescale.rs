//! Where the learned pages of a file are likely to lie, now that its size has changed.

use super::want::Wanted;
use crate::Pages;
use crate::tuning::schedule::{LARGEST_RESCALE, SMALL_FILE_BYTES};

/// A new build spreads its growth over the whole file, and a data file grows at its end. So each
/// range moves in proportion, and reaches back towards its old place by up to its own length.
pub fn rescale(ranges: &[Wanted], learned_bytes: u64, found_bytes: u64) -> Vec<Wanted> {
    let (old, new) = (
        Pages::covering(0, learned_bytes),
        Pages::covering(0, found_bytes),
    );
    let factor = found_bytes as f64 / learned_bytes as f64;
    let guess = |range: &Wanted| {
        let pages = match range.pages.intersect(old) {
            pages if found_bytes <= SMALL_FILE_BYTES || pages == old => new,
            pages if pages.is_empty() || factor.max(1.0 / factor) > LARGEST_RESCALE => return None,
            pages => {
                let start = (f64::from(pages.start) * factor).floor() as u32;
                let end = (f64::from(pages.end) * factor).ceil() as u32;
                Pages::new(
                    pages.start.clamp(start.saturating_sub(pages.len()), start),
                    pages.end.clamp(end, end.saturating_add(pages.len())),
                )
            }
        };
        let pages = pages.intersect(new);
        (!pages.is_empty()).then_some(Wanted { pages, ..*range })
    };
    ranges.iter().filter_map(guess).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PAGE_BYTES;

    fn rescaled(start: u32, end: u32, learned: u64, found: u64) -> Option<(u32, u32)> {
        let range = Wanted {
            pages: Pages::new(start, end),
            probability: 1.0,
        };
        let guess = rescale(&[range], learned * PAGE_BYTES, found * PAGE_BYTES).pop()?;
        Some((guess.pages.start, guess.pages.end))
    }

    #[test]
    fn a_range_covers_its_old_place_and_its_new_one_if_they_are_near() {
        assert_eq!(rescaled(512, 528, 1024, 1040), Some((512, 537)));
        assert_eq!(rescaled(512, 528, 1024, 1008), Some((504, 528)));
        assert_eq!(rescaled(512, 528, 1024, 1536), Some((752, 792)));
    }

    #[test]
    fn a_file_that_is_small_or_was_read_whole_is_read_whole() {
        assert_eq!(rescaled(1, 2, 4, 9), Some((0, 9)));
        assert_eq!(rescaled(0, 100, 100, 900), Some((0, 900)));
    }

    #[test]
    fn a_file_of_quite_another_size_is_another_file() {
        assert_eq!(rescaled(10, 20, 100, 900), None);
        assert_eq!(rescaled(10, 20, 100, 0), None);
    }
}
