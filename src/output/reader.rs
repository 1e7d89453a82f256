//! Reads a factor that is laid out as the outputs are, a batch of rows at a time.

use std::fs::File;
use std::io::{BufReader, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use arrow::array::{AsArray, RecordBatch, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use ndarray::Array2;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::error::{Error, IoContext, Result};
use crate::input::npy_header::{self, NpyHeader};
use crate::store::dtype::with_element;
use crate::store::values::Native;
use crate::store::values::steps;

const BATCH_VALUES: usize = 1 << 15;

type Batches = Box<dyn Iterator<Item = Result<Vec<f64>>> + Send>;

/// Yields whole rows, one after another, that are finite and nonnegative.
pub struct FactorReader {
    path: PathBuf,
    rank: usize,
    rows_read: usize,
    batches: Batches,
}

impl FactorReader {
    /// Takes Parquet, `.npy` and CSV, and tells them by their content.
    pub fn open(path: &Path) -> Result<Self> {
        let mut file = File::open(path).map_err(|cause| bad(path, cause))?;
        let mut opening = Vec::new();
        (&file)
            .take(8)
            .read_to_end(&mut opening)
            .and_then(|_| file.rewind())
            .map_err(|cause| bad(path, cause))?;
        let (rank, batches) = match &opening {
            opening if opening.starts_with(npy_header::MAGIC) => open_npy(file, path.into())?,
            opening if opening.starts_with(b"PAR1") => open_parquet(file, path.into())?,
            _ => open_csv(file, path.into())?,
        };
        Ok(Self { path: path.into(), rank, rows_read: 0, batches })
    }

    /// The values in a row.
    pub fn rank(&self) -> usize {
        self.rank
    }

    pub fn read_all(self) -> Result<Array2<f64>> {
        let (rank, mut values) = (self.rank, Vec::new());
        for batch in self {
            values.extend(batch?);
        }
        Ok(Array2::from_shape_vec((values.len() / rank, rank), values).expect("batches are whole rows"))
    }

    fn checked(&mut self, values: Vec<f64>) -> Result<Vec<f64>> {
        if let Some(at) = values.iter().position(|value| !(0.0..f64::INFINITY).contains(value)) {
            let (row, component) = (self.rows_read + at / self.rank + 1, at % self.rank + 1);
            let problem =
                format!("row {row}, component {component} is {}, not a finite number from 0 up", values[at]);
            return Err(bad(&self.path, problem));
        }
        self.rows_read += values.len() / self.rank;
        Ok(values)
    }
}

impl Iterator for FactorReader {
    type Item = Result<Vec<f64>>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.batches.next()?.and_then(|values| self.checked(values)))
    }
}

fn bad(path: &Path, problem: impl std::fmt::Display) -> Error {
    Error::data(format!(
        "cannot read a factor from {}: {problem}.\nIt takes Parquet, .npy or CSV, with a row for each feature or sample and a column for each component.",
        path.display()
    ))
}

fn batch_rows(rank: usize) -> usize {
    BATCH_VALUES.div_ceil(rank)
}

/// Of the numeric columns, `component_1` and on in that order, or else all that are not an index.
fn component_columns(path: &Path, numeric: &[(usize, &str)]) -> Result<Vec<usize>> {
    let number = |name: &str| name.strip_prefix("component_")?.parse::<usize>().ok();
    let mut columns: Vec<_> = numeric.iter().filter(|(_, name)| number(name).is_some()).collect();
    columns.sort_by_key(|(_, name)| number(name));
    if columns.is_empty() {
        let is_index = |name: &str| ["", "feature", "sample", "index", "__index_level_0__"].contains(&name);
        columns.extend(numeric.iter().filter(|(_, name)| !is_index(name)));
    }
    if columns.is_empty() {
        return Err(bad(path, "it has no numeric column"));
    }
    Ok(columns.iter().map(|(index, _)| *index).collect())
}

fn open_npy(mut file: File, path: PathBuf) -> Result<(usize, Batches)> {
    let header = NpyHeader::read(&mut file, &path)?;
    let encoding = header.encoding(&path)?;
    let (rows, rank) = match header.shape[..] {
        [rows] => (rows, 1),
        [rows, rank] if rank > 0 => (rows, rank),
        _ => return Err(bad(&path, format!("its shape is {:?}", header.shape))),
    };
    let (size, length) = (encoding.dtype.size(), file.metadata().during("examine", &path)?.len() as usize);
    let needed = header.elements().and_then(|count| count.checked_mul(size)?.checked_add(header.data_start));
    if needed.is_none_or(|needed| needed > length) {
        return Err(bad(&path, "it is cut short"));
    }
    let read = move |first: usize, count: usize| -> Result<Vec<f64>> {
        let mut bytes = vec![0; count * size];
        file.read_exact_at(&mut bytes, (header.data_start + first * size) as u64).during("read", &path)?;
        encoding.make_native(&mut bytes);
        Ok(with_element!(encoding.dtype, E => {
            bytes.chunks_exact(size).map(|value| bytemuck::pod_read_unaligned::<E>(value).as_f64()).collect()
        }))
    };
    let batches = steps(0..rows, batch_rows(rank)).map(move |batch| {
        let (first, count) = (batch.start, batch.len());
        if !header.fortran_order {
            return read(first * rank, count * rank);
        }
        let columns =
            (0..rank).map(|column| read(column * rows + first, count)).collect::<Result<Vec<_>>>()?;
        Ok(interleave(&columns))
    });
    Ok((rank, Box::new(batches)))
}

fn interleave(columns: &[Vec<f64>]) -> Vec<f64> {
    (0..columns[0].len()).flat_map(|row| columns.iter().map(move |column| column[row])).collect()
}

