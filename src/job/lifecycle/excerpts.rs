//! Finds the excerpts that the report shows: those of each component's heaviest documents.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::config::Scaling;
use crate::engine::solution::FactorRows;
use crate::error::Result;
use crate::output::tables::stored::StoredForm;
use crate::output::tables::{Digest, Grid, TableName};
use crate::runtime::Cluster;
use crate::store::Names;

/// For the documents with the largest weights on each component, maps the row of H to the opening text of the document.
/// `excerpts` has that text for this process's `samples`. Every process must call this.
pub fn of_heaviest(
    (excerpts, samples): (&Names, Range<usize>),
    weights: &FactorRows,
    scaling: Scaling,
    cluster: Cluster,
) -> Result<BTreeMap<usize, String>> {
    let rank = weights.rank;
    let mut digest =
        Digest::new(TableName::H, samples.len(), rank, false, Grid::new(samples.len(), rank, &[]));
    for rows in weights.batches(samples.clone()) {
        let mut values = weights.read(rows)?;
        if scaling == Scaling::Proportions {
            values = values.chunks_exact(rank).flat_map(|row| StoredForm::split(row).1).collect();
        }
        digest.add(&[], &values, &values);
    }
    let rows = digest.heaviest.iter().flatten().map(|heavy| heavy.row);
    let own: BTreeMap<_, _> = rows.map(|row| (samples.start + row, excerpts.shown(row))).collect();
    Ok(cluster.gather(own)?.into_iter().flatten().collect())
}
