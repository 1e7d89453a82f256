//! Checks a result's files against the sizes and checksums in its summary.

use std::fmt::Display;

use std::path::Path;

use crate::error::{Error, Result};
use crate::runtime::{Files, Seal};

pub fn verify(path: &Path, written: Seal, files: &Files) -> Result<()> {
    if files.stat(path)?.is_none() {
        return Err(damaged(path, "it is missing"));
    }
    let found = files.seal(path)?;
    if found.bytes != written.bytes {
        return Err(damaged(
            path,
            format!("it has {} bytes, and {} were written", found.bytes, written.bytes),
        ));
    }
    if found == written { Ok(()) } else { Err(damaged(path, "its checksum does not match")) }
}

pub fn damaged(path: &Path, sign: impl Display) -> Error {
    Error::data(format!(
        "{} is damaged or has been edited: {sign}.\nRestore it from a copy, or run the job again.",
        path.display()
    ))
}
