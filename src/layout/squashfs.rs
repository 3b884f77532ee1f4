//! Where the inodes of a SquashFS image have their blocks. The kernel's driver does not tell.

use std::collections::HashMap;
use std::io::Read;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use engine::Pages;
use engine::layout::Span;

const MAGIC: u64 = 0x7371_7368;
/// A block of metadata has this size once it is unpacked, and a header of two bytes.
const METADATA_BYTES: u64 = 8192;
const STORED_METADATA_BYTES: u64 = METADATA_BYTES + 2;
const FRAGMENT_ENTRY_BYTES: u64 = 16;
const NO_FRAGMENT: u64 = u32::MAX as u64;
/// The bits of a data block's size that are not flags.
const SIZE_BITS: u64 = (1 << 24) - 1;
/// An image with a larger table, of about a million inodes, is not placed.
const MAX_TABLE_BYTES: u64 = 64 << 20;

/// The pages of the layer below that a look-up of it reads, and those of its data.
#[derive(Clone, Debug, Default)]
pub struct Inode {
    pub metadata: Vec<Pages>,
    pub data: Vec<Span>,
}

/// Reads little-endian fields, one after the other.
struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self, widths: [usize; N]) -> Option<[u64; N]> {
        let mut values = [0; N];
        for (value, width) in values.iter_mut().zip(widths) {
            let mut bytes = [0; 8];
            bytes[..width].copy_from_slice(self.0.split_off(..width)?);
            *value = u64::from_le_bytes(bytes);
        }
        Some(values)
    }

    fn skip(&mut self, bytes: u64) -> Option<()> {
        self.0.split_off(..usize::try_from(bytes).ok()?).map(drop)
    }
}

/// Blocks of metadata, unpacked.
#[derive(Default)]
struct Table {
    content: Vec<u8>,
    /// The bytes of the image that hold each block.
    blocks: Vec<Range<u64>>,
}

impl Table {
    /// The pages of the image that hold `bytes` of the content.
    fn pages(&self, bytes: Range<u64>) -> Option<Pages> {
        let block = |at: u64| self.blocks.get((at / METADATA_BYTES) as usize);
        Some(Pages::holding(
            &(block(bytes.start)?.start..block(bytes.end - 1)?.end),
        ))
    }
}

struct Image<'a> {
    file: BorrowedFd<'a>,
    compressor: u64,
    block_bytes: u64,
    folders: Range<u64>,
    fragments: Table,
}

/// All inodes by their numbers. There are none if the image is damaged, or compressed with LZO.
pub fn inodes(file: BorrowedFd<'_>) -> Option<HashMap<u32, Inode>> {
    let superblock = read(file, 0..96)?;
    let mut fields = Fields(&superblock);
    let [magic, count, _time, block_bytes, fragments, compressor] =
        fields.take([4, 4, 4, 4, 4, 2])?;
    (magic == MAGIC && block_bytes >= engine::PAGE_BYTES).then(|| fields.skip(42))??;
    let [inodes_at, folders_at, index_at] = fields.take([8; 3])?;
    let mut image = Image {
        file,
        compressor,
        block_bytes,
        folders: folders_at..index_at,
        fragments: Table::default(),
    };
    if fragments > 0 {
        let [first_at] = Fields(&read(file, index_at..index_at.checked_add(8)?)?).take([8])?;
        image.fragments = image.table(first_at..index_at)?;
    }
    let table = image.table(inodes_at..folders_at)?;
    let mut fields = Fields(&table.content);
    let next = |_| {
        let start = table.content.len() - fields.0.len();
        let (number, mut inode) = image.inode(&mut fields)?;
        let end = table.content.len() - fields.0.len();
        inode.metadata.push(table.pages(start as u64..end as u64)?);
        inode.metadata.retain(|it| !it.is_empty());
        Some((number, inode))
    };
    (0..count).map(next).collect()
}

