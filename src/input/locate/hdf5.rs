//! The other files that an HDF5 file draws on: the targets of its external links, the sources of its virtual
//! datasets, and raw values that it keeps outside itself. They are found as the HDF5 library finds them.

use std::collections::{HashSet, VecDeque};
use std::path::{Path, PathBuf};

use rust_hdf5::format::messages::virtual_mapping::parse_source_name;
use rust_hdf5::{H5File, LinkClass, VirtualMapping};

use super::bytes::{ByteSource, guarded};
use crate::config::{is_stdin, is_url};
use crate::error::Result;
use crate::runtime::Files;

pub const MAGIC: &[u8] = b"\x89HDF\r\n\x1a\n";
/// The longest chain of links or virtual datasets that is followed. A longer chain is taken for a loop.
const MOST_HOPS: usize = 16;
/// The environment variable that names the folders to search for the targets of external links.
const LINK_PREFIX: &str = "HDF5_EXT_PREFIX";
/// The environment variable that names the folders to search for the sources of virtual datasets.
const SOURCE_PREFIX: &str = "HDF5_VDS_PREFIX";
/// The environment variable that names the folder of the raw files in which datasets keep their values.
const RAW_PREFIX: &str = "HDF5_EXTFILE_PREFIX";

/// The first bytes of an HDF5 file's superblock, or `None` if the file is not HDF5. The superblock is at offset 0,
/// or after a user block of 512, 1024, 2048 … bytes.
pub fn superblock(bytes: &ByteSource) -> Result<Option<[u8; 12]>> {
    for at in [0].into_iter().chain((9..63).map(|power| 1 << power)).take_while(|&at| at < bytes.size()) {
        if let Some(block) = bytes.piece(at, 12)?.first_chunk().filter(|block| block.starts_with(MAGIC)) {
            return Ok(Some(*block));
        }
    }
    Ok(None)
}

/// Opens an HDF5 file. If the file system does not support locks, as is common on clusters, the file is opened without
/// one.
pub fn open(path: &Path) -> rust_hdf5::Result<H5File> {
    H5File::options().best_effort_locking().open(path)
}

fn real_folder(file: &Path) -> PathBuf {
    file.canonicalize().ok().and_then(|real| Some(real.parent()?.to_owned())).unwrap_or_default()
}

/// The folder that an environment variable names. A leading `${ORIGIN}` stands for the folder of the file `from`.
fn folder_in(variable: &str, from: &Path) -> Option<PathBuf> {
    let prefix = std::env::var(variable).ok().filter(|prefix| !prefix.is_empty())?;
    Some(match prefix.strip_prefix("${ORIGIN}") {
        Some(rest) => real_folder(from).join(rest.trim_start_matches('/')),
        None => prefix.into(),
    })
}

/// Finds the file that the HDF5 file `from` refers to as `name`, searching the folders in the environment
/// `variable` too.
fn find(name: &str, from: &Path, variable: &str) -> Option<PathBuf> {
    let mut name = Path::new(name);
    if name.is_absolute() {
        if name.is_file() {
            return Some(name.into());
        }
        name = Path::new(name.file_name()?);
    }
    let listed = std::env::var(variable).unwrap_or_default();
    let mut folders: Vec<_> =
        listed.split(':').filter(|folder| !folder.is_empty()).map(PathBuf::from).collect();
    if variable == SOURCE_PREFIX {
        folders.extend(folder_in(variable, from));
    }
    folders.extend([from.parent().unwrap_or(from).into(), PathBuf::new(), real_folder(from)]);
    folders.into_iter().map(|folder| folder.join(name)).find(|path| path.is_file())
}

/// The path of the file of raw values that the HDF5 file `from` refers to as `name`.
fn raw_file(name: &str, from: &Path) -> PathBuf {
    folder_in(RAW_PREFIX, from).unwrap_or_default().join(name)
}

/// A dataset that a virtual dataset takes values from.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Source {
    /// The name of the source's file, as the virtual dataset spells it.
    file_name: String,
    file: Option<PathBuf>,
    dataset: String,
}

