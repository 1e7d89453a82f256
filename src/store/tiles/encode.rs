//! Writes the record of a tile, from its rows.

use bytemuck::Pod;

use super::index::TILE_ROWS;
use super::shape::{Coding, SECTION, TileShape};
use crate::store::dtype::Dtype;
use crate::store::packing::{Dictionary, Word, with_word};
use crate::store::values::{Lines, ValueBuffer};

/// The buffers that one thread reuses from tile to tile.
#[derive(Default)]
pub struct Encoder {
    /// For each column, a counter. It first holds the number of the column's entries, and later the index at which the
    /// column's next entry is stored.
    next: Vec<u32>,
    /// The columns that have entries in the tile, in the order that they are stored.
    columns: Vec<u32>,
    /// Pairs of a number of entries and how many columns have exactly that many. The largest number of entries comes
    /// first.
    groups: Vec<[u32; 2]>,
    /// For each entry, taken row by row, its index once the entries are grouped by column.
    places: Vec<u32>,
    rows: Vec<u8>,
    values: ValueBuffer,
}

fn put<E: Pod>(record: &mut Vec<u8>, section: &[E]) {
    record.extend_from_slice(bytemuck::cast_slice(section));
    record.resize(record.len().next_multiple_of(SECTION), 0);
}

impl Encoder {
    /// An estimate of the peak bytes that an encoder and its output take, for a tile with this many entries.
    pub fn bytes(entries: usize, columns: usize, value_bytes: usize) -> usize {
        entries * (7 + 2 * value_bytes) + 8 * columns
    }

    /// The record of a tile with these sparse `lines`. With `weights`, one for each column, the lines must hold `U8` or
    /// `U16` counts, and the record stands for those counts times their weights.
    pub fn encode(&mut self, lines: Lines<'_>, shape: TileShape, weights: Option<&[f64]>) -> Vec<u8> {
        self.arrange(lines, shape.columns);
        let mut record = Vec::with_capacity(shape.entries * 2 + self.columns.len() * 4 + 1024);
        // The header is filled in last, once it is known how the values are stored.
        put(&mut record, &[0u32; 4]);
        put(&mut record, &self.groups);
        if shape.has_wide_columns() {
            put(&mut record, &self.columns);
        } else {
            put(&mut record, &self.columns.iter().map(|&column| column as u16).collect::<Vec<_>>());
        }
        put(&mut record, &self.rows);
        if let Some(weights) = weights {
            put(
                &mut record,
                &self.columns.iter().map(|&column| weights[column as usize]).collect::<Vec<_>>(),
            );
        }
        let counts = if weights.is_some() { Coding::WeightedCounts } else { Coding::Counts };
        let (coding, extras) = match lines.values.dtype {
            Dtype::U8 => (counts, self.put_counts(lines.values.typed::<u8>(), &mut record)),
            Dtype::U16 if weights.is_some() || mostly_fit_bytes(lines.values.typed()) => {
                (counts, self.put_counts(lines.values.typed::<u16>(), &mut record))
            }
            dtype => with_word!(dtype.size(), W => self.put_words::<W>(lines, &mut record)),
        };
        let header = [self.groups.len(), self.columns.len(), coding as usize, extras].map(|word| word as u32);
        record[..size_of_val(&header)].copy_from_slice(bytemuck::cast_slice(&header));
        record
    }

