//! Checks a result's files against the seals in its summary.

use std::fmt::Display;
use std::fs::File;
use std::path::Path;

use crate::error::{Error, IoContext, Result};
use crate::runtime::Seal;

pub fn verify(path: &Path, written: Seal) -> Result<()> {
    if !path.exists() {
        return Err(damaged(path, "it is missing"));
    }
    let found = File::open(path).and_then(Seal::of).during("read", path)?;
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
