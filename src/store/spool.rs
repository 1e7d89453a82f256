//! A growing buffer of bytes, which is kept in RAM while it fits and then moves to disk.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::checksums::Checksums;
use super::header::OPENING;
use super::region::{Region, SteadyFile};
use super::values::{ValueBuffer, prefer_huge_pages, steps};
use crate::error::{IoContext, Result};
use crate::runtime::{Context, fault_point};

/// The fewest bytes that a spool allocates when it grows in RAM. For so large a block the allocator maps fresh pages,
/// which cost nothing until they are written.
const LEAST_CLAIM: usize = 64 << 20;
const LARGEST_FIRST_CLAIM: usize = 4 << 30;
const WRITE_SIZE: usize = 1 << 18;

pub struct Spool<'c> {
    context: &'c Context<'c>,
    ram_limit: usize,
    /// All the bytes while the spool is in RAM. Once it is on disk, the bytes that have not been written yet.
    words: Vec<u64>,
    held: usize,
    len: usize,
    disk: Option<Disk>,
    home: Option<PathBuf>,
}

struct Disk {
    file: File,
    /// The path to name in error messages.
    path: PathBuf,
    checksums: Option<Checksums>,
}

impl Disk {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.checksums.iter_mut().for_each(|checksums| checksums.update(bytes));
        fault_point().and_then(|()| self.file.write_all(bytes)).during("write to", &self.path)
    }
}

impl<'c> Spool<'c> {
    pub fn new(ram_limit: usize, context: &'c Context<'c>) -> Self {
        Self { context, ram_limit, words: Vec::new(), held: 0, len: 0, disk: None, home: None }
    }

    /// If `home` is given, the spool spills to a new block store at that path, and not to scratch. That saves copying
    /// the bytes into the block store later.
    pub fn with_home(self, home: Option<&Path>) -> Self {
        Self { home: home.map(Path::to_owned), ..self }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_on_disk(&self) -> bool {
        self.disk.is_some()
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.reserve(bytes.len())?;
        if self.is_on_disk() && bytes.len() >= WRITE_SIZE {
            self.flush()?;
            self.len += bytes.len();
            return self.disk.iter_mut().try_for_each(|disk| disk.write(bytes));
        }
        self.extend(bytes.len()).map(|out| out.copy_from_slice(bytes))
    }

    /// Adds `len` bytes for the caller to fill. They are aligned for a number type if every earlier addition
    /// was a multiple of that type's size.
    pub fn extend(&mut self, len: usize) -> Result<&mut [u8]> {
        self.reserve(len)?;
        if self.is_on_disk() {
            if self.held + len > WRITE_SIZE {
                self.flush()?;
            }
            self.words.resize(self.words.len().max((self.held + len).div_ceil(8)), 0);
        }
        self.held += len;
        self.len += len;
        Ok(&mut bytemuck::cast_slice_mut(&mut self.words)[self.held - len..self.held])
    }

    fn reserve(&mut self, more: usize) -> Result<()> {
        let needed = self.len + more;
        if self.is_on_disk() || (needed <= self.ram_limit && needed <= self.words.len() * 8) {
            return Ok(());
        }
        let claim = self.ram_limit.min(LARGEST_FIRST_CLAIM.max(4 * needed)).max(LEAST_CLAIM);
        let words = (needed <= self.ram_limit).then(|| bytemuck::try_zeroed_vec(claim.div_ceil(8)).ok());
        let Some(mut words) = words.flatten() else { return self.spill() };
        prefer_huge_pages(&mut words);
        let used = self.held.div_ceil(8);
        words[..used].copy_from_slice(&self.words[..used]);
        self.words = words;
        Ok(())
    }

    /// Moves the bytes to disk, where all later bytes go too.
    pub fn spill(&mut self) -> Result<()> {
        if self.is_on_disk() {
            return Ok(());
        }
        self.disk = Some(match &self.home {
            None => Disk {
                file: self.context.scratch_file()?,
                path: self.context.scratch.clone(),
                checksums: None,
            },
            Some(path) => {
                // An earlier spool may still be reading the old file, so unlink that file and do not truncate it.
                let _ = std::fs::remove_file(path);
                let file = fault_point().and_then(|()| File::create_new(path)).during("create", path)?;
                let mut disk = Disk { file, path: path.clone(), checksums: Some(Checksums::default()) };
                disk.write(&OPENING)?;
                disk
            }
        });
        self.flush()?;
        self.words = Vec::new();
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let Some(disk) = &mut self.disk else { return Ok(()) };
        if self.held == 0 {
            return Ok(());
        }
        disk.write(&bytemuck::cast_slice(&self.words)[..std::mem::take(&mut self.held)])
    }

    pub fn finish(self) -> Result<Region<'static>> {
        Ok(self.finish_at_home()?.0)
    }

    /// Like [`Self::finish`], but if the bytes went to the file given to [`Self::with_home`], also returns
    /// that file's checksums.
    pub fn finish_at_home(mut self) -> Result<(Region<'static>, Option<Checksums>)> {
        self.flush()?;
        let len = self.len;
        let Some(Disk { file, path, checksums }) = self.disk else {
            self.words.truncate(len.div_ceil(8));
            self.words.shrink_to_fit();
            return Ok((Region::Ram { words: Arc::new(self.words), len }, None));
        };
        let start = if checksums.is_some() { OPENING.len() } else { 0 };
        Ok((Region::File { file: SteadyFile::adopt(file, &path)?, start, len }, checksums))
    }
}

impl<'a> Region<'a> {
    /// Passes all the bytes to `take`, a piece at a time.
    pub fn for_each_piece(&self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut buffer = ValueBuffer::default();
        steps(0..self.len(), 1 << 20).try_for_each(|piece| take(self.read(piece, &mut buffer)?))
    }

    /// Moves the bytes to scratch if the region holds them in RAM.
    pub fn spill(&mut self, context: &Context) -> Result<()> {
        if self.resident() > 0 {
            let mut spool = Spool::new(0, context);
            self.for_each_piece(|bytes| context.check_cancelled().and_then(|()| spool.append(bytes)))?;
            *self = spool.finish()?;
        }
        Ok(())
    }
}
