//! Step 1 of `docs/preparation.md`: chooses the samples by `where` and `min_features`, and keeps their labels.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Schema};

use super::condition::{Condition, PASSED};
use super::passes::Passes;

use crate::dataset::{Dataset, LabelWriter, Labels};
use crate::error::{Error, Result};
use crate::prepare::learned::Dropped;
use crate::runtime::{Context, Use};
use crate::store::{Names, NamesWriter, Sheet, Spool, ValueBuffer, steps};

/// Counts of the samples that were kept, over all processes.
pub struct Chosen {
    pub samples: usize,
    /// For each feature, the number of kept samples in which it is nonzero.
    pub used: Sheet,
    /// Whether `where` or `min_features` was set, so that samples may have been dropped.
    pub may_lack_some: bool,
}

fn total(count: usize, context: &Context) -> Result<usize> {
    Ok(context.cluster.gather(count)?.iter().sum())
}

pub fn choose(
    raw: &Dataset<'_>,
    condition: Option<Condition>,
    min_features: usize,
    passes: &mut Passes<'_>,
    dropped: &mut Vec<Dropped>,
) -> Result<Chosen> {
    let context = passes.context;
    let may_lack_some = condition.is_some() || min_features > 0;
    let mut left = total(raw.samples(), context)?;
    let mut note = |step: &str, now: usize| {
        dropped.push(Dropped {
            step: step.into(),
            samples: std::mem::replace(&mut left, now) - now,
            features: 0,
        })
    };
    if let Some(mut condition) = condition {
        let mut marks = Spool::new(context.budget.share(Use::Labels) / 4, context);
        let mut count = 0;
        let mut done = 0;
        let names = raw.label_names();
        let is_decided = names.iter().any(|name| name == PASSED);
        if !is_decided {
            condition.require_labels(&names, |label| raw.in_place_of_label(label))?;
        }
        for batch in raw.labels.iter().flat_map(Labels::batches) {
            let batch = batch?;
            let passed: Vec<u8> = if is_decided {
                batch[PASSED].as_boolean().values().iter().map(u8::from).collect()
            } else {
                condition.test(&batch)?.into_iter().map(u8::from).collect()
            };
            count += passed.iter().filter(|&&mark| mark == 1).count();
            done += passed.len();
            marks.append(&passed)?;
            context.advance("choosing", done as u64, raw.samples() as u64)?;
        }
        passes.kept = Some(marks.finish()?);
        let count = total(count, context)?;
        if !is_decided {
            condition.conclude(count > 0, context)?;
        }
        note("where", count);
    }
    let (samples, used) = passes.count_nonzeros(min_features)?;
    let samples = total(samples, context)?;

    if samples == 0 {
        return Err(Error::data(format!(
            "`min_features` leaves no sample: none has {min_features} nonzeros among the {} features.\nLower it, or check `samples`.",
            raw.features()
        )));
    }
    if min_features > 0 {
        note("min_features", samples);
    }
    Ok(Chosen { samples, used, may_lack_some })
}

/// The labels of the kept samples, without the columns that only `where` needed. If no column remains, each sample is
/// labelled with its row number in the input. If `may_lack_some` is false, no sample was dropped and the raw labels are
/// returned.
pub fn labels(raw: &Dataset<'_>, passes: &Passes<'_>, may_lack_some: bool) -> Result<Option<Labels>> {
    let context = passes.context;
    let names = raw.label_names();
    let is_carried = |name: &String| name != PASSED && !raw.uncarried.contains(name);
    let carried: Vec<usize> = (0..names.len()).filter(|&at| is_carried(&names[at])).collect();
    let first: usize = context.cluster.gather(raw.samples())?[..context.cluster.share.index].iter().sum();
    let kept = match &passes.kept {
        Some(kept) if may_lack_some => kept,
        _ => return Ok(raw.labels.clone()),
    };
    let numbered = Arc::new(Schema::new(vec![Field::new("sample", DataType::Int64, true)]));
    let (schema, batches): (_, Box<dyn Iterator<Item = Result<RecordBatch>>>) = match &raw.labels {
        Some(labels) if !carried.is_empty() => (
            Arc::new(labels.schema().project(&carried).map_err(Error::data)?),
            Box::new(labels.batches().map(|batch| batch?.project(&carried).map_err(Error::data))),
        ),
        _ => (
            numbered.clone(),
            Box::new(steps(first..first + raw.samples(), 1 << 13).map(|rows| {
                let rows = Int64Array::from_iter_values(rows.map(|row| row as i64));
                RecordBatch::try_new(numbered.clone(), vec![Arc::new(rows)]).map_err(Error::data)
            })),
        ),
    };
    let mut writer = LabelWriter::new(&schema, context)?;
    let mut buffer = ValueBuffer::default();
    let mut done = 0;
    for batch in batches {
        let batch = batch?;
        let marks = kept.read(done..done + batch.num_rows(), &mut buffer)?;
        let rows = (0..marks.len()).filter(|&row| marks[row] == 1);
        let indices = UInt64Array::from_iter_values(rows.map(|row| row as u64));
        let chosen = |column: &ArrayRef| take(column, &indices, None);
        let columns = batch.columns().iter().map(chosen).collect::<Result<_, _>>();
        writer.push(
            &columns
                .and_then(|columns| RecordBatch::try_new(schema.clone(), columns))
                .map_err(Error::data)?,
        )?;
        done += batch.num_rows();
    }
    writer.finish().map(Some)
}

/// The excerpts of the kept samples, if the samples are documents.
pub fn excerpts(raw: &Dataset<'_>, passes: &Passes<'_>) -> Result<Option<Names>> {
    let (Some(all), Some(kept)) = (&raw.excerpts, &passes.kept) else { return Ok(raw.excerpts.clone()) };
    let mut writer = NamesWriter::new(passes.context);
    let mut buffer = ValueBuffer::default();
    let mut done = 0;
    for batch in all.batches() {
        let batch = batch?;
        let marks = kept.read(done..done + batch.len(), &mut buffer)?;
        done += marks.len();
        let mut chosen = batch.iter().zip(marks).filter(|(_, mark)| **mark == 1);
        chosen.try_for_each(|(excerpt, _)| writer.push(excerpt.unwrap_or_default()))?;
    }
    writer.finish().map(Some)
}
