//! Reads and writes the checkpoint file, and the records of runs that are stored in it or in scratch.
//!
//! The file has the magic bytes and the version, a record for each run that has begun, the index in CBOR, the index's
//! length, and a CRC-32 of everything before it. A record is the solver's state in CBOR, and then the copies of the
//! streamed factor that the state refers to. Since version 2, the early lines of a long trace follow the run's record.
//! Since version 3, the runs may be of a subsample, and a finishing run on all the data may follow them.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::identity::{Identity, first_change};
use super::run::Run;
use super::stopping::History;
use crate::config::Solver;
use crate::engine::target::Target;
use crate::engine::{Engine, Spent};
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::kernel::Real;
use crate::runtime::files::Access;
use crate::runtime::{Context, Draft, NewFile, Seal, fault_point};
use crate::solver::{Problem, SolverState};
use crate::store::steps;

const MAGIC: &[u8; 8] = b"NMFCHECK";
const VERSION: u32 = 3;
const HEAD: u64 = 12;
const TAIL: u64 = 12;
const PIECE: usize = 1 << 18;

#[derive(Serialize, Deserialize)]
pub struct Index {
    pub identity: Identity,
    /// A number that rises with each checkpoint of the job. The processes compare it to check that their files match.
    pub serial: u64,
    pub spent: Spent,
    pub runs: Vec<Listed>,
    /// The run on all the data that continues from the runs on a subsample, if there is one. The `u32` is the checksum
    /// of the components that it began from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub finishing: Option<(u32, Listed)>,
}

#[derive(Serialize, Deserialize)]
pub struct Listed {
    pub history: History,
    /// The job's passes and seconds at the point from which this run's trace counts. They are zero except in `compare`.
    pub origin: Spent,
    /// The range of bytes in the checkpoint that holds the run's solver state and streamed factor. It is `None` if the
    /// run has no state, because it has not begun or was taken out of the schedule.
    pub record: Option<Range<u64>>,
    /// The offset in the file of the trace's early lines, which `history` no longer holds.
    #[serde(default)]
    pub early_trace: u64,
}

/// A range of bytes in a file, such as a stored run. Reading consumes the start of the range, and writing extends its
/// end.
#[derive(Clone)]
pub struct Record {
    pub file: Arc<File>,
    pub path: PathBuf,
    pub range: Range<u64>,
}

impl Read for Record {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = out.len().min((self.range.end - self.range.start) as usize);
        self.file.read_exact_at(&mut out[..len], self.range.start)?;
        self.range.start += len as u64;
        Ok(len)
    }
}

impl Write for Record {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        fault_point().and_then(|()| self.file.write_all_at(bytes, self.range.end))?;
        self.range.end += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn put_cbor(value: &impl Serialize, out: &mut impl Write) -> io::Result<()> {
    ciborium::into_writer(value, out).map_err(|error| match error {
        ciborium::ser::Error::Io(cause) => cause,
        other => io::Error::other(other),
    })
}

fn damaged(path: &Path) -> Error {
    Error::data(format!(
        "the checkpoint {} is damaged.\nRun without `--resume` to start afresh.",
        path.display()
    ))
}

impl<T: Real> Run<T> {
    pub fn write(&self, out: &mut impl Write, path: &Path) -> Result<()> {
        put_cbor(&self.state, out).during("write", path)?;
        let copy = |slot| {
            self.slots
                .tall(slot)
                .copy(0..self.slots.bytes::<T>(), |bytes| out.write_all(bytes).during("write", path))
        };
        self.state.slots().into_iter().try_for_each(copy)
    }