/// The datasets from which one mapping of a virtual dataset takes its values. A file name with `%b` stands for files
/// numbered 0, 1, 2 and so on, as long as they exist. Number 0 is returned even if it is missing, so that the caller
/// can report it. The list is empty if a name cannot be parsed.
fn sources(mapping: &VirtualMapping, from: &Path) -> Vec<Source> {
    let (Ok(file_name), Ok(dataset)) =
        (parse_source_name(&mapping.source_file_name), parse_source_name(&mapping.source_dset_name))
    else {
        return Vec::new();
    };
    let numbered = |number: u64| {
        let file_name = file_name.build(number);
        let file = if file_name == "." { Some(from.into()) } else { find(&file_name, from, SOURCE_PREFIX) };
        Source { file_name, file, dataset: dataset.build(number) }
    };
    let mut sources = vec![numbered(0)];
    if file_name.nsubs() > 0 {
        sources.extend((1..).map(numbered).take_while(|source| source.file.is_some()));
    }
    sources
}

/// The other files that the part at `path` links to or takes values from, directly or through further files.
/// The list is empty unless the part is an HDF5 file on a local disk.
pub fn linked_files(path: &Path, files: &Files) -> Result<Vec<PathBuf>> {
    let is_on_disk = !is_url(path) && !is_stdin(path) && path.is_file();
    if !is_on_disk || superblock(&ByteSource::open(path, files)?)?.is_none() {
        return Ok(Vec::new());
    }
    let mut found = vec![path.to_owned()];
    let mut known: HashSet<PathBuf> = path.canonicalize().into_iter().collect();
    let mut next = 0;
    while let Some(from) = found.get(next).cloned() {
        // The links of a file that cannot be opened are not followed. The reader reports that file if it needs it.
        let named = guarded(&from, "HDF5", || open(&from).map(|file| named_files(&file, &from)));
        let is_new = |file: &PathBuf| file.canonicalize().is_ok_and(|real| known.insert(real));
        found.extend(named.unwrap_or_default().into_iter().filter(is_new));
        next += 1;
    }
    Ok(found.split_off(1))
}

/// The files that the external links in a file's groups name.
fn link_targets(file: &H5File, from: &Path) -> Vec<PathBuf> {
    /// The most groups that are visited. A group is visited once for each path to it, and there may be very many
    /// paths.
    const MOST_GROUPS: usize = 1 << 16;
    let mut targets = Vec::new();
    // The queue holds the groups still to visit. Each comes with one checksum for each of its ancestors, made
    // from the names of that ancestor's links.
    let mut waiting = VecDeque::from([(file.root_group(), Vec::new())]);
    for _ in 0..MOST_GROUPS {
        let Some((group, mut above)) = waiting.pop_front() else { break };
        let names = group.link_names().unwrap_or_default();
        let listing = crc32fast::hash(names.join("/").as_bytes());
        // Hard links can form a loop, and rust-hdf5 cannot say whether two paths lead to the same group. So a
        // group is taken to close a loop if two of its ancestors have exactly the same link names as it has.
        if above.iter().filter(|&&other| other == listing).count() >= 2 {
            continue;
        }
        above.push(listing);
        for name in names {
            match group.link_class(&name) {
                Ok(LinkClass::External { file, .. }) => targets.extend(find(&file, from, LINK_PREFIX)),
                Ok(LinkClass::Hard) if waiting.len() < MOST_GROUPS => {
                    waiting.extend(group.group(&name).map(|inner| (inner, above.clone())));
                }
                _ => {}
            }
        }
    }
    targets
}

fn named_files(file: &H5File, from: &Path) -> Vec<PathBuf> {
    let mut named = link_targets(file, from);
    for dataset in file.dataset_names().unwrap_or_default().iter().filter_map(|name| file.dataset(name).ok())
    {
        named.extend(
            dataset.external_files().unwrap_or_default().iter().map(|part| raw_file(&part.name, from)),
        );
        for mapping in dataset.virtual_mappings().unwrap_or_default() {
            named.extend(sources(&mapping, from).into_iter().filter_map(|source| source.file));
        }
    }
    named
}

