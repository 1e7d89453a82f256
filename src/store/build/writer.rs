//! Builds a matrix from samples that come in order, in the smallest form that holds it.

use std::path::PathBuf;

use rayon::prelude::*;

use crate::error::{Error, Result};
use crate::runtime::Context;
use crate::store::checksums::Checksums;
use crate::store::dtype::{Dtype, Native, with_element};
use crate::store::matrix::{BlockBuffer, Matrix, SparseIndex};
use crate::store::packing::{Packer, Word, with_word};
use crate::store::spool::Spool;
use crate::store::tally::Tally;
use crate::store::values::{Lines, ValueBuffer, Values};

/// A matrix is stored sparse if fewer than one value in this many is nonzero or masked.
const SPARSE_ONE_IN: u128 = 10;
/// The values that one thread converts at a time.
const RUN: usize = 1 << 16;

pub fn suits_sparse(entries: u64, samples: usize, features: usize) -> bool {
    u128::from(entries) * SPARSE_ONE_IN < samples as u128 * features as u128
}

pub fn too_many_features(features: usize) -> Error {
    Error::data(format!(
        "the input has {features} features, and the limit is {}.\nIf those are the samples, change `samples`.",
        u32::MAX
    ))
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Form {
    dtype: Dtype,
    sparse: bool,
    /// See [`SparseIndex::lists`].
    lists: bool,
}

/// A matrix of a fixed form that grows by whole samples, in RAM until it outgrows its limit. A sparse one is
/// packed at that point, and goes to disk when it outgrows the limit again.
pub struct Appender<'c> {
    form: Form,
    samples: usize,
    features: usize,
    entries: usize,
    is_packed: bool,
    ram_limit: usize,
    home: Option<PathBuf>,
    context: &'c Context<'c>,
    values: Spool<'c>,
    places: Spool<'c>,
    offsets: Spool<'c>,
}

impl<'c> Appender<'c> {
    /// An empty matrix of the same form as `matrix`.
    pub fn like(matrix: &Matrix<'_>, ram_limit: usize, context: &'c Context<'c>) -> Self {
        let form = Form { dtype: matrix.dtype, sparse: matrix.sparse.is_some(), lists: matrix.lists() };
        Self::new(form, matrix.columns, ram_limit, None, context)
    }

    fn new(
        form: Form,
        features: usize,
        ram_limit: usize,
        home: Option<PathBuf>,
        context: &'c Context<'c>,
    ) -> Self {
        let [values, places, offsets] = [(); 3].map(|()| Spool::new(ram_limit, context));
        let values = values.with_home(home.as_deref());
        Self {
            form,
            samples: 0,
            features,
            entries: 0,
            is_packed: false,
            ram_limit,
            home,
            context,
            values,
            places,
            offsets,
        }
    }

    /// Stores what it has afresh, in another form.
    fn rewrite(&mut self, form: Form, is_packed: bool) -> Result<()> {
        let fresh = Self {
            is_packed,
            ..Self::new(form, self.features, self.ram_limit, self.home.clone(), self.context)
        };
        let (old, _) = std::mem::replace(self, fresh).finish()?;
        let (mut buffer, mut done) = (BlockBuffer::default(), 0);
        while done < old.rows {
            self.context.check_cancelled()?;
            let run = old.run_from(done, old.rows, 4 * RUN)?;
            done = run.end;
            self.append_any(old.lines(run, &mut buffer)?, false)?;
        }
        Ok(())
    }

    /// Whether `bytes` more, and an index for `samples` more, would outgrow RAM.
    fn is_outgrown(&self, samples: usize, bytes: usize) -> bool {
        let index =
            if self.form.sparse { self.places.len() + (self.samples + 2 * samples + 2) * 8 } else { 0 };
        index + self.values.len() + bytes > self.ram_limit
    }

    /// Goes to disk if they would.
    fn reserve(&mut self, samples: usize, bytes: usize) -> Result<()> {
        if self.is_outgrown(samples, bytes) {
            self.values.spill()?;
            if self.form.sparse {
                self.places.spill()?;
                self.offsets.spill()?;
            }
        }
        Ok(())
    }

