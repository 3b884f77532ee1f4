//! Events to Arrow columns.

use std::hash::Hash;
use std::sync::Arc;

use arrow_array::{
    ArrayRef, BinaryArray, BooleanArray, DictionaryArray, Int32Array, Int64Array, StringArray,
};
use arrow_schema::{Field, Schema};
use engine::Name;
use engine::event::{Comm, Event, Flags, Op};
use foldhash::HashMap;
use parquet::errors::ParquetError;

use super::layout::Day;

/// The rows of one row group, which a reader holds in memory at a time.
pub(super) const GROUP_ROWS: usize = 1 << 16;
/// Ends a row group early when its paths are many and long.
pub(super) const GROUP_PATH_BYTES: usize = 4 << 20;
/// Stands for null among the numbers that wait to be written.
const NULL: i64 = i64::MIN;

/// Numbers the distinct values of a column.
#[derive(Default)]
struct Dictionary<T> {
    values: Vec<T>,
    ids: HashMap<T, i32>,
    keys: Vec<i32>,
}

impl<T: Clone + Eq + Hash> Dictionary<T> {
    /// Returns whether `value` is new.
    fn push(&mut self, value: &T) -> bool {
        let repeated = (self.keys.last()).filter(|&&last| self.values[last as usize] == *value);
        if let Some(&key) = repeated.or_else(|| self.ids.get(value)) {
            self.keys.push(key);
            return false;
        }
        self.keys.push(self.values.len() as i32);
        self.ids.insert(value.clone(), self.values.len() as i32);
        self.values.push(value.clone());
        true
    }

    fn clear(&mut self) {
        self.values.clear();
        self.ids.clear();
        self.keys.clear();
    }

    fn text(&self, order: &[u32], bytes: impl Fn(&T) -> &[u8]) -> ArrayRef {
        let texts = self.values.iter().map(bytes).map(String::from_utf8_lossy);
        let keys = Int32Array::from_iter_values(pick(&self.keys, order));
        let texts = Arc::new(StringArray::from_iter_values(texts));
        Arc::new(DictionaryArray::new(keys, texts))
    }
}

fn pick<'a, T: Copy>(column: &'a [T], order: &'a [u32]) -> impl Iterator<Item = T> + 'a {
    order.iter().map(|&row| column[row as usize])
}

/// Events that wait to become a row group, column by column.
#[derive(Default)]
pub(super) struct Rows {
    times: Vec<i64>,
    numbers: [Vec<i64>; 12],
    flags: Vec<Flags>,
    ops: Dictionary<Op>,
    comms: Dictionary<Comm>,
    paths: Dictionary<Name>,
    path_bytes: usize,
}

impl Rows {
    pub fn push(&mut self, event: &Event) {
        let signed = |value: u64| i64::try_from(value).unwrap_or(i64::MAX);
        let numbers = [
            event.pid.into(),
            event.tid.into(),
            event.ppid.into(),
            event.uid.into(),
            signed(event.offset),
            signed(event.length),
            event.size.map_or(NULL, signed),
            signed(event.latency_ns),
            event.errno.into(),
            event.mtime_ns.unwrap_or(NULL),
            // Overlay and FUSE file systems use all 64 bits.
            event.inode.map_or(NULL, |inode| inode as i64),
            event.root_length.map_or(NULL, i64::from),
        ];
        for (column, number) in self.numbers.iter_mut().zip(numbers) {
            column.push(number);
        }
        self.times.push(event.time_ns);
        self.flags.push(event.flags);
        self.ops.push(&event.op);
        self.comms.push(&event.comm);
        if self.paths.push(&event.path) {
            self.path_bytes += event.path.as_bytes().len();
        }
    }

    pub fn is_full(&self) -> bool {
        self.times.len() >= GROUP_ROWS || self.path_bytes >= GROUP_PATH_BYTES
    }

