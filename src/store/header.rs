//! The bytes with which a block store begins.

pub const MAGIC: &[u8; 8] = b"NMFSTORE";
pub const VERSION: u32 = 4;
/// Each section of a block store starts at a multiple of this many bytes, which is a cache line.
pub const ALIGNMENT: usize = 64;
/// The header of a block store: the magic, the version, and zeros for padding. The values follow it.
pub const OPENING: [u8; ALIGNMENT] = {
    let mut opening = [0; ALIGNMENT];
    let (magic, rest) = opening.split_at_mut(MAGIC.len());
    magic.copy_from_slice(MAGIC);
    rest.split_at_mut(4).0.copy_from_slice(&VERSION.to_le_bytes());
    opening
};
