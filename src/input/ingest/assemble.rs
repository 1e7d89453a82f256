//! Puts checked values in sample order, prepares them and stores them.

use std::path::PathBuf;

use super::join::Placement;
use crate::config::Duplicates;
use crate::dataset::origin::ValueProbe;
use crate::error::{Error, Result};
use crate::input::preparing::passes::{Passes, Plan};
use crate::prepare::Preparation;
use crate::runtime::{Context, Use};
use crate::store::build::duplicates::{Listed, Repeats};
use crate::store::build::sorter::Merging;
use crate::store::{
    Dtype, Lines, MatrixWriter, Native, SortedRows, Sorter, TileBuffer, Transposer, Values, Written, steps,
    with_element,
};

/// Roughly the most values or samples that are prepared and stored at once. A sample with more values than this is
/// still handled whole.
const PIECE: usize = 1 << 19;
/// Roughly the bytes that one value of a sample takes, counting all its copies on the way to the store.
const VALUE_BYTES: usize = 32;

/// Takes whole samples in order, prepares them and writes them to a matrix. If `is_transposed` is set, it takes whole
/// features instead, and prepares the samples at the end.
pub struct SampleWriter<'c> {
    context: &'c Context<'c>,
    preparation: Preparation,
    home: Option<PathBuf>,
    writer: Option<MatrixWriter<'c>>,
    prepared: Vec<f64>,
    pub double: bool,
    /// Where the current part's features go in the joined matrix, if `join` matches the parts by name.
    pub placement: Option<Placement>,
    /// Whether a value that a sparse sample does not list is missing. Otherwise it is zero.
    pub absent_is_missing: bool,
    pub duplicates: Duplicates,
    /// The pairs of a sample and a feature that have been listed more than once so far.
    pub repeats: Repeats,
    /// Whether the values are booleans, so that a sum of repeated entries is cut back to 1.
    pub is_boolean: bool,
    /// Whether the rows that this writer is given are features. No sample is then whole until all the rows
    /// have arrived, so `finish` prepares the samples.
    pub is_transposed: bool,
    /// The number of rows that will come, or 0 if it is unknown, and the number of their entries if that is known.
    pub expected: (usize, Option<u64>),
    /// Judges whether the values are counts. It sees them before they are prepared.
    pub probe: ValueProbe,
}

impl<'c> SampleWriter<'c> {
    /// A new writer. If its values outgrow RAM, they go to the file `home`, which later becomes a block
    /// store. Without a `home` they go to scratch.
    pub fn new(preparation: Preparation, home: Option<PathBuf>, context: &'c Context<'c>) -> Self {
        Self {
            context,
            preparation,
            home,
            writer: None,
            prepared: vec![],
            double: false,
            placement: None,
            duplicates: Duplicates::Sum,
            repeats: Repeats::default(),
            is_boolean: false,
            is_transposed: false,
            absent_is_missing: false,
            expected: (0, None),
            probe: ValueProbe::default(),
        }
    }

