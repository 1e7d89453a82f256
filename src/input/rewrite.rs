//! Copies of one process's matrix in another arrangement: with fewer columns, with chosen rows, or transposed.

use super::ingest::assemble::{Pending, SampleWriter};
use crate::error::Result;
use crate::prepare::Preparation;
use crate::runtime::Context;
use crate::store::build::transposer::exact_float;
use crate::store::{BlockBuffer, Dtype, Lines, Matrix, Subset, Transposer, Values};

/// Unmaps a matrix and moves what it holds in RAM to scratch, to free memory for the matrix that will replace it.
pub fn set_aside(matrix: &mut Matrix<'_>, context: &Context) -> Result<()> {
    matrix.regions().for_each(|region| region.set_mapped(false));
    matrix.spill(context)
}

/// A writer that stores values unchanged, with the precision, orientation and treatment of absent values of `matrix`.
pub fn writer_like<'c>(matrix: &Matrix<'_>, context: &'c Context<'c>) -> SampleWriter<'c> {
    let mut writer = SampleWriter::new(Preparation::NONE, None, context);
    writer.double = exact_float(matrix.dtype) == Dtype::F64;
    writer.absent_is_missing = matrix.lists();
    writer.is_transposed = matrix.is_transposed;
    writer
}

/// A copy of a sparse matrix with only the columns in `live`, numbered again from 0. The other columns must have no
/// entries.
pub fn narrowed(matrix: &Matrix<'_>, live: &Subset, context: &Context) -> Result<Matrix<'static>> {
    let mut writer = writer_like(matrix, context);
    matrix.for_each_run(context, &mut |_, lines| {
        let (offsets, features) = lines.index.unwrap_or_default();
        let places: Vec<u32> = features.iter().map(|&feature| live.below(feature as usize) as u32).collect();
        writer.push(Lines::sparse(offsets, &places, lines.values), live.count())
    })?;
    Ok(writer.finish(live.count())?.matrix)
}

/// A copy of the rows of `matrix` whose numbers `lines` yields, in that order. Each `None` gives an empty row.
pub fn picked(
    matrix: &Matrix<'_>,
    lines: &mut dyn Iterator<Item = Result<Option<usize>>>,
    context: &Context,
) -> Result<Matrix<'static>> {
    const BATCH: usize = 1 << 16;
    let mut writer = writer_like(matrix, context);
    let mut buffer = BlockBuffer::default();
    let mut held = 0..0;
    let mut offsets = vec![0];
    let mut places = Vec::<u32>::new();
    let mut values = Vec::<f64>::new();
    // While the wanted rows rise in small steps, a whole run of rows is read at once. Otherwise each row is read
    // alone.
    let mut run = Lines::dense(0, Values { dtype: matrix.dtype, bytes: &[] });
    let mut last = 0;
    let mut lines = lines.peekable();
    while let Some(line) = lines.next().transpose()? {
        if let Some(line) = line {
            if !held.contains(&line) {
                let is_near = (last..last + 64).contains(&line);
                held = matrix.run_from(line, if is_near { matrix.rows } else { line + 1 }, BATCH / 8)?;
                run = matrix.lines(held.clone(), &mut buffer)?;
            }
            let own = run.slice(line - held.start..line - held.start + 1);
            places.extend(own.places(0).map(|place| place as u32));
            values.extend(own.values.widened());
            last = line;
        }
        offsets.push(values.len() as u64);
        if offsets.len() + values.len() >= BATCH || lines.peek().is_none() {
            context.check_cancelled()?;
            writer.push(Lines::sparse(&offsets, &places, values.as_slice().into()), matrix.columns)?;
            offsets = vec![0];
            places = Vec::new();
            values = Vec::new();
        }
    }
    Ok(writer.finish(matrix.columns)?.matrix)
}

/// Replaces a matrix with its transpose.
pub fn transpose(matrix: &mut Matrix<'_>, context: &Context) -> Result<()> {
    set_aside(matrix, context)?;
    context.end_stage();
    let width = matrix.rows;
    let height = matrix.columns;
    let mut writer = writer_like(matrix, context);
    writer.is_transposed = !matrix.is_transposed;
    writer.expected = (height, matrix.sparse.as_ref().map(|_| matrix.entries() as u64));
    if matrix.sparse.is_none() {
        let mut done = 0;
        let total = matrix.bytes() as u64;
        Transposer::transpose_matrix(matrix, context, &mut |lines| {
            done += (lines.values.count() * matrix.dtype.size()) as u64;
            writer.push(lines, width).and_then(|()| context.advance("transposing", done, total))
        })?;
    } else {
        let mut pending = Pending::Nothing;
        matrix.for_each_run(context, &mut |first, lines| {
            let mut positions = (0..lines.count)
                .flat_map(|line| lines.places(line).map(move |place| (place as u64, (first + line) as u32)));
            pending.sort(lines.values, |_| positions.next(), writer.expected.1, context)?;
            context.advance("transposing", first as u64, width as u64)
        })?;
        pending.flush(height, width, &mut writer)?;
    }
    matrix.check()?;
    *matrix = writer.finish(width)?.matrix;
    Ok(())
}
