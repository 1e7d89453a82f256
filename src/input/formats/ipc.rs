//! Reads Arrow IPC, as a file (Feather version 2) or as a stream.
//!
//! One record batch may be the whole file, and the `arrow` crate's readers load a batch whole. So this module finds the
//! messages itself, and decodes a wide batch a few columns at a time. The decoder expects the whole body of a message,
//! so it is given an anonymous memory mapping of that size. Only the wanted columns' buffers are read into the mapping,
//! and its untouched pages take no memory. If the buffers cannot be matched to their columns, all of them are read.

use std::collections::HashMap;
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::buffer::Buffer;
use arrow::datatypes::{DataType, SchemaRef};
use arrow::ipc::reader::{read_dictionary, read_record_batch};
use arrow::ipc::{Message, root_as_footer, root_as_message};
use indicatif::HumanBytes;
use memmap2::MmapMut;

use crate::config::InputSettings;
use crate::error::{Error, IoContext, Result};
use crate::input::locate::{ByteSource, Part};
use crate::input::locate::{guarded, json};
use crate::input::reader::identifiers::TOP_ROWS;
use crate::input::reader::table::{LazyBatch, Outline};
use crate::input::reader::{Format, Roles, Sink, Table, limits, vectors};
use crate::runtime::{BASE_MEMORY, Context, Use};

const MAGIC: &[u8] = b"ARROW1";
const LONGEST_HEADER: usize = 64 << 20;
/// The number of copies of a message's header that are in memory while it is parsed.
const HEADER_COPIES: usize = 2;

pub const FORMAT: Format = Format {
    read,
    signatures: &[MAGIC, b"FEA1\0"],
    extensions: &["arrow", "arrows", "feather", "ipc"],
    has_columns: true,
};

fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let file = IpcFile::open(&part.bytes, context)?;
    let mut rows = 0usize;
    let mut width = None;
    file.for_each_batch(|batch| {
        rows = rows.saturating_add(batch.rows);
        Ok(true)
    })?;
    let outline = Outline { schema: file.schema.clone(), rows, top: &|column| file.top(column) };
    let table = Table::new(part.into(), outline, settings, context, sink)?;
    if let Roles::Vector { column, .. } = table.roles {
        file.for_each_batch(|batch| {
            width = vectors::width(batch.decode(&[column])?.column(0));
            Ok(width.is_none())
        })?;
    }
    table.begin(Some(rows), width, sink)?;
    let wanted = sink.wanted_lines().unwrap_or(0..rows);
    let mut end = 0;
    file.for_each_batch(|batch| {
        let start = end;
        end += batch.rows;
        let rows = wanted.start.clamp(start, end) - start..wanted.end.clamp(start, end) - start;
        let lazy = LazyBatch { start, rows: batch.rows, decode: &|columns| batch.decode(columns) };
        table.send_batch(&lazy, rows, width.unwrap_or(0), context, sink)?;
        context.advance("decoding", batch.body.end as u64, file.size as u64).map(|()| true)
    })
}

struct IpcFile<'f> {
    context: &'f Context<'f>,
    path: &'f Path,
    file: &'f ByteSource,
    size: usize,
    schema: SchemaRef,
    /// The byte range in which the messages lie. In a stream it starts after the schema. In an IPC file it runs from
    /// the start of the file to the footer.
    messages: Range<usize>,
    /// The offsets of the messages, dictionaries first, as an IPC file's footer lists them. A stream has no footer, so
    /// this is `None` and its messages are read in turn.
    listed: Option<Vec<usize>>,
}

/// A record batch whose header has been read, but whose body has not.
struct Batch<'b> {
    file: &'b IpcFile<'b>,
    message: Message<'b>,
    metadata: arrow::ipc::RecordBatch<'b>,
    dictionaries: &'b HashMap<i64, ArrayRef>,
    body: Range<usize>,
    rows: usize,
    /// The index of each column's first buffer, followed by the total number of buffers. `None` if those indices cannot
    /// be worked out.
    first_buffers: Option<Vec<usize>>,
}

