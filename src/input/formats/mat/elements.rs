//! The tagged elements that a MATLAB 5 file is made of, as MathWorks' "MAT-File Format" describes them.

use std::io::{self, BufReader, Read};

use flate2::bufread::ZlibDecoder;

use crate::input::locate::ByteSource;
use crate::input::reader::Encoding;
use crate::store::Dtype;

pub const FILE_HEADER: u64 = 128;
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
/// The most bytes that a variable's flags, its dimensions or its name may each take.
const LONGEST_FIELD: u64 = 1 << 10;

const SPARSE: u8 = 5;
/// The class of strings, tables and other objects, which have no dimensions in their header.
const OPAQUE: u8 = 17;
const IS_COMPLEX: u32 = 0x800;
const IS_LOGICAL: u32 = 0x200;

pub fn malformed(finding: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, finding)
}

/// Reads the elements of one variable in order, and inflates them if they are compressed.
pub struct Stream {
    reader: Box<dyn Read>,
    is_big_endian: bool,
    /// The file offset of the next byte, or `None` if the variable is compressed.
    pub offset: Option<u64>,
    /// The bytes of padding that follow the content of the current element.
    padding: u64,
}

/// The type of an element's content, and its length in bytes.
pub struct Tag {
    kind: u32,
    pub len: u64,
}

/// The header of a MATLAB variable: its name, its shape, and the flags that give its class.
pub struct Variable {
    pub name: String,
    pub shape: Vec<usize>,
    flags: u32,
}

impl Variable {
    fn class(&self) -> u8 {
        self.flags as u8
    }

    pub fn is_sparse(&self) -> bool {
        self.class() == SPARSE
    }

    pub fn is_logical(&self) -> bool {
        self.flags & IS_LOGICAL != 0
    }

    /// A phrase for what the variable holds, such as "a struct", to use in an error. Returns `None` if it holds real
    /// numbers, and so can be read.
    pub fn other_content(&self) -> Option<&'static str> {
        match self.class() {
            SPARSE..=15 if self.flags & IS_COMPLEX != 0 => Some("complex numbers"),
            SPARSE..=15 => None,
            1 => Some("a cell array"),
            2 => Some("a struct"),
            4 => Some("text"),
            _ => Some("an object"),
        }
    }
}

impl Stream {
    /// Opens the variable at the file offset `start`. Also returns the offset of the next variable.
    pub fn open(bytes: &ByteSource, start: u64, is_big_endian: bool) -> io::Result<(Self, u64)> {
        let at = |offset: u64| BufReader::new(bytes.starting_at(offset));
        let mut stream = Self { reader: Box::new(at(start)), is_big_endian, offset: Some(start), padding: 0 };
        let (mut kind, len) = (stream.word()?, u64::from(stream.word()?));
        let mut next = start + 8 + len;
        if next > bytes.size() {
            return Err(malformed("a variable runs past the end of the file"));
        }
        if kind == COMPRESSED {
            stream =
                Self { reader: Box::new(ZlibDecoder::new(at(start + 8).take(len))), offset: None, ..stream };
            (kind, _) = (stream.word()?, stream.word()?);
        } else {
            stream.reader = Box::new(stream.reader.take(len));
            next = start + 8 + len.next_multiple_of(8);
        }
        if kind == MATRIX {
            Ok((stream, next))
        } else {
            Err(malformed("it has an element that is no variable"))
        }
    }

    pub fn fill(&mut self, out: &mut [u8]) -> io::Result<()> {
        self.offset.iter_mut().for_each(|offset| *offset += out.len() as u64);
        self.reader.read_exact(out)
    }

    pub fn skip(&mut self, len: u64) -> io::Result<()> {
        self.offset.iter_mut().for_each(|offset| *offset += len);
        let skipped = io::copy(&mut self.reader.by_ref().take(len), &mut io::sink())?;
        if skipped == len { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    /// Reads the few bytes that follow a compressed variable's values, so that the decompressor verifies its checksum.
    /// Does nothing for an uncompressed variable.
    pub fn finish(mut self) -> io::Result<()> {
        io::copy(
            &mut self.reader.by_ref().take(if self.offset.is_none() { 1 << 10 } else { 0 }),
            &mut io::sink(),
        )
        .map(drop)
    }

    fn number(&self, bytes: [u8; 4]) -> u32 {
        if self.is_big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
    }

    fn word(&mut self) -> io::Result<u32> {
        let mut bytes = [0; 4];
        self.fill(&mut bytes).map(|()| self.number(bytes))
    }

    /// Reads the next element's tag. All the content of the element before must have been read or skipped.
    pub fn tag(&mut self) -> io::Result<Tag> {
        self.skip(self.padding)?;
        let first = self.word()?;
        // An element of up to four bytes may have its length in the same word as its type.
        let (kind, len, unit) = match u64::from(first >> 16) {
            0 => (first, u64::from(self.word()?), 8),
            len @ 1..=4 => (first & 0xffff, len, 4),
            _ => return Err(malformed("an element has an impossible tag")),
        };
        self.padding = len.next_multiple_of(unit) - len;
        Ok(Tag { kind, len })
    }

    fn field(&mut self) -> io::Result<Vec<u8>> {
        let Tag { len: len @ 0..=LONGEST_FIELD, .. } = self.tag()? else {
            return Err(malformed("the header of a variable is too long"));
        };
        let mut bytes = vec![0; len as usize];
        self.fill(&mut bytes).map(|()| bytes)
    }

    fn words(&mut self) -> io::Result<Vec<u32>> {
        Ok(self.field()?.as_chunks().0.iter().map(|&bytes| self.number(bytes)).collect())
    }

    /// Reads the variable's header. Its values come next.
    pub fn variable(&mut self) -> io::Result<Variable> {
        let flags = *self.words()?.first().ok_or_else(|| malformed("a variable has no flags"))?;
        let lengths = if flags as u8 == OPAQUE { Vec::new() } else { self.words()? };
        let name = String::from_utf8_lossy(&self.field()?).into_owned();
        Ok(Variable { name, shape: lengths.into_iter().map(|length| length as usize).collect(), flags })
    }

    /// How the numbers of an element with this `tag` are stored. MATLAB often stores doubles as smaller integers.
    pub fn encoding(&self, tag: &Tag) -> io::Result<Encoding> {
        let dtype = match tag.kind {
            1 => Dtype::I8,
            2 => Dtype::U8,
            3 => Dtype::I16,
            4 => Dtype::U16,
            5 => Dtype::I32,
            6 => Dtype::U32,
            7 => Dtype::F32,
            9 => Dtype::F64,
            12 => Dtype::I64,
            13 => Dtype::U64,
            _ => return Err(malformed("an array's numbers have an unknown type")),
        };
        Ok(Encoding { dtype, swapped: self.is_big_endian != cfg!(target_endian = "big") && dtype.size() > 1 })
    }
}
