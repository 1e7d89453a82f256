//! A sink that records everything that a reader sends, for testing readers on their own.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use arrow::array::{RecordBatch, StringArray};
use arrow::util::display::array_value_to_string;

use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::input::locate::{ByteSource, Part};
use crate::input::reader::{Axis, Header, Order, Reader, Sink, Values};
use crate::runtime::Context;
use crate::runtime::Files;

#[derive(Debug, Default)]
pub struct Recorder {
    pub shape: [usize; 2],
    by_columns: bool,
    /// Whether the header gave no number of columns. If so, no index is checked against the shape.
    is_unbounded: bool,
    lines: u64,
    /// The nonzero values, by row and column.
    pub entries: BTreeMap<(u64, u64), f64>,
    /// The labels of each row, joined by ":".
    pub row_labels: Vec<String>,
    pub column_labels: Vec<String>,
    pub triples: Vec<String>,
    pub warnings: Vec<String>,
    pub remarks: Vec<String>,
}

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/formats").join(name)
}

/// The matrix `COUNTS` of `make_formats.py`, from which that script makes the fixtures.
pub fn fixture_counts() -> Vec<Vec<f64>> {
    let count = |i: u32, j: u32| (i * i + 3 * j + i * j) % 11 * u32::from(!(i + 2 * j).is_multiple_of(3));
    (0..12).map(|i| (0..7).map(|j| count(i, j).into()).collect()).collect()
}

impl Recorder {
    fn of_part(reader: Reader, part: &Part, settings: &InputSettings) -> Result<Self> {
        let context = Context::new(64 << 20, std::env::temp_dir(), &());
        let mut recorder = Self::default();
        reader(part, settings, &context, &mut recorder)?;
        Ok(Self { warnings: context.warnings(), ..recorder })
    }

    pub fn of_path(reader: Reader, path: &Path, settings: &InputSettings) -> Result<Self> {
        Self::of_part(
            reader,
            &Part::open(&crate::input::locate::Location::of(path, settings), &Files::default())?,
            settings,
        )
    }

    /// Runs a reader on `bytes`. The part is given a name that no file has, so a reader that tried to open it
    /// by name would fail.
    pub fn of_bytes(reader: Reader, bytes: impl AsRef<[u8]>, settings: &InputSettings) -> Result<Self> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let bytes = ByteSource::open(file.path(), &Files::default())?.called(Path::new("in memory"));
        Self::of_part(
            reader,
            &Part {
                bytes,
                lists: Err(Error::data("no lists")),
                partitions: Vec::new(),
                table_columns: [].into(),
                reading: Default::default(),
            },
            settings,
        )
    }

    pub fn rows(&self) -> Vec<Vec<f64>> {
        let mut rows = vec![vec![0.0; self.shape[1]]; self.shape[0]];
        self.entries.iter().for_each(|(&(row, column), &value)| rows[row as usize][column as usize] = value);
        rows
    }

    fn add(&mut self, row: u64, column: u64, value: f64) -> Result<()> {
        if !self.is_unbounded && (row >= self.shape[0] as u64 || column >= self.shape[1] as u64) {
            return Err(Error::data("an index is out of range"));
        }
        if value != 0.0 {
            *self.entries.entry((row, column)).or_default() += value;
        }
        Ok(())
    }

    fn add_line(&mut self, entries: impl Iterator<Item = (u64, f64)>) -> Result<()> {
        let line = self.lines;
        let axis = usize::from(self.by_columns);
        self.lines += 1;
        self.shape[axis] = self.shape[axis].max(self.lines as usize);
        for (place, value) in entries {
            if self.by_columns { self.add(place, line, value) } else { self.add(line, place, value) }?;
        }
        Ok(())
    }
}

fn joined(batch: &RecordBatch) -> impl Iterator<Item = String> {
    (0..batch.num_rows()).map(|row| {
        let cells = batch.columns().iter().map(|column| array_value_to_string(column, row).unwrap());
        cells.collect::<Vec<_>>().join(":")
    })
}

impl Sink for Recorder {
    fn begin(&mut self, _path: &Path, header: Header) -> Result<()> {
        self.shape = [header.rows, header.columns].map(Option::unwrap_or_default);
        self.is_unbounded = header.columns.is_none();
        self.by_columns = header.order == Order::Columns;
        Ok(())
    }

    fn dense(&mut self, values: Values<'_>) -> Result<()> {
        let values = values.widened();
        let length = self.shape[usize::from(!self.by_columns)];
        assert_eq!(values.len() % length, 0, "a reader must send whole lines");
        values.chunks(length).try_for_each(|line| self.add_line((0..).zip(line.iter().copied())))
    }

    fn compressed(&mut self, offsets: &[u64], indices: &[u64], values: Values<'_>) -> Result<()> {
        let values = values.widened();
        offsets.windows(2).try_for_each(|bounds| {
            self.add_line((bounds[0] as usize..bounds[1] as usize).map(|at| (indices[at], values[at])))
        })
    }

    fn entries(&mut self, rows: &[u64], columns: &[u64], values: Values<'_>) -> Result<()> {
        values
            .widened()
            .into_iter()
            .enumerate()
            .try_for_each(|(at, value)| self.add(rows[at], columns[at], value))
    }

    fn triples(&mut self, rows: &RecordBatch) -> Result<()> {
        self.triples.extend(joined(rows));
        Ok(())
    }

    fn labels(&mut self, of: Axis, labels: RecordBatch) -> Result<()> {
        if of == Axis::Rows { &mut self.row_labels } else { &mut self.column_labels }.extend(joined(&labels));
        Ok(())
    }

    fn remark(&mut self, words: String) {
        self.remarks.push(words);
    }

    fn column_names(
        &mut self,
        names: StringArray,
        _more: Vec<(String, arrow::array::ArrayRef)>,
    ) -> Result<()> {
        self.column_labels.extend(names.iter().flatten().map(String::from));
        Ok(())
    }
}
