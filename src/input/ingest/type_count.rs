//! Counts the samples whose names are mutation types, such as `A[C>T]G`. Mutation types should be the
//! features, so many such samples show that a table's rows and columns were mixed up.

use arrow::array::ArrayRef;

use crate::dataset::text::label_text;
use crate::dataset::{Dataset, mutations};
use crate::error::Result;
use crate::runtime::Context;

/// If an input has more samples than this, its samples cannot be mutation types. The largest classification
/// in use, of substitutions with two bases on each side and a strand, has 6,144 types.
const MOST_TYPES: usize = 1 << 13;

/// The number of samples seen, and how many of them have the name of a mutation type, such as `A[C>T]G`.
#[derive(Clone, Copy, Default)]
pub struct TypeCount {
    pub samples: usize,
    pub types: usize,
}

impl TypeCount {
    /// Counts a dataset's samples over all processes, and those named as mutation types. A process with more than
    /// [`MOST_TYPES`] samples does not examine their names.
    pub fn of(dataset: &Dataset<'_>, context: &Context) -> Result<Self> {
        let mut own = Self::default();
        if let Some(labels) = &dataset.labels
            && dataset.samples() <= MOST_TYPES
        {
            for batch in labels.batches() {
                own.add(batch?.columns());
            }
        }
        let counts = context.cluster.gather((dataset.samples(), own.types))?;
        Ok(Self {
            samples: counts.iter().map(|count| count.0).sum(),
            types: counts.iter().map(|count| count.1).sum(),
        })
    }

    /// Counts the next samples, and those that have a mutation type in one of their first two label columns. Once there
    /// are more than [`MOST_TYPES`] samples, the count of types is 0.
    pub fn add(&mut self, labels: &[ArrayRef]) {
        let rows = labels.first().map_or(0, |column| column.len());
        self.samples += rows;
        if self.samples > MOST_TYPES {
            self.types = 0;
            return;
        }
        // A type's name may be split over two columns, as in `C>A` and `ACA`. `C>A` alone is a type too, so
        // it is enough to test each column by itself.
        let columns: Vec<_> = labels.iter().take(2).map(label_text).collect();
        self.types +=
            (0..rows).filter(|&row| columns.iter().any(|text| mutations::is_type(&text(row)))).count();
    }
}
