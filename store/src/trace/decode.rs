//! Arrow columns to events.
//!
//! Other tools widen integers, drop columns and lose the row order when they rewrite a trace, so
//! only `time_ns`, `op` and `path` must be there, and rows are sorted if they need it.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Float64Type, Int8Type, Int16Type, Int32Type, Int64Type, UInt8Type, UInt16Type, UInt32Type,
    UInt64Type,
};
use arrow_array::{Array, ArrayRef, Int32Array, Int64Array, RecordBatch};
use arrow_schema::{DataType, Field, Schema};
use engine::Name;
use engine::event::{Comm, Event, Flags, Op};

use super::Problem;

const TEXTS: [&str; 4] = ["op", "comm", "path", "path_bytes"];
const NUMBERS: [&str; 13] = [
    "time_ns",
    "pid",
    "tid",
    "ppid",
    "uid",
    "offset",
    "length",
    "size",
    "latency_ns",
    "errno",
    "mtime_ns",
    "inode",
    "root_length",
];

/// Checks a file's schema, and returns it with the text columns as dictionaries.
pub(super) fn wanted_schema(stored: &Schema) -> Result<Schema, Problem> {
    let is_text = |kind: &DataType| matches!(kind, DataType::Utf8 | DataType::Binary);
    for name in ["op", "path"] {
        let field = stored.field_with_name(name);
        let kind = field.or(Err(Problem::Column(name)))?.data_type();
        if !is_text(kind) {
            return Err(Problem::Type(name, kind.to_string(), "text"));
        }
    }
    let fields = stored.fields().iter().map(|field| {
        let kind = field.data_type();
        if TEXTS.contains(&field.name().as_str()) && is_text(kind) {
            let dictionary = DataType::Dictionary(DataType::Int32.into(), kind.clone().into());
            Arc::new(Field::clone(field).with_data_type(dictionary))
        } else {
            field.clone()
        }
    });
    Ok(Schema::new(fields.collect::<Vec<_>>()))
}

pub(super) fn widen(column: &ArrayRef) -> Option<Int64Array> {
    macro_rules! from {
        ($kind:ty) => {
            column.as_primitive::<$kind>().unary(|value| value as i64)
        };
    }
    Some(match column.data_type() {
        DataType::Int64 => column.as_primitive::<Int64Type>().clone(),
        DataType::Int32 => from!(Int32Type),
        DataType::Int16 => from!(Int16Type),
        DataType::Int8 => from!(Int8Type),
        DataType::UInt64 => from!(UInt64Type),
        DataType::UInt32 => from!(UInt32Type),
        DataType::UInt16 => from!(UInt16Type),
        DataType::UInt8 => from!(UInt8Type),
        // pandas turns a column of integers with nulls into floats.
        DataType::Float64 => from!(Float64Type),
        _ => return None,
    })
}

/// A text column with each distinct value converted once.
struct Texts<T> {
    keys: Int32Array,
    values: Vec<T>,
}

impl<T> Texts<T> {
    fn read(batch: &RecordBatch, name: &str, convert: impl Fn(&[u8]) -> T) -> Self {
        let column = batch.column_by_name(name);
        let Some(column) = column.and_then(|column| column.as_dictionary_opt::<Int32Type>()) else {
            return Self {
                keys: Int32Array::new_null(batch.num_rows()),
                values: Vec::new(),
            };
        };
        let values = match column.values().as_string_opt::<i32>() {
            Some(texts) => texts.clone().into(),
            None => column.values().as_binary::<i32>().clone(),
        };
        Self {
            keys: column.keys().clone(),
            values: (values
                .iter()
                .map(|value| convert(value.unwrap_or_default())))
            .collect(),
        }
    }

    #[inline]
    fn get(&self, row: usize) -> Option<&T> {
        let key = self.keys.is_valid(row).then(|| self.keys.value(row))?;
        self.values.get(key as usize)
    }
}

/// One row group, as events in time order.
pub(super) struct Group {
    numbers: [Int64Array; NUMBERS.len()],
    ops: Texts<Option<Op>>,
    comms: Texts<Comm>,
    paths: Texts<Name>,
    exact_paths: Texts<Name>,
    flags: Vec<Flags>,
    /// The rows still to come.
    order: std::vec::IntoIter<u32>,
}

impl Group {
    pub fn new(batch: &RecordBatch) -> Self {
        let rows = batch.num_rows();
        let numbers = NUMBERS.map(|name| {
            (batch.column_by_name(name).and_then(widen))
                .unwrap_or_else(|| Int64Array::new_null(rows))
        });
        let ops = Texts::read(batch, "op", |op| Op::parse(str::from_utf8(op).ok()?));
        let times = &numbers[0];
        let usable = |row| times.is_valid(row) && ops.get(row).is_some_and(Option::is_some);
        let mut order: Vec<u32> = (0..rows as u32)
            .filter(|&row| usable(row as usize))
            .collect();
        if !times.values().is_sorted() {
            order.sort_by_key(|&row| times.value(row as usize));
        }
        Self {
            numbers,
            ops,
            comms: Texts::read(batch, "comm", Comm::new),
            paths: Texts::read(batch, "path", Name::new),
            exact_paths: Texts::read(batch, "path_bytes", Name::new),
            flags: read_flags(batch),
            order: order.into_iter(),
        }
    }

    /// The time of the next event.
    #[inline]
    pub fn time(&self) -> Option<i64> {
        let &row = self.order.as_slice().first()?;
        Some(self.numbers[0].value(row as usize))
    }
}

impl Iterator for Group {
    type Item = Event;

    #[inline]
    fn next(&mut self) -> Option<Event> {
        let row = self.order.next()? as usize;
        let known = |column: &Int64Array| column.is_valid(row).then(|| column.value(row));
        let number = |column| known(column).unwrap_or(0);
        let count = |column| number(column).max(0) as u64;
        let [
            time,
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
        let exact = self.exact_paths.get(row).filter(|path| !path.is_empty());
        Some(Event {
            keys: Default::default(),
            time_ns: number(time),
            op: (*self.ops.get(row)?)?,
            pid: number(pid) as u32,
            tid: number(tid) as u32,
            ppid: number(ppid) as u32,
            uid: number(uid) as u32,
            comm: self.comms.get(row).copied().unwrap_or_default(),
            path: (exact.or_else(|| self.paths.get(row)).cloned()).unwrap_or_default(),
            root_length: known(root_length).and_then(|length| length.try_into().ok()),
            offset: count(offset),
            length: count(length),
            size: known(size).and_then(|size| size.try_into().ok()),
            mtime_ns: known(mtime),
            inode: known(inode).map(|inode| inode as u64),
            latency_ns: count(latency),
            errno: number(errno) as i32,
            flags: self.flags[row],
        })
    }
}

fn read_flags(batch: &RecordBatch) -> Vec<Flags> {
    let mut flags = vec![Flags::empty(); batch.num_rows()];
    for (name, flag) in Flags::all().iter_names() {
        let column = batch.column_by_name(&name.to_lowercase());
        if let Some(column) = column.and_then(|column| column.as_boolean_opt()) {
            let set = column.values().set_indices();
            set.filter(|&row| column.is_valid(row))
                .for_each(|row| flags[row] |= flag);
        }
    }
    flags
}
