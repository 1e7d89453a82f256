//! A run of bytes that may live in RAM, in the caller's array or in a file.
//!
//! The mapping contract: touching a mapped page of a file that has shrunk raises SIGBUS. The
//! library installs no signal handler, so files are mapped only after the program has called
//! [`allow_mapping`] to say that it handles the signal. Otherwise they are read with `pread`.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Instant, SystemTime};

use memmap2::{Mmap, UncheckedAdvice};

use super::values::ValueBuffer;
use crate::error::{Error, IoContext, Result};
use crate::runtime::files::Download;

/// The usual size, in bytes, of the part of a mapped file that [`Region::slide`] keeps resident.
pub const WINDOW: usize = 4 << 20;

static MAPPING_ALLOWED: AtomicBool = AtomicBool::new(false);

/// Allows the library to memory-map files. Call it only if the process handles SIGBUS, which is raised when a mapped
/// file shrinks.
pub fn allow_mapping() {
    MAPPING_ALLOWED.store(true, Relaxed);
}

/// A file that must not change while it is open. Its size and modification time are recorded so that a change is
/// detected.
pub struct SteadyFile {
    file: File,
    path: PathBuf,
    stamp: (u64, Option<SystemTime>),
    map: Option<Mmap>,
    use_map: AtomicBool,
    /// The download that fills the file, if it is a copy of a remote one. Nothing else writes to such a file, so it is
    /// not checked for changes.
    download: Option<Arc<Download>>,
}

impl SteadyFile {
    /// Takes over a file that is complete. The file may be unlinked, and `path` is used only in messages.
    pub fn adopt(file: File, path: &Path) -> Result<Arc<Self>> {
        Self::new(file, path, None)
    }

    /// Wraps a file that is still being downloaded. Each read first waits for its bytes to arrive.
    pub fn of_download(download: Arc<Download>, path: &Path) -> Result<Arc<Self>> {
        Self::new(download.file.try_clone().during("open", path)?, path, Some(download))
    }

    fn new(file: File, path: &Path, download: Option<Arc<Download>>) -> Result<Arc<Self>> {
        let stamp = stamp(&file, path)?;
        // SAFETY: the map is only read, as plain numbers that are valid whatever their bits. A
        // change to the file is caught by `check`, and a truncation by the program's handler.
        let map = MAPPING_ALLOWED.load(Relaxed).then(|| unsafe { Mmap::map(&file) }.ok()).flatten();
        Ok(Arc::new(Self { file, path: path.into(), stamp, map, use_map: AtomicBool::new(false), download }))
    }

    pub fn size(&self) -> usize {
        self.stamp.0 as usize
    }

    fn check(&self) -> Result<()> {
        if self.download.is_some() || stamp(&self.file, &self.path)? == self.stamp {
            Ok(())
        } else {
            Err(self.changed())
        }
    }

    fn changed(&self) -> Error {
        Error::data(format!(
            "{} changed while it was being read.\nLet whatever writes it finish, then run again.",
            self.path.display()
        ))
    }

    /// Whether the byte at `at` can be read with no wait for the disk.
    #[cfg(target_os = "linux")]
    fn is_cached(&self, at: usize) -> bool {
        use std::os::fd::AsRawFd;
        let mut byte = 0u8;
        let into = libc::iovec { iov_base: (&raw mut byte).cast(), iov_len: 1 };
        // The system is called directly, since a glibc before 2.26 has no `preadv2`. The offset goes in two words.
        let (low, high) = (at, 0usize);
        // SAFETY: the descriptor is open, and the call writes at most that one byte.
        unsafe {
            libc::syscall(
                libc::SYS_preadv2,
                self.file.as_raw_fd(),
                &raw const into,
                1usize,
                low,
                high,
                libc::RWF_NOWAIT,
            ) == 1
        }
    }

    fn require(&self, range: Range<usize>) -> Result<()> {
        self.download.iter().try_for_each(|download| download.require(range.start as u64..range.end as u64))
    }