    fn new_writer(&mut self, features: usize) -> Result<MatrixWriter<'c>> {
        let writer =
            MatrixWriter::new(features, self.double, self.context.budget.share(Use::Matrix), self.context)?;
        // Transposed values that still need preparing are written again by `finish`, and only that copy goes to `home`.
        let is_final = self.preparation.is_none() || !self.is_transposed;
        let home = if is_final { self.home.take() } else { None };
        let mut writer = writer
            .with_home(home)
            .with_absent_missing(self.absent_is_missing)
            .with_transposed(self.is_transposed);
        writer.expect(self.expected.0, self.expected.1);
        Ok(writer)
    }

    /// The number of rows written so far.
    pub fn count(&self) -> usize {
        self.writer.as_ref().map_or(0, MatrixWriter::samples)
    }

    pub fn push(&mut self, samples: Lines<'_>, features: usize) -> Result<()> {
        let features = self.placement.as_ref().map_or(features, |placement| placement.features);
        let writer = self.writer.take().map_or_else(|| self.new_writer(features), Ok)?;
        let writer = self.writer.insert(writer);
        self.probe.add(samples.values);
        for piece in samples.pieces(if self.placement.is_some() { PIECE / 4 } else { PIECE }) {
            if piece.count == 1 {
                require_whole_sample(piece.values.count(), self.context)?;
            }
            let placed =
                self.placement.as_ref().map(|placement| placement.apply(piece, self.absent_is_missing));
            let mut piece = placed.as_ref().map_or(piece, |(offsets, places, values)| {
                Lines::sparse(offsets, places, values.as_slice().into())
            });
            let truths: Option<Vec<f64>> =
                self.is_boolean.then(|| piece.values.widened().into_iter().map(|sum| sum.min(1.0)).collect());
            piece.values = truths.as_deref().map_or(piece.values, Into::into);
            if !self.preparation.is_none() && !self.is_transposed {
                self.preparation.apply(piece, &mut self.prepared);
                piece.values = self.prepared.as_slice().into();
            }
            writer.push(piece)?;
        }
        Ok(())
    }

    /// Writes rows that come from the sorter, whose keys are row numbers. `next` is the number of the next row to
    /// write, and is advanced. A number that `rows` skips is written as an empty row.
    fn push_sorted(&mut self, rows: &SortedRows, next: &mut u64, features: usize) -> Result<()> {
        self.repeats.absorb(rows.repeats, self.count() as u64 - *next);
        let mut offsets = Vec::new();
        let mut row = 0;
        while row < rows.keys.len() {
            offsets.clear();
            offsets.push(rows.offsets[row]);
            while row < rows.keys.len() && offsets.len() <= PIECE / 4 {
                row += usize::from(rows.keys[row] == *next);
                offsets.push(rows.offsets[row]);
                *next += 1;
            }
            let entries = offsets[0] as usize..rows.offsets[row] as usize;
            self.push(
                Lines::sparse(&offsets, &rows.columns[entries.clone()], rows.values[entries].into()),
                features,
            )?;
            self.context.check_cancelled()?;
        }
        Ok(())
    }

    fn push_empty(&mut self, count: usize, features: usize) -> Result<()> {
        for run in steps(0..count, PIECE / 4) {
            self.context.check_cancelled()?;
            let none = Values { dtype: Dtype::U8, bytes: &[] };
            self.push(Lines::sparse(&vec![0; run.len() + 1], &[], none), features)?;
        }
        Ok(())
    }

    pub fn finish(mut self, features: usize) -> Result<Written> {
        let mut written = self.writer.take().map_or_else(|| self.new_writer(features), Ok)?.finish()?;
        if !self.is_transposed || self.preparation.is_none() {
            return Ok(written);
        }
        written.matrix.spill(self.context)?;
        Passes::new(&written.matrix, self.context).write(
            &Plan::of_values(self.preparation, written.matrix.rows),
            self.double,
            self.home,
        )
    }
}

