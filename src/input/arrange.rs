//! Lays a matrix out so that the factor which stays in memory is small. If the job allows it, a sparse matrix with very
//! many features loses its empty ones, and a matrix is transposed if its remaining features far outnumber its samples.
//! The layout does not depend on the budget.

use super::exchange;
use super::rewrite::{narrowed, picked, set_aside, transpose, writer_like};
use crate::dataset::Dataset;
use crate::error::Result;
use crate::runtime::Context;
use crate::store::scan::{Scan, scan};
use crate::store::{Lines, MANY_FEATURES, Matrix, Subset, is_very_sparse, is_wide};

/// Empty features are dropped only if they are at least one in this many. Fewer do not repay a copy of the matrix.
const WORTH_DROPPING: usize = 8;

/// The changes of layout that a job allows.
#[derive(Clone, Copy)]
pub struct Freedom {
    pub may_transpose: bool,
    /// The fewest features that must remain when empty ones are dropped, or `None` if none may be dropped.
    pub least_features: Option<usize>,
}

impl Freedom {
    /// Allows no change: the matrix keeps a row for each sample and a column for each feature.
    pub const NONE: Self = Self { may_transpose: false, least_features: None };
}

pub fn arrange(dataset: &mut Dataset<'_>, freedom: Freedom, context: &Context) -> Result<()> {
    let (own_samples, features) = dataset.matrix.shape();
    let (_, samples) = context.cluster.place(own_samples)?;
    let live = live_features(&dataset.matrix, freedom, context)?;
    let transposes = freedom.may_transpose && is_wide(samples, live.as_ref().map_or(features, Subset::count));
    let is_sharded = context.cluster.share.count > 1;
    if let Some(counts) = &mut dataset.counts
        && transposes
        && is_sharded
    {
        exchange::transpose(counts, context)?;
    }
    if live.is_none() && transposes == dataset.matrix.is_transposed {
        return Ok(());
    }
    let loaded = set_loaded_aside(dataset, context)?;
    if let Some(live) = &live {
        dataset.matrix = match loaded.is_transposed {
            true => picked(&loaded, &mut live.members().map(|feature| Ok(Some(feature))), context)?,
            false => narrowed(&loaded, live, context)?,
        };
    }
    if transposes && is_sharded {
        exchange::transpose(&mut dataset.matrix, context)?;
    } else if transposes != dataset.matrix.is_transposed {
        transpose(&mut dataset.matrix, context)?;
    }
    dataset.live = live;
    describe_again(dataset, context)
}

/// Removes the entries of some `features` from the dataset's matrix, or sets them to zero if the uncertainties store
/// the same entries. The matrix keeps its shape.
pub fn clear_features(dataset: &mut Dataset<'_>, features: &Subset, context: &Context) -> Result<()> {
    let loaded = set_loaded_aside(dataset, context)?;
    // Under `absent = "missing"`, the values and the uncertainties must store the same entries. So if there are
    // uncertainties, the cleared values are kept as zeros.
    let keeps_places = loaded.lists() && dataset.uncertainties.is_some();
    let mut writer = writer_like(&loaded, context);
    loaded.for_each_run(context, &mut |first, lines| {
        let all = lines.values.widened();
        let mut offsets = vec![0];
        let mut places = Vec::new();
        let mut values = Vec::new();
        for line in 0..lines.count {
            for (place, &value) in lines.places(line).zip(&all[lines.start(line)..]) {
                let is_cleared = features.has(if loaded.is_transposed { first + line } else { place });
                if !is_cleared || keeps_places {
                    places.push(place as u32);
                    values.push(if is_cleared { 0.0 } else { value });
                }
            }
            offsets.push(values.len() as u64);
        }
        writer.push(Lines::sparse(&offsets, &places, values.as_slice().into()), loaded.columns)
    })?;
    dataset.matrix = writer.finish(loaded.columns)?.matrix;
    describe_again(dataset, context)
}

/// Moves the dataset's matrix out of memory before another takes its place, and returns a handle to it. The first call
/// also saves that matrix, its statistics and its checksum in `dataset.loaded`.
fn set_loaded_aside<'a>(dataset: &mut Dataset<'a>, context: &Context) -> Result<Matrix<'a>> {
    set_aside(&mut dataset.matrix, context)?;
    dataset.loaded.get_or_insert_with(|| Box::new((dataset.matrix.clone(), dataset.stats, dataset.checksum)));
    Ok(dataset.matrix.clone())
}

/// Recomputes the dataset's statistics and checksum, after its matrix has been replaced.
fn describe_again(dataset: &mut Dataset<'_>, context: &Context) -> Result<()> {
    let Scan { stats, checksum, .. } = scan(&dataset.matrix, None, context)?;
    dataset.stats = stats;
    dataset.checksum = Some(checksum);
    dataset.passes += 1.0;
    context.end_stage();
    Ok(())
}

/// The features that have an entry in any process's shard, or `None` if the empty features are to be kept. They are
/// dropped only if the matrix is sparse with very many features, enough of those are empty, and at least
/// `freedom.least_features` would remain.
pub fn live_features(matrix: &Matrix<'_>, freedom: Freedom, context: &Context) -> Result<Option<Subset>> {
    let features = matrix.shape().1;
    let Some(least) = freedom.least_features else { return Ok(None) };
    if features <= MANY_FEATURES {
        return Ok(None);
    }
    let is_thin = matrix.lists() || is_very_sparse(matrix.entries() as u64, matrix.rows, matrix.columns);
    if context.cluster.gather(!is_thin && matrix.rows > 0)?.contains(&true) {
        return Ok(None);
    }
    let own = Subset::build(features, |add| {
        matrix.for_each_run(context, &mut |first, lines| {
            match lines.index {
                Some((offsets, _)) if matrix.is_transposed => offsets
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
