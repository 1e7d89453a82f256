//! A vector that starts on a cache line, so that no SIMD load straddles two.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u64; 8]);

// SAFETY: a line is eight integers, which fill its 64 bytes and may all be zero.
unsafe impl Zeroable for Line {}
// SAFETY: as above; it has no padding and every bit pattern is valid.
unsafe impl Pod for Line {}

#[derive(Clone)]
pub struct Aligned<T> {
    lines: Vec<Line>,
    len: usize,
    element: PhantomData<T>,
}

impl<T> Default for Aligned<T> {
    fn default() -> Self {
        Self { lines: Vec::new(), len: 0, element: PhantomData }
    }
}

impl<T: Pod> Aligned<T> {
    pub fn zeros(len: usize) -> Self {
        let lines = vec![Line::zeroed(); (len * size_of::<T>()).div_ceil(size_of::<Line>())];
        Self { lines, len, element: PhantomData }
    }

    pub fn from_fn(len: usize, mut value: impl FnMut(usize) -> T) -> Self {
        let mut all = Self::zeros(len);
        all.iter_mut().enumerate().for_each(|(i, slot)| *slot = value(i));
        all
    }

    /// The first `len` values as scratch space, whatever they hold.
    pub fn resized(&mut self, len: usize) -> &mut [T] {
        if self.len < len {
            // Freed first, so that the two never count against the budget together.
            *self = Self::default();
            *self = Self::zeros(len);
        }
        &mut self[..len]
    }
}

impl<T: Pod> Deref for Aligned<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &bytemuck::cast_slice(&self.lines)[..self.len]
    }
}

impl<T: Pod> DerefMut for Aligned<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut bytemuck::cast_slice_mut(&mut self.lines)[..self.len]
    }
}

impl<T: Pod> Serialize for Aligned<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(bytemuck::cast_slice(self))
    }
}

impl<'de, T: Pod> Deserialize<'de> for Aligned<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Bytes<T>(PhantomData<T>);

        impl<T: Pod> de::Visitor<'_> for Bytes<T> {
            type Value = Aligned<T>;

            fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.write_str("the bytes of an array")
            }

            fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Aligned<T>, E> {
                if !bytes.len().is_multiple_of(size_of::<T>()) {
                    return Err(E::invalid_length(bytes.len(), &self));
                }
                let mut values = Aligned::zeros(bytes.len() / size_of::<T>());
                bytemuck::cast_slice_mut(&mut values).copy_from_slice(bytes);
                Ok(values)
            }
        }

        deserializer.deserialize_byte_buf(Bytes(PhantomData))
    }
}
