//! The values of a matrix in an HDF5 file: a dataset, or a group of CSR or CSC arrays.

use super::array::Array;
use super::file::Hdf5;
use crate::config::Samples;
use crate::error::Result;
use crate::input::reader::{Compressed, CompressedArrays, Elements, Header, Order, Sink, arrays};
use crate::runtime::Context;
use crate::store::{Dtype, steps};

const DENSE_BATCH_BYTES: usize = 1 << 20;

pub enum Contents<'a> {
    Dense(Box<Array<'a>>, Dtype),
    Sparse(Box<Compressed<'a, Group<'a>>>),
}

pub struct Group<'a> {
    offsets: Array<'a>,
    indices: Array<'a>,
    values: Array<'a>,
    dtype: Dtype,
    offsets_read: usize,
    entries_read: usize,
}

impl<'a> Contents<'a> {
    pub fn open(file: &'a Hdf5<'a>, name: &str, context: &Context) -> Result<Self> {
        if !file.is_group(name) {
            let array = Array::open(file, name, 2)?;
            let dtype = array.encoding()?.dtype;
            return Ok(Self::Dense(Box::new(array), dtype));
        }
        let member = |member| Array::open(file, &format!("{name}/{member}"), 1);
        let (offsets, indices, values) = (member("indptr")?, member("indices")?, member("data")?);
        let dtype = values.encoding()?.dtype;
        let shape = sparse_shape(file, name)?;
        let by_rows = is_by_rows(file, name, shape, offsets.rows)?;
        let group = Group { offsets, indices, values, dtype, offsets_read: 0, entries_read: 0 };
        Ok(Self::Sparse(Box::new(Compressed::open(file.path, group, shape, by_rows, context)?)))
    }

    pub fn header(&self, samples: Samples) -> Header {
        match self {
            Self::Sparse(matrix) => matrix.header(samples),
            Self::Dense(array, dtype) => {
                Header { samples, ..Header::of_shape((array.rows, array.columns), Some(*dtype), Order::Rows) }
            }
        }
    }

    pub fn stream(self, context: &Context, sink: &mut dyn Sink) -> Result<()> {
        let (mut array, dtype) = match self {
            Self::Sparse(matrix) => return matrix.stream(context, sink),
            Self::Dense(array, _) if array.columns == 0 => return Ok(()),
            Self::Dense(array, dtype) => (array, dtype),
        };
        let (rows, columns) = (array.rows, array.columns);
        for batch in steps(0..rows, DENSE_BATCH_BYTES / array.row_bytes()) {
            sink.dense(array.numbers(batch.clone())?.values())?;
            arrays::report_progress(context, dtype, (batch.end * columns) as u64, (rows * columns) as u64)?;
        }
        Ok(())
    }
}

/// AnnData keeps the shape in an attribute, and 10x in a dataset.
fn sparse_shape(file: &Hdf5, name: &str) -> Result<[u64; 2]> {
    let shape = match file.attribute(name, "shape").or_else(|| file.attribute(name, "h5sparse_shape")) {
        Some(attribute) => file.at(name, attribute.read_numeric_as::<u64>())?,
        None => {
            let mut array = Array::open(file, &format!("{name}/shape"), 1)?;
            array.numbers(0..array.rows.min(3))?.indices(file.path, "shape")?
        }
    };
    shape.try_into().map_err(|_| file.error(name, "has a shape that is not two numbers."))
}

fn is_by_rows(file: &Hdf5, name: &str, [rows, columns]: [u64; 2], offsets: usize) -> Result<bool> {
    let stated = ["encoding-type", "h5sparse_format"].iter().find_map(|key| file.text_attribute(name, key));
    match stated.as_deref() {
        Some("csr" | "csr_matrix") => Ok(true),
        Some("csc" | "csc_matrix") => Ok(false),
        Some(other) => Err(file.error(name, format!("is encoded as {other:?}.\nSave it as CSR or CSC."))),
        None if file.has(&format!("{name}/barcodes")) => Ok(false),
        None if rows != columns => Ok((offsets as u64).checked_sub(1) == Some(rows)),
        None => Err(file.error(
            name,
            "is square and does not say whether it is CSR or CSC.\n\
             Give it the attribute `encoding-type`, as \"csr_matrix\" or \"csc_matrix\".",
        )),
    }
}

impl CompressedArrays for Group<'_> {
    fn lengths(&self) -> [u64; 3] {
        [&self.offsets, &self.indices, &self.values].map(|array| array.rows as u64)
    }

    fn dtype(&self) -> Dtype {
        self.dtype
    }

    fn next_offsets(&mut self, count: usize) -> Result<Elements> {
        self.offsets_read += count;
        self.offsets.numbers(self.offsets_read - count..self.offsets_read)
    }

    fn rewind_offsets(&mut self) -> Result<()> {
        self.offsets_read = 0;
        Ok(())
    }

    fn next_entries(&mut self, count: usize) -> Result<(Elements, Elements)> {
        let entries = self.entries_read..self.entries_read + count;
        self.entries_read = entries.end;
        Ok((self.indices.numbers(entries.clone())?, self.values.numbers(entries)?))
    }
}
