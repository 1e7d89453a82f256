//! Finds the samples and the features that have no observed value, or no positive value.

use crate::dataset::Dataset;
use crate::error::Result;
use crate::runtime::Context;
use crate::store::{Matrix, Subset};

/// A set of rows of W or H. It lists this process's members, and counts those of all processes.
#[derive(Clone)]
pub struct RowSet {
    /// The number of the first row that this process has.
    pub first: usize,
    /// The chosen rows, counted from `first`.
    pub own: Subset,
    /// The number of chosen rows in all processes.
    pub total: usize,
    /// The number of the first chosen row in any process.
    pub example: Option<usize>,
}

impl RowSet {
    pub fn has(&self, row: usize) -> bool {
        row.checked_sub(self.first).is_some_and(|row| row < self.own.among && self.own.has(row))
    }
}

/// The features and the samples of a matrix that have no observed value, or no positive value, depending on the
/// function that found them.
#[derive(Clone)]
pub struct Lacking {
    pub features: RowSet,
    pub samples: RowSet,
}

impl Lacking {
    /// The features and samples in which every entry is masked or unlisted.
    pub fn observations(dataset: &Dataset<'_>, context: &Context) -> Result<Self> {
        if dataset.matrix.lists() {
            return Self::find(&dataset.matrix, |_| true, |count, _| count == 0, context);
        }
        Self::find(&dataset.matrix, f64::is_nan, |count, length| count == length, context)
    }

    /// The features and samples that have no positive entry.
    pub fn positive_values(dataset: &Dataset<'_>, context: &Context) -> Result<Self> {
        Self::find(&dataset.matrix, |value| value > 0.0, |count, _| count == 0, context)
    }

    /// Counts, in each row and each column, the stored values that `is_counted` accepts. A row or column is in the
    /// result if `lacks(count, length)` is true, where `length` is its number of entries, stored or not.
    fn find(
        matrix: &Matrix<'_>,
        is_counted: fn(f64) -> bool,
        lacks: fn(usize, usize) -> bool,
        context: &Context,
    ) -> Result<Self> {
        let cluster = context.cluster;
        let mut in_column = vec![0.0; matrix.columns];
        let rows = Subset::build(matrix.rows, |add| {
            matrix.for_each_run(context, &mut |first, lines| {
                let values = lines.values.widened();
                for line in 0..lines.count {
                    let mut count = 0;
                    for (column, _) in lines
                        .places(line)
                        .zip(&values[lines.start(line)..])
                        .filter(|entry| is_counted(*entry.1))
                    {
                        in_column[column] += 1.0;
                        count += 1;
                    }
                    if lacks(count, matrix.columns) {
                        add(first + line);
                    }
                }
                Ok(())
            })
        })?;
        cluster.sum(&mut in_column)?;
        let (first, all_rows) = cluster.place(matrix.rows)?;
        let shards = cluster.gather((rows.count(), rows.members().next().map(|row| first + row)))?;
        let total = shards.iter().map(|shard| shard.0).sum();
        let rows = RowSet { first, own: rows, total, example: shards.iter().find_map(|shard| shard.1) };
        let columns = Subset::of(matrix.columns, |column| lacks(in_column[column] as usize, all_rows));
        let columns =
            RowSet { first: 0, total: columns.count(), example: columns.members().next(), own: columns };
        Ok(if matrix.is_transposed {
            Self { features: rows, samples: columns }
        } else {
            Self { features: columns, samples: rows }
        })
    }
}
