//! Finds the files of an input.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};

use super::location::{Location, entries, name_of, natural_order};
use super::tenx::{counts_of_run, is_tenx_folder};
use super::{delta, envi, manifest, zarr};
use crate::config::{InputFormat, InputSettings, absolute, is_on_the_web, is_stdin, is_url};
use crate::error::{Error, Result};
use crate::runtime::Files;

/// The deepest that folders are searched. A deeper folder is taken for a loop of links, and refused.
const DEEPEST_FOLDER: usize = 32;

/// The parts of an input, in reading order. A 10x folder is one part, and so is a Zarr store.
pub fn find_parts(settings: &InputSettings, files: &Files) -> Result<Vec<Location>> {
    Ok(find_live_parts(settings, files)?.0)
}

/// Like [`find_parts`], but also returns the first path that the user named, without a glob, and that was skipped. A
/// path is skipped if it lies in a table, such as a Delta table, whose log or manifest does not list it. A file that is
/// the only input is read without that check.
pub fn find_live_parts(settings: &InputSettings, files: &Files) -> Result<(Vec<Location>, Option<PathBuf>)> {
    if settings.path.is_empty() {
        return Err(Error::settings("no input is given.\nName a file, or set `path` under [input]."));
    }
    if let [file] = &settings.path[..]
        && files.is_file(file)
    {
        let values = envi::values_of(file, files)?;
        return Ok((vec![Location::of(values.as_ref().unwrap_or(file), settings)], None));
    }
    let mut finder = Finder { settings, files, parts: Vec::new(), tables: HashMap::new() };
    let mut passed_over = None;
    for path in &settings.path {
        for found in matches(path, files)? {
            let before = finder.parts.len();
            if finder.collect_from_table(&found)? {
                passed_over =
                    passed_over.or((finder.parts.len() == before && found == *path).then_some(found));
            } else {
                finder.collect(&found, 0)?;
                if finder.parts.len() == before {
                    return Err(Error::data(format!("the folder {} holds no data files.", found.display())));
                }
            }
        }
    }
    if finder.parts.is_empty() {
        let path = settings.path[0].display();
        return Err(Error::data(format!(
            "{path} is none of its table's live files.\nGive the table's folder."
        )));
    }
    let parts = without_envi_headers(finder.parts, files)?;
    files.check().map(|()| (parts, passed_over))
}

/// Replaces each ENVI header with its file of values, or drops it if that file is a part too.
fn without_envi_headers(parts: Vec<Location>, files: &Files) -> Result<Vec<Location>> {
    let values = parts.iter().map(|part| envi::values_of(&part.path, files)).collect::<Result<Vec<_>>>()?;
    if values.iter().all(Option::is_none) {
        return Ok(parts);
    }
    let named: HashSet<PathBuf> = parts.iter().map(|part| part.path.clone()).collect();
    let kept = parts.into_iter().zip(values).filter_map(|(part, values)| match values {
        Some(path) => (!named.contains(&path)).then_some(Location { path, ..part }),
        None => Some(part),
    });
    Ok(kept.collect())
}

struct Finder<'s> {
    settings: &'s InputSettings,
    files: &'s Files,
    parts: Vec<Location>,
    /// The folders that have been examined, each with the data files that its manifest lists, or `None` if it
    /// has no manifest.
    tables: HashMap<PathBuf, Option<BTreeMap<PathBuf, Location>>>,
}

