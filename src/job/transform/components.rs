//! A model's W, lined up with the features that the engine sees.

use crate::config::Join;
use crate::dataset::Dataset;
use crate::error::Result;
use crate::job::lifecycle::Job;
use crate::output::Model;
use crate::output::words::percent;
use crate::prepare::statistics::ratio;
use crate::store::{Matched, Sheet, Subset, steps};

/// The number of rows of a model that are read at a time.
const BAND: usize = 1 << 10;

/// The model's features that the input does not have. They include those that preparation has added to the dataset as
/// zeros.
pub fn lacking(model: &Model, matched: &Matched, dataset: &Dataset<'_>) -> Result<Subset> {
    Subset::build(model.shape().0, |add| {
        matched.unused.members().for_each(&mut *add);
        let Some(filled) = &dataset.filled_features else { return Ok(()) };
        matched.try_for_each(&mut |feature, row| {
            if filled.has(feature) {
                add(row);
            }
            Ok(())
        })
    })
}

/// Tells the user how much of W's weight is in the features that the input lacks, and whether those features are left
/// out of the fit or taken as zeros.
pub fn warn_of_lacking(model: &Model, lacking: &Subset, omits_zeros: bool, job: &Job<'_>) -> Result<()> {
    let join = job.settings.input.join;
    // A long table and documents name only what is not zero, so they are expected to lack some features.
    if lacking.count() == 0 || (omits_zeros && join != Join::Intersection) {
        return Ok(());
    }
    let (features, rank) = model.shape();
    let mut totals = vec![[0.0; 2]; rank];
    for band in steps(0..features, BAND) {
        for (feature, row) in band.clone().zip(model.rows(band)?.chunks_exact(rank)) {
            totals
                .iter_mut()
                .zip(row)
                .for_each(|(total, value)| total[usize::from(lacking.has(feature))] += value);
        }
    }
    let share =
        totals.iter().map(|&[present, absent]| ratio(absent, present + absent)).sum::<f64>() / rank as f64;
    let finding = format!(
        "the input lacks {} of the model's {features} features, which hold {} of W's weight",
        lacking.count(),
        percent(share)
    );
    if join == Join::Intersection {
        job.context.note(&format!("{finding}; each sample is fitted on the rest"));
    } else if share > 0.0 {
        job.context.warn(format!(
            "{finding}. They are taken as zeros. If they were not measured, set `join = \"intersection\"`."
        ));
    }
    Ok(())
}

/// The rows of the model's W for the features that the matrix stores, in the matrix's order. After them come its
/// nonzero rows for the features that the matrix does not store, which are zero in every sample. The model's rows that
/// are in `unknown` are taken as zeros, so they have no part in the fit.
pub fn lined_up(
    model: &Model,
    matched: &Matched,
    unknown: &Subset,
    dataset: &Dataset<'_>,
    job: &Job<'_>,
) -> Result<Sheet> {
    let (model_features, rank) = model.shape();
    let features = dataset.features();
    let read = |rows: std::ops::Range<usize>| {
        let mut values = model.rows(rows.clone())?;
        let each = values.chunks_exact_mut(rank).zip(rows);
        each.filter(|(_, row)| unknown.has(*row)).for_each(|(values, _)| values.fill(0.0));
        Ok(values)
    };
    let mut w = Sheet::new(features + matched.unused.count(), rank, &job.context)?;
    let mut end = dataset.stored_features();
    let mut add_unstored = |rows: &mut dyn Iterator<Item = &[f64]>| {
        let values: Vec<f64> =
            rows.filter(|row| row.iter().any(|&value| value > 0.0)).flatten().copied().collect();
        w.write(end, &values)?;
        end += values.len() / rank;
        Ok::<_, crate::error::Error>(())
    };
    let mut stored = 0;
    for band in w.bands().flat_map(|band| steps(band.start..band.end.min(features), usize::MAX)) {
        job.context.check_cancelled()?;
        let mut values = matched.gather(band.clone(), rank, &read)?;
        if let Some(live) = &dataset.live {
            let each = values.chunks_exact(rank).zip(band.clone());
            add_unstored(&mut each.filter(|(_, feature)| !live.has(*feature)).map(|(row, _)| row))?;
            values = live.pick(band, &values, rank);
        }
        w.write(stored, &values)?;
        stored += values.len() / rank;
    }
    for band in steps(0..model_features, BAND).filter(|band| !matched.unused.places(band.clone()).is_empty())
    {
        add_unstored(&mut matched.unused.pick(band.clone(), &read(band)?, rank).chunks_exact(rank))?;
    }
    w.rows = end;
    Ok(w)
}
