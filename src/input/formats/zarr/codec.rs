//! Undoes the Zarr codecs that turn bytes into other bytes: compression, shuffling and checksums.

use std::io::Read;

use serde_json::Value;

use crate::input::reader::codecs;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Codec {
    Blosc,
    Crc32c,
    Gzip,
    Lz4,
    Shuffle(usize),
    Zlib,
    Zstd,
}

impl Codec {
    pub fn named(name: &str, settings: &Value) -> Option<Self> {
        Some(match name {
            "blosc" => Self::Blosc,
            "crc32c" if settings["location"] != "start" => Self::Crc32c,
            "gzip" => Self::Gzip,
            "lz4" => Self::Lz4,
            "shuffle" => Self::Shuffle(settings["elementsize"].as_u64().unwrap_or(4) as usize),
            "zlib" => Self::Zlib,
            "zstd" => Self::Zstd,
            _ => return None,
        })
    }

    /// Decodes `input` into the start of `out`, and returns the decoded length.
    fn undo(self, input: &[u8], out: &mut [u8]) -> Option<usize> {
        match self {
            Self::Blosc => codecs::blosc(input, out),
            Self::Crc32c => {
                let (data, checksum) = input.split_last_chunk()?;
                codecs::copy(
                    Some(data).filter(|data| crc32c::crc32c(data) == u32::from_le_bytes(*checksum))?,
                    out,
                )
            }
            Self::Gzip => {
                let room = out.len();
                let mut stream = flate2::read::MultiGzDecoder::new(input).take(room as u64 + 1);
                std::io::copy(&mut stream, &mut &mut *out)
                    .ok()
                    .map(|length| length as usize)
                    .filter(|&length| length <= room)
            }
            // numcodecs puts the decoded length, in four bytes, before an LZ4 block.
            Self::Lz4 => codecs::lz4(input.get(4..)?, out),
            Self::Shuffle(size) => codecs::unshuffle(input, out, size),
            Self::Zlib => codecs::zlib(input, out),
            Self::Zstd => codecs::zstd(input, out),
        }
    }
}

/// Undoes `codecs`, last first. Returns `None` if the bytes are damaged, or if a codec's output is longer than both its
/// input and `most + 64` bytes.
pub fn undo_all(codecs: &[Codec], stored: &[u8], most: usize) -> Option<Vec<u8>> {
    let mut bytes: Option<Vec<u8>> = None;
    for codec in codecs.iter().rev() {
        // The buffer is a little larger than `most`, because the output of this step may still include the
        // checksum or header of a codec that is undone later.
        let input = bytes.as_deref().unwrap_or(stored);
        let mut out = vec![0; input.len().max(most + 64)];
        let length = codec.undo(input, &mut out)?;
        out.truncate(length);
        bytes = Some(out);
    }
    Some(bytes.unwrap_or_else(|| stored.into()))
}
