//! Checking and reading one Parquet file.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::reader::{ChunkReader, Length};
use parquet::file::statistics::Statistics;
use rustix::fs::OFlags;

use super::decode::{Group, wanted_schema};
use super::metadata::{CREATED_BY, VERSION, VERSION_KEY};
use super::time::TimeColumn;
use super::{Problem, TimeUnit, checksum};

/// A row group is decoded whole, so a larger one would take gigabytes.
const MAX_GROUP_ROWS: i64 = 16 << 20;

/// An open file that is read by position, so that several threads can share it.
#[derive(Clone, Debug)]
pub(super) struct Source {
    file: Arc<File>,
    /// Inode and size, which tell it from a file that takes its name.
    pub identity: (u64, u64),
}

impl Source {
    pub fn open(path: &Path) -> Result<Self, Problem> {
        // Opening a FIFO would otherwise wait for a writer.
        let flags = OFlags::NONBLOCK.bits() as i32;
        let file = File::options().read(true).custom_flags(flags).open(path)?;
        let status = file.metadata()?;
        if !status.is_file() {
            return Err(Problem::NotParquet);
        }
        Ok(Self {
            file: file.into(),
            identity: (status.ino(), status.len()),
        })
    }

    fn has_magic_at(&self, position: u64) -> bool {
        self.get_bytes(position, 4)
            .is_ok_and(|magic| magic == b"PAR1"[..])
    }
}

impl Length for Source {
    fn len(&self) -> u64 {
        self.identity.1
    }
}

/// Reads on from a position without moving the file's own.
pub(super) struct Cursor(Arc<File>, u64);

impl io::Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read_at(buffer, self.1)?;
        self.1 += count as u64;
        Ok(count)
    }
}

impl ChunkReader for Source {
    type T = io::BufReader<Cursor>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(io::BufReader::new(Cursor(self.file.clone(), start)))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        if start.saturating_add(length as u64) > self.len() {
            return Err(ParquetError::EOF("data past the end of the file".into()));
        }
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, start)?;
        Ok(bytes.into())
    }
}

/// A file whose footer is that of a trace.
pub(super) struct Segment {
    pub source: Source,
    footer: ArrowReaderMetadata,
    time: TimeColumn,
}

impl Segment {
    pub fn open(source: Source) -> Result<Self, Problem> {
        if !source.has_magic_at(source.len().saturating_sub(4)) || source.len() < 12 {
            let began_well = source.len() == 0 || source.has_magic_at(0);
            return Err(if began_well {
                Problem::Truncated
            } else {
                Problem::NotParquet
            });
        }
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
        let footer = ArrowReaderMetadata::load(&source, options.clone())?;
        let time = TimeColumn::default();
        let mut segment = Self {
            source,
            footer,
            time,
        };
        if let Some(version) = segment.value(VERSION_KEY)
            && !version.parse().is_ok_and(|version: u32| version <= VERSION)
        {
            return Err(Problem::Version(version.to_owned()));
        }
        segment.time = TimeColumn::of(segment.footer.schema())?;
        let mut sizes = segment.groups().iter().map(RowGroupMetaData::num_rows);
        if let Some(rows) = sizes.find(|rows| !(0..=MAX_GROUP_ROWS).contains(rows)) {
            return Err(Problem::Oversized(rows));
        }
        let mut columns = segment.groups().iter().flat_map(RowGroupMetaData::columns);
        if columns.any(|column| column.compression() == Compression::LZO) {
            return Err(Problem::Lzo);
        }
        let options = options.with_schema(wanted_schema(segment.footer.schema())?.into());
        segment.footer = ArrowReaderMetadata::try_new(segment.footer.metadata().clone(), options)?;
        if !segment.is_ours() && !segment.time.is_timestamp {
            segment.time.unit = segment.infer_unit()?.unwrap_or_default();
        }
        Ok(segment)
    }

    fn infer_unit(&self) -> Result<Option<TimeUnit>, Problem> {
        let (mut least, mut most) = (i64::MAX, i64::MIN);
        for index in 0..self.groups().len() {
            let (first, last) = self.times(index)?.unwrap_or((least, most));
            (least, most) = (least.min(first), most.max(last));
            if least <= most && TimeUnit::mistaken_in(least, most).is_none() {
                break;
            }
        }
        Ok(TimeUnit::mistaken_in(least, most))
    }

    /// The unit that its plain numbers under `time_ns` are taken to have, if not nanoseconds.
    pub fn inferred_unit(&self) -> Option<TimeUnit> {
        Some(self.time.unit).filter(|&it| it != TimeUnit::Nanoseconds && !self.time.is_timestamp)
    }

    /// Opens and verifies the file at `path`.
    pub fn sound(path: &Path) -> Result<Self, Problem> {
        let segment = Self::open(Source::open(path)?)?;
        segment.verify()?;
        Ok(segment)
    }

    /// Whether it is as forefetch wrote it, and not another tool's copy.
    pub fn is_ours(&self) -> bool {
        self.footer.metadata().file_metadata().created_by() == Some(CREATED_BY)
    }

    /// Reads all of it, to find damage before any of its events is used.
    fn verify(&self) -> Result<(), Problem> {
        if !self.is_ours() {
            return (0..self.groups().len()).try_for_each(|index| self.read(index).map(drop));
        }
        if !checksum::holds(&self.source.file)? {
            return Err(Problem::Corrupt("its checksum is wrong".into()));
        }
        Ok(())
    }

    pub fn value(&self, key: &str) -> Option<&str> {
        let pairs = self
            .footer
            .metadata()
            .file_metadata()
            .key_value_metadata()?;
        pairs.iter().find(|pair| pair.key == key)?.value.as_deref()
    }

    pub fn groups(&self) -> &[RowGroupMetaData] {
        self.footer.metadata().row_groups()
    }

    /// The earliest and the latest time in a row group, unless it has no events.
    pub fn times(&self, index: usize) -> Result<Option<(i64, i64)>, Problem> {
        let mut columns = self.groups()[index].columns().iter();
        let time = columns.find(|column| column.column_path().parts() == [self.time.name.as_str()]);
        if let Some(Statistics::Int64(range)) = time.and_then(|column| column.statistics())
            && let (Some(&first), Some(&last)) = (range.min_opt(), range.max_opt())
        {
            let scaled = |time: i64| time.saturating_mul(self.time.unit.nanoseconds());
            return Ok(Some((scaled(first), scaled(last))));
        }
        let Some(group) = self.read(index)? else {
            return Ok(None);
        };
        Ok(group.time().zip(group.last().map(|event| event.time_ns)))
    }

    pub fn read(&self, index: usize) -> Result<Option<Group>, Problem> {
        let rows = self
            .groups()
            .get(index)
            .ok_or(Problem::Replaced)?
            .num_rows();
        let (source, footer) = (self.source.clone(), self.footer.clone());
        let mut batches = ParquetRecordBatchReaderBuilder::new_with_metadata(source, footer)
            .with_row_groups(vec![index])
            .with_batch_size(rows.max(1) as usize)
            .build()?;
        let batch = batches.next().map(|batch| match self.is_ours() {
            true => batch,
            false => self.time.normalise(&batch?),
        });
        let batch = batch.transpose().map_err(ParquetError::from)?;
        Ok(batch.as_ref().map(Group::new))
    }
}
