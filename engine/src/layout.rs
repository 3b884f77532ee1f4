//! Where learned files lie in the layer below their file system.
//!
//! A layout is derived from a table and the mounted file systems, and is only advice: a wrong one
//! costs requests, and the files are fetched by their names all the same.

use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::{Name, Pages};

/// By the paths that a table has.
pub type Layout = HashMap<Name, Arc<Placement>>;

/// What a file system reads from, with an id from its superblock that tells it from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layer {
    /// A block device. Its cache serves the metadata, and data is read past it.
    Device(u128),
    /// The backing file of a loop device. Its cache serves everything.
    ImageFile(u128),
}

/// Where one path lies. Its stored form follows these types, so they must not change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Placement {
    pub layer: Layer,
    /// The inodes and folders that a look-up of the path reads.
    pub metadata: Vec<Pages>,
    /// In the file's order. On a device it is given only while its chunks may never have been read.
    pub data: Vec<Span>,
    /// The size of the file that `data` belongs to.
    pub size: u64,
    /// Whether every user may reach and read it.
    pub is_public: bool,
}

/// Pages of a file, and those of the layer that hold them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub pages: Pages,
    pub below: Pages,
}

impl Placement {
    /// The pages of the layer that reading `pages` needs.
    pub fn below(&self, pages: Pages) -> impl Iterator<Item = Pages> {
        let first = self.data.partition_point(|it| it.pages.end <= pages.start);
        let spans = self.data[first..].iter();
        let spans = spans.take_while(move |it| it.pages.start < pages.end);
        spans.map(move |span| match self.layer {
            // A compressed block is read whole.
            Layer::ImageFile(_) => span.below,
            Layer::Device(_) => {
                let part = span.pages.intersect(pages);
                let skipped = part.start.saturating_sub(span.pages.start);
                let start = span.below.start.saturating_add(skipped);
                Pages::new(start, start.saturating_add(part.len()))
            }
        })
    }
}
