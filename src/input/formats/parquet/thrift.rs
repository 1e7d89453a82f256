//! Walks the structure of Thrift's compact protocol, in which Parquet's footers and page headers are written.

use std::io::{self, BufReader, Read, Seek};
use std::ops::Range;

use crate::input::locate::ByteSource;

/// The compact protocol's type code for a 32-bit integer.
pub const I32: u8 = 5;
pub const I64: u8 = 6;
pub const LIST: u8 = 9;
pub const STRUCT: u8 = 12;
/// Values that are nested more deeply than this are treated as malformed.
const DEEPEST: usize = 32;

pub fn malformed() -> io::Error {
    io::Error::other("its footer or a header is malformed")
}

pub struct Walk {
    bytes: BufReader<ByteSource>,
    /// The offset in the file of the next byte to be read.
    pub at: u64,
    end: u64,
}

impl Walk {
    /// Starts a walk over the range `bytes` of a file, which is read `step` bytes at a time.
    pub fn new(source: &ByteSource, bytes: Range<u64>, step: usize) -> Self {
        Self {
            bytes: BufReader::with_capacity(step, source.starting_at(bytes.start)),
            at: bytes.start,
            end: bytes.end,
        }
    }

    pub fn is_over(&self) -> bool {
        self.at == self.end
    }

    fn pass(&mut self, len: u64) -> io::Result<()> {
        self.at = self.at.checked_add(len).filter(|&at| at <= self.end).ok_or_else(malformed)?;
        Ok(())
    }

    fn byte(&mut self) -> io::Result<u8> {
        let mut byte = [0];
        self.pass(1).and_then(|()| self.bytes.read_exact(&mut byte)).map(|()| byte[0])
    }

    pub fn leap(&mut self, len: u64) -> io::Result<()> {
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

    pub fn signed(&mut self) -> io::Result<i64> {
        self.unsigned().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    /// Reads the header of a list, and returns the number of its elements and their type code.
    pub fn list(&mut self) -> io::Result<(u64, u8)> {
        let head = self.byte()?;
        Ok((if head >> 4 == 15 { self.unsigned()? } else { u64::from(head >> 4) }, head & 15))
    }

    /// Walks a struct, calling `each` with the number and the type code of every field that is not a boolean. `each`
    /// must read or skip the field's value.
    pub fn fields(&mut self, each: &mut dyn FnMut(&mut Self, i64, u8) -> io::Result<()>) -> io::Result<()> {
        let mut number = 0i64;
        while let head @ 1.. = self.byte()? {
            number =
                if head >> 4 == 0 { self.signed()? } else { number.saturating_add(i64::from(head >> 4)) };
            // The type codes 1 and 2 are the booleans true and false, which have no further bytes to read.
            if !matches!(head & 15, 1 | 2) {
                each(self, number, head & 15)?;
            }
        }
        Ok(())
    }

    pub fn skip(&mut self, kind: u8, depth: usize) -> io::Result<()> {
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
}