    pub fn read(
        record: &Record,
        engine: &Engine,
        target: &Target<'_>,
        problem: Problem,
        solver: Solver,
    ) -> Result<Self> {
        let mut reader = BufReader::with_capacity(PIECE, record.clone());
        let mut state: SolverState<T> =
            ciborium::from_reader(&mut reader).map_err(|_| damaged(&record.path))?;
        state.restore(&problem);
        let mut slots = target.slots(&problem);
        let slots_len = slots.bytes::<T>();
        let mut buffer = vec![0; PIECE];
        for slot in state.slots() {
            let tall = slots.open::<T>(slot, engine)?;
            for place in steps(0..slots_len, PIECE) {
                let piece = &mut buffer[..place.len()];
                reader.read_exact(piece).during("read", &record.path)?;
                tall.write(place.start, piece)?;
            }
        }
        Ok(Self { problem, solver, state, slots })
    }
}

fn draft_of(path: &Path) -> Draft {
    Draft::with_extension(path, "next")
}

/// Replaces the checkpoint at `path` with the records that `fill` writes and the index that it returns.
pub fn save(engine: &Engine, path: &Path, fill: impl FnOnce(&mut NewFile) -> Result<Index>) -> Result<()> {
    let mut draft = draft_of(path);
    let written = NewFile::create(&draft.path).and_then(|mut file| {
        file.put(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        let index = fill(&mut file)?;
        let start = file.seal().bytes;
        put_cbor(&index, &mut file).during("write", path)?;
        file.put(&(file.seal().bytes - start).to_le_bytes())?;
        file.put(&file.seal().crc32.to_le_bytes())?;
        file.finish()
    });
    // No process gives up its last checkpoint until all have the next.
    engine.context.cluster.agree(written)?;
    draft.is_kept = true;
    engine.context.cluster.agree(draft.commit())
}

/// The names of a process's checkpoint in a bucket. A bucket has no rename, so the processes of an MPI job alternate
/// between two names. A checkpoint that all of them have is then never lost.
fn names_in_bucket(url: &Path, context: &Context) -> Vec<PathBuf> {
    [url.to_owned(), url.with_added_extension("next")].into_iter().take(context.cluster.share.count).collect()
}

/// Uploads the checkpoint at `path` to the bucket. Returns whether every process's upload succeeded. A failed upload
/// gives a warning and no error, unless the job was interrupted.
pub fn send(context: &Context, path: &Path, url: &Path, serial: u64, access: Access) -> Result<bool> {
    let names = names_in_bucket(url, context);
    let name = &names[(serial as usize + 1) % names.len()];
    match context.cluster.agree(context.files.upload_as(access, path, name)) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::Interrupted => Err(error),
        Err(error) => {
            let cause = error.to_string();
            let cause = cause.lines().next().unwrap_or_default();
            context.warn(format!("a checkpoint was not saved, so `--resume` would start before it: {cause}"));
            Ok(false)
        }
    }
}

/// Downloads this process's checkpoint from the bucket to `path`. It takes the newest one that all processes have, and
/// does nothing if there is none.
pub fn fetch(context: &Context, url: &Path, path: &Path) -> Result<()> {
    let mut found = Vec::new();
    for name in names_in_bucket(url, context) {
        if context.files.stat(&name)?.is_some() {
            let local = context.files.local(&name)?;
            let opened = open(&local.path).map_err(|error| {
                Error::new(
                    error.kind(),
                    error.to_string().replace(&*local.path.to_string_lossy(), &name.to_string_lossy()),
                )
            })?;
            found.extend(opened.map(|(index, _)| (index.serial, local)));
            context.files.release(&name);
        }
    }
    let serials = context.cluster.gather(found.iter().map(|own| own.0).collect::<Vec<_>>())?;
    let shared = found
        .iter()
        .filter(|own| serials.iter().all(|theirs| theirs.contains(&own.0)))
        .max_by_key(|own| own.0);
    shared.map_or(Ok(()), |(_, local)| std::fs::copy(&local.path, path).map(drop).during("write", path))
}

/// Opens this process's file of the newest checkpoint that any process has. Returns `None` if no process has a
/// checkpoint. Fails if this process lacks the newest one.
pub fn find(engine: &Engine, path: &Path) -> Result<Option<(Index, Arc<File>)>> {
    let serial = |found: &Option<(Index, Arc<File>)>| found.as_ref().map_or(0, |(index, _)| index.serial);
    let own = open(path)?;
    let newest = engine.context.cluster.largest(serial(&own) as f64)? as u64;
    if serial(&own) == newest {
        return Ok(own);
    }
    // Another process has a newer checkpoint. The job may have been killed before this process renamed its draft.
    let mut draft = draft_of(path);
    draft.is_kept = true;
    let next = open(&draft.path)?;
    if serial(&next) != newest {
        return Err(Error::settings(format!(
            "{} is missing, or does not match the checkpoints of the other processes.\nResume with as many processes as before, or run without `--resume` to start afresh.",
            path.display()
        )));
    }
    draft.commit().map(|()| next)
}

pub fn open(path: &Path) -> Result<Option<(Index, Arc<File>)>> {
    let file = match File::open(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => Arc::new(opened.during("open", path)?),
    };
    let len = file.metadata().during("examine", path)?.len();
    let part = |range: Range<u64>| {
        BufReader::with_capacity(PIECE, Record { file: file.clone(), path: path.into(), range })
    };
    let mut head = [0; HEAD as usize];
    let mut tail = [0; TAIL as usize];
    if len < HEAD + TAIL {
        return Err(damaged(path));
    }
    file.read_exact_at(&mut head, 0)
        .and_then(|()| file.read_exact_at(&mut tail, len - TAIL))
        .during("read", path)?;
    let version = u32::from_le_bytes(bytemuck::pod_read_unaligned(&head[8..]));
    if head.starts_with(MAGIC) && version > VERSION {
        return Err(Error::data(format!(
            "the checkpoint {} has format version {version}, and this nmfstream reads up to {VERSION}.\nUpgrade nmfstream, or run without `--resume` to start afresh.",
            path.display()
        )));
    }
    let checksum = Seal::of(part(0..len - 4)).during("read", path)?.crc32;
    let index_len = u64::from_le_bytes(bytemuck::pod_read_unaligned(&tail[..8]));
    if !head.starts_with(MAGIC) || checksum.to_le_bytes() != tail[8..] || index_len > len - HEAD - TAIL {
        return Err(damaged(path));
    }
    let index = ciborium::from_reader(part(len - TAIL - index_len..len - TAIL)).map_err(|_| damaged(path))?;
    Ok(Some((index, file)))
}

impl Index {
    /// Fails if the job differs from the checkpoint's in anything that matters. The error names the difference.
    pub fn require(&self, identity: &Identity, path: &Path) -> Result<()> {
        let opening = format!("cannot resume in {}", path.parent().unwrap_or(path).display());
        first_change(&self.identity, identity).map_or(Ok(()), |change| {
            Err(change.refusal(&opening, "the checkpoint", "run without `--resume` to start afresh"))
        })
    }
}