impl<'f> IpcFile<'f> {
    fn open(file: &'f ByteSource, context: &'f Context<'f>) -> Result<Self> {
        let path = file.name();
        let size = file.size() as usize;
        let schema = Arc::new(arrow::datatypes::Schema::empty());
        let mut this = Self { context, path, file, size, schema, messages: 0..size, listed: None };
        let opening = this.bytes(0..size.min(256))?;
        if opening.starts_with(b"FEA1") {
            return Err(Error::data(format!(
                "{} is in version 1 of Feather, which is obsolete.\nSave it again with `pyarrow.feather.write_feather`.",
                path.display()
            )));
        }
        if opening.starts_with(MAGIC) {
            let closing = this.bytes(size.saturating_sub(10)..size)?;
            let footer = (closing.len() == 10 && closing.ends_with(MAGIC)).then(|| length(&closing));
            let end = footer.and_then(|footer| size.checked_sub(footer + 10));
            this.messages.end = end.ok_or_else(|| this.damaged("its footer is missing"))?;
            // An IPC file has its schema twice: after the opening magic bytes, and in the footer. The
            // footer's copy is used, because Polars writes the first copy without its length prefix.
            let footer = this.bytes(this.messages.end..size - 10)?;
            let footer = root_as_footer(&footer).map_err(|_| this.damaged("its footer is malformed"))?;
            let blocks = footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten();
            this.listed = Some(blocks.map(|block| usize::try_from(block.offset()).unwrap_or(size)).collect());
            return this.with_schema(footer.schema());
        }
        let (header, body) = this.header(0)?.ok_or_else(|| this.damaged("it has no schema"))?;
        this.messages.start = body.end;
        let schema = this.message(&header)?.header_as_schema();
        this.with_schema(schema)
    }

    fn with_schema(self, schema: Option<arrow::ipc::Schema<'_>>) -> Result<Self> {
        let schema = schema.ok_or_else(|| self.damaged("it has no schema"))?;
        if !schema.endianness().equals_to_target_endianness() {
            return Err(Error::data(format!(
                "{} has the byte order of another kind of machine.\nRead it with pyarrow, and save it again.",
                self.path.display()
            )));
        }
        let schema = guarded(self.path, "Arrow", || arrow::ipc::convert::try_fb_to_schema(schema))?;
        limits::schema_size(self.path, &schema, self.context.budget)?;
        Ok(Self { schema: Arc::new(schema), ..self })
    }

    /// One column of the first batches, from which the column's role is guessed. Batches are read until they hold
    /// [`TOP_ROWS`] rows or the file ends.
    fn top(&self, column: usize) -> Result<Vec<ArrayRef>> {
        let mut pieces = Vec::new();
        let mut rows = 0;
        self.for_each_batch(|batch| {
            pieces.push(batch.decode(&[column])?.column(0).clone());
            rows += batch.rows.min(TOP_ROWS);
            Ok(rows < TOP_ROWS)
        })?;
        Ok(pieces)
    }

    fn damaged(&self, why: &str) -> Error {
        Error::data(format!(
            "{} is not a readable Arrow file: {why}.\nIt is truncated or damaged, or in another format.",
            self.path.display()
        ))
    }

    fn bytes(&self, range: Range<usize>) -> Result<Vec<u8>> {
        if range.end > self.size || range.len() > LONGEST_HEADER {
            return Err(self.damaged("it ends inside a message"));
        }
        json::require_room(self.path, HEADER_COPIES * range.len(), self.context.budget)?;
        self.file.piece(range.start as u64, range.len())
    }

