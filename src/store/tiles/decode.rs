//! Decodes the record of a tile, into entries grouped by column or into rows. A damaged record that does not match the
//! tile's shape gives `None`, and never an index that is out of range.

use bytemuck::Pod;
use fearless_simd::{Level, dispatch};

use super::index::{ColumnIndex, TILE_ROWS};
use super::shape::{CODINGS, Coding, SECTION, TileShape};
use crate::store::dtype::Dtype;
use crate::store::packing::{Word, with_word};
use crate::store::values::{ValueBuffer, Values};

/// A tile's entries as they are stored, grouped by column.
pub struct ColumnBlock<'a> {
    pub index: ColumnIndex<'a>,
    /// The values have the matrix's type, or a narrower type that holds them exactly.
    pub values: Values<'a>,
}

/// Reusable buffers for reading one [`ColumnBlock`] at a time.
#[derive(Default)]
pub struct ColumnBuffer {
    columns: Vec<u32>,
    ends: Vec<u32>,
    counts: Vec<u16>,
    values: ValueBuffer,
}

/// Takes the next section, of `count` elements, off the start of `record`.
fn take<'r, E: Pod>(record: &mut &'r [u8], count: usize) -> Option<&'r [E]> {
    let len = count.checked_mul(size_of::<E>())?;
    let section = record.split_off(..len.checked_next_multiple_of(SECTION)?)?;
    bytemuck::try_cast_slice(&section[..len]).ok()
}

/// Makes `list` at least `len` long, and returns that much of it. Its content is unspecified.
fn room<E: Pod>(list: &mut Vec<E>, len: usize) -> &mut [E] {
    if list.len() < len {
        list.reserve_exact(len - list.len());
        list.resize(len, E::zeroed());
    }
    &mut list[..len]
}

impl ColumnBuffer {
    pub fn read<'b>(&'b mut self, mut record: &'b [u8], shape: TileShape) -> Option<ColumnBlock<'b>> {
        let record = &mut record;
        let &[groups, runs, coding, extras] = take::<u32>(record, 4)? else { return None };
        let (runs, extras) = (runs as usize, extras as usize);
        let groups = take::<[u32; 2]>(record, groups as usize)?;
        let columns = if shape.has_wide_columns() {
            take::<u32>(record, runs)?
        } else {
            let narrow = take::<u16>(record, runs)?;
            let columns = room(&mut self.columns, runs);
            columns.iter_mut().zip(narrow).for_each(|(out, &column)| *out = column.into());
            columns
        };
        let ends = room(&mut self.ends, runs);
        fill_ends(ends, groups, shape.entries)?;
        let index = ColumnIndex { columns, ends, rows: take(record, shape.entries)? };
        let in_range = dispatch!(Level::new(), _ => {
            (largest(index.columns) as usize) < shape.columns && usize::from(largest(index.rows)) < shape.rows
        });
        let dtype = shape.dtype;
        let values = match *CODINGS.get(coding as usize).filter(|_| in_range)? {
            Coding::Plain => Values { dtype, bytes: take(record, shape.entries.checked_mul(dtype.size())?)? },
            Coding::Counts => counts(record, shape.entries, extras, &mut self.counts)?,
            Coding::WeightedCounts => {
                let weights = take::<f64>(record, runs)?;
                let counts = counts(record, shape.entries, extras, &mut self.counts)?;
                let bytes = self.values.bytes(shape.entries * dtype.size());
                dispatch!(Level::new(), _ => weigh_any(bytes, dtype, counts, index, weights))?;
                Values { dtype, bytes }
            }
            Coding::Dictionaries => {
                let bytes = self.values.bytes(shape.entries * dtype.size());
                with_word!(dtype.size(), W => look_up::<W>(bytemuck::cast_slice_mut(bytes), record, shape.rows, index.rows, extras))?;
                Values { dtype, bytes }
            }
        };
        record.is_empty().then_some(ColumnBlock { index, values })
    }
}

#[inline(always)]
fn largest<E: Copy + Ord + Default>(values: &[E]) -> E {
    let mut largest = E::default();
    for &value in values {
        largest = largest.max(value);
    }
    largest
}