    fn append_packed(&mut self, lines: Lines<'_>) -> Result<()> {
        let (dtype, pieces): (_, Vec<_>) = (self.form.dtype, lines.pieces(RUN / 2).collect());
        let records: Vec<_> = pieces
            .into_par_iter()
            .map(|piece| with_word!(dtype.size(), W => records::<W>(piece, dtype)))
            .collect();
        for (starts, bytes) in records {
            self.reserve(starts.len(), bytes.len())?;
            let starts: Vec<u64> = starts.iter().map(|start| (self.values.len() + start) as u64).collect();
            self.places.append(bytemuck::cast_slice(&starts))?;
            self.values.append(&bytes)?;
        }
        Ok(())
    }

    /// Adds lines that are dense or sparse as the matrix is.
    pub fn append(&mut self, lines: Lines<'_>) -> Result<()> {
        let (values, dtype) = (lines.values, self.form.dtype);
        if !self.form.sparse {
            self.reserve(lines.count, values.count() * dtype.size())?;
        } else if !self.is_packed
            && self.is_outgrown(lines.count, values.count() * (dtype.size() + 4) + self.ram_limit / 3)
        {
            // The last third is for the packed copy.
            self.rewrite(self.form, true)?;
        }
        let before = self.entries as u64;
        (self.samples, self.entries) = (self.samples + lines.count, self.entries + values.count());
        if let Some((offsets, places)) = lines.index {
            let out = self.offsets.extend(lines.count * 8)?.as_chunks_mut().0;
            out.iter_mut().zip(offsets).for_each(|(to, at)| *to = (at - offsets[0] + before).to_ne_bytes());
            if self.is_packed {
                return self.append_packed(lines);
            }
            self.places.append(bytemuck::cast_slice(places))?;
        }
        if values.dtype == dtype && (values.count() <= RUN || self.values.is_on_disk()) {
            return self.values.append(values.bytes);
        }
        let out = self.values.extend(values.count() * dtype.size())?.par_chunks_mut(RUN * dtype.size());
        let runs = values.bytes.par_chunks(RUN * values.dtype.size());
        out.zip(runs).for_each(|(out, bytes)| Values { bytes, ..values }.convert_into(dtype, out));
        Ok(())
    }

    /// Adds lines of either kind. `has_zeros` says whether sparse ones spell out any value that is not stored.
    fn append_any(&mut self, lines: Lines<'_>, has_zeros: bool) -> Result<()> {
        match (self.form.sparse, lines.index.is_some()) {
            (false, false) => self.append(lines),
            (true, true) if !has_zeros => self.append(lines),
            (true, _) => with_element!(lines.values.dtype, E => self.append_nonzeros::<E>(lines)),
            (false, true) => self.append_filled(lines),
        }
    }

    fn append_nonzeros<E: Native>(&mut self, lines: Lines<'_>) -> Result<()> {
        let pieces: Vec<_> = lines.pieces(RUN).collect();
        let pieces: Vec<_> =
            pieces.into_par_iter().map(|piece| nonzeros::<E>(piece, self.form.lists)).collect();
        pieces.iter().try_for_each(|(offsets, places, values)| {
            self.append(Lines::sparse(offsets, places, values.as_slice().into()))
        })
    }

    fn append_filled(&mut self, lines: Lines<'_>) -> Result<()> {
        let (dtype, features) = (self.form.dtype, self.features);
        let mut buffer = ValueBuffer::default();
        self.reserve(lines.count, lines.count * features * dtype.size())?;
        for line in (0..lines.count).map(|line| lines.slice(line..line + 1)) {
            let values = buffer.bytes(line.values.count() * dtype.size());
            line.values.convert_into(dtype, values);
            let places = line.index.map_or(&[][..], |(_, places)| places);
            let out = self.values.extend(features * dtype.size())?;
            out.fill(0);
            with_element!(dtype, E => {
                let out: &mut [E] = bytemuck::cast_slice_mut(out);
                let values = Values { dtype, bytes: values }.typed::<E>();
                places.iter().zip(values).for_each(|(&place, &value)| out[place as usize] = value);
            });
        }
        self.samples += lines.count;
        Ok(())
    }

