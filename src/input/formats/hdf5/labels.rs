//! Reads the names and labels of a matrix's rows and columns.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};

use super::conventions::Convention;
use super::file::Hdf5;
use super::matrix::Contents;
use crate::config::InputSettings;
use crate::error::Result;
use crate::input::reader::features::Features;
use crate::input::reader::frames::{self, Column, Described, Table, in_batches};
use crate::input::reader::sink::label_batch;
use crate::input::reader::tree::inside;
use crate::input::reader::{Axis, Sink};
use crate::runtime::Context;

/// Sends a matrix to the sink, with the names and labels that the file's convention gives it.
pub fn send(
    matrix: Contents<'_>,
    convention: &Convention,
    file: &Hdf5,
    settings: &InputSettings,
    context: &Context,
    sink: &mut dyn Sink,
) -> Result<()> {
    let (samples, descriptions) = match convention {
        Convention::TenX(group) => return send_tenx(matrix, file, group, settings, context, sink),
        Convention::Described(samples, descriptions) => (*samples, descriptions),
    };
    // Before version 3, loom stored text as ASCII, with XML character references such as `&#233;` for other letters.
    let plain = if file.has("row_attrs") && !file.has("attrs/LOOM_SPEC_VERSION") {
        unescaped
    } else {
        |labels| labels
    };
    let described = Described { header: matrix.header(samples), descriptions, plain };
    frames::read(file, &described, settings, context, sink, |sink| matrix.stream(context, sink))
}

/// Replaces each decimal XML character reference in text labels by its character.
fn unescaped(labels: ArrayRef) -> ArrayRef {
    let unescape = |text: &str| {
        let mut pieces = text.split("&#");
        let start = pieces.next().unwrap_or_default().to_owned();
        pieces.fold(start, |text, piece| {
            let letter = piece
                .split_once(';')
                .and_then(|(code, rest)| Some((char::from_u32(code.parse().ok()?)?, rest)));
            letter
                .map_or_else(|| format!("{text}&#{piece}"), |(letter, rest)| format!("{text}{letter}{rest}"))
        })
    };
    match labels.as_string_opt::<i32>() {
        Some(text) => Arc::new(text.iter().map(|label| label.map(unescape)).collect::<StringArray>()),
        None => labels,
    }
}

fn send_tenx(
    matrix: Contents<'_>,
    file: &Hdf5,
    group: &str,
    settings: &InputSettings,
    context: &Context,
    sink: &mut dyn Sink,
) -> Result<()> {
    let header = matrix.header(Axis::Columns);
    let genes = tenx_genes(file, group, header.rows.unwrap_or_default(), context);
    let features = Features::choose(&genes, Axis::Rows, settings, context)?;
    sink.begin(file.path, features.narrow(header))?;
    features.send_names("feature", sink)?;
    let cells = header.columns.unwrap_or_default();
    in_batches(group, &mut [Column::open(file, group, "barcodes")?], cells, context, &mut |arrays| {
        let barcodes = arrays[0].as_string_opt::<i32>().cloned();
        let barcodes = barcodes.ok_or_else(|| file.error(group, "has no list of names as text."))?;
        sink.labels(Axis::Columns, label_batch("barcode", barcodes)?)
    })?;
    features.send_values(&file.path.display(), header, sink, |sink| matrix.stream(context, sink))
}

/// The table of features of a 10x file. Cell Ranger 3 and later write a `features` group with a dataset for each
/// column. Earlier versions put the gene symbols and IDs beside the matrix's arrays.
fn tenx_genes<'t>(file: &'t Hdf5<'t>, matrix: &str, length: usize, context: &'t Context<'t>) -> Table<'t> {
    let mut group = inside(matrix, "features");
    let mut columns = vec![("name".to_owned(), "name".to_owned())];
    if file.is_group(&group) {
        let is_column = |key: &String| !key.starts_with('_') && file.shape(&inside(&group, key)).len() == 1;
        let others = file.members(&group).into_iter().filter(|key| key != "name" && is_column(key));
        columns.extend(others.map(|key| (key.clone(), key)));
    } else {
        group = matrix.into();
        columns[0].1 = "gene_names".into();
        columns.extend(file.has(&inside(matrix, "genes")).then(|| ("id".into(), "genes".into())));
    }
    Table { tree: file, group, columns, length, is_tenx: true, plain: |labels| labels, context }
}
