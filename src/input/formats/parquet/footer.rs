//! Finds the row groups in a footer without holding it, so that a few at a time can be decoded.
//!
//! A footer is a `FileMetaData` in Thrift's compact protocol. Only its structure is followed here.

use std::io::{self, BufReader, Read, Seek};
use std::ops::Range;

use crate::input::locate::ByteSource;

/// The fields `row_groups` of a footer, and `num_rows` of a group.
const GROUPS: i64 = 4;
const ROWS: i64 = 3;
/// The protocol's types that are told apart outside `skip`.
const I64: u8 = 6;
const LIST: u8 = 9;
const STRUCT: u8 = 12;
const DEEPEST: usize = 32;

/// Places in the file.
pub struct Footer {
    /// The bytes before the list of row groups, and after it.
    pub around: [Range<u64>; 2],
    /// The bytes of each group's description, and its rows.
    pub groups: Vec<(Range<u64>, i64)>,
}

fn malformed() -> io::Error {
    io::Error::other("its footer is malformed")
}

struct Walk {
    bytes: BufReader<ByteSource>,
    at: u64,
    end: u64,
}

impl Walk {
    fn pass(&mut self, len: u64) -> io::Result<()> {
        self.at = self.at.checked_add(len).filter(|&at| at <= self.end).ok_or_else(malformed)?;
        Ok(())
    }

    fn byte(&mut self) -> io::Result<u8> {
        let mut byte = [0];
        self.pass(1).and_then(|()| self.bytes.read_exact(&mut byte)).map(|()| byte[0])
    }

    fn leap(&mut self, len: u64) -> io::Result<()> {
        self.pass(len).and_then(|()| Seek::seek_relative(&mut self.bytes, len as i64))
    }

    fn unsigned(&mut self) -> io::Result<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(malformed())
    }

    fn signed(&mut self) -> io::Result<i64> {
        self.unsigned().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    /// The count and the type of a list's elements.
    fn list(&mut self) -> io::Result<(u64, u8)> {
        let head = self.byte()?;
        Ok((if head >> 4 == 15 { self.unsigned()? } else { u64::from(head >> 4) }, head & 15))
    }

    /// Calls `each` with every field's number and type. It must read or skip the value.
    fn fields(&mut self, each: &mut dyn FnMut(&mut Self, i64, u8) -> io::Result<()>) -> io::Result<()> {
        let mut number = 0i64;
        while let head @ 1.. = self.byte()? {
            number =
                if head >> 4 == 0 { self.signed()? } else { number.saturating_add(i64::from(head >> 4)) };
            // A boolean field has its value in its type.
            if !matches!(head & 15, 1 | 2) {
                each(self, number, head & 15)?;
            }
        }
        Ok(())
    }

    fn skip(&mut self, kind: u8, depth: usize) -> io::Result<()> {
        match kind {
            _ if depth > DEEPEST => Err(malformed()),
            1..=3 => self.leap(1),
            4..=I64 => self.unsigned().map(drop),
            7 => self.leap(8),
            8 => self.unsigned().and_then(|len| self.leap(len)),
            LIST | 10 => {
                self.list().and_then(|(count, kind)| (0..count).try_for_each(|_| self.skip(kind, depth + 1)))
            }
            11 => {
                let count = self.unsigned()?;
                let kinds = if count > 0 { self.byte()? } else { 0 };
                (0..count).try_for_each(|_| {
                    self.skip(kinds >> 4, depth + 1).and_then(|()| self.skip(kinds & 15, depth + 1))
                })
            }
            STRUCT => self.fields(&mut |walk, _, kind| walk.skip(kind, depth + 1)),
            13 => self.leap(16),
            _ => Err(malformed()),
        }
    }

    fn group(&mut self) -> io::Result<(Range<u64>, i64)> {
        let (start, mut rows) = (self.at, None);
        self.fields(&mut |walk, number, kind| match (number, kind) {
            (ROWS, I64) => walk.signed().map(|count| rows = Some(count)),
            _ => walk.skip(kind, 2),
        })?;
        Ok((start..self.at, rows.ok_or_else(malformed)?))
    }
}

impl Footer {
    pub fn walk(source: &ByteSource, bytes: Range<u64>) -> io::Result<Self> {
        let reader = BufReader::with_capacity(1 << 16, source.starting_at(bytes.start));
        let (mut walk, mut found) = (Walk { bytes: reader, at: bytes.start, end: bytes.end }, None);
        walk.fields(&mut |walk, number, kind| {
            if (number, kind) != (GROUPS, LIST) {
                return walk.skip(kind, 1);
            }
            let before = bytes.start..walk.at;
            let groups = (0..walk.list()?.0).map(|_| walk.group()).collect::<io::Result<_>>()?;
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
