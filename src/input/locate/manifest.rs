//! Folders with a manifest that lists which of their files are the data. A folder with a known but unsupported kind of
//! manifest is refused, since reading all its files could include deleted rows.

use std::collections::BTreeSet;
use std::path::Path;

use super::location::{Location, entries, folder_keys, name_of, natural_order};
use super::uri::unescape;
use super::{delta, json};
use crate::error::{Error, Result};
use crate::runtime::Files;

const EXPORT: &str = "Export it as plain Parquet with the engine that wrote it, or with DuckDB or Spark.";
const SAVE: &str = "Save the matrix as .h5ad, .npy or Parquet.";

/// The kinds of folder that are refused. Each has the entries that identify it, its name for the message, and the
/// advice to give.
const UNREAD: [(&[&str], &str, &str); 6] = [
    (&[".hoodie"], "an Apache Hudi table", EXPORT),
    (&["snapshot", "manifest", "schema"], "an Apache Paimon table", EXPORT),
    (
        &["_versions", "data"],
        "a Lance dataset",
        "Export it with `lance.dataset(path).scanner().to_reader()` as Parquet.",
    ),
    (&["__schema", "__fragments"], "a TileDB array", SAVE),
    (&["__group", "__meta"], "a TileDB group", SAVE),
    (&["idxptr", "storage_order"], "a BPCells matrix", SAVE),
];

/// The data files that the manifest of `folder` lists, or `None` if it has no manifest. Fails if a listed file is
/// missing, or if the manifest is of a kind that is not supported.
pub fn live_files(folder: &Path, files: &Files) -> Result<Option<Vec<Location>>> {
    let live = listed_files(folder, files)?;
    live.iter().try_for_each(|_| files.survey(folder))?;
    let data = live.iter().flatten().map(|file| &*file.path);
    let vectors = live.iter().flatten().filter_map(|file| file.reading.deletions.as_ref()?.file());
    let lost = data.chain(vectors).find(|path| !files.is_file(path));
    match lost {
        Some(lost) => Err(delta::incomplete(folder, &lost.display().to_string())),
        None => Ok(live),
    }
}

fn listed_files(folder: &Path, files: &Files) -> Result<Option<Vec<Location>>> {
    let has = |name: &str| files.exists(&folder.join(name));
    let refuse = |kind: &str, remedy: &str| {
        Err(Error::data(format!("{} is {kind}, which is not read.\n{remedy}", folder.display())))
    };
    if has(delta::LOG) {
        return delta::live_files(folder, files).map(Some);
    }
    if let Some((_, kind, remedy)) = UNREAD.iter().find(|(names, ..)| names.iter().all(|name| has(name))) {
        return refuse(kind, remedy);
    }
    let metadata =
        has("metadata").then(|| entries(&folder.join("metadata"), files).ok()).flatten().unwrap_or_default();
    if metadata.iter().any(|file| name_of(file).contains(".metadata.json")) {
        return refuse("an Apache Iceberg table", EXPORT);
    }
    if has("_spark_metadata") {
        return streamed(folder, files).map(Some);
    }
    saved_dataset(folder, files)
}

/// Refuses a file of a DuckLake table, which is recognised by its name. The file may hold deleted rows, and
/// only the table's catalogue, which this program does not read, says which they are.
pub fn refuse_catalogued(file: &Path) -> Result<()> {
    if !name_of(file).starts_with("ducklake-") {
        return Ok(());
    }
    Err(Error::data(format!(
        "{} is part of a DuckLake table, whose catalogue is not read.\nExport the table with DuckDB's `COPY`.",
        file.display()
    )))
}

/// The files that Spark's structured streaming has committed to `folder`. Spark's log gives each file's full path at
/// the time of writing, and the folder may have moved since. So only the file's name and the `key=value` folders just
/// above it are kept, and joined to `folder`.
fn streamed(folder: &Path, files: &Files) -> Result<Vec<Location>> {
    let mut paths = BTreeSet::new();
    let number = |file: &Path| name_of(file).trim_end_matches(".compact").parse::<u64>().ok();
    let mut batches = entries(&folder.join("_spark_metadata"), files)?;
    batches.retain(|file| number(file).is_some());
    // Spark writes one log file for each batch of its output. A `.compact` file also covers all earlier batches.
    let compacted = batches.iter().rposition(|file| name_of(file).ends_with(".compact"));
    let first = compacted.and_then(|at| number(&batches[at])).unwrap_or(0);
    for (due, batch) in (first..=u64::MAX).zip(&batches[compacted.unwrap_or(0)..]) {
        if number(batch) != Some(due) {
            return Err(delta::incomplete(folder, &format!("batch {due}")));
        }
        delta::for_each_action(batch, files, &mut |entry| {
            let Some(path) = entry["path"].as_str().map(unescape) else { return };
            let steps: Vec<_> = path.split('/').collect();
            let keys = steps.iter().rev().skip(1).take_while(|step| step.contains('=')).count();
            let keys = keys.saturating_sub(
                folder.iter().rev().take_while(|step| step.to_string_lossy().contains('=')).count(),
            );
            paths.insert(folder.join(steps[steps.len() - 1 - keys..].join("/")));
        })?;
    }
    let mut paths: Vec<_> = paths.into_iter().collect();
    paths.sort_by(|a, b| natural_order(a, b));
    Ok(paths
        .into_iter()
        .map(|path| Location::new(path.clone(), folder_keys(&path, folder.components().count())))
        .collect())
}

/// Refuses a folder that holds the splits of a Hugging Face dataset, such as train and test: a saved `DatasetDict`, or
/// a cache with several splits. The user must name the splits to read.
pub fn refuse_splits(folder: &Path, files: &Files) -> Result<()> {
    let saved = json::read_if_any(&folder.join("dataset_dict.json"), files)?["splits"].take();
    let cached = json::read_if_any(&folder.join("dataset_info.json"), files)?["splits"].take();
    let splits: Vec<String> = match (saved.as_array(), cached.as_object()) {
        (Some(splits), _) => splits.iter().filter_map(|split| Some(split.as_str()?.into())).collect(),
        (_, Some(splits)) if splits.len() > 1 && !files.exists(&folder.join("state.json")) => {
            splits.keys().map(|split| format!("*-{split}*.arrow")).collect()
        }
        _ => return Ok(()),
    };
    let splits: Vec<_> = splits.iter().map(|split| folder.join(split).display().to_string()).collect();
    Err(Error::data(format!(
        "{} holds the splits of a dataset.\nName one or more of them: {}.",
        folder.display(),
        splits.join(" ")
    )))
}

/// The data files of a dataset that Hugging Face's `datasets` has saved or cached in `folder`. The cached results of
/// `map`, which lie beside them, are left out. Returns `None` if `folder` holds no such dataset.
fn saved_dataset(folder: &Path, files: &Files) -> Result<Option<Vec<Location>>> {
    let json = |name| json::read_if_any(&folder.join(name), files);
    let paths: Vec<_> = match json("state.json")?["_data_files"].as_array() {
        Some(files) => {
            files.iter().filter_map(|file| Some(folder.join(file["filename"].as_str()?))).collect()
        }
        None if json("dataset_info.json")?["builder_name"].is_string() => {
            let is_data = |name: &str| name.ends_with(".arrow") && !name.starts_with("cache-");
            entries(folder, files)?.into_iter().filter(|file| is_data(&name_of(file))).collect()
        }
        None => return Ok(None),
    };
    Ok(Some(paths.into_iter().map(|path| Location::new(path, Vec::new())).collect()))
}
