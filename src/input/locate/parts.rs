//! Finds the files of an input.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};

use super::location::{Location, entries, name_of, natural_order};
use super::manifest;
use super::tenx::is_tenx_folder;
use crate::config::{InputFormat, InputSettings, absolute, is_url};
use crate::error::{Error, IoContext, Result};

/// Deeper than any partitioning, so only a loop of links gets here.
const DEEPEST_FOLDER: usize = 32;

/// The parts of an input, in reading order. A 10x folder is one part.
pub fn find_parts(settings: &InputSettings) -> Result<Vec<Location>> {
    if settings.path.is_empty() {
        return Err(Error::settings("no input is given.\nName a file, or set `path` under [input]."));
    }
    if let [file] = &settings.path[..]
        && file.is_file()
    {
        return Ok(vec![Location::of(file, settings)]);
    }
    let mut finder = Finder { settings, parts: Vec::new(), tables: HashMap::new() };
    for path in &settings.path {
        for found in matches(path)? {
            let before = finder.parts.len();
            if !finder.collect_from_table(&found)? {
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
    Ok(finder.parts)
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
        for (inner, folder) in path.ancestors().zip(path.ancestors().skip(1)) {
            let name = name_of(inner);
            if inner != path && !name.contains('=') && name != "data" {
                break;
            }
            if !self.tables.contains_key(folder) {
                // A split is read alone, though its dataset as a whole is not.
                let is_split = folder.join("dataset_dict.json").exists();
                let live = if is_split { None } else { manifest::live_files(folder)? };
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
    let hidden = name.starts_with(['_', '.']) && !(name.contains('=') && path.is_dir());
    hidden || name.ends_with(".crc") || name.ends_with("$folder$") || name.starts_with("readme")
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
