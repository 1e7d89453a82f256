//! `match_to`: names each learned component by the closest one in a table of known components.

use super::open::Job;
use crate::dataset::Dataset;
use crate::engine::solution::FactorRows;
use crate::error::{Error, Result};
use crate::output::folder::Match;
use crate::output::tables::Components;
use crate::prepare::statistics::ratio;
use crate::store::{Matched, Sheet};

/// The components of `match_to`.
pub struct Catalogue {
    /// The table's components, as columns of unit length with a row for each feature of W. A feature that the table
    /// lacks is zero.
    w: Sheet,
    names: Vec<String>,
}

impl Job<'_> {
    /// Matches the rows of `table`, which `match_to` names, to the input's features. The table may have features that
    /// the input lacks, and may lack some of the input's.
    pub fn adopt_catalogue(&self, table: Components, dataset: &Dataset<'_>) -> Result<Catalogue> {
        let context = &self.context;
        let path = table.path.display();
        let (rows, count) = table.w.shape();
        let features = dataset.features();
        let names = dataset.feature_names.as_ref();
        table.require_upright(names, context)?;
        let matched = match table.feature_names(names, context)?.zip(names) {
            Some((given, names)) => Matched::by_name(&given, names, context)?,
            None if rows == features => {
                table.warn_if_matched_by_position(names, context);
                Matched::in_order(rows)
            }
            None => {
                return Err(Error::data(format!(
                    "{path}, which `match_to` names, has {rows} rows, and W has {features}.\nName the features on both sides, or give the table a row for each feature."
                )));
            }
        };
        let lacking = matched.unknown.count();
        if lacking == features {
            return Err(Error::data(format!(
                "{path}, which `match_to` names, has none of the input's features.\nName them alike."
            )));
        }
        if let (true, Some(names)) = (lacking > 0, names) {
            let some = names.listed(&matched.unknown);
            context.warn(format!(
                "{path} lacks {lacking} of the features, which count as zeros in its components: {some}"
            ));
        }
        let w = Sheet::build((features, count), context, &mut |rows| {
            matched.gather(rows, count, &|rows| table.w.values(rows))
        })?;
        w.normalise()?;
        let name =
            |(name, number): (&Option<String>, usize)| name.clone().unwrap_or(format!("column {number}"));
        Ok(Catalogue { w, names: table.names.iter().zip(1..).map(name).collect() })
    }
}

impl Catalogue {
    /// For each column of `components`, the catalogue's component that has the highest cosine with it. A column of
    /// zeros gets `None`. `components` has a row for each feature that `dataset` stores.
    pub fn matches(&self, components: &FactorRows, dataset: &Dataset<'_>) -> Result<Vec<Option<Match>>> {
        let rank = components.rank;
        let count = self.names.len();
        let mut overlaps = vec![0.0; rank * count];
        let mut squares = vec![0.0; rank];
        for rows in self.w.bands().flat_map(|band| components.batches(band)) {
            let ours = dataset.spread(rows.clone(), rank, &|rows| components.read(rows))?;
            for (ours, theirs) in ours.chunks_exact(rank).zip(self.w.read(rows)?.chunks_exact(count)) {
                for ((overlaps, square), value) in
                    overlaps.chunks_exact_mut(count).zip(&mut squares).zip(ours)
                {
                    *square += value * value;
                    overlaps.iter_mut().zip(theirs).for_each(|(overlap, other)| *overlap += value * other);
                }
            }
        }
        let closest = |(overlaps, square): (&[f64], f64)| {
            let (&overlap, name) =
                overlaps.iter().zip(&self.names).rev().max_by(|a, b| a.0.total_cmp(b.0))?;
            (square > 0.0)
                .then(|| Match { name: name.clone(), cosine: ratio(overlap, square.sqrt()).min(1.0) })
        };
        Ok(overlaps.chunks_exact(count).zip(squares).map(closest).collect())
    }
}
