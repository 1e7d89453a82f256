//! Passes over the raw values, on all threads, with sums that do not depend on how many there are.
//! Those here hold something for each feature. For a `transposed` matrix they hold it for each sample.

mod transposed;

use std::ops::Range;
use std::path::PathBuf;

use rayon::prelude::*;

use crate::error::Result;
use crate::prepare::Preparation;
use crate::prepare::statistics::Moments;
use crate::runtime::{Context, Use};
use crate::store::build::writer::Appender;
use crate::store::{
    BlockBuffer, Dtype, Lines, Matrix, MatrixWriter, Native, Region, Sheet, Spool, Subset, ValueBuffer,
    Written, with_element,
};

/// The values that a thread reads at once, and that it prepares before they are stored.
const RUN: usize = 1 << 16;
/// The values in a unit that is written, and the bytes that they then take.
const FOR_WRITING: (usize, usize) = (4 * RUN, 96 * RUN);

/// What becomes of a feature that is not kept: it counts towards its sample's norm, or it does not.
const COUNTED: u32 = u32::MAX - 1;
const DROPPED: u32 = u32::MAX;

/// How a raw sample becomes a prepared one.
pub struct Plan {
    pub values: Preparation,
    /// The raw features that are kept, and those that count towards their sample's norm.
    pub kept: Subset,
    pub counted: Subset,
    /// The raw feature for each prepared one, or NaN. Without them, they are the kept in their order.
    pub sources: Option<Sheet>,
    /// For each prepared feature. Without them, all are 1.
    pub weights: Option<Sheet>,
    pub ends_at_unit_length: bool,
}

impl Plan {
    pub fn new(values: Preparation, kept: Subset, counted: Subset) -> Self {
        let counted = if values.is_normalised() { counted } else { kept.clone() };
        Self { values, kept, counted, sources: None, weights: None, ends_at_unit_length: false }
    }

    /// Keeps all the features.
    pub fn of_values(values: Preparation, features: usize) -> Self {
        Self::new(values, Subset::all(features), Subset::all(features))
    }

    fn features(&self) -> usize {
        self.sources.as_ref().map_or(self.kept.count(), |sources| sources.rows)
    }

    /// For each raw feature, its place among the prepared, or [`COUNTED`] or [`DROPPED`].
    fn places(&self) -> Result<Vec<u32>> {
        let place = |feature| match (self.kept.has(feature), self.counted.has(feature)) {
            (true, _) => self.kept.below(feature) as u32,
            (_, true) => COUNTED,
            _ => DROPPED,
        };
        let mut places: Vec<u32> = (0..self.kept.among).map(place).collect();
        if let Some(sources) = &self.sources {
            sources.for_each(|place, source| {
                if !source[0].is_nan() {
                    places[source[0] as usize] = place as u32;
                }
            })?;
        }
        Ok(places)
    }

    fn weights(&self, features: Range<usize>) -> Result<Vec<f64>> {
        self.weights
            .as_ref()
            .map_or_else(|| Ok(vec![1.0; features.len()]), |weights| weights.read(features.clone()))
    }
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

    fn prepare(&mut self, line: Lines<'_>, plan: &Plan, places: &[u32], lists: bool) {
        let features = line.index.map(|(_, features)| features);
        with_element!(line.values.dtype, E => self.gather(line.values.typed::<E>(), features, places, lists));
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
    /// The line in hand.
    line: usize,
    sums: Vec<f64>,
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
        let (mut next, size) = (0, matrix.bytes() as f64 / matrix.rows.max(1) as f64);
        while next < matrix.rows {
            let mut units = Vec::new();
            while units.len() < at_once && next < matrix.rows {
                units.push(matrix.run_from(next, matrix.rows, entries)?);
                next = units[units.len() - 1].end;
            }
            shares.par_iter_mut().zip(&units).try_for_each(|((share, block, marks), unit)| {
                let mut first = unit.start;
                while first < unit.end {
                    let run = matrix.run_from(first, unit.end, RUN)?;
                    first = run.end;
                    let marks = kept
                        .as_ref()
                        .filter(|_| !matrix.is_transposed)
                        .map(|kept| kept.read(run.clone(), marks))
                        .transpose()?;
                    let lines = matrix.lines(run.clone(), block)?;
                    (0..lines.count).for_each(|at| {
                        share.line = run.start + at;
                        visit(
                            share,
                            marks.is_none_or(|marks| marks[at] == 1).then(|| lines.slice(at..at + 1)),
                        )
                    });
                }
                context.check_cancelled()
            })?;
            shares[..units.len()].iter_mut().try_for_each(|(share, ..)| take(share))?;
            context.advance(stage, (next as f64 * size) as u64, (matrix.rows as f64 * size) as u64)?;
        }
        self.count += 1.0;
        self.matrix.check()
    }

    /// Refuses to hold `bytes` for each place in a line, if the budget has no room.
    fn require(&self, bytes: usize) -> Result<()> {
        /// With the moments, which not every job takes. A refusal names what would do for all.
        const MOST: usize = 104;
        let (count, noun) =
            (self.matrix.columns, if self.matrix.is_transposed { "samples" } else { "features" });
        let what = format!("preparing {} {noun}", indicatif::HumanCount(count as u64));
        let require = |bytes: usize| self.context.require_memory(Use::Preparing, count * bytes, &what);
        require(bytes).or_else(|_| require(MOST))
    }

