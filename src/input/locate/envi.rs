//! Pairs an ENVI header with its file of values. The user may name either, and the part is the file of values.

use std::path::{Path, PathBuf};

use super::bytes::ByteSource;
use crate::config::{is_stdin, is_url};
use crate::error::{Error, Result};
use crate::runtime::Files;

/// The extensions that a file of values may have.
const EXTENSIONS: [&str; 13] =
    ["", "img", "dat", "raw", "bin", "bsq", "bil", "bip", "sli", "hyspex", "envi", "rfl", "cube"];

fn is_header(path: &Path, files: &Files) -> bool {
    let opening = || ByteSource::open(path, files)?.piece(0, 16);
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("hdr"))
        && files.is_file(path)
        && opening().is_ok_and(|opening| {
            opening.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&opening).trim_ascii_start().starts_with(b"ENVI")
        })
}

/// Finds the ENVI header beside the file `values`. For `a.img` it is `a.img.hdr` or `a.hdr`. The second form is tried
/// only if the file has one of the [`EXTENSIONS`]. Nothing is looked for beside stdin, or beside a remote file with
/// another extension.
pub fn header_of(values: &Path, files: &Files) -> Option<PathBuf> {
    let extension = values.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let is_usual = EXTENSIONS.contains(&&*extension);
    // Looking for a remote header costs a request, so it is done only if the extension is usual for ENVI.
    if is_stdin(values) || (is_url(values) && !is_usual) {
        return None;
    }
    let names = ["hdr", "HDR"].into_iter().flat_map(|own| {
        [Some(values.with_added_extension(own)), is_usual.then(|| values.with_extension(own))]
    });
    names.flatten().find(|header| is_header(header, files))
}

/// The file of values that the ENVI header at `path` describes, or `None` if `path` is not an ENVI header. Fails if the
/// header has no such file beside it, or if [`header_of`] finds a different header for that file.
pub fn values_of(path: &Path, files: &Files) -> Result<Option<PathBuf>> {
    if !is_header(path, files) {
        return Ok(None);
    }
    let stem = path.with_extension("");
    let extensions = EXTENSIONS.into_iter().flat_map(|own| [own.to_owned(), own.to_uppercase()]);
    let found = extensions.map(|own| stem.with_added_extension(own)).find(|values| files.is_file(values));
    if let Some(other) = found.as_ref().and_then(|values| header_of(values, files))
        && files.read(&other)? != files.read(path)?
    {
        return Err(Error::data(format!(
            "{} and {} are different headers of one file.\nRemove the one that is wrong.",
            path.display(),
            other.display()
        )));
    }
    found.map(Some).ok_or_else(|| {
        Error::data(format!(
            "{} is an ENVI header, and its file of values is not beside it.\nPut that file there, as {}.",
            path.display(),
            stem.with_added_extension("img").display()
        ))
    })
}
