//! Builds a matrix from samples that come in order, in the smallest form that holds it.

use std::path::PathBuf;

use rayon::prelude::*;

use crate::error::{Error, Result};
use crate::runtime::Context;
use crate::store::checksums::Checksums;
use crate::store::dtype::{Dtype, Native, with_element};
use crate::store::matrix::{BlockBuffer, Matrix, SparseIndex};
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
}

/// A matrix of a fixed form that grows by whole samples, in RAM until it outgrows its limit.
pub struct Appender<'c> {
    form: Form,
    samples: usize,
    features: usize,
    ram_limit: usize,
    values: Spool<'c>,
    places: Spool<'c>,
    offsets: Spool<'c>,
}

impl<'c> Appender<'c> {
    /// An empty matrix of the same form as `matrix`.
    pub fn like(matrix: &Matrix<'_>, ram_limit: usize, context: &'c Context<'c>) -> Self {
        let form = Form { dtype: matrix.dtype, sparse: matrix.sparse.is_some() };
        Self::new(form, matrix.features, ram_limit, context)
    }

    fn new(form: Form, features: usize, ram_limit: usize, context: &'c Context<'c>) -> Self {
        let [values, places, offsets] = [(); 3].map(|()| Spool::new(ram_limit, context));
        Self { form, samples: 0, features, ram_limit, values, places, offsets }
    }

    fn entries(&self) -> usize {
        self.values.len() / self.form.dtype.size()
    }

    /// Goes to disk if `samples` more samples with `entries` values would not fit.
    fn reserve(&mut self, samples: usize, entries: usize) -> Result<()> {
        let index = if self.form.sparse { (self.samples + samples + 1) * 8 } else { 0 };
        let each = self.form.dtype.size() + if self.form.sparse { 4 } else { 0 };
        if index + (self.entries() + entries) * each > self.ram_limit {
            self.values.spill()?;
            if self.form.sparse {
                self.places.spill()?;
                self.offsets.spill()?;
            }
        }
        Ok(())
    }

    /// Adds lines that are dense or sparse as the matrix is.
    pub fn append(&mut self, lines: Lines<'_>) -> Result<()> {
        let (values, dtype) = (lines.values, self.form.dtype);
        self.reserve(lines.count, values.count())?;
        if let Some((offsets, places)) = lines.index {
            let before = self.entries() as u64;
            let out = self.offsets.extend(lines.count * 8)?.as_chunks_mut().0;
            out.iter_mut().zip(offsets).for_each(|(to, at)| *to = (at - offsets[0] + before).to_ne_bytes());
            self.places.append(bytemuck::cast_slice(places))?;
        }
        self.samples += lines.count;
        if values.dtype == dtype && (values.count() <= RUN || self.values.is_on_disk()) {
            return self.values.append(values.bytes);
        }
        let out = self.values.extend(values.count() * dtype.size())?.par_chunks_mut(RUN * dtype.size());
        let runs = values.bytes.par_chunks(RUN * values.dtype.size());
        out.zip(runs).for_each(|(out, bytes)| Values { bytes, ..values }.convert_into(dtype, out));
        Ok(())
    }

    /// Adds lines of either kind. `has_zeros` says whether sparse ones spell out any zero.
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
        let pieces: Vec<_> = pieces.into_par_iter().map(nonzeros::<E>).collect();
        pieces.iter().try_for_each(|(offsets, places, values)| {
            self.append(Lines::sparse(offsets, places, values.as_slice().into()))
        })
    }

    fn append_filled(&mut self, lines: Lines<'_>) -> Result<()> {
        let (dtype, features) = (self.form.dtype, self.features);
        let mut buffer = ValueBuffer::default();
        self.reserve(lines.count, lines.count * features)?;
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
            self.offsets.append(&(self.entries() as u64).to_ne_bytes())?;
            sparse = Some(SparseIndex { offsets: self.offsets.finish()?, features: self.places.finish()? });
        }
        let (values, checksums) = self.values.finish_at_home()?;
        let (samples, features, dtype) = (self.samples, self.features, self.form.dtype);
        Ok((Matrix { samples, features, dtype, values, sparse }, checksums))
    }
}

