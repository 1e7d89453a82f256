//! The interface through which a format's reader sends a file's content to the rest of the program.
//!
//! A reader uses the file's own rows and columns, counted from 0. A line is a whole row or a whole column, whichever
//! the file stores together. The sink validates, prepares, sorts and transposes, so no reader has to.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};

use crate::config::Samples;
use crate::dataset::axes::Axes;
use crate::error::{Error, Result};
use crate::store::{Dtype, Lines, Names};

pub use crate::store::values::Values;

/// One of a file's two axes: its rows or its columns.
pub type Axis = Samples;

/// The shape, type and layout of a file, as far as its reader knows them before the first value.
#[derive(Clone, Copy)]
pub struct Header {
    pub rows: Option<usize>,
    /// The number of columns. It is required if whole rows will be sent. If it is `None` and the values arrive through
    /// [`Sink::entries`], the largest column index among them sets the number.
    pub columns: Option<usize>,
    /// The number type that the file stores, or `None` if it has no plain number type. A text file has none, and its
    /// values arrive as f64.
    pub dtype: Option<Dtype>,
    /// The number of entries that a sparse file declares.
    pub entries: Option<u64>,
    /// Whether the samples are rows or columns when the `samples` setting is absent.
    pub samples: Samples,
    /// The order that values will arrive in.
    pub order: Order,
    /// Whether the values are booleans. If so, an entry that is listed twice is 1, and not the sum 2.
    pub is_boolean: bool,
}

impl Header {
    /// The header of a text file whose shape will be known only after it is read.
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
    /// Whole rows arrive, first to last, through `dense` or `compressed`. If the sink asks for it, they may come in
    /// pieces through `block` instead.
    Rows,
    /// Whole columns arrive, first to last, through `dense` or `compressed`. If the sink asks for it, they may come in
    /// pieces through `block` instead.
    Columns,
    /// Entries arrive in any order, through `entries`, or through `triples` for a long table. The same position may
    /// come more than once.
    Any,
}

/// Receives a file's content from its reader, in batches that are usually no more than a few megabytes.
pub trait Sink {
    /// Starts a file. A reader calls this before it sends any values, labels or names. If the input has several files,
    /// it is called once for each, in order.
    fn begin(&mut self, path: &Path, header: Header) -> Result<()>;

    /// The range of lines (the file's whole rows or columns) that the sink wants, or `None` for all. A reader that can
    /// seek may ask straight after `begin`. If it gets a range, it must send only those lines and their labels, since
    /// the call also makes the sink skip the lines before the range.
    fn wanted_lines(&mut self) -> Option<Range<usize>> {
        None
    }

    /// The range of lines whose values the sink wants, or `None` for all. Unlike [`Self::wanted_lines`], this is for a
    /// reader that sends the labels of every line. The reader may leave out the values before the range, if it calls
    /// [`Self::skip_lines`].
    fn kept_lines(&self) -> Option<Range<usize>> {
        None
    }

    /// Tells the sink that the reader skips `count` lines, which come before the range from [`Self::kept_lines`].
    fn skip_lines(&mut self, _count: usize) -> Result<()> {
        Ok(())
    }

    /// The column names of the input's first file, or `None` if none have been recorded. A reader that can reorder its
    /// columns should send them in this order.
    fn known_columns(&self) -> Option<StringArray> {
        None
    }