/// Fills `ends` with the index at which each run ends. A run is the entries of one column. Each of `groups` is a length
/// and the number of consecutive runs that have it. Returns `None` unless the runs hold exactly `entries` entries.
fn fill_ends(mut ends: &mut [u32], groups: &[[u32; 2]], entries: usize) -> Option<()> {
    let mut end = 0u32;
    for &[length, count] in groups {
        let group_end = end.checked_add(length.checked_mul(count)?)?;
        for (out, number) in ends.split_off_mut(..count as usize)?.iter_mut().zip(1..) {
            *out = end + number * length;
        }
        end = group_end;
    }
    (ends.is_empty() && end as usize == entries).then_some(())
}

/// Reads `entries` counts from `record`. Each count is one byte, and a patch gives the index and the value of a count
/// above 255. If there are no patches, the bytes are used in place.
fn counts<'b>(
    record: &mut &'b [u8],
    entries: usize,
    patches: usize,
    buffer: &'b mut Vec<u16>,
) -> Option<Values<'b>> {
    let bytes = take::<u8>(record, entries)?;
    if patches == 0 {
        return Some(bytes.into());
    }
    let counts = room(buffer, entries);
    counts.iter_mut().zip(bytes).for_each(|(out, &byte)| *out = byte.into());
    for &[place, count] in take::<[u32; 2]>(record, patches)? {
        *counts.get_mut(place as usize)? = count.try_into().ok()?;
    }
    Some((&*counts).into())
}

#[inline(always)]
fn weigh_any(
    out: &mut [u8],
    dtype: Dtype,
    counts: Values<'_>,
    index: ColumnIndex<'_>,
    weights: &[f64],
) -> Option<()> {
    let single = |value: f64| value as f32;
    match (counts.dtype, dtype) {
        (Dtype::U8, Dtype::F32) => weigh(out, counts.typed::<u8>(), index, weights, single),
        (Dtype::U8, Dtype::F64) => weigh(out, counts.typed::<u8>(), index, weights, f64::from),
        (Dtype::U16, Dtype::F32) => weigh(out, counts.typed::<u16>(), index, weights, single),
        (Dtype::U16, Dtype::F64) => weigh(out, counts.typed::<u16>(), index, weights, f64::from),
        _ => return None,
    }
    Some(())
}

/// Multiplies each count by the weight of its column, in f64, and writes the `rounded` product to `out`. `weights` is
/// in the order of the columns in `index`.
#[inline(always)]
fn weigh<E: Copy + Into<f64>, Out: Pod>(
    out: &mut [u8],
    counts: &[E],
    index: ColumnIndex<'_>,
    weights: &[f64],
    rounded: impl Fn(f64) -> Out,
) {
    const CHUNK: usize = 8;
    let out: &mut [Out] = bytemuck::cast_slice_mut(out);
    for ((_, entries), &weight) in index.runs().zip(weights) {
        // Chunks of a fixed length vectorise. The last chunk may write past this column's entries, and later columns
        // overwrite those values.
        let chunks = entries.start..entries.start + entries.len().next_multiple_of(CHUNK);
        if chunks.end <= counts.len() {
            let counts = counts[chunks.clone()].as_chunks::<CHUNK>().0;
            for (out, counts) in out[chunks].as_chunks_mut::<CHUNK>().0.iter_mut().zip(counts) {
                let counts = *counts;
                for at in 0..CHUNK {
                    out[at] = rounded(counts[at].into() * weight);
                }
            }
        } else {
            entries.for_each(|at| out[at] = rounded(counts[at].into() * weight));
        }
    }
}

