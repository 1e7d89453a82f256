//! Delta's deletion vectors, which list the rows of a data file that are no longer in the table.

use std::path::{Path, PathBuf};

use roaring::RoaringTreemap;
use serde_json::Value;

use super::bytes::ByteSource;
use super::json;
use super::uri::resolved;
use crate::error::{Error, Result};
use crate::runtime::Files;

/// The first bytes of a deletion vector. A bitmap in Roaring's portable format follows them.
const MAGIC: [u8; 4] = 1_681_511_377u32.to_le_bytes();
/// The length of a UUID in the Z85 encoding.
const UUID_LETTERS: usize = 20;
/// A bitmap of deleted rows is assumed to take this many times its stored size in memory.
const GROWTH: usize = 8;

#[derive(Clone, Debug)]
enum Place {
    /// The deletion vector is in the Delta log itself, as text in the Z85 encoding.
    Inline(String),
    /// The deletion vector is in this file, at this offset.
    Stored(PathBuf, u64),
}

/// The log's description of one deletion vector: where it is, its size, and how many rows it deletes.
#[derive(Clone, Debug)]
pub struct DeletionVector {
    place: Place,
    size: usize,
    rows: u64,
}

impl DeletionVector {
    /// Parses a deletion vector's description from the Delta log. Returns `None` if it is incomplete or malformed, or
    /// has a storage type that the protocol does not define.
    pub fn of(table: &Path, description: &Value) -> Option<Self> {
        let text = description["pathOrInlineDv"].as_str()?;
        // The default offset is 1, since a file of deletion vectors starts with one byte for its version.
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

    /// A text that tells this deletion vector from the others of the same data file. It stays the same if the table is
    /// moved.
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

/// Decodes Z85, which writes four bytes as five characters. Text whose last five characters start with `#` is
/// refused, since the `z85` crate takes that for its own padding and may panic.
fn decoded(text: &str) -> Option<Vec<u8>> {
    let last_word = text.as_bytes().rchunks(5).next()?;
    if last_word.starts_with(b"#") { None } else { z85::decode(text).ok() }
}

/// Returns a deletion vector's own bytes. In a file, they have their length before them and their CRC-32
/// after them, both big-endian. Returns `None` if either does not match.
fn unframed(framed: &[u8]) -> Option<&[u8]> {
    let (length, rest) = framed.split_first_chunk()?;
    let (bytes, checksum) = rest.split_last_chunk()?;
    let is_sound = u32::from_be_bytes(*length) as usize == bytes.len()
        && u32::from_be_bytes(*checksum) == crc32fast::hash(bytes);
    is_sound.then_some(bytes)
}
