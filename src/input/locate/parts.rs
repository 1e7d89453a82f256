//! Finds the files of an input.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::tenx::is_tenx_folder;
use crate::config::{InputFormat, InputSettings};
use crate::error::{Error, IoContext, Result};

/// Deeper than any partitioning, so only a loop of links gets here.
const DEEPEST_FOLDER: usize = 32;

/// The parts of an input, in reading order. A 10x folder is one part.
pub fn find_parts(settings: &InputSettings) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for path in &settings.path {
        for found in matches(path)? {
            let before = paths.len();
            collect(&found, settings, 0, &mut paths)?;
            if paths.len() == before {
                return Err(Error::data(format!("the folder {} holds no data files.", found.display())));
            }
        }
    }
    if paths.is_empty() {
        return Err(Error::settings("no input is given.\nName a file, or set `path` under [input]."));
    }
    Ok(paths)
}

fn matches(path: &Path) -> Result<Vec<PathBuf>> {
    if path.try_exists().during("examine", path)? {
        return Ok(vec![path.into()]);
    }
    let Some(pattern) = path.to_str().filter(|text| text.contains(['*', '?', '['])) else {
        return Err(Error::data(format!("the input {} does not exist.", path.display())));
    };
    let found =
        glob::glob(pattern).map_err(|why| Error::settings(format!("{pattern} is a bad glob: {why}")))?;
    let found = found.map(|entry| entry.map_err(|why| Error::io("list", why.path(), why.error())));
    let mut found = found.collect::<Result<Vec<_>>>()?;
    found.retain(|part| !is_bookkeeping(part) && !strays_into_bookkeeping(part, path));
    // A folder is read whole, so what the glob also finds inside it would be read twice.
    let all: HashSet<PathBuf> = found.iter().cloned().collect();
    found.retain(|part| !part.ancestors().skip(1).any(|folder| all.contains(folder)));
    if found.is_empty() {
        return Err(Error::data(format!("no file matches {pattern}.")));
    }
    found.sort_by(|a, b| natural_order(a, b));
    Ok(found)
}

fn collect(path: &Path, settings: &InputSettings, depth: usize, paths: &mut Vec<PathBuf>) -> Result<()> {
    if !path.is_dir() || settings.format == Some(InputFormat::TenX) || is_tenx_folder(path) {
        paths.push(path.into());
        return Ok(());
    }
    if depth > DEEPEST_FOLDER {
        return Err(Error::data(format!("the folders at {} link to one another in a loop.", path.display())));
    }
    let entries = fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> = entries.during("list", path)?;
    entries.retain(|entry| !is_bookkeeping(entry));
    entries.sort_by(|a, b| natural_order(a, b));
    entries.iter().try_for_each(|entry| collect(entry, settings, depth + 1, paths))
}

/// `_SUCCESS`, `.part-0.crc` and the like, which writers leave beside the data.
fn is_bookkeeping(path: &Path) -> bool {
    let name = lowercase_name(path);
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

fn lowercase_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}

fn natural_order(a: &Path, b: &Path) -> Ordering {
    let [a_runs, b_runs] = [a, b].map(|path| natural_runs(path.as_os_str().as_encoded_bytes()));
    a_runs.cmp(b_runs).then_with(|| a.cmp(b))
}

/// A sort key that orders runs of digits by their value, so that `part-2` comes before `part-10`.
pub fn natural_runs(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    text.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()).map(|run| {
        let digits = &run[run.iter().take_while(|&&byte| byte == b'0').count()..];
        if run[0].is_ascii_digit() { (digits.len(), digits) } else { (usize::MAX, run) }
    })
}