    fn message<'h>(&self, header: &'h [u8]) -> Result<Message<'h>> {
        root_as_message(header).map_err(|_| self.damaged("a message is malformed"))
    }

    /// Reads the header of the message at offset `at`, and returns it with the byte range of the message's body.
    /// Returns `None` at the end of the stream.
    fn header(&self, mut at: usize) -> Result<Option<(Vec<u8>, Range<usize>)>> {
        let start = at;
        let mut len = u32::MAX as usize;
        // Since Arrow 0.15, a continuation marker of four 0xFF bytes precedes the header's length.
        while len == u32::MAX as usize && at < self.messages.end {
            len = length(&self.bytes(at..at + 4)?);
            at += 4;
        }
        if len == u32::MAX as usize && at > start {
            return Err(self.damaged("it ends inside a message"));
        }
        if len == 0
            && at < self.messages.end
            && self.bytes(at..self.messages.end.min(at + 8))?.iter().any(|&byte| byte != 0)
        {
            return Err(Error::data(format!(
                "{} goes on after its Arrow stream has ended.\nSave each stream as a file of its own.",
                self.path.display()
            )));
        }
        if len == 0 || len == u32::MAX as usize {
            return Ok(None);
        }
        let header = self.bytes(at..at + len)?;
        let end = usize::try_from(self.message(&header)?.bodyLength())
            .ok()
            .and_then(|body| body.checked_add(at + len));
        let end = end
            .filter(|&end| end <= self.messages.end)
            .ok_or_else(|| self.damaged("it ends inside a message"))?;
        Ok(Some((header, at + len..end)))
    }

    /// Calls `take` with each record batch in order, until `take` returns false. Dictionaries are loaded as they are
    /// met.
    fn for_each_batch(&self, mut take: impl FnMut(&Batch<'_>) -> Result<bool>) -> Result<()> {
        let mut at = self.messages.start;
        let mut dictionaries = HashMap::new();
        let mut listed = self.listed.as_ref().map(|starts| starts.iter().copied());
        while let Some(start) = listed.as_mut().map_or(Some(at), Iterator::next) {
            let Some((header, body)) = self.header(start)? else {
                return if listed.is_some() { Err(self.damaged("a message is misplaced")) } else { Ok(()) };
            };
            at = body.end;
            let message = self.message(&header)?;
            if let Some(dictionary) = message.header_as_dictionary_batch() {
                let data = dictionary.data().ok_or_else(|| self.damaged("a dictionary is malformed"))?;
                let all = 0..data.buffers().map_or(0, |buffers| buffers.len());
                let body = self.body(&body, data, all, held_bytes(&dictionaries))?;
                let read = || {
                    read_dictionary(&body, dictionary, &self.schema, &mut dictionaries, &message.version())
                };
                guarded(self.path, "Arrow", read)?;
                if let Some(labels) = dictionaries.get(&dictionary.id()) {
                    limits::label_lengths(self.path, labels, self.context.budget)?;
                }
                continue;
            }
            let metadata =
                message.header_as_record_batch().ok_or_else(|| self.damaged("a message is not a batch"))?;
            let rows =
                usize::try_from(metadata.length()).map_err(|_| self.damaged("a row count is impossible"))?;
            let first_buffers = first_buffers(&self.schema, metadata);
            let dictionaries = &dictionaries;
            if !take(&Batch { file: self, message, metadata, dictionaries, body, rows, first_buffers })? {
                break;
            }
        }
        Ok(())
    }

    /// Reads a message's body, filling in only the buffers whose indices are in `wanted`. Fails if those buffers, plus
    /// `held` bytes of dictionaries already in memory, exceed the budget.
    fn body(
        &self,
        body: &Range<usize>,
        metadata: arrow::ipc::RecordBatch<'_>,
        wanted: impl Iterator<Item = usize>,
        held: usize,
    ) -> Result<Buffer> {
        let buffers = metadata.buffers().unwrap_or_default();
        let place = |at: usize| {
            let buffer = (at < buffers.len()).then(|| buffers.get(at))?;
            let start = usize::try_from(buffer.offset()).ok()?;
            let len = usize::try_from(buffer.length()).ok()?;
            Some(start..start.checked_add(len).filter(|&end| end <= body.len())?)
        };
        let places = wanted
            .map(place)
            .collect::<Option<Vec<_>>>()
            .ok_or_else(|| self.damaged("a buffer is misplaced"))?;
        let mut bytes = held + places.iter().map(Range::len).sum::<usize>();
        for place in places.iter().filter(|place| metadata.compression().is_some() && place.len() >= 8) {
            // A compressed buffer starts with its decompressed length, or with -1 if it was left uncompressed.
            let full = self.bytes(body.start + place.start..body.start + place.start + 8)?;
            bytes = bytes.saturating_add(i64::from_le(bytemuck::pod_read_unaligned(&full)).max(0) as usize);
        }
        if bytes > self.context.budget.share(Use::ArrowBatch).max(16 << 20) {
            return Err(Error::settings(format!(
                "a record batch of {} takes {} to read, which is too much for the budget.\nRaise `memory` to {}MiB, or write the file in smaller batches (`chunksize` in pyarrow).",
                self.path.display(),
                HumanBytes(bytes as u64),
                ((bytes / 3 + 1).saturating_mul(8).saturating_add(BASE_MEMORY)).div_ceil(1 << 20)
            )));
        }
        let mut out = MmapMut::map_anon(body.len().max(1)).during("allocate a batch of", self.path)?;
        for place in places {
            let at = (body.start + place.start) as u64;
            self.file.starting_at(at).read_exact(&mut out[place]).during("read", self.path)?;
        }
        Ok(bytes::Bytes::from_owner(out).into())
    }
}