    /// The matrix, and the checksums of its values' file if they went to their home.
    pub fn finish(mut self) -> Result<(Matrix<'static>, Option<Checksums>)> {
        let mut sparse = None;
        if self.form.sparse {
            self.offsets.append(&(self.entries as u64).to_ne_bytes())?;
            if self.is_packed {
                self.places.append(&(self.values.len() as u64).to_ne_bytes())?;
            }
            let (packed, lists) = (self.is_packed.then_some(self.entries), self.form.lists);
            sparse = Some(SparseIndex {
                offsets: self.offsets.finish()?,
                columns: self.places.finish()?,
                packed,
                lists,
            });
        }
        let (values, checksums) = self.values.finish_at_home()?;
        let (samples, features, dtype) = (self.samples, self.features, self.form.dtype);
        Ok((
            Matrix { rows: samples, columns: features, dtype, values, sparse, is_transposed: false },
            checksums,
        ))
    }
}

/// Where each sparse line's record starts, and the records.
fn records<W: Word>(lines: Lines<'_>, dtype: Dtype) -> (Vec<usize>, Vec<u8>) {
    let mut values = vec![W::zeroed(); lines.values.count()];
    lines.values.convert_into(dtype, bytemuck::cast_slice_mut(&mut values));
    let (places, mut packer, mut bytes) =
        (lines.index.unwrap_or_default().1, Packer::new(), Vec::with_capacity(3 * values.len()));
    let starts = (0..lines.count).map(|line| {
        let (start, entries) = (bytes.len(), lines.start(line)..lines.start(line + 1));
        packer.pack(&places[entries.clone()], &values[entries], &mut bytes);
        start
    });
    (starts.collect(), bytes)
}

/// Or, for a matrix that `lists` its entries, all that are not masked.
fn nonzeros<E: Native>(lines: Lines<'_>, lists: bool) -> (Vec<u64>, Vec<u32>, Vec<E>) {
    let all = lines.values.typed::<E>();
    let (mut offsets, mut places, mut values) = (vec![0], vec![0; all.len()], vec![E::zeroed(); all.len()]);
    let mut kept = 0;
    for line in 0..lines.count {
        let start = lines.start(line);
        // Writing every value and advancing only past the nonzeros avoids a branch that cannot be predicted.
        for (at, &value) in all[start..lines.start(line + 1)].iter().enumerate() {
            places[kept] = lines.index.map_or(at as u32, |(_, given)| given[start + at]);
            values[kept] = value;
            kept += usize::from(if lists { !value.as_f64().is_nan() } else { value.as_f64() != 0.0 });
        }
        offsets.push(kept as u64);
    }
    (offsets, places[..kept].to_vec(), values[..kept].to_vec())
}

/// A finished matrix.
pub struct Written {
    pub matrix: Matrix<'static>,
    /// Present if the values went to the home that the writer was given.
    pub checksums: Option<Checksums>,
}

/// Takes finite nonnegative values, and NaN for masked ones. The result's type and form depend
/// on those values alone: what is already stored is rewritten when later samples call for it.
pub struct MatrixWriter<'c> {
    context: &'c Context<'c>,
    float: Dtype,
    /// What sparse lines do not list is missing.
    absent_is_missing: bool,
    is_transposed: bool,
    /// The samples that will come, and their entries if they are sparse, where these are known.
    expected: (usize, Option<u64>),
    tally: Tally,
    stored: Appender<'c>,
}

impl<'c> MatrixWriter<'c> {
    /// Values that are not small whole numbers are kept as f64 if `double`, else as f32.
    pub fn new(features: usize, double: bool, ram_limit: usize, context: &'c Context<'c>) -> Result<Self> {
        if u32::try_from(features).is_err() {
            return Err(too_many_features(features));
        }
        let float = if double { Dtype::F64 } else { Dtype::F32 };
        let stored = Appender::new(
            Form { dtype: Dtype::U8, sparse: false, lists: false },
            features,
            ram_limit,
            None,
            context,
        );
        Ok(Self {
            context,
            float,
            absent_is_missing: false,
            is_transposed: false,
            expected: (0, None),
            tally: Tally::default(),
            stored,
        })
    }

    /// See [`Spool::with_home`].
    pub fn with_home(mut self, home: Option<PathBuf>) -> Self {
        self.stored.home = home;
        self
    }

