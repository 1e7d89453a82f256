//! Builds a matrix from rows that come in order, in the smallest form that holds it.

use std::path::PathBuf;

use rayon::prelude::*;

use crate::error::{Error, Result};
use crate::runtime::Context;
use crate::store::checksums::Checksums;
use crate::store::density::suits_sparse;
use crate::store::dtype::{Dtype, Native, with_element};
use crate::store::matrix::{BlockBuffer, Matrix, RowForm, SparseIndex};
use crate::store::packing::{Dictionary, Word, with_word};
use crate::store::spool::Spool;
use crate::store::tally::Tally;
use crate::store::values::{Lines, ValueBuffer, Values};

/// The values that one thread converts at a time.
const RUN: usize = 1 << 16;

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
    /// Whether the entries that a sparse row does not list are missing values, and not zeros. See
    /// [`SparseIndex::lists`].
    lists: bool,
}

/// A dense or sparse matrix of one element type, which grows by whole rows. It stays in RAM until it outgrows
/// `ram_limit`, and then goes to disk. A sparse matrix is packed first, and goes to disk only if the packed rows
/// outgrow the limit too.
pub struct Appender<'c> {
    form: Form,
    rows: usize,
    columns: usize,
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
    /// An empty matrix with the columns and the element type of `matrix`. It is sparse if `matrix` is, and its unlisted
    /// entries mean the same.
    pub fn like(matrix: &Matrix<'_>, ram_limit: usize, context: &'c Context<'c>) -> Self {
        let form = Form { dtype: matrix.dtype, sparse: matrix.sparse.is_some(), lists: matrix.lists() };
        Self::new(form, matrix.columns, ram_limit, None, context)
    }

    fn new(
        form: Form,
        columns: usize,
        ram_limit: usize,
        home: Option<PathBuf>,
        context: &'c Context<'c>,
    ) -> Self {
        let [values, places, offsets] = [(); 3].map(|()| Spool::new(ram_limit, context));
        let values = values.with_home(home.as_deref());
        Self {
            form,
            rows: 0,
            columns,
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

    /// Rewrites the rows that are stored so far in the given `form`, and packs them if `is_packed`.
    fn rewrite(&mut self, form: Form, is_packed: bool) -> Result<()> {
        let fresh = Self {
            is_packed,
            ..Self::new(form, self.columns, self.ram_limit, self.home.clone(), self.context)
        };
        let (old, _) = std::mem::replace(self, fresh).finish()?;
        let mut buffer = BlockBuffer::default();
        let mut done = 0;
        while done < old.rows {
            self.context.check_cancelled()?;
            let run = old.run_from(done, old.rows, 4 * RUN)?;
            done = run.end;
            self.append_any(old.lines(run, &mut buffer)?, false)?;
        }
        Ok(())
    }

    /// Whether adding `rows` rows with `bytes` bytes of values would exceed the RAM limit.
    fn is_outgrown(&self, rows: usize, bytes: usize) -> bool {
        let index = if self.form.sparse { self.places.len() + (self.rows + 2 * rows + 2) * 8 } else { 0 };
        index + self.values.len() + bytes > self.ram_limit
    }

    /// Moves the matrix to disk if adding `rows` rows with `bytes` bytes of values would exceed the RAM limit.
    fn reserve(&mut self, rows: usize, bytes: usize) -> Result<()> {
        if self.is_outgrown(rows, bytes) {
            self.values.spill()?;
            if self.form.sparse {
                self.places.spill()?;
                self.offsets.spill()?;
            }
        }
        Ok(())
    }

    fn append_packed(&mut self, lines: Lines<'_>) -> Result<()> {
        let dtype = self.form.dtype;
        let pieces: Vec<_> = lines.pieces(RUN / 2).collect();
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

    /// Adds rows, which must be dense if the matrix is dense and sparse if it is sparse.
    pub fn append(&mut self, lines: Lines<'_>) -> Result<()> {
        let values = lines.values;
        let dtype = self.form.dtype;
        if !self.form.sparse {
            self.reserve(lines.count, values.count() * dtype.size())?;
        } else if !self.is_packed
            && self.is_outgrown(lines.count, values.count() * (dtype.size() + 4) + self.ram_limit / 3)
        {
            // Packing starts at two thirds of the limit, which leaves room for the packed copy.
            self.rewrite(self.form, true)?;
        }
        let before = self.entries as u64;
        self.rows += lines.count;
        self.entries += values.count();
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

    /// Adds rows that may be dense or sparse, and converts them to the matrix's form. `has_zeros` says whether sparse
    /// rows list values that must be left out: zeros, or NaNs if the matrix treats unlisted entries as missing.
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
        let dtype = self.form.dtype;
        let columns = self.columns;
        let mut buffer = ValueBuffer::default();
        self.reserve(lines.count, lines.count * columns * dtype.size())?;
        for line in (0..lines.count).map(|line| lines.slice(line..line + 1)) {
            let values = buffer.bytes(line.values.count() * dtype.size());
            line.values.convert_into(dtype, values);
            let places = line.index.map_or(&[][..], |(_, places)| places);
            let out = self.values.extend(columns * dtype.size())?;
            out.fill(0);
            with_element!(dtype, E => {
                let out: &mut [E] = bytemuck::cast_slice_mut(out);
                let values = Values { dtype, bytes: values }.typed::<E>();
                places.iter().zip(values).for_each(|(&place, &value)| out[place as usize] = value);
            });
        }
        self.rows += lines.count;
        Ok(())
    }

    /// Returns the matrix, and the checksums of its values if they were written to the `home` file.
    pub fn finish(mut self) -> Result<(Matrix<'static>, Option<Checksums>)> {
        let mut sparse = None;
        if self.form.sparse {
            self.offsets.append(&(self.entries as u64).to_ne_bytes())?;
            if self.is_packed {
                self.places.append(&(self.values.len() as u64).to_ne_bytes())?;
            }
            let form =
                if self.is_packed { RowForm::Packed { entries: self.entries } } else { RowForm::Plain };
            let lists = self.form.lists;
            sparse = Some(SparseIndex {
                offsets: self.offsets.finish()?,
                columns: self.places.finish()?,
                form,
                lists,
            });
        }
        let (values, checksums) = self.values.finish_at_home()?;
        let matrix = Matrix {
            rows: self.rows,
            columns: self.columns,
            dtype: self.form.dtype,
            values,
            sparse,
            is_transposed: false,
        };
        Ok((matrix, checksums))
    }
}

impl Matrix<'_> {
    /// A dense copy of this sparse matrix, in scratch.
    pub fn densified(&self, context: &Context) -> Result<Matrix<'static>> {
        let form = Form { dtype: self.dtype, sparse: false, lists: false };
        let mut copy = Appender::new(form, self.columns, 0, None, context);
        self.for_each_run(context, &mut |_, lines| copy.append_filled(lines))?;
        Ok(Matrix { is_transposed: self.is_transposed, ..copy.finish()?.0 })
    }
}