    /// Receives the next whole rows or columns, one after another.
    fn dense(&mut self, values: Values<'_>) -> Result<()>;

    /// Whether the sink would rather get dense values in rectangles, by [`Self::block`], than in whole rows or columns.
    /// It asks for that when samples are very long. A reader may ignore the wish.
    fn wants_blocks(&self) -> bool {
        false
    }

    /// Receives a rectangle of dense values, in place of [`Self::dense`]. `runs` holds the same range of
    /// positions from each of some consecutive lines. `corner` is the number of the first of those lines, and
    /// the first position of the range. Blocks may come in any order.
    fn block(&mut self, _corner: (usize, usize), _runs: Lines<'_>) -> Result<()> {
        unreachable!("it wanted none")
    }

    /// Receives the next whole rows or columns in sparse form. Line `i` has the entries `offsets[i]..offsets[i + 1]`
    /// of `indices` and `values`. Indices may be unsorted or repeated, and the sink checks their range.
    fn compressed(&mut self, offsets: &[u64], indices: &[u64], values: Values<'_>) -> Result<()>;

    /// Receives entries in any order, each with its row and column. The sink checks their range.
    fn entries(&mut self, rows: &[u64], columns: &[u64], values: Values<'_>) -> Result<()>;

    /// Receives the next rows of a long table, after a header with `Order::Any` and no shape. The columns are the
    /// sample's key, the feature's key, the value, and then any labels. A tensor has a key for each axis, and no
    /// labels. A key column holds integers throughout or text throughout. The sink numbers the keys and keeps them as
    /// labels.
    fn triples(&mut self, _rows: &RecordBatch) -> Result<()> {
        Err(Error::settings("`triples` does not apply here."))
    }

    /// Receives the next documents, after a header with `Order::Rows` and no number of columns. `column` names the
    /// table's column that holds them, and is `None` if each is a file. A reader calls this at least once for each
    /// file, even if it has no documents.
    fn documents(&mut self, _column: Option<&str>, _texts: &StringArray) -> Result<()> {
        Err(Error::settings(
            "the input holds documents, which make one matrix of terms. They go with neither `join` nor `tensor`.",
        ))
    }

    /// The column that held the documents of the input's earlier files, if any did.
    fn known_text_column(&self) -> Option<String> {
        None
    }

    /// Receives the labels of the next rows or columns, with one schema throughout. If that axis is the features, a
    /// feature's labels are joined by ":" to make its name. A reader should send labels before their values if it
    /// can, so that an error can name the row.
    fn labels(&mut self, of: Axis, labels: RecordBatch) -> Result<()>;

    /// Receives the stable IDs of all the rows or all the columns, if the file has IDs as well as names.
    fn ids(&mut self, _of: Axis, _ids: &Names) {}

    /// Receives the names of all the columns, as in a table's header. If the columns are samples, `more` has further
    /// labels for them.
    fn column_names(&mut self, names: StringArray, more: Vec<(String, ArrayRef)>) -> Result<()>;

    /// Receives a few words on a choice that the reader made. They are added to the message that tells the
    /// user how the input was read.
    fn remark(&mut self, words: String);

    /// Receives the shape of the array in the file `path`, if it has three or more axes, and `words` that describe it
    /// to the user. A reader calls this before [`Self::begin`].
    fn axes(&mut self, _path: &Path, _axes: Axes, words: String) -> Result<()> {
        self.remark(words);
        Ok(())
    }

    /// Receives the name of a column that could label the samples but will not be written with H. If `is_sent` is true,
    /// the reader still sends that column, since a setting such as `where` or `group_by` needs it.
    fn uncarried(&mut self, _name: &str, _is_sent: bool) {}
}

/// A batch with one column of labels, titled `name`.
pub fn label_batch(name: &str, labels: StringArray) -> Result<RecordBatch> {
    RecordBatch::try_from_iter_with_nullable([(name, Arc::new(labels) as ArrayRef, true)])
        .map_err(Error::data)
}

/// Converts the arguments of [`Sink::column_names`] to a batch of labels. `more` is included only if the columns are
/// samples.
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

/// Sends `names` to the sink as one column of labels, titled `title`.
pub fn send_names(names: &Names, title: &str, of: Axis, sink: &mut dyn Sink) -> Result<()> {
    names.batches().try_for_each(|batch| sink.labels(of, label_batch(title, batch?)?))
}

/// The usual number of values in one call of [`Sink::block`]. Readers cut a long row or column into pieces of this
/// size.
pub const BLOCK: usize = 1 << 18;