    fn copy<'o>(&self, at: usize, out: &'o mut [u8]) -> Result<&'o [u8]> {
        self.require(at..at + out.len())?;
        match self.file.read_exact_at(out, at as u64) {
            Ok(()) => Ok(out),
            Err(e) if e.kind() == std::io::ErrorKind::UnexpectedEof => Err(self.changed()),
            Err(e) => Err(Error::io("read", &self.path, &e)),
        }
    }

    fn active_map(&self) -> Option<&Mmap> {
        if self.use_map.load(Relaxed) { self.map.as_ref() } else { None }
    }
}

fn stamp(file: &File, path: &Path) -> Result<(u64, Option<SystemTime>)> {
    let metadata = file.metadata().during("examine", path)?;
    Ok((metadata.len(), metadata.modified().ok()))
}

/// A range of bytes in RAM, in the caller's array or in a file. It is aligned for the elements that it holds.
#[derive(Clone)]
pub enum Region<'a> {
    /// Bytes in RAM that the region owns. They are stored as words to keep them aligned, and `len` counts bytes.
    Ram {
        words: Arc<Vec<u64>>,
        len: usize,
    },
    Borrowed(&'a [u8]),
    File {
        file: Arc<SteadyFile>,
        start: usize,
        len: usize,
    },
}

