//! The input formats, and the detection of which one a file has. Each format has a module here, which it may share, and
//! one line in `catalogue.rs`. A format's reader is given one part and sends its content to a sink. The sink checks the
//! values and puts them in order.

pub mod csr;

pub mod binary;
pub mod csv;
pub mod hdf5;
pub mod ipc;
pub mod mtx;
pub mod npz;
pub mod parquet;
pub mod stored;
pub mod tenx;
pub mod tns;
pub mod zarr;

use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::locate::{self, ByteSource, Part};
use super::reader::{Format, Reader, Sink, features, roles};
use crate::catalogue;
use crate::config::{InputFormat, InputSettings, is_url};
use crate::error::{Error, Result};
use crate::input::locate::location::name_of;
use crate::input::locate::{Location, find_live_parts};
use crate::input::reader::foreign;
use crate::runtime::{Context, Files};

macro_rules! table {
    ($($variant:ident, $_name:literal, $file:ident :: $format:ident, $_help:literal;)+) => {
        const FORMATS: &[(InputFormat, Format)] = &[$((InputFormat::$variant, $file::$format)),+];
    };
}
catalogue::formats!(table);

/// The files or folders that make up one input. All of them have the same format.
pub struct Parts {
    pub locations: Vec<Location>,
    pub format: InputFormat,
    /// The first path that the user named, but that is skipped because it lies in a table, such as a Delta table, whose
    /// log or manifest does not list it.
    pub passed_over: Option<PathBuf>,
}

impl Parts {
    pub fn find(settings: &InputSettings, files: &Files) -> Result<Self> {
        let (locations, passed_over) = find_live_parts(settings, files)?;
        let format = detect(&locations[0].path, settings, files)?;
        // Detecting the format of a remote object costs a request. So a remote object with the same extension as the
        // first part is assumed to have the same format, and any mismatch is left to the reader.
        let is_named_alike = |path: &Path| {
            is_url(path) && path.extension() == locations[0].path.extension() && files.is_file(path)
        };
        for Location { path, .. } in locations[1..].iter().filter(|part| !is_named_alike(&part.path)) {
            let other = detect(path, settings, files)?;
            if other != format {
                return Err(Error::data(format!(
                    "{} is {other}, but {} is {format}.\nThe parts of an input share one format: choose them with a glob.",
                    path.display(),
                    locations[0].path.display()
                )));
            }
        }
        // `feature_column` and `feature_types` need a table that describes the features. 10x, HDF5 and Zarr
        // inputs may have one, so their readers check those settings themselves. A block store ignores them,
        // and every other format refuses them here.
        use InputFormat::{H5, H5ad, Store, TenX, Zarr};
        if !matches!(format, TenX | H5 | H5ad | Zarr | Store) {
            features::refuse_settings(settings, &format_args!("{format} input"))?;
        }
        Ok(Self { locations, format, passed_over })
    }

    /// If the first part has another matrix that holds raw counts, the value of `dataset` that would choose it.
    pub fn counts_beside(&self, settings: &InputSettings, context: &Context) -> Option<String> {
        let find = match self.format {
            InputFormat::H5 | InputFormat::H5ad => hdf5::counts_beside,
            InputFormat::Zarr => zarr::counts_beside,
            _ => return None,
        };
        find(&Part::open(&self.locations[0], &context.files).ok()?, settings, context)
    }

    /// The reader for the parts' format. Fails if the settings choose columns and the format has none to choose among.
    pub fn reader(&self, settings: &InputSettings) -> Result<Reader> {
        let (name, format) = &FORMATS[self.format as usize];
        if !format.has_columns {
            roles::refuse_selections(settings, &[], &format_args!("{name} input"))?;
        }
        Ok(format.read)
    }

    pub fn read_all(&self, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
        let read = self.reader(settings)?;
        for at in 0..self.locations.len() {
            read(&self.open(at..self.locations.len(), settings, context)?, settings, context, sink)?;
        }
        Ok(())
    }

    /// Opens the first of `parts`, a range of part numbers that the caller will read in order. Also starts to prefetch
    /// the remote parts in that range, except its first and last when there are several MPI processes.
    pub fn open(&self, parts: Range<usize>, settings: &InputSettings, context: &Context) -> Result<Part> {
        const FOOTER: u64 = 1 << 16;
        let files = &context.files;
        let parts = &self.locations[parts];
        let picks_columns = matches!(self.format, InputFormat::Parquet | InputFormat::Arrow)
            && !(settings.columns.is_empty() && settings.triples.is_empty());
        // Under MPI, a process may need only some rows of its first part and of its last part, so those two
        // parts are not prefetched.
        let whole = if context.cluster.share.count == 1 {
            parts
        } else {
            parts.get(1..parts.len() - 1).unwrap_or_default()
        };
        files.prefetch(whole.iter().map(|part| &*part.path), if picks_columns { FOOTER } else { u64::MAX });
        Part::open(&parts[0], files)
    }
}

