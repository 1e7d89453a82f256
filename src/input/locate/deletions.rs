//! Delta's deletion vectors, which list the rows of a data file that are no longer in the table.

use std::path::{Path, PathBuf};

use roaring::RoaringTreemap;
use serde_json::Value;

use super::bytes::ByteSource;
use super::json;
use super::uri::resolved;
use crate::error::{Error, Result};
use crate::runtime::Files;

/// What the bytes of a vector open with, before a bitmap in Roaring's portable form.
const MAGIC: [u8; 4] = 1_681_511_377u32.to_le_bytes();
/// The letters of a UUID in Z85.
const UUID_LETTERS: usize = 20;
/// The most times its stored size that a bitmap takes in memory.
const GROWTH: usize = 8;

#[derive(Clone, Debug)]
enum Place {
    /// In the log itself, in Z85.
    Inline(String),
    /// In a file, at an offset.
    Stored(PathBuf, u64),
}

/// What the log says of one vector.
#[derive(Clone, Debug)]
pub struct DeletionVector {
    place: Place,
    size: usize,
    rows: u64,
}

impl DeletionVector {
    /// `None` if the description is incomplete, or of a kind that the protocol lacks.
    pub fn of(table: &Path, description: &Value) -> Option<Self> {
        let text = description["pathOrInlineDv"].as_str()?;
        // A file opens with one byte, its version.
        let offset = description["offset"].as_u64().unwrap_or(1);
        let place = match description["storageType"].as_str()? {
            "i" => Place::Inline(text.into()),
            "p" => Place::Stored(resolved(table, text), offset),
            "u" => {
                let (folder, code) = text.split_at_checked(text.len().checked_sub(UUID_LETTERS)?)?;
                let uuid = format!("{:032x}", u128::from_be_bytes(decoded(code)?.try_into().ok()?));
                let uuid = [&uuid[..8], &uuid[8..12], &uuid[12..16], &uuid[16..20], &uuid[20..]].join("-");
                Place::Stored(table.join(folder).join(format!("deletion_vector_{uuid}.bin")), offset)
            }
            _ => return None,
        };
        let size = u32::try_from(description["sizeInBytes"].as_u64()?).ok()? as usize;
        Some(Self { place, size, rows: description["cardinality"].as_u64()? })
    }

    pub fn file(&self) -> Option<&Path> {
        match &self.place {
            Place::Inline(_) => None,
            Place::Stored(path, _) => Some(path),
        }
    }

    /// Tells this vector from any other of the same data file, wherever the table is.
    pub fn identity(&self) -> String {
        match &self.place {
            Place::Inline(text) => text.clone(),
            Place::Stored(path, offset) => {
                format!("{}@{offset}", path.file_name().unwrap_or_default().display())
            }
        }
    }

    /// The deleted rows of the data file at `data`.
    pub fn read(&self, data: &Path, files: &Files) -> Result<RoaringTreemap> {
        json::require_room(self.file().unwrap_or(data), self.size * GROWTH, files.budget())?;
        let bytes = match &self.place {
            Place::Inline(text) => decoded(text),
            Place::Stored(path, offset) => {
                let framed = ByteSource::open(path, files)?.piece(*offset, self.size + 8)?;
                files.release(path);
                unframed(&framed).map(Vec::from)
            }
        };
        let bitmap = bytes.as_ref().and_then(|bytes| bytes.get(..self.size)?.strip_prefix(&MAGIC));
        let deleted = bitmap.and_then(|bitmap| RoaringTreemap::deserialize_from(bitmap).ok());
        deleted.filter(|deleted| deleted.len() == self.rows).ok_or_else(|| damaged(data))
    }
}

pub fn damaged(data: &Path) -> Error {
    Error::data(format!(
        "the deletion vector of {} is damaged.\nCopy the whole table again, with its log.",
        data.display()
    ))
}

/// The library takes `#` for a padding of its own, which Z85 lacks, and may panic on it.
fn decoded(text: &str) -> Option<Vec<u8>> {
    let last_word = text.as_bytes().rchunks(5).next()?;
    if last_word.starts_with(b"#") { None } else { z85::decode(text).ok() }
}

/// In a file, a vector lies between its length and its CRC-32, both big-endian.
fn unframed(framed: &[u8]) -> Option<&[u8]> {
    let (length, rest) = framed.split_first_chunk()?;
    let (bytes, checksum) = rest.split_last_chunk()?;
    let is_sound = u32::from_be_bytes(*length) as usize == bytes.len()
        && u32::from_be_bytes(*checksum) == crc32fast::hash(bytes);
    is_sound.then_some(bytes)
}
