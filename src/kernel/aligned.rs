//! An array that starts on a cache line, so that no SIMD load straddles two lines.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use bytemuck::Pod;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const LINE: usize = 64;

/// An array whose first element is at the start of a cache line. It makes an ordinary allocation, and skips to the
/// first such boundary in it. An aligned allocation is avoided because glibc often cannot reuse one that has been
/// freed. Freed copies of a large W would then pile up beyond the memory budget.
pub struct Aligned<T> {
    words: Vec<u64>,
    skipped: usize,
    len: usize,
    element: PhantomData<T>,
}

impl<T> Default for Aligned<T> {
    fn default() -> Self {
        Self { words: Vec::new(), skipped: 0, len: 0, element: PhantomData }
    }
}

impl<T: Pod> Clone for Aligned<T> {
    fn clone(&self) -> Self {
        let mut copy = Self::zeros(self.len);
        copy.copy_from_slice(self);
        copy
    }
}

impl<T: Pod> Aligned<T> {
    pub fn zeros(len: usize) -> Self {
        let words = vec![0u64; (len * size_of::<T>() + LINE).div_ceil(size_of::<u64>())];
        let skipped = words.as_ptr().addr().wrapping_neg() % LINE / size_of::<u64>();
        Self { words, skipped, len, element: PhantomData }
    }

    pub fn from_fn(len: usize, mut value: impl FnMut(usize) -> T) -> Self {
        let mut all = Self::zeros(len);
        all.iter_mut().enumerate().for_each(|(i, slot)| *slot = value(i));
        all
    }

    /// Returns `len` values as a buffer, growing the array if necessary. Their content is unspecified.
    pub fn resized(&mut self, len: usize) -> &mut [T] {
        if self.len < len {
            // Free the old block first, so that the two blocks never count against the budget together.
            *self = Self::default();
            *self = Self::zeros(len);
        }
        &mut self[..len]
    }
}

impl<T: Pod> Deref for Aligned<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &bytemuck::cast_slice(&self.words[self.skipped..])[..self.len]
    }
}

impl<T: Pod> DerefMut for Aligned<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut bytemuck::cast_slice_mut(&mut self.words[self.skipped..])[..self.len]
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_and_its_copy_start_on_a_line() {
        let all: Vec<_> = (1..100).map(|len| Aligned::from_fn(len, |i| i as f32)).collect();
        for (original, copy) in all.iter().zip(&all.clone()) {
            assert_eq!([original, copy].map(|values| values.as_ptr().addr() % LINE), [0, 0]);
            assert_eq!(original[..], copy[..]);
        }
    }
}
