//! Reads lists of labels from an HDF5 file, by implementing [`Tree`] and [`List`].

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray, StringBuilder};
use rust_hdf5::DatatypeMessage;
use rust_hdf5::format::messages::datatype::fixed_string_content;
use serde_json::Value;

use super::array::Array;
use super::file::{Hdf5, encoding_of};
use super::heap;
use crate::error::Result;
use crate::input::reader::tree::{LABEL_BYTES, List, Tree};
use crate::input::reader::{Elements, numbers, text};
use crate::runtime::Budget;

/// A list of labels: a one-dimensional dataset, or one member of every record in a compound dataset.
struct Field<'a> {
    array: Array<'a>,
    datatype: DatatypeMessage,
    /// The member's byte offset in each record, or `None` if the list is the whole dataset.
    offset: Option<usize>,
}

impl Tree for Hdf5<'_> {
    fn path(&self) -> &Path {
        self.path
    }

    fn budget(&self) -> Budget {
        self.budget
    }

    fn has(&self, name: &str) -> bool {
        Hdf5::has(self, name)
    }

    fn is_group(&self, name: &str) -> bool {
        Hdf5::is_group(self, name)
    }

    fn attribute(&self, group: &str, key: &str) -> Value {
        match self.numbers(group, key)[..] {
            [number] => number.into(),
            _ => self.text_attribute(group, key).into(),
        }
    }

    fn column_names(&self, table: &str) -> Result<Vec<String>> {
        if !self.is_group(table) {
            return match self.at(table, self.dataset(table)?.datatype())? {
                DatatypeMessage::Compound { members, .. } if !members.is_empty() => {
                    Ok(members.into_iter().map(|member| member.name).collect())
                }
                _ => Err(self.error(table, "is not a table.")),
            };
        }
        let index = self.text_attribute(table, "_index").unwrap_or_else(|| "_index".into());
        // AnnData stores an empty `column-order` as an array of floats, so an attribute that cannot be read
        // as strings means that the table has only its index.
        let others = self.attribute(table, "column-order").and_then(|order| order.read_strings_lossy().ok());
        let others = others.into_iter().flatten().filter(|name| *name != index);
        Ok([index.clone()].into_iter().chain(others).collect())
    }

    fn list<'t>(&'t self, name: &str, member: Option<&str>) -> Result<Box<dyn List + 't>> {
        let mut field =
            member.map_or_else(|| Field::whole(self, name), |member| Field::member(self, name, member))?;
        if let Some(chunks) = &mut field.array.chunks {
            chunks.limit_read_ahead();
        }
        Ok(Box::new(field))
    }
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
}

impl List for Field<'_> {
    fn rows(&self) -> usize {
        self.array.rows
    }

    fn row_bytes(&self) -> usize {
        self.array.row_bytes()
    }

    fn held_bytes(&self) -> usize {
        self.array.held_bytes()
    }

    fn is_integer(&self) -> bool {
        matches!(self.datatype, DatatypeMessage::FixedPoint { .. })
    }

    fn is_text(&self) -> bool {
        matches!(self.datatype, DatatypeMessage::FixedString { .. } | DatatypeMessage::VarLenString { .. })
    }

    fn read(&mut self, rows: Range<usize>) -> Result<ArrayRef> {
        let is_variable_length = matches!(self.datatype, DatatypeMessage::VarLenString { .. });
        // A variable-length string is stored as a reference into one of the file's heaps. The strings are looked up
        // here, and not by rust-hdf5. When that crate reads a range of rows, it refuses text whose declared encoding is
        // wrong, and it puts no limit on a string's length.
        if is_variable_length
            && self.offset.is_none()
            && self.array.row_bytes() == heap::REFERENCE_BYTES
            && !rows.is_empty()
        {
            let references = self.array.references(rows)?;
            return self.follow_addresses(&mut references.chunks(heap::REFERENCE_BYTES));
        }
        if self.offset.is_some() || (self.is_text() && !is_variable_length && self.array.is_chunked()) {
            return self.read_stored(rows);
        }
        if self.is_text() {
            return self.read_through_library(rows);
        }
        let numbers = self.array.numbers(rows)?;
        self.to_arrow(&numbers)
    }
}

impl Field<'_> {
    fn read_through_library(&self, rows: Range<usize>) -> Result<ArrayRef> {
        let Array { file, name, dataset, .. } = &self.array;
        let labels = match dataset.read_strings_slice(&[rows.start as u64], &[rows.len() as u64]) {
            // h5py marks byte strings as ASCII whatever they hold, and rust-hdf5 tolerates other bytes only when it
            // reads the whole dataset. So after an error the whole dataset is read, if it fits in the buffer.
            Err(_) if self.array.rows * LABEL_BYTES.max(self.array.row_bytes()) <= file.largest_buffer => {
                dataset
                    .read_strings_lossy()
                    .map(|all| all.into_iter().take(rows.end).skip(rows.start).collect())
            }
            strict => strict,
        };
        Ok(Arc::new(StringArray::from(file.at(name, labels)?)))
    }

    /// Reads the labels in `rows` from the dataset's raw bytes. If the dataset holds records, this field is cut out of
    /// each record.
    fn read_stored(&mut self, rows: Range<usize>) -> Result<ArrayRef> {
        let offset = self.offset.unwrap_or(0);
        let size = self.datatype.element_size() as usize;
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

    /// Looks up the string that each of `elements` refers to in the file's heaps.
    fn follow_addresses(&self, elements: &mut dyn Iterator<Item = &[u8]>) -> Result<ArrayRef> {
        let Array { file, name, .. } = &self.array;
        let mut labels = StringBuilder::new();
        let mut heap = None;
        let lost = || file.error(name, "is damaged: a label is lost.");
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
