//! Which batch each sample belongs to. A batch is one combination of the values of some labels.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::labels::Labels;
use super::text::label_text;
use crate::error::{Error, Result};
use crate::runtime::{Context, Use};
use crate::store::{Region, Spool, ValueBuffer, steps};

/// The number that stands for the batch of a sample that was dropped.
pub const NO_BATCH: u32 = u32::MAX;
const MOST_BATCHES: usize = 50_000;
/// The most bytes in the value of a label that names a batch.
const LONGEST_NAME: usize = 512;

#[derive(Clone)]
pub struct SampleBatches {
    /// For each batch, its value of each label that defines the batches. The list has the batches of all processes,
    /// sorted by these values.
    pub names: Vec<Vec<String>>,
    /// The number of samples in each batch, over all processes.
    pub sizes: Vec<f64>,
    /// For each of this process's samples, the index of its batch, as `u32`.
    numbers: Region<'static>,
}

/// Calls `see` with each sample's values of the labels called `titles`, or with `None` if the sample's byte in `kept`
/// is 0. Fails if a kept sample lacks one of those values, or has one that is too long.
fn for_each_name(
    labels: &Labels,
    titles: &[String],
    kept: Option<&Region<'_>>,
    see: &mut dyn FnMut(Option<Vec<String>>) -> Result<()>,
) -> Result<()> {
    let mut buffer = ValueBuffer::default();
    let mut first = 0;
    for table in labels.batches() {
        let table = table?;
        let marks = kept.map(|kept| kept.read(first..first + table.num_rows(), &mut buffer)).transpose()?;
        let columns: Vec<_> = titles.iter().map(|title| &table[title.as_str()]).collect();
        let texts: Vec<_> = columns.iter().map(|column| label_text(column)).collect();
        for row in 0..table.num_rows() {
            if marks.is_some_and(|marks| marks[row] == 0) {
                see(None)?;
                continue;
            }
            let name: Vec<String> = texts.iter().map(|text| text(row)).collect();
            for ((value, title), column) in name.iter().zip(titles).zip(&columns) {
                let fault = match value.len() {
                    _ if value.is_empty() || (column.data_type().is_floating() && value == "NaN") => {
                        "has no value"
                    }
                    length if length > LONGEST_NAME => "has a value of over 512 bytes",
                    _ => continue,
                };
                let sample: String = label_text(table.column(0))(row).chars().take(60).collect();
                return Err(Error::data(format!(
                    "sample {} (counting from 0), {sample:?}, {fault} for `{title}`, which `batch` names.\nGive it a batch, or leave such samples out with `where`.",
                    first + row
                )));
            }
            see(Some(name))?;
        }
        first += table.num_rows();
    }
    Ok(())
}

impl SampleBatches {
    /// Groups the samples into batches by their values of the labels called `titles`, which must exist. If `kept` is
    /// given, it has a byte for each sample, and a sample whose byte is 0 is in no batch.
    pub fn of(
        labels: Option<&Labels>,
        titles: &[String],
        kept: Option<&Region<'_>>,
        context: &Context,
    ) -> Result<Self> {
        let for_each = |see: &mut dyn FnMut(Option<Vec<String>>) -> Result<()>| {
            labels.iter().try_for_each(|labels| for_each_name(labels, titles, kept, see))
        };
        let mut own = BTreeSet::new();
        let mut bytes = 0;
        for_each(&mut |name| {
            let Some(name) = name.filter(|name| !own.contains(name)) else { return Ok(()) };
            bytes += 3 * name.iter().map(|value| value.len() + 64).sum::<usize>();
            own.insert(name);
            if own.len() > MOST_BATCHES {
                return Err(Error::settings(format!(
                    "`batch` makes over {MOST_BATCHES} batches.\nName a label that many samples share, such as their donor."
                )));
            }
            context.require_memory(Use::SampleKeys, bytes, "the names of the batches")
        })?;
        let names: BTreeSet<Vec<String>> = context.cluster.gather(own)?.into_iter().flatten().collect();
        let number_of: BTreeMap<&Vec<String>, u32> = names.iter().zip(0..).collect();
        let mut sizes = vec![0.0; names.len()];
        let mut numbers = Spool::new(context.budget.share(Use::Labels) / 4, context);
        for_each(&mut |name| {
            let number = name.map_or(NO_BATCH, |name| number_of[&name]);
            sizes.get_mut(number as usize).into_iter().for_each(|size| *size += 1.0);
            numbers.append(&number.to_ne_bytes())
        })?;
        context.cluster.sum(&mut sizes)?;
        Ok(Self { names: names.into_iter().collect(), sizes, numbers: numbers.finish()? })
    }

    /// Puts the samples of all processes in one batch, whose name is empty. `samples` is the number that this process
    /// has.
    pub fn single(samples: usize, context: &Context) -> Result<Self> {
        let mut numbers = Spool::new(context.budget.share(Use::Labels) / 4, context);
        steps(0..4 * samples, 1 << 16).try_for_each(|bytes| numbers.append(&vec![0; bytes.len()]))?;
        let sizes = vec![context.cluster.place(samples)?.1 as f64];
        Ok(Self { names: vec![Vec::new()], sizes, numbers: numbers.finish()? })
    }

    pub fn count(&self) -> usize {
        self.sizes.len()
    }

    /// The index of the batch of each sample in the range `samples`, which counts this process's samples.
    pub fn numbers(&self, samples: Range<usize>) -> Result<Vec<u32>> {
        Ok(bytemuck::pod_collect_to_vec(
            self.numbers.read(4 * samples.start..4 * samples.end, &mut ValueBuffer::default())?,
        ))
    }

    /// The batches of another set of samples, such as a subsample. `numbers` has the index of each sample's batch. The
    /// sizes are counted again, and the result has no `names`.
    pub fn with_numbers(&self, numbers: &[u32], context: &Context) -> Result<Self> {
        let mut spool = Spool::new(size_of_val(numbers), context);
        spool.append(bytemuck::cast_slice(numbers))?;
        let mut sizes = vec![0.0; self.count()];
        numbers.iter().for_each(|&number| sizes[number as usize] += 1.0);
        context.cluster.sum(&mut sizes)?;
        Ok(Self { names: Vec::new(), sizes, numbers: spool.finish()? })
    }
}
