//! HDF5's global heap, where strings of any length are kept. Every label goes through here, and the
//! library is built without optimisation.

use std::ops::Range;

/// A reference, and a heap's and an object's header, in a file whose addresses have 8 bytes.
pub const HEADER: usize = 16;

fn number(bytes: &[u8], at: Range<usize>) -> Option<u64> {
    Some(bytes.get(at)?.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// A string's length, its heap's address and its number there.
pub fn reference(element: &[u8]) -> Option<(u64, u64, usize)> {
    Some((number(element, 0..4)?, number(element, 4..12)?, number(element, 12..HEADER)? as usize))
}

pub struct Heap {
    bytes: Vec<u8>,
    objects: Vec<Option<Range<usize>>>,
}

impl Heap {
    /// From its header.
    pub fn size(header: &[u8]) -> Option<usize> {
        number(header, 8..HEADER).filter(|_| header.starts_with(b"GCOL\x01"))?.try_into().ok()
    }

    pub fn of(bytes: Vec<u8>) -> Option<Self> {
        let (mut objects, mut at) = (Vec::new(), HEADER);
        // Object 0 is the free space at the end.
        while let Some(index @ 1..) = number(&bytes, at..at + 2).filter(|_| at + HEADER <= bytes.len()) {
            let (index, start) = (index as usize, at + HEADER);
            let length = usize::try_from(number(&bytes, at + 8..start)?)
                .ok()
                .filter(|&length| length <= bytes.len() - start)?;
            objects.resize(objects.len().max(index + 1), None);
            objects[index] = Some(start..start + length);
            at = start + length.next_multiple_of(8);
        }
        Some(Self { bytes, objects })
    }

    pub fn object(&self, index: usize) -> Option<&[u8]> {
        Some(&self.bytes[self.objects.get(index)?.clone()?])
    }
}
