//! Writing one Parquet file, so that it appears whole or not at all.

use std::fs::{DirBuilder, File, Metadata};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_schema::Schema;
use parquet::arrow::arrow_writer::{
    ArrowRowGroupWriterFactory, ArrowWriter, ArrowWriterOptions, compute_leaves,
};
use parquet::basic::{Compression, Encoding};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use tempfile::TempPath;

use super::checksum;
use super::encode::{GROUP_PATH_BYTES, GROUP_ROWS, Rows, schema};
use super::error::as_io;
use super::layout::PARTIAL_SUFFIX;
use super::metadata::{CREATED_BY, HOST_KEY, VERSION, VERSION_KEY};
use super::segment::Segment;

fn properties(host: &str) -> WriterProperties {
    let metadata = [
        (VERSION_KEY, VERSION.to_string()),
        (HOST_KEY, host.to_owned()),
        (checksum::KEY, checksum::BLANK.to_owned()),
    ];
    let metadata = metadata.map(|(key, value)| KeyValue::new(key.to_owned(), value));
    WriterProperties::builder()
        .set_created_by(CREATED_BY.to_owned())
        .set_key_value_metadata(Some(metadata.into()))
        .set_compression(Compression::ZSTD(Default::default()))
        .set_write_batch_size(8192)
        .set_data_page_row_count_limit(GROUP_ROWS)
        .set_dictionary_page_size_limit(4 * GROUP_PATH_BYTES)
        .set_statistics_enabled(EnabledStatistics::None)
        .set_offset_index_disabled(true)
        .set_column_statistics_enabled("time_ns".into(), EnabledStatistics::Chunk)
        .set_column_dictionary_enabled("time_ns".into(), false)
        .set_column_encoding("time_ns".into(), Encoding::DELTA_BINARY_PACKED)
        .set_column_dictionary_enabled("latency_ns".into(), false)
        .build()
}

/// A segment that is being written, under a hidden name. Dropping it removes it.
pub(super) struct PartialSegment {
    writer: SerializedFileWriter<File>,
    columns: ArrowRowGroupWriterFactory,
    schema: Arc<Schema>,
    path: TempPath,
}

impl PartialSegment {
    pub fn create(folder: &Path, host: &str) -> io::Result<Self> {
        create_folder(folder)?;
        let (file, path) = tempfile::Builder::new()
            .suffix(PARTIAL_SUFFIX)
            .tempfile_in(folder)?
            .into_parts();
        let schema = schema().map_err(as_io)?;
        let options = ArrowWriterOptions::new()
            .with_properties(properties(host))
            .with_skip_arrow_metadata(true);
        let (writer, columns) = ArrowWriter::try_new_with_options(file, schema.clone(), options)
            .and_then(ArrowWriter::into_serialized_writer)
            .map_err(as_io)?;
        Ok(Self {
            writer,
            columns,
            schema,
            path,
        })
    }

    /// Writes the rows in `order` as one row group.
    pub fn write(&mut self, rows: &Rows, order: &[u32]) -> io::Result<()> {
        let index = self.writer.flushed_row_groups().len();
        let writers = self.columns.create_column_writers(index).map_err(as_io)?;
        let mut writers = writers.into_iter().zip(self.schema.fields());
        let mut group = self.writer.next_row_group().map_err(as_io)?;
        let written = rows.columns(order, |_, _, column| {
            let (mut writer, field) = writers.next().expect("the schema lists these columns");
            for leaf in compute_leaves(field, &column)? {
                writer.write(&leaf)?;
            }
            writer.close()?.append_to_row_group(&mut group)
        });
        written
            .and_then(|()| group.close())
            .map(drop)
            .map_err(as_io)
    }

    /// Appends a row group of `segment` without decoding it, if it has the same columns.
    pub fn copy(&mut self, segment: &Segment, index: usize) -> io::Result<bool> {
        let from = &segment.groups()[index];
        if from.schema_descr().columns() != self.writer.schema_descr().columns() {
            return Ok(false);
        }
        let mut group = self.writer.next_row_group().map_err(as_io)?;
        for column in from.columns() {
            let chunk = ColumnCloseResult {
                bytes_written: column.compressed_size() as u64,
                rows_written: from.num_rows() as u64,
                metadata: column.clone(),
                bloom_filter: None,
                column_index: None,
                offset_index: None,
            };
            group.append_column(&segment.source, chunk).map_err(as_io)?;
        }
        group.close().map_err(as_io)?;
        Ok(true)
    }

    /// Gives the file to whoever owns `original`, which it is to replace.
    pub fn own_like(&self, original: &Metadata) -> io::Result<()> {
        let file = self.writer.inner();
        if file.metadata()?.uid() == original.uid() {
            return Ok(());
        }
        fchown(file, Some(original.uid()), Some(original.gid()))
    }

    pub fn bytes(&self) -> u64 {
        self.writer.bytes_written() as u64
    }

    /// Makes the content complete and durable. It is still hidden.
    pub fn close(mut self) -> io::Result<Closed> {
        self.writer.finish().map_err(as_io)?;
        let file = self.writer.inner();
        checksum::stamp(file)?;
        file.sync_data()?;
        Ok(Closed(self.path))
    }
}

/// A complete segment that lacks only its name. Dropping it removes it.
pub(super) struct Closed(TempPath);

impl Closed {
    pub fn publish(self, name: impl AsRef<Path>) -> io::Result<PathBuf> {
        let path = self.0.with_file_name(name.as_ref());
        self.0.persist(&path)?;
        sync_parent(&path)?;
        Ok(path)
    }
}

/// Creates `folder` and its parents, durably and for their owner only.
pub fn create_folder(folder: &Path) -> io::Result<()> {
    let missing: Vec<&Path> = (folder.ancestors())
        .take_while(|above| !above.as_os_str().is_empty() && !above.exists())
        .collect();
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)?;
    missing.into_iter().try_for_each(sync_parent)
}

fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|above| !above.as_os_str().is_empty());
    match File::open(parent.unwrap_or(Path::new("."))).and_then(|folder| folder.sync_all()) {
        // Some network and FUSE file systems cannot sync a folder.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
        result => result,
    }
}
