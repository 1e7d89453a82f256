//! HDF5 files: AnnData, 10x Genomics, or any dense or compressed matrix in one.

mod array;
mod column;
mod file;
mod labels;
mod matrix;

use self::file::Hdf5;
use self::labels::Convention;
use self::matrix::Contents;
use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::reader::{Format, Sink, roles};
use crate::runtime::Context;

pub const H5: Format =
    Format { read, signatures: &[b"\x89HDF\r\n\x1a\n"], extensions: &["h5", "hdf5"], has_columns: true };
pub const H5AD: Format = Format { extensions: &["h5ad"], ..H5 };

pub fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let (path, file) = (part.name(), Hdf5::open(&part.bytes, context)?);
    let name = choose_matrix(&file, settings.dataset.as_deref())?;
    let matrix = Contents::open(&file, &name, context)?;
    let labels = Convention::of(&file, &name);
    let usable: &[&str] =
        if matches!(labels, Convention::AnnData([Some(_), _])) { &["id_columns"] } else { &[] };
    roles::refuse_selections(settings, usable, &path.display())?;
    let header = matrix.header(labels.default_samples());
    let shape = [header.rows, header.columns].map(Option::unwrap_or_default);
    sink.begin(path, header)?;
    labels.send(&file, shape, settings, context, sink)?;
    matrix.stream(context, sink)
}

fn choose_matrix(file: &Hdf5, dataset: Option<&str>) -> Result<String> {
    let path = file.path.display();
    if let Some(name) = dataset.map(|name| name.trim_matches('/')) {
        // A layer goes by its own name, and old AnnData files spell `raw/X` with a dot.
        let spellings = [name.to_owned(), format!("layers/{name}"), name.replace("raw/", "raw.")];
        return spellings.into_iter().find(|name| file.holds_matrix(name)).ok_or_else(|| {
            let remedy = offer(&file.matrices());
            Error::settings(format!("`dataset` is {name:?}, and {path} has no such matrix.\n{remedy}"))
        });
    }
    if file.has("obs") && file.has("var") {
        if file.holds_matrix("X") {
            return Ok("X".into());
        }
        let remedy = offer(&file.matrices());
        return Err(Error::data(format!("{path} is an AnnData file with no matrix in `X`.\n{remedy}")));
    }
    let mut found = file.matrices();
    if found.iter().any(|name| Convention::of(file, name).is_tenx()) {
        found.retain(|name| Convention::of(file, name).is_tenx());
    }
    match found.as_slice() {
        [only] => Ok(only.clone()),
        [] => Err(Error::data(format!("{path} has no matrix.\n{}", offer(&found)))),
        _ => Err(Error::data(format!(
            "{path} has {} matrices to choose from.\n{}",
            found.len(),
            offer(&found)
        ))),
    }
}

fn offer(matrices: &[String]) -> String {
    const SHOWN: usize = 12;
    if matrices.is_empty() {
        return "It holds no two-dimensional dataset and no CSR or CSC group.".into();
    }
    let names: Vec<String> = matrices.iter().take(SHOWN).map(|name| format!("{name:?}")).collect();
    let more = if matrices.len() > SHOWN { ", …" } else { "" };
    format!("Set `dataset` to one of {}{more}.", names.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::tests::recorder::{Recorder, fixture, fixture_counts};

    fn open(name: &str, dataset: Option<&str>) -> Result<Recorder> {
        let settings = InputSettings { dataset: dataset.map(Into::into), ..InputSettings::default() };
        Recorder::of_path(read, &fixture(name), &settings)
    }

    #[test]
    fn anndata_gives_its_names_and_text_annotations() {
        let new =
            [None, Some("raw/X"), Some("dense"), Some("/layers/csc")].map(|dataset| ("new.h5ad", dataset));
        for (name, dataset) in new.into_iter().chain([("old.h5ad", None)]) {
            let file = open(name, dataset).unwrap();
            assert_eq!(file.rows(), fixture_counts(), "{name} {dataset:?}");
            assert_eq!((&*file.row_labels[11], &*file.column_labels[2]), ("cell11:NK", "GAPDH"));
        }
        assert_eq!(open("new.h5ad", Some("doubled")).unwrap().rows()[0][1], 2.0 * fixture_counts()[0][1]);
    }

    #[test]
    fn id_columns_choose_the_annotations() {
        let settings = InputSettings { id_columns: vec!["dep*".into()], ..InputSettings::default() };
        let file = Recorder::of_path(read, &fixture("new.h5ad"), &settings).unwrap();
        assert_eq!(file.row_labels[0], format!("cell00:{}", fixture_counts()[0].iter().sum::<f64>()));
    }

    #[test]
    fn tiles_and_byte_order_are_undone() {
        for dataset in ["tiled", "big_endian"] {
            assert_eq!(open("plain.h5", Some(dataset)).unwrap().rows(), fixture_counts(), "{dataset}");
        }
    }

    #[test]
    fn refusals_give_the_reason() {
        let cases = [
            (None, "4 matrices to choose from"),
            (Some("absent"), "\"big_endian\""),
            (Some("complex"), "complex numbers"),
            (Some("vast"), "more than the file has room for"),
        ];
        for (dataset, words) in cases {
            let message = open("plain.h5", dataset).unwrap_err().to_string();
            assert!(message.contains(words), "{message}");
        }
        let whole = std::fs::read(fixture("10x.h5")).unwrap();
        let cut = Recorder::of_bytes(read, &whole[..whole.len() / 2], &InputSettings::default());
        assert!(cut.unwrap_err().to_string().contains("truncated"));
    }
}
