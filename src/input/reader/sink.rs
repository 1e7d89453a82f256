//! What a format's reader says to the rest of the program.
//!
//! A reader speaks of the file's own rows and columns, counted from 0. The sink validates,
//! prepares, sorts and transposes, so no reader does.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};

use crate::config::Samples;
use crate::error::{Error, Result};
use crate::store::{Dtype, Lines, Names};

pub use crate::store::values::Values;

/// The file's rows, or its columns.
pub type Axis = Samples;

/// What a reader knows before its first value.
#[derive(Clone, Copy)]
pub struct Header {
    pub rows: Option<usize>,
    /// Needed for dense rows. Where entries come without it, the largest index decides.
    pub columns: Option<usize>,
    /// The type that the file stores, or `None` for text, whose values arrive as f64.
    pub dtype: Option<Dtype>,
    /// The number of entries that a sparse file declares.
    pub entries: Option<u64>,
    /// The layout where the `samples` setting is absent.
    pub samples: Samples,
    /// The order that values will arrive in.
    pub order: Order,
    /// The values are booleans, so an entry that is listed twice is still 1.
    pub is_boolean: bool,
}

impl Header {
    /// Text, of a size that only reading it will show.
    pub fn unsized_text(order: Order) -> Self {
        Self {
            rows: None,
            columns: None,
            dtype: None,
            entries: None,
            samples: Samples::Rows,
            order,
            is_boolean: false,
        }
    }

    pub fn of_shape((rows, columns): (usize, usize), dtype: Option<Dtype>, order: Order) -> Self {
        Self { rows: Some(rows), columns: Some(columns), dtype, ..Self::unsized_text(order) }
    }

    pub fn with_entries(self, entries: u64) -> Self {
        Self { entries: Some(entries), ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Whole rows, first to last, through `dense` or `compressed`.
    Rows,
    /// Whole columns, first to last, through `dense` or `compressed`.
    Columns,
    /// Entries in any order, through `entries`. A pair may come twice.
    Any,
}

/// Takes a file's content in batches of a few megabytes at most.
pub trait Sink {
    /// Opens a file, before anything else is said of it. Later parts add rows below the first.
    fn begin(&mut self, path: &Path, header: Header) -> Result<()>;

    /// A reader that can seek may ask, straight after `begin`, which of its rows or columns are
    /// wanted. If it gets a range, it sends only those and their labels.
    fn wanted_lines(&mut self) -> Option<Range<usize>> {
        None
    }

    /// For a reader that sends all the labels: the lines whose values are wanted, if it need send no others.
    fn kept_lines(&self) -> Option<Range<usize>> {
        None
    }

    /// Passes over lines that come before those.
    fn skip_lines(&mut self, _count: usize) -> Result<()> {
        Ok(())
    }

    /// The names that an earlier part gave the columns. A reader that can should follow their order.
    fn known_columns(&self) -> Option<StringArray> {
        None
    }

    /// The next whole rows or columns, one after another.
    fn dense(&mut self, values: Values<'_>) -> Result<()>;

    /// Whether the lines are so long that a reader that can should send them by [`Self::block`].
    fn wants_blocks(&self) -> bool {
        false
    }

    /// In place of [`Self::dense`]: a run of each of some neighbouring lines. `corner` is the first line, and the
    /// place in it where the runs start. Blocks come in any order.
    fn block(&mut self, _corner: (usize, usize), _runs: Lines<'_>) -> Result<()> {
        unreachable!("it wanted none")
    }

    /// The next whole rows or columns; line `i` has entries `offsets[i]..offsets[i + 1]` of these
    /// slices. Indices may be unsorted or repeated, and the sink checks their range.
    fn compressed(&mut self, offsets: &[u64], indices: &[u64], values: Values<'_>) -> Result<()>;

    /// Entries in any order. The sink checks their range.
    fn entries(&mut self, rows: &[u64], columns: &[u64], values: Values<'_>) -> Result<()>;

    /// The next rows of a long table, after a header with `Order::Any` and no shape. The
    /// columns are the sample's key, the feature's key, the value and then any labels. Keys are integers or text,
    /// of one kind throughout; the sink numbers them and keeps them as labels.
    fn triples(&mut self, _rows: &RecordBatch) -> Result<()> {
        Err(Error::settings("`triples` does not apply here."))
    }

    /// Labels of the next rows or columns, with one schema throughout. Where those are features, the
    /// labels of each are joined by ":" into its name. Send them before their values where that is
    /// easy, so that an error can name the row.
    fn labels(&mut self, of: Axis, labels: RecordBatch) -> Result<()>;

    /// The stable IDs of all the rows or all the columns, where the file has them beside their names.
    fn ids(&mut self, _of: Axis, _ids: &Names) {}

    /// Names all the columns, as a table's header does. Where they are samples, `more` labels them too.
    fn column_names(&mut self, names: StringArray, more: Vec<(String, ArrayRef)>) -> Result<()>;

    /// A few words on a choice that the reader made, for the line that says how the input was read.
    fn remark(&mut self, words: String);

    /// Names a column that could label the samples and is not carried. If `is_sent`, its labels come all
    /// the same, since `where` needs them.
    fn uncarried(&mut self, _name: &str, _is_sent: bool) {}
}

/// One column of labels.
pub fn label_batch(name: &str, labels: StringArray) -> Result<RecordBatch> {
    RecordBatch::try_from_iter_with_nullable([(name, Arc::new(labels) as ArrayRef, true)])
        .map_err(Error::data)
}

/// What [`Sink::column_names`] is given, as labels.
pub fn column_labels(
    names: StringArray,
    mut more: Vec<(String, ArrayRef)>,
    are_samples: bool,
) -> Result<RecordBatch> {
    more.retain(|(title, _)| are_samples && title != "sample");
    let columns = [("sample".into(), Arc::new(names) as ArrayRef)].into_iter().chain(more);
    RecordBatch::try_from_iter_with_nullable(columns.map(|(title, column)| (title, column, true)))
        .map_err(Error::data)
}

/// Sends a list as one column of labels.
pub fn send_names(names: &Names, title: &str, of: Axis, sink: &mut dyn Sink) -> Result<()> {
    names.batches().try_for_each(|batch| sink.labels(of, label_batch(title, batch?)?))
}

/// The most values in a block.
pub const BLOCK: usize = 1 << 18;
