//! One column of labels, in each way that AnnData has stored them.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array as _, ArrayRef, BooleanArray, StringArray, StringBuilder, UInt64Array};
use arrow::compute::{cast, nullif, take};
use arrow::datatypes::DataType;
use rust_hdf5::DatatypeMessage;
use rust_hdf5::format::messages::datatype::fixed_string_content;

use super::array::{Array, fit_in_memory};
use super::file::{Hdf5, encoding_of};
use super::heap;
use crate::dataset::text::pick;
use crate::error::Result;
use crate::input::reader::numbers::integers;
use crate::input::reader::{Elements, numbers, text};

/// About what one label takes in memory.
const LABEL_BYTES: usize = 64;

pub struct Column<'a> {
    pub name: String,
    values: Field<'a>,
    /// What the values stand for, where they are codes.
    categories: Option<ArrayRef>,
    /// True where a value is missing.
    mask: Option<Field<'a>>,
}

/// A dataset of one dimension, or one member of a compound one.
struct Field<'a> {
    array: Array<'a>,
    datatype: DatatypeMessage,
    /// The member's place in each record.
    offset: Option<usize>,
}

impl<'a> Column<'a> {
    /// The column `name` of the group or compound dataset `table`.
    pub fn open(file: &'a Hdf5<'a>, table: &str, name: &str) -> Result<Self> {
        let path = if table.is_empty() { name.into() } else { format!("{table}/{name}") };
        let inside = |member| Field::whole(file, &format!("{path}/{member}"));
        let (values, categories, mask) = if !file.is_group(table) {
            (Field::member(file, table, name)?, format!("uns/{name}_categories"), None)
        } else if !file.is_group(&path) {
            (Field::whole(file, &path)?, format!("{table}/__categories/{name}"), None)
        } else if file.has(&format!("{path}/codes")) {
            (inside("codes")?, format!("{path}/categories"), None)
        } else {
            (inside("values")?, format!("{path}/categories"), Some(inside("mask")?))
        };
        let has_codes =
            matches!(values.datatype, DatatypeMessage::FixedPoint { .. }) && file.has(&categories);
        let categories = has_codes.then(|| read_categories(file, &categories)).transpose()?;
        Ok(Self { name: name.into(), values, categories, mask })
    }

    pub fn rows(&self) -> usize {
        self.values.array.rows
    }

    pub fn shorten(&mut self, rows: usize) {
        self.values.array.rows = rows.min(self.rows());
    }

    pub fn held_bytes(&self) -> usize {
        self.values.array.held_bytes()
            + self.categories.as_ref().map_or(0, |list| list.get_array_memory_size())
    }

    pub fn is_text(&self) -> bool {
        self.categories.is_some() || self.values.is_text()
    }

    pub fn read(&mut self, rows: Range<usize>) -> Result<ArrayRef> {
        let mut labels = self.values.read(rows.clone())?;
        let Array { file, name, .. } = &self.values.array;
        let damaged = |why| file.error(name, format!("is damaged: {why}."));
        if let Some(categories) = &self.categories {
            let codes =
                integers(&labels).ok_or_else(|| file.error(name, "has codes that are not integers."))?;
            if let Some(code) = codes.iter().find(|&&code| code >= categories.len() as i64) {
                return Err(file
                    .error(name, format!("has the code {code}, and only {} categories.", categories.len())));
            }
            let rows = codes.iter().map(|&code| usize::try_from(code).ok());
            let indices = || rows.clone().map(|row| Some(row? as u64)).collect::<UInt64Array>();
            let text = pick(categories, rows.clone());
            labels = text.map_or_else(|| take(categories, &indices(), None), Ok).map_err(damaged)?;
        }
        if let Some(mask) = &mut self.mask {
            let mask = cast(&mask.read(rows)?, &DataType::Boolean).map_err(damaged)?;
            labels = nullif(&labels, &BooleanArray::from(mask.to_data())).map_err(damaged)?;
        }
        Ok(labels)
    }
}

fn read_categories(file: &Hdf5, name: &str) -> Result<ArrayRef> {
    let mut field =
        Field::whole(file, &if file.is_group(name) { format!("{name}/values") } else { name.into() })?;
    let rows = field.array.rows;
    let bytes = rows.saturating_mul(LABEL_BYTES.max(field.array.row_bytes()));
    fit_in_memory(file, name, "a list of categories", bytes as u64)?;
    field.read(0..rows)
}

impl<'a> Field<'a> {
    fn whole(file: &'a Hdf5<'a>, name: &str) -> Result<Self> {
        let array = Array::open(file, name, 1)?;
        Ok(Self { datatype: array.datatype.clone(), array, offset: None })
    }