/// Packs sparse rows. Returns the offset of each row's record, and the bytes of the records.
fn records<W: Word>(lines: Lines<'_>, dtype: Dtype) -> (Vec<usize>, Vec<u8>) {
    let mut values = vec![W::zeroed(); lines.values.count()];
    lines.values.convert_into(dtype, bytemuck::cast_slice_mut(&mut values));
    let places = lines.index.unwrap_or_default().1;
    let mut dictionary = Dictionary::new();
    let mut bytes = Vec::with_capacity(3 * values.len());
    let starts = (0..lines.count).map(|line| {
        let start = bytes.len();
        let entries = lines.start(line)..lines.start(line + 1);
        dictionary.pack(&places[entries.clone()], &values[entries], &mut bytes);
        start
    });
    (starts.collect(), bytes)
}

/// The offsets, columns and values of the nonzero entries of `lines`. If `lists` is true, unlisted entries will stand
/// for missing values, so zeros are kept and NaNs are dropped instead.
fn nonzeros<E: Native>(lines: Lines<'_>, lists: bool) -> (Vec<u64>, Vec<u32>, Vec<E>) {
    let all = lines.values.typed::<E>();
    let mut offsets = vec![0];
    let mut places = vec![0; all.len()];
    let mut values = vec![E::zeroed(); all.len()];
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
    /// The checksums of the values, if they were written to the file that [`MatrixWriter::with_home`] named.
    pub checksums: Option<Checksums>,
}