/// Decodes values that are each stored as a one-byte index into a dictionary of its row's distinct values, and writes
/// them to `out`. `rows` has each entry's row, and `len` is the total length of the dictionaries.
fn look_up<W: Word>(
    out: &mut [W],
    record: &mut &[u8],
    row_count: usize,
    rows: &[u8],
    len: usize,
) -> Option<()> {
    let codes = take::<u8>(record, out.len())?;
    let mut starts = [0; TILE_ROWS];
    starts.get_mut(..row_count)?.copy_from_slice(take::<u32>(record, row_count)?);
    let words = take::<W>(record, len)?;
    let word = |row: u8, code: u8| words.get(starts[usize::from(row)] as usize + usize::from(code)).copied();
    let (groups, last) = out.as_chunks_mut::<4>();
    let (row_groups, last_rows) = rows.as_chunks::<4>();
    let (code_groups, last_codes) = codes.as_chunks::<4>();
    for ((out, rows), codes) in groups.iter_mut().zip(row_groups).zip(code_groups) {
        *out = [
            word(rows[0], codes[0])?,
            word(rows[1], codes[1])?,
            word(rows[2], codes[2])?,
            word(rows[3], codes[3])?,
        ];
    }
    for ((out, &row), &code) in last.iter_mut().zip(last_rows).zip(last_codes) {
        *out = word(row, code)?;
    }
    Some(())
}

/// One tile's entries in the order of its rows, with rising columns in each row.
#[derive(Default)]
pub struct RowBuffer {
    columns: Vec<u32>,
    values: ValueBuffer,
    converted: ValueBuffer,
    /// For each column, the start and the end of its entries in the [`ColumnBlock`] that is being sorted.
    run_of_column: Vec<[u32; 2]>,
}

impl RowBuffer {
    /// Sorts a tile's entries into rows. `offsets` has the index of each row's first entry, followed by the index at
    /// which the last row ends.
    pub fn fill(&mut self, block: ColumnBlock<'_>, shape: TileShape, offsets: &[u64]) -> Option<()> {
        let ColumnBlock { index, mut values } = block;
        let len = shape.entries * shape.dtype.size();
        if values.dtype != shape.dtype {
            // Counts are the only values that are read in a type other than the matrix's.
            if (values.dtype, shape.dtype) != (Dtype::U8, Dtype::U16) {
                return None;
            }
            let bytes = self.converted.bytes(len);
            values.convert_into(shape.dtype, bytes);
            values = Values { dtype: shape.dtype, bytes };
        }
        let runs = room(&mut self.run_of_column, shape.columns);
        runs.fill([0, 0]);
        index.runs().for_each(|(column, entries)| runs[column] = [entries.start as u32, entries.end as u32]);
        let mut next = [0; TILE_ROWS];
        next.iter_mut().zip(offsets).for_each(|(next, offset)| *next = (offset - offsets[0]) as u32);
        let columns = room(&mut self.columns, shape.entries);
        if len > 0 {
            let out = self.values.bytes(len);
            with_word!(shape.dtype.size(), W => {
                spread::<W>(runs, index.rows, bytemuck::cast_slice(values.bytes), &mut next, columns, bytemuck::cast_slice_mut(out))
            })?;
        }
        next.iter()
            .zip(&offsets[1..])
            .all(|(&end, offset)| u64::from(end) == offset - offsets[0])
            .then_some(())
    }

    /// The column indices and the value bytes of a range of entries, in the tile that [`Self::fill`] sorted last.
    pub fn entries(&mut self, entries: std::ops::Range<usize>, dtype: Dtype) -> (&[u32], &[u8]) {
        let values = &self.values.bytes(entries.end * dtype.size())[entries.start * dtype.size()..];
        (&self.columns[entries], values)
    }
}

/// Moves each entry to the `next` free place of its row, a column at a time.
fn spread<W: Word>(
    runs: &[[u32; 2]],
    rows: &[u8],
    values: &[W],
    next: &mut [u32; TILE_ROWS],
    out_columns: &mut [u32],
    out_values: &mut [W],
) -> Option<()> {
    for (column, &[start, end]) in runs.iter().enumerate() {
        let entries = start as usize..end as usize;
        for (&row, &value) in rows[entries.clone()].iter().zip(&values[entries]) {
            let place = next[usize::from(row)] as usize;
            next[usize::from(row)] += 1;
            *out_columns.get_mut(place)? = column as u32;
            *out_values.get_mut(place)? = value;
        }
    }
    Some(())
}