/// Values that arrived out of the stored matrix's row order. Dense values wait in a transposer, and sparse ones in a
/// sorter, until their rows are whole. Their row numbers do not count the rows that were already written.
#[derive(Default)]
pub enum Pending<'c> {
    #[default]
    Nothing,
    Dense(Transposer<'c>, TileBuffer),
    Sparse(Sorter<'c>),
}

impl<'c> Pending<'c> {
    pub fn transposer(&mut self, context: &'c Context<'c>) -> Result<(&Transposer<'c>, &mut TileBuffer)> {
        if let Self::Nothing = self {
            *self = Self::Dense(Transposer::new(context), TileBuffer::default());
        }
        let Self::Dense(transposer, buffer) = self else { return Err(mixed()) };
        Ok((transposer, buffer))
    }

    pub fn sorter(&mut self, expected: Option<u64>, context: &'c Context<'c>) -> Result<&mut Sorter<'c>> {
        if let Self::Nothing = self {
            let sorter = Sorter::new(context.budget.share(Use::Sorting), context);
            sorter.expect(expected.unwrap_or(0))?;
            *self = Self::Sparse(sorter);
        }
        if let Self::Sparse(sorter) = self { Ok(sorter) } else { Err(mixed()) }
    }

    /// Adds `values` to the sorter. Given a value's index, `position` returns its row and column in the stored matrix,
    /// or `None` to drop it.
    pub fn sort(
        &mut self,
        values: Values<'_>,
        mut position: impl FnMut(usize) -> Option<(u64, u32)>,
        expected: Option<u64>,
        context: &'c Context<'c>,
    ) -> Result<()> {
        let sorter = self.sorter(expected, context)?;
        with_element!(values.dtype, E => values.typed::<E>().iter().enumerate().try_for_each(|(entry, value)| {
            position(entry).map_or(Ok(()), |(sample, feature)| sorter.push(sample, feature, value.as_f64()))
        }))
    }

    /// Writes the waiting values to `samples_out`, as a matrix of `samples` rows and `features` columns.
    pub fn flush(
        &mut self,
        samples: usize,
        features: usize,
        samples_out: &mut SampleWriter<'c>,
    ) -> Result<()> {
        match std::mem::take(self) {
            Self::Nothing => samples_out.push_empty(samples, features),
            Self::Dense(transposer, _) => transposer.finish(&mut |rows| samples_out.push(rows, features)),
            Self::Sparse(sorter) => {
                let mut next = 0;
                let merging = Merging::of_values(samples_out.duplicates);
                sorter.finish_merging(merging, &mut |rows| {
                    samples_out.push_sorted(rows, &mut next, features)
                })?;
                samples_out.push_empty(samples - next as usize, features)
            }
        }
    }

    /// Finishes the sort, and gives `take` the sorted rows in batches. Rows without entries are left out. If no sparse
    /// values are waiting, `take` is not called.
    pub fn drain(
        &mut self,
        merging: Merging,
        take: &mut dyn FnMut(&mut SortedRows) -> Result<()>,
    ) -> Result<()> {
        let Self::Sparse(sorter) = std::mem::take(self) else { return Ok(()) };
        sorter.finish_merging(merging, take)
    }
}

fn mixed() -> Error {
    Error::data("some parts of the input are dense and some are sparse.\nSave them all in one form.")
}

/// Sorts the entries of each sparse row by column, and merges those in the same column. Returns the new offsets,
/// columns and values.
fn tidy(
    offsets: &[u64],
    places: &[u32],
    values: &[f64],
    samples_out: &mut SampleWriter<'_>,
) -> (Vec<u64>, Vec<u32>, Vec<f64>) {
    let mut ends = vec![0];
    let mut tidy_places = Vec::new();
    let mut merged = Vec::new();
    let mut order = Vec::new();
    for (line, sample) in offsets.windows(2).zip(samples_out.count() as u64..) {
        order.clear();
        order.extend((line[0] - offsets[0]) as usize..(line[1] - offsets[0]) as usize);
        order.sort_by_key(|&entry| places[entry]);
        for same in order.chunk_by(|&a, &b| places[a] == places[b]) {
            tidy_places.push(places[same[0]]);
            let mut value = values[same[0]];
            if same.len() > 1 {
                samples_out.repeats.note(sample, places[same[0]]);
                let mut listed = Listed::new(samples_out.duplicates, value);
                same[1..].iter().for_each(|&entry| value = listed.add(values[entry]));
            }
            merged.push(value);
        }
        ends.push(merged.len() as u64);
    }
    (ends, tidy_places, merged)
}

/// Writes rows to `samples_out`. If they are sparse, it first sorts each row's entries by column, and merges repeated
/// ones as the `duplicates` setting says.
pub fn push_untidy(samples_out: &mut SampleWriter<'_>, samples: Lines<'_>, features: usize) -> Result<()> {
    let Some((offsets, places)) = samples.index else { return samples_out.push(samples, features) };
    let rises = |line| places[samples.start(line)..samples.start(line + 1)].is_sorted_by(|a, b| a < b);
    if (0..samples.count).all(rises) {
        return samples_out.push(samples, features);
    }
    let (offsets, places, values) = tidy(offsets, places, &samples.values.widened(), samples_out);
    samples_out.push(Lines::sparse(&offsets, &places, values.as_slice().into()), features)
}

/// Fails if the budget cannot hold one sample with this many values.
pub fn require_whole_sample(values: usize, context: &Context) -> Result<()> {
    let what = format!("a sample of {} values", indicatif::HumanCount(values as u64));
    context.require_memory(Use::Sample, values * VALUE_BYTES, &what)
}