    /// Works out where each entry goes when the entries are grouped by column, with the fullest columns first. It is a
    /// counting sort.
    fn arrange(&mut self, lines: Lines<'_>, columns: usize) {
        let (_, entries) = lines.index.unwrap_or_default();
        self.next.clear();
        self.next.resize(columns, 0);
        entries.iter().for_each(|&column| self.next[column as usize] += 1);
        let mut runs_of_length = [0u32; TILE_ROWS + 1];
        self.next.iter().for_each(|&length| runs_of_length[length as usize] += 1);

        // A run is the entries of one column. For each length of run, this holds the index of the next run of that
        // length, and the index of that run's first entry.
        let mut cursors = [(0, 0); TILE_ROWS + 1];
        let mut runs = 0;
        let mut start = 0;
        self.groups.clear();
        for length in (1..=TILE_ROWS).rev().filter(|&length| runs_of_length[length] > 0) {
            self.groups.push([length as u32, runs_of_length[length]]);
            cursors[length] = (runs, start);
            runs += runs_of_length[length] as usize;
            start += runs_of_length[length] * length as u32;
        }
        self.columns.resize(runs, 0);
        for (column, next) in self.next.iter_mut().enumerate().filter(|(_, length)| **length > 0) {
            let (run, start) = &mut cursors[*next as usize];
            self.columns[*run] = column as u32;
            *run += 1;
            *next = std::mem::replace(start, *start + *next);
        }

        self.places.resize(entries.len(), 0);
        self.rows.resize(entries.len(), 0);
        for row in 0..lines.count {
            let own = lines.start(row)..lines.start(row + 1);
            for (place, &column) in self.places[own.clone()].iter_mut().zip(&entries[own]) {
                let next = &mut self.next[column as usize];
                *place = *next;
                *next += 1;
                self.rows[*place as usize] = row as u8;
            }
        }
    }

    /// Appends the low byte of each count to `record`, and then a patch for each count above 255. A patch is the
    /// count's index and its full value. Returns the number of patches.
    fn put_counts<E: Copy + Into<u32>>(&mut self, counts: &[E], record: &mut Vec<u8>) -> usize {
        let bytes = self.values.bytes(counts.len());
        let mut patches = Vec::new();
        for (&place, &count) in self.places.iter().zip(counts) {
            let count: u32 = count.into();
            bytes[place as usize] = count as u8;
            if count > 0xff {
                patches.push([place, count]);
            }
        }
        put(record, bytes);
        put(record, &patches);
        patches.len()
    }

    /// Appends the values to `record`. Each is stored as a one-byte index into a dictionary of its row's distinct
    /// values, if no row has more than 256 of those and that saves over a quarter of the bytes. Otherwise the values
    /// are stored as they are. Returns which way was used, and the total length of the dictionaries.
    fn put_words<W: Word>(&mut self, lines: Lines<'_>, record: &mut Vec<u8>) -> (Coding, usize) {
        let values: &[W] =
            if lines.values.bytes.is_empty() { &[] } else { bytemuck::cast_slice(lines.values.bytes) };
        let mut dictionary = Dictionary::new();
        let mut words = Vec::new();
        let mut starts = Vec::new();
        let codes = self.values.bytes(values.len());
        let all_fit = (0..lines.count).all(|row| {
            let own = lines.start(row)..lines.start(row + 1);
            let fits = dictionary.encode(&values[own.clone()], 256);
            starts.push(words.len() as u32);
            words.extend_from_slice(dictionary.words());
            self.places[own]
                .iter()
                .zip(dictionary.codes())
                .for_each(|(&place, &code)| codes[place as usize] = code);
            fits
        });
        // Looking a value up takes time in every pass, so the dictionaries must save at least a quarter of the bytes.
        if all_fit && 4 * (codes.len() + size_of_val(&words[..])) < 3 * size_of_val(values) {
            put(record, codes);
            put(record, &starts);
            put(record, &words);
            return (Coding::Dictionaries, words.len());
        }
        words.clear();
        words.resize(values.len(), W::zeroed());
        self.places.iter().zip(values).for_each(|(&place, &value)| words[place as usize] = value);
        put(record, &words);
        (Coding::Plain, 0)
    }
}

/// Whether fewer than one count in eight exceeds 255. A byte for each count, plus an 8-byte patch for each large one,
/// is then shorter than two bytes for each count.
fn mostly_fit_bytes(counts: &[u16]) -> bool {
    counts.iter().filter(|&&count| count > 0xff).count() * 8 < counts.len()
}