impl Batch<'_> {
    /// Reads and decodes `columns` of this batch, which must be in ascending order.
    fn decode(&self, columns: &[usize]) -> Result<RecordBatch> {
        let file = self.file;
        let all = self.metadata.buffers().map_or(0, |buffers| buffers.len());
        let body = match self.first_buffers.as_ref().filter(|firsts| firsts.last() == Some(&all)) {
            Some(firsts) => file.body(
                &self.body,
                self.metadata,
                columns.iter().flat_map(|&at| firsts[at]..firsts[at + 1]),
                0,
            )?,
            None => file.body(&self.body, self.metadata, 0..all, 0)?,
        };
        let schema = file.schema.clone();
        let version = self.message.version();
        let batch = guarded(file.path, "Arrow", || {
            read_record_batch(&body, self.metadata, schema, self.dictionaries, Some(columns), &version)
        })?;
        // Dictionary columns are skipped, because the lengths of their labels were checked when the dictionary was
        // read.
        for column in batch.columns().iter().filter(|column| column.as_any_dictionary_opt().is_none()) {
            limits::label_lengths(file.path, column, file.context.budget)?;
        }
        Ok(batch)
    }
}

fn held_bytes(dictionaries: &HashMap<i64, ArrayRef>) -> usize {
    dictionaries.values().map(|labels| labels.to_data().get_slice_memory_size().unwrap_or(0)).sum()
}

fn length(bytes: &[u8]) -> usize {
    u32::from_le_bytes(bytemuck::pod_read_unaligned(&bytes[..4])) as usize
}

/// The index of each column's first buffer in a batch, followed by the total number of buffers. Returns `None` if a
/// column has a type whose buffers are not counted here, and the batch is then read whole.
fn first_buffers(schema: &SchemaRef, metadata: arrow::ipc::RecordBatch<'_>) -> Option<Vec<usize>> {
    fn count(data_type: &DataType, variadic: &mut dyn Iterator<Item = i64>) -> Option<usize> {
        Some(match data_type {
            DataType::Null => 0,
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Binary | DataType::LargeBinary => 3,
            DataType::Utf8View | DataType::BinaryView => 2 + u32::try_from(variadic.next()?).ok()? as usize,
            DataType::List(item) | DataType::LargeList(item) | DataType::Map(item, _) => {
                2 + count(item.data_type(), variadic)?
            }
            DataType::FixedSizeList(item, _) => 1 + count(item.data_type(), variadic)?,
            DataType::Struct(fields) => {
                1 + fields.iter().map(|field| count(field.data_type(), variadic)).sum::<Option<usize>>()?
            }
            DataType::Boolean | DataType::Dictionary(..) | DataType::FixedSizeBinary(_) => 2,
            other => other.is_primitive().then_some(2)?,
        })
    }
    let mut variadic = metadata.variadicBufferCounts().into_iter().flatten();
    let mut firsts = vec![0];
    for field in schema.fields() {
        firsts.push(firsts[firsts.len() - 1] + count(field.data_type(), &mut variadic)?);
    }
    Some(firsts)
}
