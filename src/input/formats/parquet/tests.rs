use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::Int64Type;
use parquet::arrow::ArrowWriter;
use parquet::file::metadata::ParquetMetaDataWriter;
use parquet::file::properties::WriterProperties;
use roaring::RoaringTreemap;

use super::ParquetFile;
use crate::input::locate::deletions::DeletionVector;
use crate::input::locate::{Location, Part};
use crate::runtime::Context;

const ROWS: usize = 20;

/// Writes a file whose one column holds the row numbers, in row groups of five. It has no dictionaries, but its footer
/// gives `dictionary_offset` as their offset.
fn numbered(dictionary_offset: Option<i64>) -> tempfile::NamedTempFile {
    let numbers: ArrayRef = Arc::new(Int64Array::from_iter_values(0..ROWS as i64));
    let batch = RecordBatch::try_from_iter([("row", numbers)]).unwrap();
    let properties =
        WriterProperties::builder().set_dictionary_enabled(false).set_max_row_group_row_count(Some(5));
    let mut bytes = Vec::new();
    let mut writer = ArrowWriter::try_new(&mut bytes, batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    let mut builder = writer.close().unwrap().into_builder();
    let mut groups = builder.take_row_groups();
    for chunk in groups.iter_mut().flat_map(|group| group.columns_mut()) {
        *chunk = chunk.clone().into_builder().set_dictionary_page_offset(dictionary_offset).build().unwrap();
    }
    // The edited footer is appended after the original one, since a reader uses the last footer in a file.
    ParquetMetaDataWriter::new(&mut bytes, &builder.set_row_groups(groups).build()).finish().unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

fn read(location: &Location, wanted: Range<usize>) -> Vec<i64> {
    let context = Context::unbounded();
    let part = Part::open(location, &context.files).unwrap();
    let file = ParquetFile::open(&part, &context).unwrap();
    let batches = file.runs(wanted).into_iter().flat_map(|run| file.batches(&run, &[0], 2).unwrap());
    batches.flat_map(|batch| batch.unwrap().column(0).as_primitive::<Int64Type>().values().to_vec()).collect()
}

#[test]
fn a_dictionary_at_offset_zero_is_no_dictionary() {
    let file = numbered(Some(0));
    assert_eq!(read(&Location::new(file.path().into(), Vec::new()), 0..ROWS), Vec::from_iter(0..ROWS as i64));
}

#[test]
fn every_share_of_a_file_has_exactly_its_live_rows() {
    let deleted = RoaringTreemap::from_iter([0, 3, 5, 6, 7, 8, 9, 11, 12, 13, 19]);
    let mut bytes = 1_681_511_377u32.to_le_bytes().to_vec();
    deleted.serialize_into(&mut bytes).unwrap();
    let size = bytes.len();
    bytes.resize(size.next_multiple_of(4), 0);
    let description = serde_json::json!({
        "storageType": "i", "pathOrInlineDv": z85::encode(bytes), "sizeInBytes": size, "cardinality": deleted.len(),
    });
    let file = numbered(None);
    let mut location = Location::new(file.path().into(), Vec::new());
    location.reading.deletions = DeletionVector::of(Path::new(""), &description);
    let live: Vec<i64> = (0..ROWS as i64).filter(|&row| !deleted.contains(row as u64)).collect();
    for start in 0..=live.len() {
        for end in start..=live.len() {
            assert_eq!(read(&location, start..end), live[start..end]);
        }
    }
}