    /// Units that are long enough to repay the adding of `features` sums.
    fn for_sums(features: usize, bytes_each: usize) -> (usize, usize) {
        ((16 * features).clamp(1 << 20, 1 << 31), features * bytes_each)
    }

    /// Drops the samples with fewer than `least` nonzeros. Gives this process's count of the rest, and
    /// those among the rest of all processes that each feature is nonzero in.
    pub fn count_nonzeros(&mut self, least: usize) -> Result<(usize, Sheet)> {
        if self.matrix.is_transposed {
            return self.count_transposed(least);
        }
        self.require(24)?;
        let (features, context) = (self.matrix.columns, self.context);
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
        context.cluster.sum(&mut used)?;
        Ok((samples, Sheet::of(&used, 1, context)?))
    }

    /// The mean and the variance of each feature that the plan keeps, over all processes, before it is weighted.
    /// See [`Moments::over`] for the rest.
    pub fn moments(&mut self, stage: &str, plan: &Plan, (samples, lost): (usize, f64)) -> Result<Sheet> {
        let lists = self.lists()?;
        let finish = move |mut moments: Moments| {
            if lists {
                moments.lacks_no_zeros();
            }
            <[f64; 2]>::from(moments.over(samples, lost))
        };
        if self.matrix.is_transposed {
            return self.moments_transposed(stage, plan, &finish);
        }
        self.require(24 + 80 * plan.features() / self.matrix.columns)?;
        let (mut all, fates) = (vec![Moments::default(); plan.features()], plan.places()?);
        let visit = |Share { sample, moments, .. }: &mut Share, line: Option<Lines<'_>>| {
            let Some(line) = line else { return };
            moments.resize(plan.features(), Moments::default());
            sample.prepare(line, plan, &fates, lists);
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
        Sheet::build((all.len(), 2), self.context, &mut |rows| {
            Ok(all[rows].iter().copied().flat_map(finish).collect())
        })
    }

    /// Whether the matrix lists its entries, which a process with no samples cannot tell alone.
    fn lists(&self) -> Result<bool> {
        Ok(self.context.cluster.gather(self.matrix.lists())?.contains(&true))
    }

    /// The rows of `matrix` for the samples that are kept, in scratch.
    pub fn kept_of(&self, matrix: &Matrix<'_>) -> Result<Matrix<'static>> {
        if matrix.is_transposed {
            let (mut passes, plan) = (
                Passes { kept: self.kept.clone(), ..Passes::new(matrix, self.context) },
                Plan::of_values(Preparation::NONE, matrix.rows),
            );
            return Ok(passes.write(&plan, matrix.dtype == Dtype::F64, None)?.matrix);
        }
        let (mut copy, mut next) = (Appender::like(matrix, 0, self.context), 0);
        let (mut block, mut marks) = (BlockBuffer::default(), ValueBuffer::default());
        while next < matrix.rows {
            let run = matrix.run_from(next, matrix.rows, RUN)?;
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
        if self.matrix.is_transposed {
            return self.write_transposed(None, plan, double, home);
        }
        let (lists, fates, weights) = (self.lists()?, plan.places()?, plan.weights(0..plan.features())?);
        let mut writer = self.writer(plan.features(), double, home)?;
        let keeps_order = fates.iter().filter(|&&place| place < COUNTED).is_sorted();
        let visit = |Share { sample, offsets, places, values, .. }: &mut Share, line: Option<Lines<'_>>| {
            let Some(line) = line else { return };
            sample.prepare(line, plan, &fates, lists);
            let start = values.len();
            let mut entries: Vec<_> = sample.places.iter().zip(&sample.values).collect();
            if !keeps_order {
                entries.sort_unstable_by_key(|entry| entry.0);
            }
            places.extend(entries.iter().map(|entry| entry.0));
            values.extend(entries.iter().map(|&(&place, value)| value * weights[place as usize]));
            if plan.ends_at_unit_length {
                Preparation::UNIT_LENGTH.apply_to(&mut values[start..], usize::MAX);
            }
            offsets.push(values.len() as u64);
        };
        self.pass("preparing", FOR_WRITING, &visit, &mut |share| share.store(&mut writer))?;
        writer.finish()
    }

    /// The same for a transposed matrix, whose lines have been put in the order of the plan's sources.
    pub fn write_ordered(
        &mut self,
        ordered: &Matrix<'_>,
        plan: &Plan,
        double: bool,
        home: Option<PathBuf>,
    ) -> Result<Written> {
        self.write_transposed(Some(ordered), plan, double, home)
    }

    fn writer(&self, length: usize, double: bool, home: Option<PathBuf>) -> Result<MatrixWriter<'p>> {
        let writer = MatrixWriter::new(length, double, self.context.budget.share(Use::Matrix), self.context)?;
        Ok(writer
            .with_home(home)
            .with_absent_missing(self.lists()?)
            .with_transposed(self.matrix.is_transposed))
    }
}

impl Share {
    /// Stores the sparse lines that it has, and forgets them.
    fn store(&mut self, writer: &mut MatrixWriter<'_>) -> Result<()> {
        self.offsets.insert(0, 0);
        writer.push(Lines::sparse(&self.offsets, &self.places, self.values.as_slice().into()))?;
        self.offsets.clear();
        self.places.clear();
        self.values.clear();
        Ok(())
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
