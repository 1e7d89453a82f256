//! The values of a matrix in an HDF5 file: a dataset, or a group of CSR or CSC arrays.

use super::array::Array;
use super::conventions::{is_biom, is_numeric};
use super::file::Hdf5;
use super::packing::packing_of;
use crate::config::Samples;
use crate::error::Result;
use crate::input::chunked::{DenseSender, Packing};
use crate::input::reader::arrays::{Group, Numbers};
use crate::input::reader::counts::FIRST_VALUES;
use crate::input::reader::sink::BLOCK;
use crate::input::reader::{Compressed, Elements, Header, Order, Sink, arrays};
use crate::runtime::Context;
use crate::store::{Lines, steps};

const DENSE_BATCH_BYTES: usize = 1 << 20;

pub enum Contents<'a> {
    Dense(Box<Array<'a>>, Header, Option<Packing>),
    Sparse(Box<Compressed<'a, Group<Array<'a>>>>),
}

impl<'a> Contents<'a> {
    pub fn open(file: &'a Hdf5<'a>, name: &str, context: &Context) -> Result<Self> {
        let class = file.text_attribute(name, "MATLAB_class");
        if let Some(class) = &class
            && !is_numeric(file, name)
        {
            return Err(
                file.error(name, format!("is a MATLAB {class}.\nName a numeric matrix with `dataset`."))
            );
        }
        if !file.is_group(name) {
            let array = Array::open(file, name, 2)?;
            let dtype = Some(array.encoding()?.dtype);
            let packing = packing_of(&array)?;
            // MATLAB and Seurat, an R package, store a matrix by columns. So each row of their datasets is a column of
            // the matrix.
            let header = match class.is_some() || (name.starts_with("assays/") && file.has("cell.names")) {
                true => Header::of_shape((array.columns, array.rows), dtype, Order::Columns),
                false => Header::of_shape((array.rows, array.columns), dtype, Order::Rows),
            };
            return Ok(Self::Dense(Box::new(array), header, packing));
        }
        let members = if class.is_some() { ["jc", "ir", "data"] } else { ["indptr", "indices", "data"] };
        let [offsets, indices, values] =
            members.map(|member| Array::open(file, &format!("{name}/{member}"), 1));
        let [offsets, indices, values] = [offsets?, indices?, values?];
        let dtype = values.encoding()?.dtype;
        let (shape, by_rows) = sparse_layout(file, name, offsets.rows)?;
        let group = Group::new(dtype, [offsets, indices, values]);
        Ok(Self::Sparse(Box::new(Compressed::open(file.path, group, shape, by_rows, context)?)))
    }

    pub fn header(&self, samples: Samples) -> Header {
        match self {
            Self::Sparse(matrix) => matrix.header(samples),
            Self::Dense(_, header, _) => Header { samples, ..*header },
        }
    }

    pub fn stream(self, context: &Context, sink: &mut dyn Sink) -> Result<()> {
        let (mut array, packing) = match self {
            Self::Sparse(matrix) => return matrix.stream(context, sink),
            Self::Dense(array, ..) if array.columns == 0 => return Ok(()),
            Self::Dense(array, _, packing) => (array, packing),
        };
        let encoding = array.encoding()?;
        let wants_blocks = sink.wants_blocks();
        let mut sender = DenseSender { sink, packing: packing.as_ref(), context };
        if let Some(chunks) = &mut array.chunks {
            return sender.chunks(chunks, encoding);
        }
        let rows = array.rows;
        let columns = array.columns;
        let report = |done: usize| {
            arrays::report_progress(context, encoding.dtype, done as u64, (rows * columns) as u64)
        };
        if wants_blocks {
            for row in 0..rows {
                for run in steps(0..columns, BLOCK) {
                    let stored = array.contiguous_block(row..row + 1, run.clone())?;
                    sender.block((row, run.start), Lines::dense(1, stored.values()))?;
                    report(row * columns + run.end)?;
                }
            }
            return Ok(());
        }
        for batch in steps(0..rows, DENSE_BATCH_BYTES / array.row_bytes()) {
            sender.lines(Lines::dense(batch.len(), array.numbers(batch.clone())?.values()))?;
            report(batch.end * columns)?;
        }
        Ok(())
    }
}

/// The first stored values of the AnnData matrix `name`: up to [`FIRST_VALUES`] of them, rounded up to whole rows if
/// the matrix is dense.
pub fn first_values(file: &Hdf5, name: &str) -> Result<Elements> {
    let mut array = match file.is_group(name) {
        true => Array::open(file, &format!("{name}/data"), 1)?,
        false => Array::open(file, name, 2)?,
    };
    array.numbers(0..FIRST_VALUES.div_ceil(array.columns.max(1)).min(array.rows))
}

/// The shape of the sparse matrix in the group `name`, and whether it is CSR rather than CSC. `offsets` is the length
/// of its array of offsets.
fn sparse_layout(file: &Hdf5, name: &str, offsets: usize) -> Result<([u64; 2], bool)> {
    let lines = offsets.saturating_sub(1) as f64;
    let whole = |shape: [f64; 2], by_rows| Ok((shape.map(|length| length as u64), by_rows));
    let of_biom = if is_biom(file) { file.numbers("", "shape") } else { Vec::new() };
    match (&file.numbers(name, "MATLAB_sparse")[..], &file.numbers(name, "dims")[..], &of_biom[..]) {
        (&[rows], ..) => whole([rows, lines], false),
        // Seurat gives the shape in `dims`, and always stores CSC.
        (_, &[rows, columns], _) => whole([rows, columns], false),
        (.., &[rows, columns]) => whole([rows, columns], name.starts_with("observation")),
        _ => {
            let shape = sparse_shape(file, name)?;
            Ok((shape, is_by_rows(file, name, shape, offsets)?))
        }
    }
}

/// The shape of a sparse matrix, which AnnData keeps in an attribute and 10x in a dataset.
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

impl Numbers for Array<'_> {
    fn len(&self) -> usize {
        self.rows
    }

    fn numbers(&mut self, rows: std::ops::Range<usize>) -> Result<Elements> {
        Array::numbers(self, rows)
    }
}