/// Finds the first external link on the path `name`. Returns the name of the file that it leads to, and the rest of
/// the path within that file.
pub fn external_link(file: &H5File, name: &str) -> Option<(String, String)> {
    let steps_of = |name: &str| -> Vec<String> {
        name.split('/').filter(|step| !matches!(*step, "" | ".")).map(Into::into).collect()
    };
    let mut steps = steps_of(name);
    let mut taken = 0;
    let mut hops = 0;
    while taken < steps.len() && hops < MOST_HOPS {
        let rest = steps[taken + 1..].join("/");
        match file.root_group().link_class(&steps[..=taken].join("/")) {
            Ok(LinkClass::External { file, path }) => return Some((file, format!("{path}/{rest}"))),
            Ok(LinkClass::Soft { path }) => {
                let above = if path.starts_with('/') { String::new() } else { steps[..taken].join("/") };
                steps = steps_of(&format!("{above}/{path}/{rest}"));
                taken = 0;
                hops += 1;
            }
            _ => taken += 1,
        }
    }
    None
}

/// The path of the file that an external link names, or a phrase that says why it is unavailable. `from` is the
/// linking file, or `None` if that is not on a disk.
pub fn link_target(name: &str, from: Option<&Path>) -> Result<PathBuf, String> {
    let from = from.ok_or_else(|| not_followed(name))?;
    find(name, from, LINK_PREFIX).ok_or_else(|| missing(name))
}

fn not_followed(name: &str) -> String {
    format!(
        "draws on the file {name}, and other files are followed only from a file on a disk.\n\
         Copy them all to a disk, or save the values in one file."
    )
}

fn missing(name: &str) -> String {
    format!("draws on the file {name}, which is missing.\nPut it back beside the file that names it.")
}

/// Checks that the files that the dataset `name` takes values from exist, since the library reads a missing source as
/// zeros. Returns a bound on the dataset's bytes in those other files. `from` is the path of `file`, or `None` if it is
/// not on a local disk. The error is the rest of a sentence whose subject is the dataset.
pub fn check_sources(file: &H5File, from: Option<&Path>, name: &str) -> Result<u64, String> {
    check_within(file, from, name, &mut HashSet::new(), 0)
}

fn check_within(
    file: &H5File,
    from: Option<&Path>,
    name: &str,
    checked: &mut HashSet<Source>,
    hops: usize,
) -> Result<u64, String> {
    let size = |path: &Path| path.metadata().map_or(0, |metadata| metadata.len());
    let follow = |path: &Path, name: &str, checked: &mut HashSet<Source>| {
        let shown = path.display();
        let other = open(path).map_err(|why| format!("draws on {shown}, which cannot be opened: {why}."))?;
        if other.dataset(name).is_err() {
            return Err(format!("draws on `{name}` in {shown}, which is missing.\nRestore that file."));
        }
        Ok(check_within(&other, Some(path), name, checked, hops + 1)?.saturating_add(size(path)))
    };
    if hops > MOST_HOPS {
        return Err("draws on files that lead to one another in a loop.".into());
    }
    if let Some((target, inner)) = external_link(file, name) {
        return follow(&link_target(&target, from)?, inner.trim_end_matches('/'), checked);
    }
    let Ok(dataset) = file.dataset(name) else { return Ok(0) };
    let mut bytes = 0u64;
    let shape = dataset.shape().unwrap_or_default();
    let mut left =
        shape.iter().fold(dataset.element_size() as u64, |bytes, &length| bytes.saturating_mul(length));
    for part in dataset.external_files().unwrap_or_default() {
        let path = raw_file(&part.name, from.ok_or_else(|| not_followed(&part.name))?);
        let wanted = left.min(part.size);
        if wanted > 0 && size(&path) < part.offset.saturating_add(wanted) {
            return Err(format!(
                "has values in {}, which is missing or too short.\nRestore that file.",
                path.display()
            ));
        }
        left -= wanted;
        bytes = bytes.saturating_add(wanted);
    }
    let mappings = dataset.virtual_mappings().unwrap_or_default();
    for source in mappings.iter().flat_map(|mapping| sources(mapping, from.unwrap_or(Path::new("")))) {
        if !checked.insert(source.clone()) {
            continue;
        }
        let Source { file_name, file: path, dataset } = source;
        let more = match path {
            _ if file_name == "." && file.dataset(&dataset).is_err() => {
                return Err(format!("draws on `{dataset}`, which is missing.\nSave the file again."));
            }
            _ if file_name == "." => check_within(file, from, &dataset, checked, hops + 1)?,
            _ if from.is_none() => return Err(not_followed(&file_name)),
            None => return Err(missing(&file_name)),
            Some(path) => follow(&path, &dataset, checked)?,
        };
        bytes = bytes.saturating_add(more);
    }
    Ok(bytes)
}