impl Region<'_> {
    pub fn len(&self) -> usize {
        match self {
            Self::Ram { len, .. } | Self::File { len, .. } => *len,
            Self::Borrowed(bytes) => bytes.len(),
        }
    }

    /// Returns the bytes in `range`. They are borrowed in place if they are in RAM or mapped, and otherwise read
    /// into `buffer`.
    pub fn read<'b>(&'b self, range: Range<usize>, buffer: &'b mut ValueBuffer) -> Result<&'b [u8]> {
        match self {
            Self::Ram { words, .. } => Ok(&bytemuck::cast_slice(words)[range]),
            Self::Borrowed(bytes) => Ok(&bytes[range]),
            Self::File { file, start, .. } => {
                let range = start + range.start..start + range.end;
                if let Some(map) = file.active_map() {
                    file.require(range.clone())?;
                    return map.get(range).ok_or_else(|| file.changed());
                }
                file.copy(range.start, buffer.bytes(range.len()))
            }
        }
    }

    /// Fills `out` with the bytes from offset `at` onwards.
    pub fn copy_to(&self, at: usize, out: &mut [u8]) -> Result<()> {
        match self {
            Self::File { file, start, .. } if file.active_map().is_none() => {
                file.copy(start + at, out)?;
            }
            _ => out.copy_from_slice(self.read(at..at + out.len(), &mut ValueBuffer::default())?),
        }
        Ok(())
    }

    /// Like [`Self::read`], but the bytes of a mapped file are copied into `buffer`, so that they cannot change once
    /// they are checked.
    pub fn read_steady<'b>(&'b self, range: Range<usize>, buffer: &'b mut ValueBuffer) -> Result<&'b [u8]> {
        let Self::File { file, start, .. } = self else { return self.read(range, buffer) };
        let Some(map) = file.active_map() else { return self.read(range, buffer) };
        file.require(start + range.start..start + range.end)?;
        let copy = buffer.bytes(range.len());
        copy.copy_from_slice(map.get(start + range.start..start + range.end).ok_or_else(|| file.changed())?);
        Ok(copy)
    }

    /// The bytes in `range` as a region of their own. Returns `None` if the region owns its bytes in RAM, since the
    /// part would keep the whole allocation alive. Also returns `None` if `range` is outside a borrowed array.
    pub fn part(&self, range: Range<usize>) -> Option<Self> {
        match self {
            Self::Ram { .. } => None,
            Self::Borrowed(bytes) => bytes.get(range).map(Self::Borrowed),
            Self::File { file, start, .. } => {
                Some(Self::File { file: file.clone(), start: start + range.start, len: range.len() })
            }
        }
    }

    /// A number that identifies where the region's bytes begin, for as long as the region exists. A clone has the same
    /// number, and so does a part that begins at the same byte.
    pub fn identity(&self) -> usize {
        match self {
            Self::Ram { words, .. } => Arc::as_ptr(words).addr(),
            Self::Borrowed(bytes) => bytes.as_ptr().addr(),
            Self::File { file, start, .. } => Arc::as_ptr(file).addr().rotate_left(20) ^ start,
        }
    }

    /// Fails if the file behind the region has changed since it was opened.
    pub fn check(&self) -> Result<()> {
        match self {
            Self::File { file, .. } => file.check(),
            _ => Ok(()),
        }
    }

    /// Chooses whether reads of the region's file go through its memory map, whose pages then count as resident. The
    /// choice applies to every region of that file. It has no effect if the file has no map.
    pub fn set_mapped(&self, mapped: bool) {
        let Self::File { file, .. } = self else { return };
        if let (true, false, Some(map)) = (file.use_map.swap(mapped, Relaxed), mapped, &file.map) {
            // SAFETY: the mapping is shared and read-only, so dropped pages come back unchanged.
            let _ = unsafe { map.unchecked_advise(UncheckedAdvice::DontNeed) };
        }
    }

    /// Whether mapping a window of the file is quicker than copying it. Both are timed, because the answer depends on
    /// the size of the pages in the system's cache, which the system does not report. It is false for a small region,
    /// and for one that cannot be mapped.
    pub fn is_quicker_mapped(&self) -> bool {
        const TRIAL: usize = WINDOW / 2;
        const PIECE: usize = TRIAL / 16;
        if !matches!(self, Self::File { file, len, .. } if file.map.is_some() && *len >= 2 * TRIAL) {
            return false;
        }
        let trial = self.len() / 2..self.len() / 2 + TRIAL;
        let mut buffer = ValueBuffer::default();
        let mut copy = || {
            let began = Instant::now();
            trial.clone().step_by(PIECE).for_each(|at| drop(self.read(at..at + PIECE, &mut buffer)));
            began.elapsed()
        };
        // Read ahead first, as a pass does, so that the trial sees the same kind of cached pages.
        self.read_ahead(trial.clone());
        let copying = copy().min(copy());
        self.set_mapped(true);
        let map = || {
            let began = Instant::now();
            let mut window = 0..0;
            self.slide(&mut window, trial.clone(), trial.end);
            self.slide(&mut window, 0..0, 0);
            began.elapsed()
        };
        let mapping = map().min(map());
        self.set_mapped(false);
        mapping < copying
    }

    /// Moves `window`, the range of mapped pages that is kept resident, forward until it covers `wanted`. It never
    /// extends past `limit`. An empty `wanted` releases the window. Nothing happens unless reads go through the
    /// mapping.
    pub fn slide(&self, window: &mut Range<usize>, wanted: Range<usize>, limit: usize) {
        let Self::File { file, start, .. } = self else { return };
        let Some(map) = file.active_map() else { return };
        if !wanted.is_empty() && wanted.end <= window.end {
            return;
        }
        if window.start < window.end {
            // Touching one page may map up to a huge page around it, so release a margin beyond the window too.
            let from = (start + window.start).saturating_sub(WINDOW / 2);
            let to = if wanted.is_empty() { window.end + WINDOW / 2 } else { wanted.start };
            // SAFETY: the mapping is shared and read-only, so dropped pages come back unchanged.
            let _ = unsafe {
                map.unchecked_advise_range(UncheckedAdvice::DontNeed, from, map.len().min(start + to) - from)
            };
        }
        *window = if wanted.is_empty() {
            0..0
        } else {
            wanted.start..limit.min(wanted.end.max(wanted.start + WINDOW))
        };
        #[cfg(target_os = "linux")]
        if !wanted.is_empty() {
            let _ = map.advise_range(memmap2::Advice::PopulateRead, start + window.start, window.len());
        }
    }

    /// Declares that all of `range` will be read, so that a remote file starts to download it.
    pub fn announce(&self, range: Range<usize>) {
        if let Self::File { file, start, .. } = self {
            file.download.iter().for_each(|download| {
                download.announce((start + range.start) as u64..(start + range.end) as u64)
            });
        }
    }

    /// Asks the system to start reading `range` from disk.
    pub fn read_ahead(&self, range: Range<usize>) {
        #[cfg(target_os = "linux")]
        if let Self::File { file, start, .. } = self {
            use std::os::fd::AsRawFd;
            // The size in bytes of one read-ahead request. Linux would cut a larger one down to the device's read-ahead
            // size.
            const REQUEST: usize = 1 << 20;
            for from in range.clone().step_by(REQUEST) {
                let at = start + from;
                let len = REQUEST.min(range.end - from);
                // Skip what is cached already, since `posix_fadvise` takes time for each page even then.
                if file.is_cached(at + len - 1) {
                    continue;
                }
                // SAFETY: the descriptor is open, and advice touches none of our memory.
                unsafe {
                    libc::posix_fadvise(file.file.as_raw_fd(), at as _, len as _, libc::POSIX_FADV_WILLNEED)
                };
            }
        }
    }

    /// The bytes that this region holds in RAM. A borrowed array counts as 0.
    pub fn resident(&self) -> usize {
        if let Self::Ram { len, .. } = self { *len } else { 0 }
    }

    /// The number of this region's bytes that are in a file.
    pub fn on_disk(&self) -> usize {
        if let Self::File { len, .. } = self { *len } else { 0 }
    }
}

