//! Passes over the raw values, on all threads, with sums that do not depend on how many there are.

use std::path::PathBuf;

use rayon::prelude::*;

use crate::error::Result;
use crate::prepare::Preparation;
use crate::prepare::statistics::Moments;
use crate::runtime::{Context, Use};
use crate::store::build::writer::Appender;
use crate::store::{
    BlockBuffer, Lines, Matrix, MatrixWriter, Native, Region, Spool, ValueBuffer, Written, with_element,
};

/// The values that a thread reads at once, and that it prepares before they are stored.
const RUN: usize = 1 << 16;

/// What becomes of a feature that is not kept: it counts towards its sample's norm, or it does not.
pub const COUNTED: u32 = u32::MAX - 1;
pub const DROPPED: u32 = u32::MAX;

/// How a raw sample becomes a prepared one.
#[derive(Clone)]
pub struct Plan {
    /// For each raw feature, its place among the kept, or [`COUNTED`] or [`DROPPED`].
    pub places: Vec<u32>,
    pub values: Preparation,
    /// For each that is kept.
    pub weights: Vec<f64>,
    pub ends_at_unit_length: bool,
}

/// One sample's values that are not zero, or all that it `lists`. Those that have a place come first, and any others follow.
#[derive(Default)]
struct Sample {
    places: Vec<u32>,
    values: Vec<f64>,
    others: Vec<f64>,
}

impl Sample {
    fn gather<E: Native>(&mut self, values: &[E], features: Option<&[u32]>, places: &[u32], lists: bool) {
        self.places.resize(values.len(), 0);
        self.values.resize(values.len(), 0.0);
        self.others.resize(values.len(), 0.0);
        let (mut kept, mut counted) = (0, 0);
        // Writing every value to both lists avoids a branch that cannot be predicted.
        for (at, value) in values.iter().map(|value| value.as_f64()).enumerate() {
            let place = places[features.map_or(at, |features| features[at] as usize)];
            (self.places[kept], self.values[kept], self.others[counted]) = (place, value, value);
            kept += usize::from((lists | (value != 0.0)) & (place < COUNTED));
            counted += usize::from((value != 0.0) & (place == COUNTED));
        }
        self.places.truncate(kept);
        self.values.truncate(kept);
        self.values.extend(&self.others[..counted]);
    }

    fn prepare(&mut self, line: Lines<'_>, plan: &Plan, lists: bool) {
        let features = line.index.map(|(_, features)| features);
        with_element!(line.values.dtype, E => self.gather(line.values.typed::<E>(), features, &plan.places, lists));
        if !plan.values.is_none() {
            plan.values.apply_to(&mut self.values, self.places.len());
        }
        self.values.truncate(self.places.len());
    }
}

pub struct Passes<'p> {
    matrix: &'p Matrix<'p>,
    pub context: &'p Context<'p>,
    /// A byte for each sample, 1 if it is kept. Without it all are.
    pub kept: Option<Region<'static>>,
    /// The passes that have been made.
    pub count: f64,
}

/// What one thread makes of a run of samples.
#[derive(Default)]
struct Share {
    sample: Sample,
    kept: Vec<u8>,
    counts: Vec<u32>,
    moments: Vec<Moments>,
    offsets: Vec<u64>,
    places: Vec<u32>,
    values: Vec<f64>,
}

