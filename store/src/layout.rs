//! The stored form of a [`Layout`]: a header, then each path and its placement in postcard's encoding.

use std::io;
use std::path::Path;
use std::sync::Arc;

use engine::Name;
use engine::layout::{Layout, Placement};

use crate::frame::{Format, HEADER_BYTES};

const FORMAT: Format = Format {
    mark: b"FFLAYOUT",
    version: 1,
    with_evidence: None,
    max_bytes: crate::table::MAX_BYTES,
};

pub fn load(path: &Path) -> io::Result<Layout> {
    let bytes = FORMAT.read(std::fs::File::open(path)?)?;
    decode(&bytes).ok_or_else(|| io::Error::other("it is damaged, or of a later version"))
}

/// Replaces `path` atomically with a file that only its owner can read.
pub fn save(layout: &Layout, path: &Path) -> io::Result<()> {
    crate::atomic::write(path, &encode(layout), 0o600)
}

fn encode(layout: &Layout) -> Vec<u8> {
    let mut entries: Vec<_> = layout.iter().map(|it| (it.0.as_bytes(), it.1)).collect();
    entries.sort_unstable_by_key(|it| it.0);
    let bytes = postcard::to_extend(&entries, vec![0; HEADER_BYTES]);
    FORMAT.seal(bytes.expect("every sequence in a layout knows its length"))
}

fn decode(bytes: &[u8]) -> Option<Layout> {
    let entries: Vec<(&[u8], Placement)> = postcard::from_bytes(FORMAT.body(bytes).ok()?).ok()?;
    let entry = |(path, placement): (&[u8], Placement)| {
        let spans = placement.data.iter().flat_map(|it| [&it.pages, &it.below]);
        let is_sound = spans.chain(&placement.metadata).all(|it| !it.is_empty());
        is_sound.then(|| (Name::new(path), Arc::new(placement)))
    };
    entries.into_iter().map(entry).collect()
}

#[cfg(test)]
mod tests {
    use engine::Pages;
    use engine::layout::{Layer, Span};

    use super::*;

    fn layout(below: Pages) -> Layout {
        let pages = Pages::new(0, 2);
        let placement = Placement {
            layer: Layer::Device(9),
            metadata: vec![Pages::new(3, 4)],
            data: vec![Span { pages, below }],
            size: 5,
            is_public: true,
        };
        Layout::from_iter([(Name::new(b"/\xff"), placement.into())])
    }

    #[test]
    fn version_1_keeps_its_bytes() {
        let layout = layout(Pages::new(6, 8));
        let bytes = encode(&layout);
        let body = [1, 2, b'/', 0xff, 0, 9, 1, 3, 4, 1, 0, 2, 6, 8, 5, 1];
        assert_eq!(bytes[HEADER_BYTES..], body);
        assert_eq!(decode(&bytes), Some(layout));
    }

    #[test]
    fn a_truncated_layout_or_a_backward_range_is_refused() {
        let bytes = encode(&layout(Pages::new(6, 8)));
        assert!((0..bytes.len()).all(|length| decode(&bytes[..length]).is_none()));
        assert_eq!(decode(&encode(&layout(Pages { start: 8, end: 6 }))), None);
    }
}