/// Reads a region sequentially. It copies and never maps, since the budget counts mapped pages only for V, and not
/// for the labels and names that share V's file.
pub struct RegionReader<'a> {
    region: Region<'a>,
    position: usize,
}

impl<'a> Region<'a> {
    pub fn reader(&self) -> RegionReader<'a> {
        RegionReader { region: self.clone(), position: 0 }
    }

    /// A reader of the bytes in `range` alone.
    pub fn reader_of(&self, range: Range<usize>) -> std::io::Take<RegionReader<'a>> {
        std::io::Read::take(RegionReader { region: self.clone(), position: range.start }, range.len() as u64)
    }
}

impl std::io::Read for RegionReader<'_> {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        let at = self.position;
        let count = out.len().min(self.region.len() - self.position);
        let out = &mut out[..count];
        match &self.region {
            Region::File { file, start, .. } => file.copy(start + at, out).map(drop),
            held => {
                held.read(at..at + count, &mut ValueBuffer::default()).map(|bytes| out.copy_from_slice(bytes))
            }
        }
        .map_err(std::io::Error::other)?;
        self.position += count;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn windows_and_copies_give_the_bytes_of_the_file() {
        let bytes: Vec<u8> = (0..3 * WINDOW + 777).map(|at| (at % 251) as u8).collect();
        let mut file = tempfile::tempfile().unwrap();
        let path = PathBuf::from("v");
        let start = 136;
        file.write_all(&bytes).unwrap();
        // SAFETY: the file has no name, so nothing can shorten it.
        let map = unsafe { Mmap::map(&file) }.ok();
        let stamp = stamp(&file, &path).unwrap();
        let file =
            Arc::new(SteadyFile { file, path, stamp, map, use_map: AtomicBool::new(false), download: None });
        let len = bytes.len() - start;
        let mut buffer = ValueBuffer::default();
        let region = Region::File { file: file.clone(), start, len };

        region.is_quicker_mapped();
        assert!(file.active_map().is_none(), "the trial leaves nothing mapped");
        for mapped in [true, false] {
            region.set_mapped(mapped);
            let mut window = 0..0;
            for tile in crate::store::values::steps(0..len, 300_000) {
                region.slide(&mut window, tile.clone(), len);
                assert_eq!(window.contains(&(tile.end - 1)), mapped);
                assert!(region.read(tile.clone(), &mut buffer).unwrap() == &bytes[start..][tile]);
            }
        }
    }
}
