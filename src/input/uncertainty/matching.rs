//! Matches the rows and the columns of the uncertainties to those of the values: by name where both have names, and
//! otherwise by position.

use crate::dataset::text::label_text;
use crate::dataset::{Dataset, Labels};
use crate::error::{Error, Result};
use crate::runtime::Context;
use crate::store::{Matched, Names, NamesWriter, Sheet, Subset};

/// For each feature of the values `raw`, its column in the uncertainties `given`. `None` means that the features are
/// matched by position: one side has no names, the names are in the same order, or no name matches. It fails if only
/// some names match.
pub fn features(raw: &Dataset<'_>, given: &Dataset<'_>, context: &Context) -> Result<Option<Vec<usize>>> {
    let (Some(wanted), Some(offered)) = (&raw.feature_names, &given.feature_names) else { return Ok(None) };
    if wanted.first_difference(offered)?.is_none() {
        return Ok(None);
    }
    let matched = Matched::by_name(offered, wanted, context)?;
    if !is_whole(&matched, wanted, "feature", context)? {
        return Ok(None);
    }
    Ok(Some(matched.places(0..wanted.count())?.into_iter().flatten().collect()))
}

/// For each of this process's samples in the values `raw`, its row in the uncertainties `given`. `None` means that the
/// samples are matched by position, from row `first` of `given`: one side has no labels, the labels are in the same
/// order, or no label matches. It fails if only some labels match.
pub fn samples(
    raw: &Dataset<'_>,
    given: &Dataset<'_>,
    first: usize,
    context: &Context,
) -> Result<Option<Sheet>> {
    let (Some(ours), Some(theirs)) = (&raw.labels, &given.labels) else { return Ok(None) };
    let their_titles = given.label_names();
    let places =
        raw.label_names().into_iter().map(|title| their_titles.iter().position(|other| *other == title));
    let mut shared: Vec<(usize, usize)> =
        places.enumerate().filter_map(|(at, place)| Some((at, place?))).collect();
    if shared.is_empty() {
        shared.push((0, 0));
    }
    // Samples are matched by all the label columns that both tables have, or by each table's first column if they share
    // none. A later column may hold remarks that differ between the tables. So if some sample is not found, the first
    // shared column is tried alone.
    loop {
        let (our_columns, their_columns): (Vec<_>, Vec<_>) = shared.iter().copied().unzip();
        let wanted = keys(ours, &our_columns, context)?;
        let offered = keys(theirs, &their_columns, context)?;
        let own = Subset::of(offered.count(), |row| (first..first + wanted.count()).contains(&row));
        if wanted.first_difference(&offered.select(&own, context)?)?.is_none() {
            return Ok(None);
        }
        let matched = Matched::by_name(&offered, &wanted, context)?;
        if matched.unknown.count() > 0 && shared.len() > 1 {
            shared.truncate(1);
            continue;
        }
        if !is_whole(&matched, &wanted, "sample", context)? {
            return Ok(None);
        }
        let mut band = |rows| Ok(matched.places(rows)?.into_iter().flatten().map(|row| row as f64).collect());
        return Sheet::build((wanted.count(), 1), context, &mut band).map(Some);
    }
}

/// Each sample's labels in these `columns`, as one text.
fn keys(labels: &Labels, columns: &[usize], context: &Context) -> Result<Names> {
    let mut keys = NamesWriter::new(context);
    for batch in labels.batches() {
        let batch = batch?;
        let texts: Vec<_> = columns.iter().map(|&column| label_text(batch.column(column))).collect();
        for row in 0..batch.num_rows() {
            keys.push(&texts.iter().map(|text| text(row)).collect::<Vec<_>>().join(", "))?;
        }
    }
    keys.finish()
}

/// Whether every one of the `wanted` names was matched. If none was, it warns that positions are used instead, and
/// returns false. If only some were, it fails.
fn is_whole(matched: &Matched, wanted: &Names, noun: &str, context: &Context) -> Result<bool> {
    match matched.unknown.count() {
        0 => Ok(true),
        count if count == wanted.count() => {
            context.warn(format!("the uncertainties name their {noun}s otherwise than the input does, so they are matched by position."));
            Ok(false)
        }
        count => Err(Error::data(format!(
            "the uncertainties lack {count} of the input's {noun}s: {}.\nName the {noun}s alike in both.",
            wanted.listed(&matched.unknown)
        ))),
    }
}

/// The error for uncertainties that have another shape than the values. `samples` counts those of all processes.
pub fn other_shape(raw: &Dataset<'_>, given: &Dataset<'_>, samples: usize, context: &Context) -> Error {
    let odd_features =
        raw.feature_names.as_ref().zip(given.feature_names.as_ref()).and_then(|(wanted, offered)| {
            let matched = Matched::by_name(offered, wanted, context).ok()?;
            let lacking = (matched.unknown.count() > 0)
                .then(|| format!(" They lack {}.", wanted.listed(&matched.unknown)));
            lacking.or((matched.unused.count() > 0)
                .then(|| format!(" Only they have {}.", offered.listed(&matched.unused))))
        });
    Error::data(format!(
        "the uncertainties have the shape {} samples × {} features, and the input has {samples} × {}.{}\nGive one uncertainty for each value.",
        given.samples(),
        given.features(),
        raw.features(),
        odd_features.unwrap_or_default()
    ))
}
