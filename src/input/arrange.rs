//! Lays a matrix out so that what stays in memory is its short side: features that hold nothing are left out,
//! and where the rest far outnumber the samples it is turned. Only the matrix decides, never the budget.

use super::ingest::assemble::{Pending, SampleWriter};
use crate::dataset::Dataset;
use crate::error::Result;
use crate::prepare::Preparation;
use crate::runtime::Context;
use crate::store::build::transposer::exact_float;
use crate::store::scan::{Scan, scan};
use crate::store::{BlockBuffer, Dtype, Lines, MANY_FEATURES, Matrix, Subset, Transposer, Values, is_wide};

/// Fewer empty features than one in this many do not repay a copy.
const WORTH_DROPPING: usize = 8;

/// What a job can do without.
#[derive(Clone, Copy)]
pub struct Freedom {
    pub may_turn: bool,
    /// The fewest features that may be left, if any may be dropped.
    pub least_features: Option<usize>,
}

pub fn arrange(dataset: &mut Dataset<'_>, freedom: Freedom, context: &Context) -> Result<()> {
    let (samples, features) = dataset.matrix.shape();
    let live = live_features(&dataset.matrix, freedom, context)?;
    let turns = freedom.may_turn
        && context.cluster.share.count == 1
        && is_wide(samples, live.as_ref().map_or(features, Subset::count));
    if live.is_none() && turns == dataset.matrix.is_turned {
        return Ok(());
    }
    let mut loaded = dataset.matrix.clone();
    set_aside(&mut loaded, context)?;
    dataset.matrix = loaded.clone();
    if let Some(live) = &live {
        dataset.matrix = match loaded.is_turned {
            true => picked(&loaded, &mut live.members().map(|feature| Ok(Some(feature))), context)?,
            false => narrowed(&loaded, live, context)?,
        };
    }
    if turns != dataset.matrix.is_turned {
        turn(&mut dataset.matrix, context)?;
    }
    let Scan { stats, checksum, .. } = scan(&dataset.matrix, None, context)?;
    dataset.loaded = Some(Box::new((loaded, dataset.stats, dataset.checksum)));
    (dataset.stats, dataset.checksum, dataset.live) = (stats, Some(checksum), live);
    dataset.passes += 1.0;
    context.end_stage();
    Ok(())
}

/// Leaves the memory to the matrix that will take its place.
fn set_aside(matrix: &mut Matrix<'_>, context: &Context) -> Result<()> {
    matrix.regions().for_each(|region| region.set_mapped(false));
    matrix.spill(context)
}

/// Those with an entry in any process's share, if the rest are to be dropped.
pub fn live_features(matrix: &Matrix<'_>, freedom: Freedom, context: &Context) -> Result<Option<Subset>> {
    let features = matrix.shape().1;
    let Some(least) = freedom.least_features.filter(|_| features > MANY_FEATURES) else { return Ok(None) };
    if context.cluster.gather(matrix.sparse.is_none() && matrix.samples > 0)?.contains(&true) {
        return Ok(None);
    }
    let own = Subset::build(features, |add| {
        matrix.for_each_run(context, &mut |first, lines| {
            match lines.index {
                Some((offsets, _)) if matrix.is_turned => offsets
                    .windows(2)
                    .zip(first..)
                    .filter(|(ends, _)| ends[0] < ends[1])
                    .for_each(|(_, line)| add(line)),
                index => index.unwrap_or_default().1.iter().for_each(|&feature| add(feature as usize)),
            }
            Ok(())
        })
    })?;
    let mut words = own.words().to_vec();
    drop(own);
    context.cluster.union(&mut words)?;
    let live = Subset::of_words(words, features);
    Ok((least.max(1)..=features - features / WORTH_DROPPING).contains(&live.count()).then_some(live))
}

/// For the very values of `matrix`.
fn writer_like<'c>(matrix: &Matrix<'_>, context: &'c Context<'c>) -> SampleWriter<'c> {
    let mut writer = SampleWriter::new(Preparation::NONE, None, context);
    writer.double = exact_float(matrix.dtype) == Dtype::F64;
    (writer.absent_is_missing, writer.is_turned) = (matrix.lists(), matrix.is_turned);
    writer
}

/// A sparse matrix whose entries are all in `live` features, with only those.
fn narrowed(matrix: &Matrix<'_>, live: &Subset, context: &Context) -> Result<Matrix<'static>> {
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
                held = matrix.run_from(line, if is_near { matrix.samples } else { line + 1 }, BATCH / 8)?;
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
            writer.push(Lines::sparse(&offsets, &places, values.as_slice().into()), matrix.features)?;
            (offsets, places, values) = (vec![0], Vec::new(), Vec::new());
        }
    }
    Ok(writer.finish(matrix.features)?.matrix)
}

/// Replaces a matrix with its transpose.
pub fn turn(matrix: &mut Matrix<'_>, context: &Context) -> Result<()> {
    set_aside(matrix, context)?;
    context.end_stage();
    let (width, height, mut writer) = (matrix.samples, matrix.features, writer_like(matrix, context));
    (writer.is_turned, writer.expected) =
        (!matrix.is_turned, (height, matrix.sparse.as_ref().map(|_| matrix.entries() as u64)));
    if matrix.sparse.is_none() {
        let (mut done, total) = (0, matrix.bytes() as u64);
        Transposer::turn(matrix, context, &mut |lines| {
            done += (lines.values.count() * matrix.dtype.size()) as u64;
            writer.push(lines, width).and_then(|()| context.advance("turning", done, total))
        })?;
    } else {
        let mut pending = Pending::Nothing;
        matrix.for_each_run(context, &mut |first, lines| {
            let mut positions = (0..lines.count)
                .flat_map(|line| lines.places(line).map(move |place| (place as u64, (first + line) as u32)));
            pending.sort(lines.values, |_| positions.next(), writer.expected.1, context)?;
            context.advance("turning", first as u64, width as u64)
        })?;
        pending.flush(height, width, &mut writer)?;
    }
    matrix.check()?;
    *matrix = writer.finish(width)?.matrix;
    Ok(())
}