    pub fn with_absent_missing(self, absent_is_missing: bool) -> Self {
        Self { absent_is_missing, ..self }
    }

    /// See [`Matrix::is_transposed`].
    pub fn with_transposed(self, is_transposed: bool) -> Self {
        Self { is_transposed, ..self }
    }

    /// Announces the size of the whole, so that a lack of scratch space shows at once.
    pub fn expect(&mut self, samples: usize, entries: Option<u64>) {
        self.expected = (samples, entries);
    }

    pub fn samples(&self) -> usize {
        self.stored.samples
    }

    pub fn features(&self) -> usize {
        self.stored.features
    }

    /// Adds samples; within a sparse one the features rise strictly.
    pub fn push(&mut self, lines: Lines<'_>) -> Result<()> {
        if lines.count == 0 {
            return Ok(());
        }
        let (tally, first) = (Tally::in_parallel(lines.values), self.samples() == 0);
        if tally.infinite.count > 0 {
            return Err(self.too_large(lines, f64::INFINITY));
        }
        if self.float == Dtype::F32 && tally.max > f64::from(f32::MAX) {
            return Err(self.too_large(lines, tally.max));
        }
        if self.absent_is_missing && lines.index.is_some() && !self.stored.form.lists {
            if !first {
                return Err(Error::data(
                    "some parts of the input are dense and some are sparse, so `absent` has no one meaning.\nSave them all in one form.",
                ));
            }
            self.stored.form.lists = true;
        }
        self.tally = self.tally.then(tally);
        // A margin around the threshold keeps data that lies near it from being rewritten often.
        let entries = match (first, self.stored.form.sparse) {
            (true, _) => self.tally.entries(),
            (false, true) => self.tally.entries() / 2,
            (false, false) => self.tally.entries() * 2,
        };
        let form = self.form_for(entries, self.samples() + lines.count);
        if first || form != self.stored.form {
            self.stored.rewrite(form, false)?;
            self.check_space(self.samples() + lines.count)?;
        }
        self.stored.append_any(
            lines,
            if form.lists { tally.missing.count > 0 } else { tally.entries() < tally.count },
        )
    }

    fn form_for(&self, entries: u64, samples: usize) -> Form {
        let lists = self.stored.form.lists;
        Form {
            lists,
            dtype: self.tally.narrowest(self.float),
            sparse: lists || suits_sparse(entries, samples, self.features()),
        }
    }

    /// Projects the size from the `seen` samples, erring low where the density is still a guess.
    fn check_space(&self, seen: usize) -> Result<()> {
        let ((samples, entries), form) = (self.expected, self.stored.form);
        let guess = self.tally.entries() as f64 / seen as f64 * samples as f64 / 2.0;
        let sparse = |entries: f64| entries * 2.0 + samples as f64 * 16.0;
        let dense = samples as f64 * self.features() as f64 * form.dtype.size() as f64;
        let bytes = match entries {
            Some(entries) => dense.min(sparse(entries as f64)),
            None if form.sparse => sparse(guess),
            None => dense,
        } as usize;
        if bytes <= self.stored.ram_limit {
            return Ok(());
        }
        self.context.require_scratch(bytes.saturating_sub(self.stored.values.len()))
    }

    fn too_large(&self, lines: Lines<'_>, value: f64) -> Error {
        let entry = lines.values.widened().iter().position(|&other| other == value).unwrap_or(0);
        let (line, place) = lines.locate(entry);
        let (sample, feature) =
            if self.is_transposed { (place, self.samples() + line) } else { (self.samples() + line, place) };
        Error::data(format!(
            "sample {sample}, feature {feature} (counting from 0) comes to {value:e}, which is too large for {}.\nShrink the values with `scale`{}.",
            self.float,
            if value.is_finite() { ", or set `precision = \"f64\"`" } else { "" }
        ))
    }

    pub fn finish(mut self) -> Result<Written> {
        let form = self.form_for(self.tally.entries(), self.samples());
        if form != self.stored.form {
            self.stored.rewrite(form, false)?;
        }
        let (matrix, checksums) = self.stored.finish()?;
        Ok(Written { matrix: Matrix { is_transposed: self.is_transposed, ..matrix }, checksums })
    }
}
