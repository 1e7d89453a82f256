//! Copies of one process's matrix in another arrangement: with fewer columns, with chosen rows, or transposed.

use super::ingest::assemble::{Pending, SampleWriter};
use crate::error::Result;
use crate::prepare::Preparation;
use crate::runtime::Context;
use crate::store::build::transposer::exact_float;
use crate::store::{BlockBuffer, Dtype, Lines, Matrix, Subset, Transposer, Values};

/// Leaves the memory to the matrix that will take its place.
pub fn set_aside(matrix: &mut Matrix<'_>, context: &Context) -> Result<()> {
    matrix.regions().for_each(|region| region.set_mapped(false));
    matrix.spill(context)
}

/// For the very values of `matrix`.
pub fn writer_like<'c>(matrix: &Matrix<'_>, context: &'c Context<'c>) -> SampleWriter<'c> {
    let mut writer = SampleWriter::new(Preparation::NONE, None, context);
    writer.double = exact_float(matrix.dtype) == Dtype::F64;
    (writer.absent_is_missing, writer.is_transposed) = (matrix.lists(), matrix.is_transposed);
    writer
}

/// A sparse matrix whose entries are all in `live` features, with only those.
pub fn narrowed(matrix: &Matrix<'_>, live: &Subset, context: &Context) -> Result<Matrix<'static>> {
    let mut writer = writer_like(matrix, context);
    matrix.for_each_run(context, &mut |_, lines| {
        let (offsets, features) = lines.index.unwrap_or_default();
        let places: Vec<u32> = features.iter().map(|&feature| live.below(feature as usize) as u32).collect();
        writer.push(Lines::sparse(offsets, &places, lines.values), live.count())
    })?;
    Ok(writer.finish(live.count())?.matrix)
}

/// The lines of `matrix` that `lines` numbers, with an empty one for each `None`.
pub fn picked(
    matrix: &Matrix<'_>,
    lines: &mut dyn Iterator<Item = Result<Option<usize>>>,
    context: &Context,
) -> Result<Matrix<'static>> {
    const BATCH: usize = 1 << 16;
    let (mut writer, mut buffer, mut held) = (writer_like(matrix, context), BlockBuffer::default(), 0..0);
    let (mut offsets, mut places, mut values) = (vec![0], Vec::<u32>::new(), Vec::<f64>::new());
    // A run is read once for all the lines that are wanted of it, but only while they come in order.
    let (mut run, mut last) = (Lines::dense(0, Values { dtype: matrix.dtype, bytes: &[] }), 0);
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
            (offsets, places, values) = (vec![0], Vec::new(), Vec::new());
        }
    }
    Ok(writer.finish(matrix.columns)?.matrix)
}

/// Replaces a matrix with its transpose.
pub fn turn(matrix: &mut Matrix<'_>, context: &Context) -> Result<()> {
    set_aside(matrix, context)?;
    context.end_stage();
    let (width, height, mut writer) = (matrix.rows, matrix.columns, writer_like(matrix, context));
    (writer.is_transposed, writer.expected) =
        (!matrix.is_transposed, (height, matrix.sparse.as_ref().map(|_| matrix.entries() as u64)));
    if matrix.sparse.is_none() {
        let (mut done, total) = (0, matrix.bytes() as u64);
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