impl Finder<'_> {
    /// If `path` lies inside a table that has a manifest, such as a Delta table, adds the files at or under
    /// `path` that the manifest lists, and returns true. The folders above `path` are searched, because a
    /// glob can match files inside a table without matching the table's own folder.
    fn collect_from_table(&mut self, path: &Path) -> Result<bool> {
        let path = absolute(path);
        let mut is_near = true;
        let above = path.ancestors().skip(1).take_while(|folder| {
            is_url(folder) == is_url(&path) && !is_stdin(&path) && !is_on_the_web(&path)
        });
        for (inner, folder) in path.ancestors().zip(above) {
            // A Delta table may keep its files in subfolders of any name, so the search for a Delta log goes on upwards
            // past any name. Other tables use only subfolders named `key=value` or `data`, so the search for them ends
            // with the first folder that has another name.
            is_near &= inner == path || name_of(inner).contains('=') || name_of(inner) == "data";
            if self.files.exists(&inner.join(delta::LOG)) {
                break;
            }
            if !is_near && !self.files.exists(&folder.join(delta::LOG)) {
                continue;
            }
            if !self.tables.contains_key(folder) {
                let live = manifest::live_files(folder, self.files)?;
                let by_path =
                    live.map(|live| live.into_iter().map(|file| (file.path.clone(), file)).collect());
                self.tables.insert(folder.into(), by_path);
            }
            if let Some(live) = &self.tables[folder] {
                let inside = live.range(path.clone()..).take_while(|(file, _)| file.starts_with(&path));
                self.parts.extend(inside.map(|(_, file)| file.clone()));
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn collect(&mut self, path: &Path, depth: usize) -> Result<()> {
        let files = self.files;
        if depth <= DEEPEST_FOLDER
            && let Some(counts) = counts_of_run(path, files)?
        {
            return self.collect(&counts, depth + 1);
        }
        if !files.is_dir(path)
            || self.settings.format == Some(InputFormat::TenX)
            || is_tenx_folder(path, files)
            || zarr::metadata(path, files).is_some()
        {
            self.parts.push(Location::of(path, self.settings));
            return manifest::refuse_catalogued(path);
        }
        if depth > DEEPEST_FOLDER {
            return Err(Error::data(format!(
                "the folders at {} link to one another in a loop.",
                path.display()
            )));
        }
        manifest::refuse_splits(path, files)?;
        if let Some(live) = manifest::live_files(path, files)? {
            self.parts.extend(live);
            return Ok(());
        }
        files.survey(path)?;
        let entries = entries(path, files)?.into_iter();
        let mut data =
            entries.filter(|entry| !is_bookkeeping(entry, files) && !is_result_folder(entry, files));
        data.try_for_each(|entry| self.collect(&entry, depth + 1))
    }
}

/// Whether `path` is a result folder that a job is writing or has written.
fn is_result_folder(path: &Path, files: &Files) -> bool {
    let has = |name: &str| files.exists(&path.join(name));
    files.is_dir(path)
        && (has(".nmfstream-lock") || has("checkpoint.nmf") || (has("job.toml") && has("summary.json")))
}

fn matches(path: &Path, files: &Files) -> Result<Vec<PathBuf>> {
    let pattern = path.to_str().filter(|text| text.contains(['*', '?', '[']) && !is_on_the_web(path));
    if (pattern.is_none() || !is_url(path)) && files.stat(path)?.is_some() {
        return Ok(vec![path.into()]);
    }
    let Some(pattern) = pattern else {
        return Err(Error::data(format!("the input {} does not exist.", path.display())));
    };
    let mut found = files.glob(pattern)?;
    found.retain(|part| {
        !is_bookkeeping(part, files)
            && !is_result_folder(part, files)
            && !strays_into_bookkeeping(part, path, files)
    });
    // A folder is read whole, so what the glob also finds inside it would be read twice.
    let all: HashSet<PathBuf> = found.iter().cloned().collect();
    found.retain(|part| !part.ancestors().skip(1).any(|folder| all.contains(folder)));
    if found.is_empty() {
        return Err(Error::data(format!("no file matches {pattern}.")));
    }
    found.sort_by(|a, b| natural_order(a, b));
    Ok(found)
}

/// Whether `path` is a file such as `_SUCCESS` or `.part-0.crc`, which writers leave beside the data.
fn is_bookkeeping(path: &Path, files: &Files) -> bool {
    let name = name_of(path).to_lowercase();
    let is_readme = name.starts_with("readme")
        && ![".parquet", ".arrow", ".npy", ".csv", ".h5ad"].iter().any(|ending| name.ends_with(ending));
    let is_odd = name.starts_with(['_', '.'])
        || name.ends_with(".crc")
        || name.ends_with("$folder$")
        || name == "thumbs.db"
        || is_readme;
    is_odd && !(name.contains('=') && files.is_dir(path))
}

/// Whether `part` lies in a folder that writers keep for themselves, such as `_temporary`, and the glob `pattern` does
/// not name that folder. A component of the pattern that starts with `*` does not count as naming it.
fn strays_into_bookkeeping(part: &Path, pattern: &Path, files: &Files) -> bool {
    let is_named = |folder: &Path| {
        let name = folder.file_name().unwrap_or_default().to_string_lossy();
        let mut steps = pattern.iter().filter_map(|step| step.to_str()).filter(|step| !step.starts_with('*'));
        steps.any(|step| glob::Pattern::new(step).is_ok_and(|step| step.matches(&name)))
    };
    part.ancestors().skip(1).any(|folder| is_bookkeeping(folder, files) && !is_named(folder))
}
