//! The step of preparation that `batch` asks for: it learns a factor for each batch and feature, or takes a model's,
//! and multiplies the values by it. `prepare/batches/` has the mathematics.

mod assignment;
mod reference;
mod rows;
pub mod variance;

use nalgebra::DMatrix;

use self::assignment::Fits;
pub use self::rows::Batched;
use crate::config::InputSettings;
use crate::dataset::Dataset;
use crate::error::{Error, Result};
use crate::prepare::batches::gains::{Observed, Reference};
use crate::prepare::batches::{Batches, Outline};
use crate::prepare::statistics::ratio;
use crate::runtime::{Context, Use};
use crate::store::{Dtype, Lines, Matrix, MatrixWriter, Sheet};

/// The number of rounds in which all the samples are assigned to the clusters and the batches' gains are estimated
/// again. The first round uses the gains that were estimated from the subsample.
const ASSIGNMENTS: usize = 4;
/// The number of rounds of assigning samples to clusters and estimating gains, for a batch that the model does not
/// know. Its gains start at 1.
const ASSIGNMENTS_OF_NEW_BATCH: usize = 12;
/// The approximate number of passes that batch correction makes over the values of the kept features.
pub const PASSES: f64 = 3.0;

/// The names of the label columns that define the batches of `raw`. If the names came from a model and `raw` lacks one,
/// the list is empty, and all the samples form one batch. If the user's `batch` setting names a missing label, that is
/// an error.
pub fn titles<'s>(raw: &Dataset<'_>, input: &'s InputSettings, context: &Context) -> Result<&'s [String]> {
    let titles = input.batch_labels();
    let own = raw.label_names();
    // A process that has no samples may have no labels either.
    let lacking = titles.iter().find(|title| raw.samples() > 0 && !own.contains(title)).cloned();
    match context.cluster.gather(lacking)?.into_iter().flatten().next() {
        None => Ok(titles),
        Some(_) if input.batch.is_empty() => Ok(&[]),
        Some(title) => Err(Error::settings(format!(
            "`batch` names `{title}`, which is no label.\n{}",
            raw.in_place_of_label(&title)
        ))),
    }
}

fn require_memory(rows: Batched<'_>, samples: usize) -> Result<()> {
    let (features, batches) = (rows.matrix.columns, rows.batches.count());
    let what = format!("correcting {batches} batches in {features} features");
    rows.context.require_memory(Use::Correcting, reference::bytes(samples, features, batches), &what)
}

/// Learns a correction factor for each batch and feature. `labels` has the names of the label columns that define the
/// batches.
pub fn learn(all: Batched<'_>, labels: &[String]) -> Result<Batches> {
    let context = all.context;
    let samples: f64 = all.batches.sizes.iter().sum();
    require_memory(all, reference::subsample_size(all.batches.count()).min(samples as usize))?;
    let sums = all.sums()?;
    let (numbers, batch_of) = reference::draw(all)?;
    let (matrix, _) = all.matrix.select(|sample| numbers.binary_search(&sample).is_ok(), 0, context)?;
    let drawn = Batched { matrix: &matrix, batches: &all.batches.with_numbers(&batch_of, context)?, context };
    let drawn_sums = drawn.sums()?;
    let (mut reference, mut observed) = reference::learn(drawn, &drawn_sums)?;
    if drawn.batches.sizes != all.batches.sizes {
        let fits = Fits::new(all, &reference)?;
        for _ in 0..ASSIGNMENTS {
            let exposures = fits.exposures(&reference.log_normalisers(&observed, context)?)?;
            observed = Observed { sums: &sums, exposures };
            reference.recentre(&observed)?;
        }
    }
    let total = sums.fold(|all, sum| all + sum)?.iter().sum::<f64>() / reference.unit;
    let outline = Outline {
        labels: labels.into(),
        names: all.batches.names.clone(),
        features: all.matrix.columns,
        clusters: reference.rates.ncols(),
        unit: reference.unit,
        mean_total: ratio(total, samples),
    };
    Ok(Batches {
        factors: reference.factors(&observed, &all.batches.sizes, outline.mean_total, context)?,
        reference: reference.to_sheet(context)?,
        outline: outline.into(),
    })
}

/// The correction factors for the batches of `new` samples, with a row for each batch. A batch that the `model` knows
/// gets its stored factors. The factors of any other batch are estimated against the model's clusters.
pub fn follow(new: Batched<'_>, model: &Batches) -> Result<Sheet> {
    let context = new.context;
    let names = &new.batches.names;
    let known: Vec<_> = names.iter().map(|name| model.outline.names.binary_search(name).ok()).collect();
    let unknown: Vec<_> = names
        .iter()
        .zip(&known)
        .filter(|(_, place)| place.is_none())
        .map(|(name, _)| name.join(", "))
        .collect();
    let mut factors = Sheet::new(names.len(), new.matrix.columns, context)?;
    if !unknown.is_empty() {
        require_memory(new, 30 * model.outline.clusters)?;
        let reference = Reference::of_sheet(&model.reference, model.outline.unit)?;
        let fits = Fits::new(new, &reference)?;
        let with_no_gains = reference.smoothed_rates().row_sum().map(f64::ln);
        let mut log_normalisers = DMatrix::from_fn(with_no_gains.len(), names.len(), |k, _| with_no_gains[k]);
        let mut observed = Observed { sums: &new.sums()?, exposures: DMatrix::default() };
        for _ in 0..ASSIGNMENTS_OF_NEW_BATCH {
            observed.exposures = fits.exposures(&log_normalisers)?;
            log_normalisers = reference.log_normalisers(&observed, context)?;
        }
        factors = reference.factors(&observed, &new.batches.sizes, model.outline.mean_total, context)?;
        let which = match &unknown[..] {
            [name] if name.is_empty() => format!(
                "the input has no label `{}`, so it is taken as one new batch. Its",
                model.outline.labels.join("` and `")
            ),
            [name] => format!("the batch {name:?} is new to the model. Its"),
            _ => format!("{} batches are new to the model, such as {:?}. Their", unknown.len(), unknown[0]),
        };
        context.warn(format!("{which} factors are estimated against the model, and W is unchanged."));
    }
    for (batch, place) in known.into_iter().enumerate() {
        place.iter().try_for_each(|&place| factors.write(batch, &model.factors.read(place..place + 1)?))?;
    }
    Ok(factors)
}

/// A copy of the matrix in scratch, with each value multiplied by the factor of its batch and feature.
pub fn corrected(rows: Batched<'_>, factors: &Sheet, double: bool) -> Result<Matrix<'static>> {
    let Batched { matrix, context, .. } = rows;
    let mut writer = MatrixWriter::new(matrix.columns, double || matrix.dtype == Dtype::F64, 0, context)?
        .with_absent_missing(matrix.lists())
        .staying_sparse(matrix.sparse.is_some());
    let mut held = (None, Vec::new());
    rows.for_each(&mut |mut samples| {
        let lines = samples.lines;
        for (sample, &batch) in samples.batches.iter().enumerate() {
            if held.0 != Some(batch) {
                held = (Some(batch), factors.read(batch as usize..batch as usize + 1)?);
            }
            let own = samples.values[lines.start(sample)..].iter_mut().zip(lines.places(sample));
            own.for_each(|(value, feature)| *value *= held.1[feature]);
        }
        writer.push(Lines { values: samples.values.as_slice().into(), ..lines })
    })?;
    Ok(writer.finish()?.matrix)
}
