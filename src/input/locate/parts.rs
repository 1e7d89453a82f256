//! Finds the files of an input.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};

use super::location::{Location, entries, name_of, natural_order};
use super::tenx::is_tenx_folder;
use super::{delta, manifest};
use crate::config::{InputFormat, InputSettings, absolute, is_url};
use crate::error::{Error, IoContext, Result};

/// Deeper than any partitioning, so only a loop of links gets here.
const DEEPEST_FOLDER: usize = 32;

/// The parts of an input, in reading order. A 10x folder is one part.
pub fn find_parts(settings: &InputSettings) -> Result<Vec<Location>> {
    Ok(find_live_parts(settings)?.0)
}

/// The same, and the first file that was named itself and that its table does not list.
pub fn find_live_parts(settings: &InputSettings) -> Result<(Vec<Location>, Option<PathBuf>)> {
    if settings.path.is_empty() {
        return Err(Error::settings("no input is given.\nName a file, or set `path` under [input]."));
    }
    if let [file] = &settings.path[..]
        && file.is_file()
    {
        return Ok((vec![Location::of(file, settings)], None));
    }
    let mut finder = Finder { settings, parts: Vec::new(), tables: HashMap::new() };
    let mut passed_over = None;
    for path in &settings.path {
        for found in matches(path)? {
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
    Ok((finder.parts, passed_over))
}

struct Finder<'s> {
    settings: &'s InputSettings,
    parts: Vec<Location>,
    /// The folders that have been looked at, with their live files if they are tables.
    tables: HashMap<PathBuf, Option<BTreeMap<PathBuf, Location>>>,
}

impl Finder<'_> {
    /// Takes what is live of `path`, if that lies inside a table: a glob may have led past its log.
    fn collect_from_table(&mut self, path: &Path) -> Result<bool> {
        let path = absolute(path);
        let mut is_near = true;
        for (inner, folder) in path.ancestors().zip(path.ancestors().skip(1)) {
            // Only Delta keeps files in folders of any name.
            is_near &= inner == path || name_of(inner).contains('=') || name_of(inner) == "data";
            if inner.join(delta::LOG).exists() {
                break;
            }
            if !is_near && !folder.join(delta::LOG).exists() {
                continue;
            }
            if !self.tables.contains_key(folder) {
                let live = manifest::live_files(folder)?;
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
        if !path.is_dir() || self.settings.format == Some(InputFormat::TenX) || is_tenx_folder(path) {
            self.parts.push(Location::of(path, self.settings));
            return manifest::refuse_catalogued(path);
        }
        if depth > DEEPEST_FOLDER {
            return Err(Error::data(format!(
                "the folders at {} link to one another in a loop.",
                path.display()
            )));
        }
        manifest::refuse_splits(path)?;
        if let Some(live) = manifest::live_files(path)? {
            self.parts.extend(live);
            return Ok(());
        }
        let entries = entries(path)?.into_iter();
        let mut data = entries.filter(|entry| !is_bookkeeping(entry) && !is_result_folder(entry));
        data.try_for_each(|entry| self.collect(&entry, depth + 1))
    }
}

/// A folder that a run is writing, or has written.
fn is_result_folder(path: &Path) -> bool {
    let has = |name: &str| path.join(name).exists();
    path.is_dir()
        && (has(".nmfstream-lock") || has("checkpoint.nmf") || (has("job.toml") && has("summary.json")))
}

fn matches(path: &Path) -> Result<Vec<PathBuf>> {
    if path.try_exists().during("examine", path)? {
        return Ok(vec![path.into()]);
    }
    if is_url(path) {
        return Err(Error::data(format!(
            "{} is a URL, and only local files are read.\nDownload it first.",
            path.display()
        )));
    }
    let Some(pattern) = path.to_str().filter(|text| text.contains(['*', '?', '['])) else {
        return Err(Error::data(format!("the input {} does not exist.", path.display())));
    };
    let found =
        glob::glob(pattern).map_err(|why| Error::settings(format!("{pattern} is a bad glob: {why}")))?;
    let found = found.map(|entry| entry.map_err(|why| Error::io("list", why.path(), why.error())));
    let mut found = found.collect::<Result<Vec<_>>>()?;
    found.retain(|part| {
        !is_bookkeeping(part) && !is_result_folder(part) && !strays_into_bookkeeping(part, path)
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

/// `_SUCCESS`, `.part-0.crc` and the like, which writers leave beside the data.
fn is_bookkeeping(path: &Path) -> bool {
    let name = name_of(path).to_lowercase();
    let is_readme = name.starts_with("readme")
        && ![".parquet", ".arrow", ".npy", ".csv", ".h5ad"].iter().any(|ending| name.ends_with(ending));
    let is_odd =
        name.starts_with(['_', '.']) || name.ends_with(".crc") || name.ends_with("$folder$") || is_readme;
    is_odd && !(name.contains('=') && path.is_dir())
}

/// Whether a wildcard alone led into a folder such as `_temporary`.
fn strays_into_bookkeeping(part: &Path, pattern: &Path) -> bool {
    let is_named = |folder: &Path| {
        let name = folder.file_name().unwrap_or_default().to_string_lossy();
        let mut steps = pattern.iter().filter_map(|step| step.to_str()).filter(|step| !step.starts_with('*'));
        steps.any(|step| glob::Pattern::new(step).is_ok_and(|step| step.matches(&name)))
    };
    part.ancestors().skip(1).any(|folder| is_bookkeeping(folder) && !is_named(folder))
}
