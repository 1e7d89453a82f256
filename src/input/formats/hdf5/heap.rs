//! HDF5's global heaps, which hold variable-length strings. A dataset of such strings stores references into them.

use rust_hdf5::format::FormatContext;
use rust_hdf5::format::global_heap::{GlobalHeapCollection, GlobalHeapObject, decode_vlen_reference};

/// The widths of addresses and lengths that this module assumes, which are HDF5's defaults.
const WIDTHS: FormatContext = FormatContext { sizeof_addr: 8, sizeof_size: 8 };

/// The size of a reference to a string.
pub const REFERENCE_BYTES: usize = 16;

/// The size of the header with which a heap begins.
pub const HEADER_BYTES: usize = 16;

/// Decodes a reference into the string's length, the address of its heap and its index in that heap.
pub fn reference(element: &[u8]) -> Option<(u32, u64, u32)> {
    decode_vlen_reference(element, &WIDTHS).ok()
}

/// The objects of one heap, sorted by index. rust-hdf5's own look-up scans the whole heap for every string.
pub struct Heap(Vec<GlobalHeapObject>);

impl Heap {
    /// The size in bytes of the heap that begins with `header`.
    pub fn size(header: &[u8]) -> Option<usize> {
        GlobalHeapCollection::decode_size(header, &WIDTHS).ok()
    }

    pub fn of(bytes: &[u8]) -> Option<Self> {
        let mut objects = GlobalHeapCollection::decode(bytes, &WIDTHS).ok()?.0.objects;
        objects.sort_by_key(|object| object.index);
        Some(Self(objects))
    }

    pub fn object(&self, index: u32) -> Option<&[u8]> {
        let at = self.0.binary_search_by_key(&index, |object| object.index.into()).ok()?;
        Some(&self.0[at].data)
    }
}
