//! A tensor unfolded into a matrix, which is the form in which the engine reads it.

use crate::dataset::Dataset;
use crate::store::{Names, Region};

pub struct Tensor<'a> {
    pub dataset: Dataset<'a>,
    /// The length of each axis, in the input's order of axes.
    pub shape: Vec<usize>,
    /// The axes that are flattened into the matrix's rows, from slowest to fastest.
    pub leading: Vec<usize>,
    /// The axes that are flattened into the matrix's columns, from slowest to fastest.
    pub trailing: Vec<usize>,
    /// For a sparse tensor, which stores only the rows that have entries: the number that each stored row would have if
    /// no row were left out, as ascending u64 values. It is `None` for a dense tensor, and for an input with two axes.
    pub keys: Option<Region<'static>>,
    /// The names along each axis, where there are any. With only two axes, the names along the leading axis are in the
    /// dataset's labels instead.
    pub axis_names: Vec<Option<Names>>,
}