/// Builds a matrix from finite nonnegative values, with NaN for masked ones. The values decide its element type and
/// whether it is sparse, whatever batches they come in. Earlier rows are rewritten when later rows change either
/// choice.
pub struct MatrixWriter<'c> {
    context: &'c Context<'c>,
    float: Dtype,
    /// Whether the entries that sparse rows do not list are missing, and not zero.
    absent_is_missing: bool,
    is_transposed: bool,
    stays_sparse: bool,
    /// The expected number of rows, or 0 if it is unknown, and the expected number of entries if the rows are
    /// sparse.
    expected: (usize, Option<u64>),
    tally: Tally,
    stored: Appender<'c>,
}

impl<'c> MatrixWriter<'c> {
    /// A writer for a matrix with this many `columns`. If all its values are whole numbers below 65,536 and none is
    /// masked, they are stored as integers. Otherwise they are stored as f64 if `double`, or else as f32.
    pub fn new(columns: usize, double: bool, ram_limit: usize, context: &'c Context<'c>) -> Result<Self> {
        if u32::try_from(columns).is_err() {
            return Err(too_many_features(columns));
        }
        let float = if double { Dtype::F64 } else { Dtype::F32 };
        let stored = Appender::new(
            Form { dtype: Dtype::U8, sparse: false, lists: false },
            columns,
            ram_limit,
            None,
            context,
        );
        Ok(Self {
            context,
            float,
            absent_is_missing: false,
            is_transposed: false,
            stays_sparse: false,
            expected: (0, None),
            tally: Tally::default(),
            stored,
        })
    }

    /// Names the block store that the values are written to if they go to disk. See [`Spool::with_home`].
    pub fn with_home(mut self, home: Option<PathBuf>) -> Self {
        self.stored.home = home;
        self
    }

    pub fn with_absent_missing(self, absent_is_missing: bool) -> Self {
        Self { absent_is_missing, ..self }
    }

    /// Marks the matrix's rows as the input's features. See [`Matrix::is_transposed`].
    pub fn with_transposed(self, is_transposed: bool) -> Self {
        Self { is_transposed, ..self }
    }

    /// If `stays_sparse` is true, the matrix is stored sparse however many of its values are nonzero.
    pub fn staying_sparse(self, stays_sparse: bool) -> Self {
        Self { stays_sparse, ..self }
    }

    /// Announces the number of rows in the finished matrix, and its number of entries if that is known. A lack of
    /// scratch space is then reported when the first rows are added.
    pub fn expect(&mut self, rows: usize, entries: Option<u64>) {
        self.expected = (rows, entries);
    }

    pub fn samples(&self) -> usize {
        self.stored.rows
    }

    pub fn features(&self) -> usize {
        self.stored.columns
    }

    /// Adds rows. Within a sparse row the columns must rise strictly.
    pub fn push(&mut self, lines: Lines<'_>) -> Result<()> {
        if lines.count == 0 {
            return Ok(());
        }
        let tally = Tally::in_parallel(lines.values);
        let first = self.samples() == 0;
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
        // A sparse matrix stays sparse until its density is twice the threshold between the two forms. A dense matrix
        // stays dense until its density is half the threshold. So data near the threshold are not rewritten again and
        // again.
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

    fn form_for(&self, entries: u64, rows: usize) -> Form {
        let lists = self.stored.form.lists;
        let dtype = self.tally.narrowest(self.float);
        let suits_sparse = suits_sparse(entries, rows, self.features(), dtype);
        Form { lists, dtype, sparse: lists || self.stays_sparse || suits_sparse }
    }

    /// Fails if the finished matrix would fit neither in RAM nor in scratch. Its size is estimated from the first
    /// `seen` rows. The estimate is deliberately low if the number of entries was not announced.
    fn check_space(&self, seen: usize) -> Result<()> {
        let (rows, entries) = self.expected;
        let form = self.stored.form;
        let guess = self.tally.entries() as f64 / seen as f64 * rows as f64 / 2.0;
        let sparse = |entries: f64| entries * 2.0 + rows as f64 * 16.0;
        let dense = rows as f64 * self.features() as f64 * form.dtype.size() as f64;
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
