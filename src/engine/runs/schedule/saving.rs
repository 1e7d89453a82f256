//! Writes the runs of a schedule to a checkpoint, and restores them from one.

use std::io::Read;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use super::{Checkpoints, Entry, Place, Schedule};
use crate::engine::runs::archive::{LINE_BYTES, archived};
use crate::engine::runs::checkpoint::{self, Index, Listed, Record};
use crate::error::{IoContext, Result};
use crate::kernel::Real;
use crate::runtime::NewFile;
use crate::runtime::files::Access;
use crate::store::steps;

impl<T: Real> Schedule<'_, T> {
    /// Restores the runs from the job's checkpoint, if there is one. Fails if that checkpoint cannot be read, is of a
    /// different job, or does not match those of the other processes.
    pub fn resume(&mut self) -> Result<()> {
        let context = self.engine.context;
        let Some(Checkpoints { path, identity, .. }) = &self.checkpoints else { return Ok(()) };
        let Some((mut index, file)) = checkpoint::find(self.engine, path)? else { return Ok(()) };
        index.require(identity, path)?;
        self.engine.carry_on_from(index.spent);
        self.serial = index.serial;
        self.saved_at = index.spent.seconds;
        self.has_moved = false;
        let latest =
            index.finishing.as_ref().map_or(&index.runs[..], |(_, listed)| std::slice::from_ref(listed));
        let last_iteration = latest.iter().filter_map(|listed| listed.history.lines().checked_sub(1)).max();
        let file = Record { file, path: path.clone(), range: 0..0 };
        for (run, listed) in index.runs.drain(..self.entries.len().min(index.runs.len())).enumerate() {
            self.restore(run, listed, &file)?;
        }
        self.resumed = Some((index, file));
        if self
            .shared_time_limit()
            .is_some_and(|limit| context.cluster.largest(self.saved_at).is_ok_and(|spent| spent >= limit))
        {
            self.entries.iter_mut().for_each(Entry::run_out_of_time);
        }
        if let Some(last) = last_iteration {
            context.has_checkpoint.store(true, Relaxed);
            context.note(&format!("resuming after iteration {last}"));
        }
        Ok(())
    }

    /// Puts a run back as the resumed checkpoint lists it. `file` is that checkpoint.
    pub(super) fn restore(&mut self, run: usize, listed: Listed, file: &Record) -> Result<()> {
        let context = self.engine.context;
        let record = |range| Record { range, ..file.clone() };
        let entry = &mut self.entries[run];
        entry.history = listed.history;
        entry.origin = listed.origin;
        entry.place = listed.record.map_or(Place::Waiting, |range| Place::Resting(record(range)));
        let early_lines = archived(&entry.history);
        let mut early = record(listed.early_trace..listed.early_trace + (early_lines * LINE_BYTES) as u64);
        for lines in steps(0..early_lines, 1 << 12) {
            let mut bytes = vec![0; lines.len() * LINE_BYTES];
            early.read_exact(&mut bytes).during("read", &file.path)?;
            self.archive.write(run, lines.start, &bytes, context)?;
        }
        self.archive.relieve(run, &mut entry.history, context)
    }

    /// Writes a checkpoint, and keeps the decoded input beside it.
    pub(super) fn save_with_input(&mut self) -> Result<()> {
        self.save(Access::OptionalWrite)?;
        self.checkpoints.iter().try_for_each(|checkpoints| checkpoints.dataset.keep(self.engine.context))
    }

    /// Writes a checkpoint, unless the job keeps none or the last one is still current.
    pub(super) fn save(&mut self, access: Access) -> Result<()> {
        let (true, Some(Checkpoints { path, url, identity, .. })) = (self.has_moved, &self.checkpoints)
        else {
            return Ok(());
        };
        let context = self.engine.context;
        self.serial += 1;
        checkpoint::save(self.engine, path, |file| {
            let mut runs: Vec<Listed> = (0..self.entries.len())
                .map(|index| self.write_run(index, file, path))
                .collect::<Result<_>>()?;
            let finishing =
                self.finishing.as_ref().and_then(|finishing| Some((finishing.start, runs.pop()?)));
            Ok(Index {
                identity: identity.clone(),
                serial: self.serial,
                spent: self.engine.spent(),
                runs,
                finishing,
            })
        })?;
        let is_saved = match url {
            Some(url) => checkpoint::send(context, path, url, self.serial, access)?,
            None => true,
        };
        if is_saved {
            context.has_checkpoint.store(self.entries.iter().any(|entry| entry.history.lines() > 0), Relaxed);
            self.has_moved = false;
        } else {
            // The upload failed. Skipping a serial number makes the next upload use the same name in the bucket, so
            // that it does not overwrite the last complete checkpoint.
            self.serial += 1;
        }
        self.saved_at = self.now()?;
        Ok(())
    }

    /// Adds one run to a checkpoint, and returns its entry in the index.
    fn write_run(&self, index: usize, file: &mut NewFile, path: &Path) -> Result<Listed> {
        let Entry { history, origin, place, .. } = &self.entries[index];
        let start = file.seal().bytes;
        match place {
            Place::Waiting => {}
            Place::Live(run) => run.write(file, path)?,
            Place::Resting(record) => _ = std::io::copy(&mut record.clone(), file).during("write", path)?,
        }
        let end = file.seal().bytes;
        self.archive.copy(index, history, |bytes| file.put(bytes))?;
        Ok(Listed {
            history: history.clone(),
            origin: *origin,
            record: (start < end).then_some(start..end),
            early_trace: end,
        })
    }
}
