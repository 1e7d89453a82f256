//! Inputs that the engine can read directly, without decoding them into a copy.

use super::binary::Binary;
use super::cube;
use super::formats::stored::{self, prepared_already};
use super::ingest::Screen;
use super::locate::{Part, Portion};
use super::reader::limits::may_transpose;
use crate::config::{Missing, Samples, Settings};
use crate::dataset::origin::{Origin, ValueProbe};
use crate::dataset::{Dataset, block_store::Directory};
use crate::error::Result;
use crate::prepare::Preparation;
use crate::runtime::{Context, Use};
use crate::store::scan::Scan;
use crate::store::{Dtype, Matrix, is_very_sparse, scan};

/// A dataset that reads this process's shard of `array` in place, or `None` if the array must be copied. A copy is
/// needed if its layout does not suit the engine, if it is very sparse, if its values must be changed, or if they are
/// too large for the precision. The result is also `None` if the settings refuse a value. The caller then decodes the
/// array, which reports that value's position.
pub fn array<'a>(array: &Binary<'a>, settings: &Settings, context: &Context) -> Result<Option<Dataset<'a>>> {
    let input = &settings.input;
    let Some((whole, axes)) = array.in_place(input, context)? else { return Ok(None) };
    if !Preparation::of(input).is_none() {
        return Ok(None);
    }
    let samples = Portion::of_one(context.cluster.share).among(whole.rows);
    let row = whole.columns * whole.dtype.size();
    let Some(values) = whole.values.part(samples.start * row..samples.end * row) else { return Ok(None) };
    let matrix = Matrix { rows: samples.len(), values, ..whole };
    matrix.values.announce(0..matrix.bytes());
    // The file is about to be scanned to check its values. Mapping it saves a copy in that scan, and the
    // engine then finds the pages already mapped.
    matrix.values.set_mapped(matrix.bytes() <= context.budget.share(Use::Matrix));
    let Scan { stats, tally, checksum } = scan(&matrix, Some("checking"), context)?;
    let double = settings.precision.is_double(matrix.dtype == Dtype::F64);
    let suits = Screen::new(input).accepts(&tally)
        && !is_very_sparse(tally.entries(), matrix.rows, matrix.columns)
        && (double || tally.max <= f64::from(f32::MAX));
    if !suits {
        matrix.values.set_mapped(false);
    }
    let samples_are = input.samples.unwrap_or(Samples::Rows);
    let (axes, remark) = axes.map(|axes| cube::described(&axes, input)).unzip();
    let origin = Origin { values: ValueProbe::of_matrix(&matrix)?, axes, ..Origin::default() };
    Ok(suits.then(|| Dataset {
        origin,
        remarks: remark.into_iter().collect(),
        samples_are,
        checksum: Some(checksum),
        ..Dataset::bare(matrix, stats, double)
    }))
}

/// This process's shard of a block store, read in place. It is `None` if the store must be decoded instead: its values
/// must be changed or are too large for the precision, or its rows and columns must be swapped. It fails if the store
/// is already prepared and the settings ask for another preparation.
pub fn store(part: &Part, settings: &Settings, context: &Context) -> Result<Option<Dataset<'static>>> {
    let path = part.name();
    let store = stored::open(part)?;
    let Directory { stats, samples_are, .. } = &store.directory;
    let dtype = store.dtype();
    let done = store.directory.provenance.preparation;
    let asked = Preparation::of(&settings.input);
    let double = settings.precision.is_double(dtype == Dtype::F64);
    let mends = stats.masked > 0 && settings.input.missing != Missing::Mask;
    let must_transpose_back = store.is_transposed() && !may_transpose(&settings.input, context);
    if must_transpose_back
        || (done.is_none() && !asked.is_none())
        || mends
        || (!double && stats.max > f64::from(f32::MAX))
    {
        return Ok(None);
    }
    if !asked.is_none() && asked != done {
        return Err(prepared_already(path, done));
    }
    if settings.input.samples.is_some_and(|asked| asked != *samples_are) {
        return Ok(None);
    }
    if !done.is_none() {
        context.note(&format!("{} was prepared with {done}", path.display()));
    }
    let samples = Portion::of_one(context.cluster.share).among(store.directory.samples);
    store.verify(samples.clone(), context)?;
    Ok(Some(Dataset { double, decoding_key: None, ..store.dataset(context)? }.slice(samples, context)?))
}
