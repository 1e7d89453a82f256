//! Locates the row groups in a Parquet footer without holding the whole footer in memory, so that their metadata can be
//! decoded a few at a time.
//!
//! A footer is a `FileMetaData` struct in Thrift's compact protocol. This module only walks its structure, and the
//! `parquet` crate decodes it.

use std::io::{self, Read};
use std::ops::Range;

use super::thrift::{I64, LIST, STRUCT, Walk, malformed};
use crate::input::locate::ByteSource;

/// The Thrift field number of `row_groups` in `FileMetaData`.
const GROUPS: i64 = 4;
/// The Thrift field number of `num_rows` in `RowGroup`.
const ROWS: i64 = 3;

/// The byte ranges, in the file, of the sections of a Parquet footer.
pub struct Footer {
    /// The footer's bytes before the list of row groups, and its bytes after that list.
    pub around: [Range<u64>; 2],
    /// For each row group, the byte range of its metadata and its number of rows.
    pub groups: Vec<(Range<u64>, i64)>,
}

/// Walks past the next row group's metadata, and returns the byte range of that metadata and the group's
/// number of rows.
fn group(walk: &mut Walk) -> io::Result<(Range<u64>, i64)> {
    let start = walk.at;
    let mut rows = None;
    walk.fields(&mut |walk, number, kind| match (number, kind) {
        (ROWS, I64) => walk.signed().map(|count| rows = Some(count)),
        _ => walk.skip(kind, 2),
    })?;
    Ok((start..walk.at, rows.ok_or_else(malformed)?))
}

impl Footer {
    pub fn walk(source: &ByteSource, bytes: Range<u64>) -> io::Result<Self> {
        let mut walk = Walk::new(source, bytes.clone(), 1 << 16);
        let mut found = None;
        walk.fields(&mut |walk, number, kind| {
            if (number, kind) != (GROUPS, LIST) {
                return walk.skip(kind, 1);
            }
            let before = bytes.start..walk.at;
            let groups = (0..walk.list()?.0).map(|_| group(walk)).collect::<io::Result<_>>()?;
            found = Some(Self { around: [before, walk.at..bytes.end], groups });
            Ok(())
        })?;
        found.ok_or_else(malformed)
    }

    /// Builds the footer that the file would have if it held only the row groups in `groups`, which must not be empty.
    pub fn with_only(&self, groups: Range<usize>, source: &ByteSource) -> io::Result<Vec<u8>> {
        let copy = |range: &Range<u64>, out: &mut Vec<u8>| {
            source.starting_at(range.start).take(range.end - range.start).read_to_end(out)
        };
        let mut bytes = Vec::new();
        let mut count = groups.len();
        copy(&self.around[0], &mut bytes)?;
        bytes.push(0xf0 | STRUCT);
        while count > 0x7f {
            bytes.push(count as u8 | 0x80);
            count >>= 7;
        }
        bytes.push(count as u8);
        copy(&(self.groups[groups.start].0.start..self.groups[groups.end - 1].0.end), &mut bytes)?;
        copy(&self.around[1], &mut bytes).map(|_| bytes)
    }
}