fn nonzeros<E: Native>(lines: Lines<'_>) -> (Vec<u64>, Vec<u32>, Vec<E>) {
    let all = lines.values.typed::<E>();
    let (mut offsets, mut places, mut values) = (vec![0], vec![0; all.len()], vec![E::zeroed(); all.len()]);
    let mut kept = 0;
    for line in 0..lines.count {
        let start = lines.start(line);
        // Writing every value and advancing only past the nonzeros avoids a branch that cannot be predicted.
        for (at, &value) in all[start..lines.start(line + 1)].iter().enumerate() {
            places[kept] = lines.index.map_or(at as u32, |(_, given)| given[start + at]);
            values[kept] = value;
            kept += usize::from(value.as_f64() != 0.0);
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
    home: Option<PathBuf>,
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
        let stored = Appender::new(Form { dtype: Dtype::U8, sparse: false }, features, ram_limit, context);
        Ok(Self { context, float, home: None, expected: (0, None), tally: Tally::default(), stored })
    }

    /// See [`Spool::with_home`].
    pub fn with_home(self, home: Option<PathBuf>) -> Self {
        Self { home, ..self }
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
        self.tally = self.tally.then(tally);
        // A margin around the threshold keeps data that lies near it from being rewritten often.
        let entries = match (first, self.stored.form.sparse) {
            (true, _) => self.tally.entries(),
            (false, true) => self.tally.entries() / 2,
            (false, false) => self.tally.entries() * 2,
        };
        let form = self.form_for(entries, self.samples() + lines.count);
        if first || form != self.stored.form {
            self.rewrite(form)?;
            self.check_space(self.samples() + lines.count)?;
        }
        self.stored.append_any(lines, tally.entries() < tally.count)
    }

    fn form_for(&self, entries: u64, samples: usize) -> Form {
        Form {
            dtype: self.tally.narrowest(self.float),
            sparse: suits_sparse(entries, samples, self.features()),
        }
    }

    /// Projects the size from the `seen` samples, erring low where the density is still a guess.
    fn check_space(&self, seen: usize) -> Result<()> {
        let ((samples, entries), form) = (self.expected, self.stored.form);
        let guess = self.tally.entries() as f64 / seen as f64 * samples as f64 / 2.0;
        let sparse = |entries: f64| entries * (form.dtype.size() + 4) as f64 + samples as f64 * 8.0;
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

    fn rewrite(&mut self, form: Form) -> Result<()> {
        let mut fresh = Appender::new(form, self.features(), self.stored.ram_limit, self.context);
        fresh.values = fresh.values.with_home(self.home.as_deref());
        let (old, _) = std::mem::replace(&mut self.stored, fresh).finish()?;
        let (mut buffer, mut done) = (BlockBuffer::default(), 0);
        while done < old.samples {
            self.context.check_cancelled()?;
            let run = old.run_from(done, old.samples, 4 * RUN)?;
            done = run.end;
            self.stored.append_any(old.lines(run, &mut buffer)?, false)?;
        }
        Ok(())
    }

    fn too_large(&self, lines: Lines<'_>, value: f64) -> Error {
        let entry = lines.values.widened().iter().position(|&other| other == value).unwrap_or(0);
        let (sample, feature) = lines.locate(entry);
        Error::data(format!(
            "sample {}, feature {feature} (counting from 0) comes to {value:e}, which is too large for {}.\nShrink the values with `scale`{}.",
            self.samples() + sample,
            self.float,
            if value.is_finite() { ", or set `precision = \"f64\"`" } else { "" }
        ))
    }

    pub fn finish(mut self) -> Result<Written> {
        let form = self.form_for(self.tally.entries(), self.samples());
        if form != self.stored.form {
            self.rewrite(form)?;
        }
        let (matrix, checksums) = self.stored.finish()?;
        Ok(Written { matrix, checksums })
    }
}