    pub fn clear(&mut self) {
        self.numbers.iter_mut().for_each(Vec::clear);
        self.times.clear();
        self.flags.clear();
        self.ops.clear();
        self.comms.clear();
        self.paths.clear();
        self.path_bytes = 0;
    }

    /// The row numbers in time order; equal times keep the order in which they were pushed.
    pub fn order(&self) -> Vec<u32> {
        let mut order: Vec<u32> = (0..self.times.len() as u32).collect();
        order.sort_by_key(|&row| self.times[row as usize]);
        order
    }

    pub fn day(&self, row: u32) -> Day {
        Day::of(self.times[row as usize])
    }

    /// Hands over each column of the rows in `order`, one at a time. This is the schema.
    pub fn columns(
        &self,
        order: &[u32],
        mut take: impl FnMut(&str, Nulls, ArrayRef) -> Result<(), ParquetError>,
    ) -> Result<(), ParquetError> {
        use Nulls::{Maybe, Never};
        let long = |column| Arc::new(Int64Array::from_iter_values(pick(column, order)));
        let int = |column| {
            let narrowed = pick(column, order).map(|number: i64| number as i32);
            Arc::new(Int32Array::from_iter_values(narrowed))
        };
        let optional = |column| {
            let known = pick(column, order).map(|number| (number != NULL).then_some(number));
            Arc::new(Int64Array::from_iter(known))
        };
        let [
            pid,
            tid,
            ppid,
            uid,
            offset,
            length,
            size,
            latency,
            errno,
            mtime,
            inode,
            root_length,
        ] = &self.numbers;
        take("time_ns", Never, long(&self.times))?;
        take(
            "op",
            Never,
            self.ops.text(order, |op| op.as_str().as_bytes()),
        )?;
        take("pid", Never, int(pid))?;
        take("tid", Never, int(tid))?;
        take("ppid", Never, int(ppid))?;
        take("uid", Never, long(uid))?;
        take("comm", Never, self.comms.text(order, Comm::as_bytes))?;
        take("path", Never, self.paths.text(order, Name::as_bytes))?;
        take("path_bytes", Maybe, self.exact_paths(order))?;
        take("offset", Never, long(offset))?;
        take("length", Never, long(length))?;
        take("size", Maybe, optional(size))?;
        take("latency_ns", Never, long(latency))?;
        take("errno", Never, int(errno))?;
        take("mtime_ns", Maybe, optional(mtime))?;
        take("inode", Maybe, optional(inode))?;
        take("root_length", Maybe, optional(root_length))?;
        let flags: Vec<Flags> = pick(&self.flags, order).collect();
        for (name, flag) in Flags::all().iter_names() {
            let set: Vec<bool> = flags.iter().map(|flags| flags.contains(flag)).collect();
            take(
                &name.to_lowercase(),
                Never,
                Arc::new(BooleanArray::from(set)),
            )?;
        }
        Ok(())
    }

    fn exact_paths(&self, order: &[u32]) -> ArrayRef {
        let paths = &self.paths.values;
        let odd: Vec<bool> = (paths.iter())
            .map(|path| str::from_utf8(path.as_bytes()).is_err())
            .collect();
        let keys = pick(&self.paths.keys, order).map(|key| odd[key as usize].then_some(key));
        let exact =
            (paths.iter().zip(&odd)).map(|(path, &odd)| if odd { path.as_bytes() } else { b"" });
        let exact = Arc::new(BinaryArray::from_iter_values(exact));
        Arc::new(DictionaryArray::new(Int32Array::from_iter(keys), exact))
    }
}

#[derive(PartialEq)]
pub(super) enum Nulls {
    Never,
    Maybe,
}

pub(super) fn schema() -> Result<Arc<Schema>, ParquetError> {
    let mut fields = Vec::new();
    Rows::default().columns(&[], |name, nulls, column| {
        fields.push(Field::new(
            name,
            column.data_type().clone(),
            nulls == Nulls::Maybe,
        ));
        Ok(())
    })?;
    Ok(Arc::new(Schema::new(fields)))
}