/// It gets `None` for a sample that is not kept.
type Visit<'v> = &'v (dyn Fn(&mut Share, Option<Lines<'_>>) + Sync);

impl<'p> Passes<'p> {
    pub fn new(matrix: &'p Matrix<'p>, context: &'p Context<'p>) -> Self {
        Self { matrix, context, kept: None, count: 0.0 }
    }

    /// Cuts the samples by the matrix alone into units of about `entries` values, and gives each
    /// unit's share to `take`, in order. A share takes about `bytes`.
    fn pass(
        &mut self,
        stage: &str,
        (entries, bytes): (usize, usize),
        visit: Visit<'_>,
        take: &mut dyn FnMut(&mut Share) -> Result<()>,
    ) -> Result<()> {
        let Self { matrix, context, kept, .. } = &*self;
        let at_once = (context.budget.share(Use::Buffer) / (bytes + 40 * RUN))
            .clamp(1, 4 * rayon::current_num_threads());
        let mut shares: Vec<(Share, BlockBuffer, ValueBuffer)> =
            (0..at_once).map(|_| Default::default()).collect();
        let (mut next, size) = (0, matrix.bytes() as f64 / matrix.samples.max(1) as f64);
        while next < matrix.samples {
            let mut units = Vec::new();
            while units.len() < at_once && next < matrix.samples {
                units.push(matrix.run_from(next, matrix.samples, entries)?);
                next = units[units.len() - 1].end;
            }
            shares.par_iter_mut().zip(&units).try_for_each(|((share, block, marks), unit)| {
                let mut first = unit.start;
                while first < unit.end {
                    let run = matrix.run_from(first, unit.end, RUN)?;
                    first = run.end;
                    let marks = kept.as_ref().map(|kept| kept.read(run.clone(), marks)).transpose()?;
                    let lines = matrix.lines(run, block)?;
                    (0..lines.count).for_each(|at| {
                        visit(
                            share,
                            marks.is_none_or(|marks| marks[at] == 1).then(|| lines.slice(at..at + 1)),
                        )
                    });
                }
                context.check_cancelled()
            })?;
            shares[..units.len()].iter_mut().try_for_each(|(share, ..)| take(share))?;
            context.advance(stage, (next as f64 * size) as u64, (matrix.samples as f64 * size) as u64)?;
        }
        self.count += 1.0;
        self.matrix.check()
    }

    /// Units that are long enough to repay the adding of `features` sums.
    fn for_sums(features: usize, bytes_each: usize) -> (usize, usize) {
        ((16 * features).clamp(1 << 20, 1 << 31), features * bytes_each)
    }

    /// Drops the samples with fewer than `least` nonzeros. Gives this process's count of the rest, and
    /// those among them that each feature is nonzero in.
    pub fn count_nonzeros(&mut self, least: usize) -> Result<(usize, Vec<f64>)> {
        let (features, context) = (self.matrix.features, self.context);
        let visit = |share: &mut Share, line: Option<Lines<'_>>| {
            share.counts.resize(features, 0);
            let is_kept = line.is_some_and(|line| with_element!(line.values.dtype, E => count(line.values.typed::<E>(), line, least, &mut share.counts)));
            share.kept.push(is_kept.into());
        };
        let (mut marks, mut samples, mut used) =
            (Spool::new(context.budget.share(Use::Labels) / 4, context), 0, vec![0.0; features]);
        self.pass("counting", Self::for_sums(features, 4), &visit, &mut |share| {
            used.iter_mut().zip(share.counts.drain(..)).for_each(|(all, own)| *all += f64::from(own));
            samples += share.kept.iter().filter(|&&mark| mark == 1).count();
            marks.append(&std::mem::take(&mut share.kept))
        })?;
        self.kept = Some(marks.finish()?);
        Ok((samples, used))
    }

    /// Of each feature that the plan keeps, over all processes, before it is weighted.
    pub fn moments(&mut self, stage: &str, plan: &Plan) -> Result<Vec<Moments>> {
        let (mut all, lists) = (vec![Moments::default(); plan.weights.len()], self.lists()?);
        let visit = |Share { sample, moments, .. }: &mut Share, line: Option<Lines<'_>>| {
            let Some(line) = line else { return };
            moments.resize(plan.weights.len(), Moments::default());
            sample.prepare(line, plan, lists);
            sample
                .places
                .iter()
                .zip(&sample.values)
                .for_each(|(&place, &value)| moments[place as usize].add(value));
        };
        self.pass(stage, Self::for_sums(all.len(), size_of::<Moments>()), &visit, &mut |share| {
            all.iter_mut().zip(share.moments.drain(..)).for_each(|(all, own)| all.merge(&own));
            Ok(())
        })?;
        Moments::pool(&mut all, self.context.cluster)?;
        all.iter_mut().filter(|_| lists).for_each(Moments::lacks_no_zeros);
        Ok(all)
    }

    /// Whether the matrix lists its entries, which a process with no samples cannot tell alone.
    fn lists(&self) -> Result<bool> {
        Ok(self.context.cluster.gather(self.matrix.lists())?.contains(&true))
    }

    /// The rows of `matrix` for the samples that are kept, in scratch.
    pub fn kept_of(&self, matrix: &Matrix<'_>) -> Result<Matrix<'static>> {
        let (mut copy, mut next) = (Appender::like(matrix, 0, self.context), 0);
        let (mut block, mut marks) = (BlockBuffer::default(), ValueBuffer::default());
        while next < matrix.samples {
            let run = matrix.run_from(next, matrix.samples, RUN)?;
            next = run.end;
            let marks = self.kept.as_ref().map(|kept| kept.read(run.clone(), &mut marks)).transpose()?;
            let lines = matrix.lines(run, &mut block)?;
            let mut kept = (0..lines.count).filter(|&at| marks.is_none_or(|marks| marks[at] == 1));
            kept.try_for_each(|at| copy.append(lines.slice(at..at + 1)))?;
            self.context.check_cancelled()?;
        }
        Ok(copy.finish()?.0)
    }

    /// Values that outgrow RAM go to `home`, as the start of a block store, or else to scratch.
    pub fn write(&mut self, plan: &Plan, double: bool, home: Option<PathBuf>) -> Result<Written> {
        let (context, lists) = (self.context, self.lists()?);
        let mut writer =
            MatrixWriter::new(plan.weights.len(), double, context.budget.share(Use::Matrix), context)?
                .with_home(home)
                .with_absent_missing(lists);
        let keeps_order = plan.places.iter().filter(|&&place| place < COUNTED).is_sorted();
        let visit = |Share { sample, offsets, places, values, .. }: &mut Share, line: Option<Lines<'_>>| {
            let Some(line) = line else { return };
            sample.prepare(line, plan, lists);
            let start = values.len();
            let mut entries: Vec<_> = sample.places.iter().zip(&sample.values).collect();
            if !keeps_order {
                entries.sort_unstable_by_key(|entry| entry.0);
            }
            places.extend(entries.iter().map(|entry| entry.0));
            values.extend(entries.iter().map(|&(&place, value)| value * plan.weights[place as usize]));
            if plan.ends_at_unit_length {
                Preparation::UNIT_LENGTH.apply_to(&mut values[start..], usize::MAX);
            }
            offsets.push(values.len() as u64);
        };
        self.pass(
            "preparing",
            (4 * RUN, 96 * RUN),
            &visit,
            &mut |Share { offsets, places, values, .. }| {
                offsets.insert(0, 0);
                writer.push(Lines::sparse(offsets, places, values.as_slice().into()))?;
                offsets.clear();
                places.clear();
                values.clear();
                Ok(())
            },
        )?;
        writer.finish()
    }
}

/// Adds a sample's nonzeros to `counts`, if it has at least `least`.
fn count<E: Native>(values: &[E], line: Lines<'_>, least: usize, counts: &mut [u32]) -> bool {
    let nonzeros = || values.iter().map(|value| u32::from(value.as_f64() > 0.0));
    let is_kept = least == 0 || nonzeros().sum::<u32>() as usize >= least;
    match line.index {
        Some((_, features)) if is_kept => {
            features.iter().zip(nonzeros()).for_each(|(&feature, one)| counts[feature as usize] += one)
        }
        None if is_kept => counts.iter_mut().zip(nonzeros()).for_each(|(count, one)| *count += one),
        _ => {}
    }
    is_kept
}