    fn member(file: &'a Hdf5<'a>, table: &str, name: &str) -> Result<Self> {
        let array = Array::open(file, table, 1)?;
        let found = match &array.datatype {
            DatatypeMessage::Compound { members, .. } => members.iter().find(|member| member.name == name),
            _ => None,
        };
        let inside = found.filter(|member| {
            member.offset as usize + member.datatype.element_size() as usize <= array.row_bytes()
        });
        let member = inside.cloned().ok_or_else(|| file.error(table, format!("has no column {name:?}.")))?;
        Ok(Self { array, datatype: member.datatype, offset: Some(member.offset as usize) })
    }

    fn is_text(&self) -> bool {
        matches!(self.datatype, DatatypeMessage::FixedString { .. } | DatatypeMessage::VarLenString { .. })
    }

    fn read(&mut self, rows: Range<usize>) -> Result<ArrayRef> {
        let is_referred = matches!(self.datatype, DatatypeMessage::VarLenString { .. });
        if is_referred && self.offset.is_none() && self.array.row_bytes() == heap::HEADER && !rows.is_empty()
        {
            let references = self.array.references(rows)?;
            return self.follow_addresses(&mut references.chunks(heap::HEADER));
        }
        if self.offset.is_some() || (self.is_text() && !is_referred && self.array.is_chunked()) {
            return self.read_stored(rows);
        }
        if self.is_text() {
            return self.read_through_library(rows);
        }
        let numbers = self.array.numbers(rows)?;
        self.to_arrow(&numbers)
    }

    fn read_through_library(&self, rows: Range<usize>) -> Result<ArrayRef> {
        let Array { file, name, dataset, .. } = &self.array;
        let labels = match dataset.read_strings_slice(&[rows.start as u64], &[rows.len() as u64]) {
            // h5py marks bytes as ASCII whatever they are, and only a whole read forgives that.
            Err(_) if self.array.rows * LABEL_BYTES.max(self.array.row_bytes()) <= file.largest_buffer => {
                dataset
                    .read_strings_lossy()
                    .map(|all| all.into_iter().take(rows.end).skip(rows.start).collect())
            }
            strict => strict,
        };
        Ok(Arc::new(StringArray::from(file.at(name, labels)?)))
    }

    /// Picks this field out of the records as the file stores them.
    fn read_stored(&mut self, rows: Range<usize>) -> Result<ArrayRef> {
        let (offset, size) = (self.offset.unwrap_or(0), self.datatype.element_size() as usize);
        let record_bytes = self.array.row_bytes();
        let mut elements = Vec::new();
        let mut record = vec![0; record_bytes];
        for row in rows.clone() {
            self.array.copy_rows(row..row + 1, &mut record)?;
            let element = &record[offset..][..size];
            elements.push(match self.datatype {
                DatatypeMessage::FixedString { padding, .. } => {
                    fixed_string_content(element, padding).unwrap_or(element).to_vec()
                }
                _ => element.to_vec(),
            });
        }
        match (&self.datatype, encoding_of(&self.datatype)) {
            (DatatypeMessage::FixedString { .. }, _) => {
                Ok(Arc::new(StringArray::from_iter_values(elements.iter().map(|bytes| text::decode(bytes)))))
            }
            (DatatypeMessage::VarLenString { .. }, _) => {
                self.follow_addresses(&mut elements.iter().map(Vec::as_slice))
            }
            (_, Some(encoding)) => {
                let mut numbers = Elements::zeroed(encoding.dtype, rows.len());
                numbers.bytes_mut().copy_from_slice(&elements.concat());
                encoding.make_native(numbers.bytes_mut());
                self.to_arrow(&numbers)
            }
            (other, None) => {
                Err(self.array.file.error(&self.array.name, format!("has a column of type {other}.")))
            }
        }
    }

    fn follow_addresses(&self, elements: &mut dyn Iterator<Item = &[u8]>) -> Result<ArrayRef> {
        let Array { file, name, .. } = &self.array;
        let mut labels = StringBuilder::new();
        let (mut heap, lost) = (None, || file.error(name, "is damaged: a label is lost."));
        for element in elements {
            let (length, address, index) = heap::reference(element).ok_or_else(lost)?;
            if length == 0 {
                labels.append_value("");
                continue;
            }
            if heap.as_ref().is_none_or(|(held, _)| *held != address) {
                heap = Some((address, file.heap(name, address)?));
            }
            let bytes = heap.as_ref().and_then(|(_, heap)| heap.object(index)).ok_or_else(lost)?;
            labels.append_value(text::decode(bytes).trim_end_matches('\0'));
        }
        Ok(Arc::new(labels.finish()))
    }

    fn to_arrow(&self, numbers: &Elements) -> Result<ArrayRef> {
        numbers::to_arrow(numbers.values())
            .map_err(|why| self.array.file.error(&self.array.name, format!("is damaged: {why}.")))
    }
}