fn open_parquet(file: File, path: PathBuf) -> Result<(usize, Batches)> {
    let builder = ParquetRecordBatchReaderBuilder::try_new(file).map_err(|cause| bad(&path, cause))?;
    let fields =
        builder.schema().fields().iter().enumerate().filter(|(_, field)| field.data_type().is_numeric());
    let numeric: Vec<_> = fields.map(|(index, field)| (index, field.name().as_str())).collect();
    let columns = component_columns(&path, &numeric)?;
    let rank = columns.len();
    // A projected batch keeps the file's order.
    let places: Vec<_> =
        columns.iter().map(|column| columns.iter().filter(|other| *other < column).count()).collect();
    let projection = ProjectionMask::roots(builder.parquet_schema(), columns);
    let reader = builder.with_projection(projection).with_batch_size(batch_rows(rank)).build();
    let batches = reader.map_err(|cause| bad(&path, cause))?.map(move |batch| {
        let rows = |batch: RecordBatch| {
            let column = |&place: &usize| {
                let column = cast(batch.column(place), &DataType::Float64)?;
                Ok(column
                    .as_primitive::<Float64Type>()
                    .iter()
                    .map(|value| value.unwrap_or(f64::NAN))
                    .collect())
            };
            Ok(interleave(&places.iter().map(column).collect::<Result<Vec<_>, arrow::error::ArrowError>>()?))
        };
        batch.and_then(rows).map_err(|cause| bad(&path, cause))
    });
    Ok((rank, Box::new(batches)))
}

fn open_csv(file: File, path: PathBuf) -> Result<(usize, Batches)> {
    let text = BufReader::new(encoding_rs_io::DecodeReaderBytes::new(file));
    let mut records =
        csv::ReaderBuilder::new().has_headers(false).from_reader(text).into_records().peekable();
    let first =
        records.next().ok_or_else(|| bad(&path, "it is empty"))?.map_err(|cause| bad(&path, cause))?;
    let is_number = |cell: &str| cell.trim().parse::<f64>().is_ok();
    let has_header = !first.iter().all(is_number);
    let columns = match records.peek() {
        _ if !has_header => (0..first.len()).collect(),
        Some(Ok(row)) => {
            let named = first.iter().map(str::trim).enumerate();
            let numeric =
                named.filter(|(index, name)| name.starts_with("component_") || is_number(&row[*index]));
            component_columns(&path, &numeric.collect::<Vec<_>>())?
        }
        Some(Err(cause)) => return Err(bad(&path, cause)),
        None => return Err(bad(&path, "it has no rows")),
    };
    let rank = columns.len();
    let mut records = (!has_header).then_some(Ok(first)).into_iter().chain(records);
    let mut next_batch = move || {
        let mut values = Vec::new();
        for record in records.by_ref().take(batch_rows(rank)) {
            let record = record.map_err(|cause| bad(&path, cause))?;
            for cell in columns.iter().map(|&column| record[column].trim()) {
                let line = record.position().map_or(0, csv::Position::line);
                values.push(
                    cell.parse()
                        .map_err(|_| bad(&path, format!("`{cell}` on line {line} is not a number")))?,
                );
            }
        }
        Ok((!values.is_empty()).then_some(values))
    };
    Ok((rank, Box::new(std::iter::from_fn(move || next_batch().transpose()))))
}

/// The `feature` column of a Parquet W, unless it holds indices.
pub fn feature_names(path: &Path) -> Result<Option<StringArray>> {
    let file = File::open(path).during("open", path)?;
    let builder = ParquetRecordBatchReaderBuilder::try_new(file).map_err(|cause| bad(path, cause))?;
    if builder.schema().fields().first().is_none_or(|field| *field.data_type() != DataType::Utf8) {
        return Ok(None);
    }
    let (projection, mut names) =
        (ProjectionMask::roots(builder.parquet_schema(), [0]), arrow::array::StringBuilder::new());
    for batch in builder.with_projection(projection).build().map_err(|cause| bad(path, cause))? {
        names.extend(batch.map_err(|cause| bad(path, cause))?.column(0).as_string::<i32>());
    }
    Ok(Some(names.finish()))
}

#[cfg(test)]
mod tests {
    use ndarray::array;

    use super::*;

    fn read(content: impl AsRef<[u8]>) -> Result<Array2<f64>> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        FactorReader::open(file.path())?.read_all()
    }

    fn npy(values: &[u8]) -> Vec<u8> {
        let header = b"{'descr': '>u2', 'fortran_order': True, 'shape': (2, 2), }\n";
        [npy_header::MAGIC, &[1, 0, header.len() as u8, 0], header, values].concat()
    }

    #[test]
    fn factors_from_other_tools_are_read() {
        let expected = array![[1.0, 2.0], [3.0, 4.0]];
        for text in
            ["1,2\n3,4\n", "\u{feff}id,component_2,component_1\r\n7,2,1\r\n8,4,3\r\n", ",0,1\n0,1,2\n1,3,4\n"]
        {
            assert_eq!(read(text).unwrap(), expected, "{text}");
        }
        assert_eq!(read(npy(&[0, 1, 0, 3, 0, 2, 0, 4])).unwrap(), expected);
    }

    #[test]
    fn bad_factors_are_refused_with_the_place() {
        for (content, phrase) in [
            (b"a,b\n1,2\n3,-4\n".to_vec(), "row 2, component 2 is -4"),
            (b"a,b\n1,2\nx,4\n".to_vec(), "`x` on line 3"),
            (b"a,b\n1,2\n3\n".to_vec(), "line: 3"),
            (b"a,b\n".to_vec(), "no rows"),
            (npy(&[0, 1]), "cut short"),
        ] {
            let error = read(content).unwrap_err().to_string();
            assert!(error.contains(phrase), "{error}");
        }
    }
}