/// The format of one part. The `format` setting decides if it is given. Otherwise a folder is Zarr or 10x. A file is
/// judged by its magic bytes, by the `shape` and `dtype` settings, or by its extension. Text with no known extension is
/// taken for CSV.
fn detect(path: &Path, settings: &InputSettings, files: &Files) -> Result<InputFormat> {
    let is_folder = files.is_dir(path);
    if !is_folder && !files.is_file(path) {
        return Err(Error::data(format!(
            "{} is not a regular file.\nThe input is read more than once, so save it to a file first, or send it to stdin and name `-`.",
            path.display()
        )));
    }
    let of_folder =
        || if locate::zarr::metadata(path, files).is_some() { InputFormat::Zarr } else { InputFormat::TenX };
    if let Some(format) = settings.format.or(is_folder.then(of_folder)) {
        return Ok(format);
    }
    let name = name_of(path).to_lowercase();
    let named =
        by_extension(name.trim_end_matches(".gz").rsplit_once('.').map_or("", |(_, extension)| extension));
    let bytes = ByteSource::open(path, files)?;
    let (opening, is_gzipped) = opening(&bytes)?;
    if opening.is_empty() {
        return Err(Error::data(format!("{} is empty: it has no rows.", path.display())));
    }
    let signed =
        FORMATS.iter().filter(|(_, format)| format.signatures.iter().any(|magic| opening.starts_with(magic)));
    let signed = signed.map(|&(format, _)| format).min_by_key(|&format| Some(format) != named);
    let described = (!settings.shape.is_empty() && settings.dtype.is_some()).then_some(InputFormat::Raw);
    let is_text =
        opening.starts_with(b"\xff\xfe") || opening.starts_with(b"\xfe\xff") || !opening.contains(&0);
    if let Some(format) = signed.filter(|&format| is_gzipped && format != InputFormat::Mtx) {
        return Err(Error::data(format!(
            "{} is a gzipped {format} file.\nUnpack it with `gunzip`.",
            path.display()
        )));
    }
    if let Some(format) = signed.or(described) {
        return Ok(format);
    }
    if hdf5::superblock(&bytes)?.is_some() {
        return Ok(InputFormat::H5);
    }
    foreign::refuse_binary(path, &opening)?;
    if settings.skip_lines.is_none() {
        foreign::refuse_text(path, &opening)?;
    }
    let is_binary = |format: &InputFormat| {
        *format != InputFormat::Mtx && !FORMATS[*format as usize].1.signatures.is_empty()
    };
    if let Some(format) = named.filter(|format| {
        is_binary(format)
            && is_text
            && opening.contains(&b'\n')
            && str::from_utf8(&opening[..opening.len().min(8)]).is_ok()
    }) {
        return Err(Error::data(format!(
            "{} is named as {format}, and holds text.\nRename it, or set `--input-format csv`.",
            path.display()
        )));
    }
    if name.ends_with(".mat") && !is_text {
        return foreign::refuse_binary(path, b"MATLAB 5.0 MAT").map(|()| InputFormat::Raw);
    }
    named.or(is_text.then_some(InputFormat::Csv)).ok_or_else(|| {
        Error::data(format!(
            "cannot tell the format of {}.\nSet `--input-format` to one of {}. Headerless binary needs `shape` and `dtype`.",
            path.display(),
            InputFormat::NAMES.join(", ")
        ))
    })
}

/// A file's first bytes, decompressed if the file is gzipped, and whether it is gzipped.
fn opening(source: &ByteSource) -> Result<(Vec<u8>, bool)> {
    let bytes = source.piece(0, 4096)?;
    let mut inner = Vec::new();
    // `bytes` is only the start of the gzip stream, so the error at its end is expected.
    let _ = flate2::read::GzDecoder::new(&bytes[..]).take(512).read_to_end(&mut inner);
    Ok(if inner.is_empty() { (bytes, false) } else { (inner, true) })
}

pub fn by_extension(extension: &str) -> Option<InputFormat> {
    FORMATS.iter().find(|(_, format)| format.extensions.contains(&extension)).map(|&(format, _)| format)
}
