//! Measures how much memory a Parquet column chunk will take to decode. The footer gives only totals, and a small
//! compressed chunk can hold a huge page, row or string.

use std::io;
use std::sync::Arc;

use parquet::column::page::{Page, PageReader};
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::SerializedPageReader;

use super::thrift::{I32, STRUCT, Walk, malformed};
use crate::input::locate::ByteSource;
use crate::input::locate::pages::Pages;

/// The sizes that the page headers of one column chunk declare.
#[derive(Default)]
pub struct PageSizes {
    /// The decompressed bytes of the dictionary page.
    pub dictionary: usize,
    /// The decompressed bytes of the largest data page.
    pub largest_page: usize,
    /// The most values in any one data page.
    pub most_values: usize,
}

impl PageSizes {
    pub fn of(source: &ByteSource, chunk: &ColumnChunkMetaData) -> io::Result<Self> {
        // These are field numbers in Thrift's `PageHeader`. In both kinds of data page header, field 1 is the number
        // of values.
        const DECOMPRESSED: i64 = 2;
        const STORED: i64 = 3;
        const DATA: i64 = 5;
        const DICTIONARY: i64 = 7;
        const DATA_V2: i64 = 8;
        let (start, len) = chunk.byte_range();
        let mut walk = Walk::new(source, start..start.saturating_add(len), 256);
        let mut sizes = Self::default();
        let count = |walk: &mut Walk| usize::try_from(walk.signed()?).map_err(|_| malformed());
        while !walk.is_over() {
            let mut decompressed = 0;
            let mut stored = 0;
            let mut is_dictionary = false;
            walk.fields(&mut |walk, number, kind| match (number, kind) {
                (DECOMPRESSED, I32) => count(walk).map(|bytes| decompressed = bytes),
                (STORED, I32) => count(walk).map(|bytes| stored = bytes),
                (DATA | DATA_V2, STRUCT) => walk.fields(&mut |walk, number, kind| match (number, kind) {
                    (1, I32) => count(walk).map(|values| sizes.most_values = sizes.most_values.max(values)),
                    _ => walk.skip(kind, 2),
                }),
                _ => {
                    is_dictionary |= number == DICTIONARY;
                    walk.skip(kind, 1)
                }
            })?;
            let largest = if is_dictionary { &mut sizes.dictionary } else { &mut sizes.largest_page };
            *largest = decompressed.max(*largest);
            walk.leap(stored as u64)?;
        }
        Ok(sizes)
    }
}

/// The length in bytes of the longest string in a column chunk's dictionary, or 0 if it has no dictionary. Any row that
/// is stored as a dictionary code may expand to that length.
pub fn longest_in_dictionary(
    pages: &Pages,
    chunk: &ColumnChunkMetaData,
    rows: usize,
) -> Result<usize, ParquetError> {
    let mut reader = SerializedPageReader::new(Arc::new(pages.clone()), chunk, rows, None)?;
    if !reader.peek_next_page()?.is_some_and(|page| page.is_dict) {
        return Ok(0);
    }
    let Some(page) = reader.get_next_page()? else { return Ok(0) };
    let mut rest = &page.buffer()[..];
    let mut longest = 0;
    while let Some((length, after)) = rest.split_first_chunk()
        && let Some((text, after)) = after.split_at_checked(u32::from_le_bytes(*length) as usize)
    {
        longest = longest.max(text.len());
        rest = after;
    }
    Ok(longest)
}

/// The most values in any one row of a list column's chunk. Rows are found from the repetition levels, where 0 begins a
/// row.
pub fn longest_row(pages: &Pages, chunk: &ColumnChunkMetaData, rows: usize) -> Result<usize, ParquetError> {
    let bits = (i16::BITS - chunk.column_descr().max_rep_level().leading_zeros()) as usize;
    let mut current = 0usize;
    let mut longest = 0;
    for page in SerializedPageReader::new(Arc::new(pages.clone()), chunk, rows, None)? {
        let page = page?;
        let levels = match &page {
            // In a version 1 page, the repetition levels start after four bytes that give their length.
            Page::DataPage { buf, .. } => buf.get(4..).unwrap_or_default(),
            Page::DataPageV2 { buf, .. } => buf,
            Page::DictionaryPage { .. } => continue,
        };
        for_each_run(levels, bits, page.num_values() as usize, |is_zero, count| {
            current = if is_zero { 1 } else { current.saturating_add(count) };
            longest = longest.max(current);
        });
    }
    Ok(longest)
}

/// Decodes `count` repetition levels of `bits` bits each from Parquet's hybrid of run-length encoding and bit packing.
/// `take` is told whether a level is 0 and how often it repeats. Each bit-packed level is given alone. Damaged input is
/// not reported here, since the `parquet` crate decodes the same page later.
fn for_each_run(mut bytes: &[u8], bits: usize, mut count: usize, mut take: impl FnMut(bool, usize)) {
    while count > 0
        && let Some(last) = bytes.iter().take(5).position(|&byte| byte < 0x80)
    {
        let (head, rest) = bytes.split_at(last + 1);
        let head = head.iter().rev().fold(0, |number, &byte| number << 7 | usize::from(byte & 0x7f));
        let is_packed = head & 1 == 1;
        let length = head >> 1;
        let size = if is_packed { length * bits } else { bits.div_ceil(8) };
        let (body, rest) = rest.split_at(size.min(rest.len()));
        let levels = count.min(if is_packed { 8 * body.len() / bits } else { length });
        if is_packed {
            let is_clear = |bit: usize| body[bit / 8] >> (bit % 8) & 1 == 0;
            (0..levels).for_each(|level| take((level * bits..(level + 1) * bits).all(is_clear), 1));
        } else if levels > 0 {
            take(body.iter().all(|&byte| byte == 0), levels);
        }
        count -= levels;
        bytes = rest;
    }
}
