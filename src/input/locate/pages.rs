//! Gives the `parquet` crate access to a file, and refuses any page that is too large for the budget.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use indicatif::HumanBytes;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use super::bytes::{ByteSource, guarded};
use crate::error::{Error, Result};
use crate::runtime::{Budget, Use};

/// Fails if a piece of a Parquet file, such as a page or the footer, needs more `bytes` of memory than the
/// budget allows for one piece. `what` and `remedy` go into the message.
pub fn require_budget(bytes: usize, what: &str, remedy: &str, path: &Path, budget: Budget) -> Result<()> {
    if bytes <= budget.share(Use::ParquetPiece).max(8 << 20) {
        return Ok(());
    }
    Err(Error::settings(format!(
        "the {what} of {} takes about {} to read, which is too much for the budget.\nRaise `memory` to {}MiB, or {remedy}.",
        path.display(),
        HumanBytes(bytes as u64),
        budget.giving(Use::ParquetPiece, bytes)
    )))
}

/// Fails if the budget cannot hold pages of `bytes` bytes twice over, since a page is held both before and after it
/// is decoded.
pub fn require_room_for_pages(bytes: usize, path: &Path, budget: Budget) -> Result<()> {
    let remedy = "write it with smaller pages and shorter labels";
    require_budget(bytes.saturating_mul(2), "largest page", remedy, path, budget)
}

/// A source of Parquet pages that checks each page's size against the budget. The footer is read from the
/// [`ByteSource`] directly.
#[derive(Clone)]
pub struct Pages {
    source: ByteSource,
    budget: Budget,
    /// The error for a page that was too large. It is kept here because the `parquet` crate would pass on only its
    /// text.
    refusal: Arc<OnceLock<Error>>,
}

impl Pages {
    pub fn new(source: &ByteSource, budget: Budget) -> Self {
        Self { source: source.clone(), budget, refusal: Arc::default() }
    }

    /// Like [`guarded`], for a decoder that reads these pages.
    pub fn guarded<T, E: std::fmt::Display>(&self, decode: impl FnOnce() -> Result<T, E>) -> Result<T> {
        guarded(self.source.name(), "Parquet", decode)
            .map_err(|error| self.refusal.get().cloned().unwrap_or(error))
    }
}

/// The decompressed size that a page's header declares. The header starts with the page's type and that size, in
/// Thrift's compact protocol.
fn declared_size(header: &[u8]) -> Option<usize> {
    const NEXT_I32: u8 = 0x15;
    let [NEXT_I32, 0..0x80, NEXT_I32, size @ ..] = header else { return None };
    let last = size.iter().take(5).position(|&byte| byte < 0x80)?;
    let zigzag = size[..=last].iter().rev().fold(0, |number, &byte| number << 7 | usize::from(byte & 0x7f));
    Some(zigzag >> 1)
}

impl Length for Pages {
    fn len(&self) -> u64 {
        self.source.size()
    }
}

impl ChunkReader for Pages {
    type T = BufReader<ByteSource>;

    /// The `parquet` crate calls this only to read a page's header, so the page's size is checked here.
    fn get_read(&self, at: u64) -> Result<Self::T, ParquetError> {
        let mut header = self.source.get_read(at)?;
        let size = declared_size(header.fill_buf()?).unwrap_or(0);
        match require_room_for_pages(size, self.source.name(), self.budget) {
            Ok(()) => Ok(header),
            Err(refusal) => Err(ParquetError::General(self.refusal.get_or_init(|| refusal).to_string())),
        }
    }

    fn get_bytes(&self, at: u64, length: usize) -> Result<Bytes, ParquetError> {
        self.source.get_bytes(at, length)
    }
}

impl Length for ByteSource {
    fn len(&self) -> u64 {
        self.size()
    }
}

impl ChunkReader for ByteSource {
    type T = BufReader<Self>;

    fn get_read(&self, at: u64) -> Result<Self::T, ParquetError> {
        // A small buffer is enough, since the `parquet` crate reads only short pieces this way, such as page headers.
        Ok(BufReader::with_capacity(256, self.starting_at(at)))
    }

    fn get_bytes(&self, at: u64, length: usize) -> Result<Bytes, ParquetError> {
        if at.saturating_add(length as u64) > self.size() {
            return Err(ParquetError::General("it ends too soon".into()));
        }
        let mut bytes = vec![0; length];
        self.starting_at(at).read_exact(&mut bytes)?;
        Ok(bytes.into())
    }
}
