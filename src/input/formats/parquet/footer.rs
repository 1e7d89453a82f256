//! Finds the row groups in a footer without holding it, so that a few at a time can be decoded.
//!
//! A footer is a `FileMetaData` in Thrift's compact protocol. Only its structure is followed here.

use std::io::{self, Read};
use std::ops::Range;

use super::thrift::{I64, LIST, STRUCT, Walk, malformed};
use crate::input::locate::ByteSource;

/// The fields `row_groups` of a footer, and `num_rows` of a group.
const GROUPS: i64 = 4;
const ROWS: i64 = 3;

/// Places in the file.
pub struct Footer {
    /// The bytes before the list of row groups, and after it.
    pub around: [Range<u64>; 2],
    /// The bytes of each group's description, and its rows.
    pub groups: Vec<(Range<u64>, i64)>,
}

/// The bytes that describe the next row group, and its rows.
fn group(walk: &mut Walk) -> io::Result<(Range<u64>, i64)> {
    let (start, mut rows) = (walk.at, None);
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

    /// The footer of a file that had only these groups, of which there must be some.
    pub fn with_only(&self, groups: Range<usize>, source: &ByteSource) -> io::Result<Vec<u8>> {
        let copy = |range: &Range<u64>, out: &mut Vec<u8>| {
            source.starting_at(range.start).take(range.end - range.start).read_to_end(out)
        };
        let (mut bytes, mut count) = (Vec::new(), groups.len());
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
