//! Converts the samples' labels from Python's types to Arrow's, and back.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray,
};
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use numpy::{IntoPyArray, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyString;

use super::raised::Raised;
use crate::dataset::text::{cast_exactly, label_text};
use crate::error::Result;
use crate::input::reader::tree::{LABEL_BYTES, List, Tree};
use crate::runtime::Budget;

/// Wraps Python's `_labels.Labels`, which presents data frames in the layout of an AnnData file, so that the same
/// reader serves both.
pub struct Frames<'o> {
    pub table: &'o Py<PyAny>,
    pub path: &'o Path,
    pub budget: Budget,
    pub raised: &'o Raised,
}

impl Frames<'_> {
    /// The length of the column `name` and a letter for how it is read, or `None` if there is no such column. The
    /// letter is `i` for integers, `f` for floats, `b` for booleans or `U` for text. Integers and booleans are read as
    /// floats if any is missing.
    fn describe(&self, name: &str) -> Result<Option<(usize, char)>> {
        self.raised.attach(|py| self.table.call_method1(py, "describe", (name,))?.extract(py))
    }
}

impl Tree for Frames<'_> {
    fn path(&self) -> &Path {
        self.path
    }

    fn budget(&self) -> Budget {
        self.budget
    }

    fn has(&self, name: &str) -> bool {
        self.is_group(name) || matches!(self.describe(name), Ok(Some(_)))
    }

    fn is_group(&self, name: &str) -> bool {
        ["obs", "var"].contains(&name) || matches!(self.describe(&format!("{name}/codes")), Ok(Some(_)))
    }

    fn attribute(&self, _: &str, _: &str) -> serde_json::Value {
        serde_json::Value::Null
    }

    fn column_names(&self, table: &str) -> Result<Vec<String>> {
        self.raised.attach(|py| self.table.call_method1(py, "names", (table,))?.extract(py))
    }

    fn list<'t>(&'t self, name: &str, _: Option<&str>) -> Result<Box<dyn List + 't>> {
        let (rows, kind) = self.describe(name)?.ok_or_else(|| self.fault(name, &"is missing."))?;
        Ok(Box::new(Column { frames: self, name: name.into(), rows, kind }))
    }
}

struct Column<'c> {
    frames: &'c Frames<'c>,
    name: String,
    rows: usize,
    kind: char,
}

impl List for Column<'_> {
    fn rows(&self) -> usize {
        self.rows
    }

    fn row_bytes(&self) -> usize {
        LABEL_BYTES
    }

    fn held_bytes(&self) -> usize {
        0
    }

    fn is_text(&self) -> bool {
        self.kind == 'U'
    }

    fn is_integer(&self) -> bool {
        self.kind == 'i'
    }

    fn read(&mut self, rows: Range<usize>) -> Result<ArrayRef> {
        self.frames.raised.attach(|py| -> PyResult<ArrayRef> {
            let values = self
                .frames
                .table
                .bind(py)
                .call_method1("read", (&self.name, rows.start, rows.end, self.kind))?;
            array(&values, self.kind)
        })
    }
}

/// Converts a column's values, as Python's `_labels.values_of` gives them, to an Arrow array. `kind` is `i` for
/// integers, `b` for booleans and `f` for floats. Any other letter means text.
pub fn array(values: &Bound<'_, PyAny>, kind: char) -> PyResult<ArrayRef> {
    Ok(match kind {
        'i' => Arc::new(Int64Array::from(values.extract::<PyReadonlyArray1<'_, i64>>()?.as_array().to_vec())),
        'b' => {
            Arc::new(BooleanArray::from(values.extract::<PyReadonlyArray1<'_, bool>>()?.as_array().to_vec()))
        }
        'f' => {
            Arc::new(Float64Array::from(values.extract::<PyReadonlyArray1<'_, f64>>()?.as_array().to_vec()))
        }
        _ => {
            let text = |item: PyResult<Bound<'_, PyAny>>| {
                // Python allows half of a surrogate pair in a string, and UTF-8 does not.
                Ok(item?.cast::<PyString>().ok().map(|text| text.to_string_lossy().into_owned()))
            };
            Arc::new(values.try_iter()?.map(text).collect::<PyResult<StringArray>>()?)
        }
    })
}

/// Converts each column of labels to a NumPy array if it is numeric, and otherwise to a list. Returns them with
/// their names.
pub fn columns<'py>(py: Python<'py>, batches: &[RecordBatch]) -> PyResult<Vec<(String, Bound<'py, PyAny>)>> {
    let Some(schema) = batches.first().map(RecordBatch::schema) else { return Ok(Vec::new()) };
    let column = |at: usize, kind: &DataType| {
        let pieces = || batches.iter().map(|batch| batch.column(at));
        let cast = |to| pieces().map(|piece| cast_exactly(piece, &to).ok()).collect::<Option<Vec<_>>>();
        let is_whole = kind.is_integer() && pieces().all(|piece| piece.null_count() == 0);
        if let Some(pieces) = is_whole.then(|| cast(DataType::Int64)).flatten() {
            let values =
                pieces.iter().flat_map(|piece| piece.as_primitive::<Int64Type>().values().iter().copied());
            return Ok(values.collect::<Vec<_>>().into_pyarray(py).into_any());
        }
        if let Some(pieces) = kind.is_numeric().then(|| cast(DataType::Float64)).flatten() {
            let values = pieces.iter().flat_map(|piece| piece.as_primitive::<Float64Type>().iter());
            return Ok(values
                .map(|value| value.unwrap_or(f64::NAN))
                .collect::<Vec<_>>()
                .into_pyarray(py)
                .into_any());
        }
        if kind == &DataType::Boolean {
            return pieces()
                .flat_map(|piece| piece.as_boolean().iter())
                .collect::<Vec<_>>()
                .into_pyobject(py);
        }
        let texts = pieces().flat_map(|piece| {
            let text = label_text(piece);
            (0..piece.len()).map(move |row| piece.is_valid(row).then(|| text(row)))
        });
        texts.collect::<Vec<_>>().into_pyobject(py)
    };
    schema
        .fields()
        .iter()
        .enumerate()
        .map(|(at, field)| Ok((field.name().clone(), column(at, field.data_type())?)))
        .collect()
}