impl Image<'_> {
    fn table(&self, bytes: Range<u64>) -> Option<Table> {
        let (stored, mut table) = (read(self.file, bytes.clone())?, Table::default());
        let mut fields = Fields(&stored);
        while !fields.0.is_empty() {
            let start = bytes.end - fields.0.len() as u64;
            let [header] = fields.take([2])?;
            let block = fields.0.split_off(..header as usize & 0x7fff)?;
            table.blocks.push(start..bytes.end - fields.0.len() as u64);
            match header & 0x8000 {
                0 => table.content.extend(self.unpack(block)?),
                _ => table.content.extend(block),
            }
            (table.content.len() as u64 <= MAX_TABLE_BYTES).then_some(())?;
        }
        Some(table)
    }

    fn unpack(&self, block: &[u8]) -> Option<Vec<u8>> {
        let all_of = |reader: &mut dyn Read| {
            let mut bytes = Vec::new();
            let read = reader.take(METADATA_BYTES).read_to_end(&mut bytes);
            read.is_ok().then_some(bytes)
        };
        match self.compressor {
            1 => all_of(&mut flate2::bufread::ZlibDecoder::new(block)),
            4 => all_of(&mut lzma_rust2::XzReader::new(block, false)),
            5 => lz4_flex::block::decompress(block, METADATA_BYTES as usize).ok(),
            6 => zstd::bulk::decompress(block, METADATA_BYTES as usize).ok(),
            _ => None,
        }
    }

    /// Takes the next one, with all its blocks but those of the inode table.
    fn inode(&self, fields: &mut Fields<'_>) -> Option<(u32, Inode)> {
        let [kind, _mode, _owners, _time, number] = fields.take([2, 2, 4, 4, 4])?;
        let inode = match kind {
            1 => {
                let [block, _links, size, offset, _parent] = fields.take([4, 4, 2, 2, 4])?;
                self.folder(block, offset + size)
            }
            8 => {
                let [_links, size, block, _parent, indexes, offset, _attributes] =
                    fields.take([4, 4, 4, 4, 2, 2, 4])?;
                for _ in 0..indexes {
                    let [_place, name_bytes] = fields.take([8, 4])?;
                    fields.skip(name_bytes + 1)?;
                }
                self.folder(block, offset + size)
            }
            2 => {
                let [start, fragment, _offset, size] = fields.take([4; 4])?;
                self.regular_file(fields, start, size, fragment)?
            }
            9 => {
                let [start, size, _sparse, _links, fragment, _offset, _attributes] =
                    fields.take([8, 8, 8, 4, 4, 4, 4])?;
                self.regular_file(fields, start, size, fragment)?
            }
            // Links, devices, pipes and sockets. The extended kinds end with their attributes.
            _ => {
                let [_links] = fields.take([4])?;
                let rest = match kind {
                    3 | 10 => fields.take([4])?[0],
                    4 | 5 | 11 | 12 => 4,
                    6 | 7 | 13 | 14 => 0,
                    _ => return None,
                };
                fields.skip(rest + if kind > 7 { 4 } else { 0 })?;
                Inode::default()
            }
        };
        Some((number as u32, inode))
    }

    /// Its entries end so many unpacked bytes after the start of `block`. Packed, they take no more.
    fn folder(&self, block: u64, bytes: u64) -> Inode {
        let start = self.folders.start.saturating_add(block);
        let end = start.saturating_add(bytes.div_ceil(METADATA_BYTES) * STORED_METADATA_BYTES);
        Inode {
            metadata: vec![Pages::holding(&(start..end.min(self.folders.end)))],
            data: Vec::new(),
        }
    }

    fn regular_file(
        &self,
        fields: &mut Fields<'_>,
        mut at: u64,
        size: u64,
        fragment: u64,
    ) -> Option<Inode> {
        let mut inode = Inode::default();
        let mut add = |block: u64, at: u64, stored: u64| {
            let pages = Pages::covering(block * self.block_bytes, self.block_bytes);
            let below = Pages::covering(at, stored & SIZE_BITS);
            // A hole takes no room.
            let is_stored = stored & SIZE_BITS > 0 && !pages.is_empty() && !below.is_empty();
            inode
                .data
                .extend(is_stored.then_some(Span { pages, below }));
        };
        let blocks = match fragment {
            NO_FRAGMENT => size.div_ceil(self.block_bytes),
            _ => size / self.block_bytes,
        };
        for block in 0..blocks {
            let [stored] = fields.take([4])?;
            add(block, at, stored);
            at = at.checked_add(stored & SIZE_BITS)?;
        }
        if fragment != NO_FRAGMENT {
            let entry_at = fragment * FRAGMENT_ENTRY_BYTES;
            let entry = self.fragments.content.get(entry_at as usize..)?;
            let [at, stored] = Fields(entry).take([8, 4])?;
            add(blocks, at, stored);
            (inode.metadata).push(self.fragments.pages(entry_at..entry_at + 1)?);
        }
        Some(inode)
    }
}

fn read(file: BorrowedFd<'_>, bytes: Range<u64>) -> Option<Vec<u8>> {
    let length = (bytes.end.checked_sub(bytes.start)).filter(|&it| it <= MAX_TABLE_BYTES)?;
    let mut content = vec![0; length as usize];
    let read = rustix::io::pread(file, &mut content[..], bytes.start);
    (read == Ok(content.len())).then_some(content)
}
