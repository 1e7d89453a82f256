//! The passes that preparation makes over the raw values: counting nonzeros, taking means and variances, and writing
//! the prepared matrix.
//!
//! A stored row is a sample, or a feature if the matrix is transposed. Each pass works on either layout. A statistic of
//! each column is summed over the rows and held in memory. A statistic of each row needs only that row, so it is
//! written out as the rows are read.

mod plan;
mod reading;
mod row;

use std::cell::Cell;
use std::path::PathBuf;

pub use self::plan::Plan;
use self::plan::{COUNTED, DROPPED};
use self::reading::{RUN, Reading, RowChoice};
use self::row::{Divisors, Entries, RowSteps, add_positive, count_positive, for_each_nonzero};
use crate::error::Result;
use crate::prepare::Preparation;
use crate::prepare::statistics::Moments;
use crate::runtime::{Context, Use};
use crate::store::build::writer::Appender;
use crate::store::{
    BlockBuffer, Dtype, Lines, Matrix, MatrixWriter, Region, Sheet, Spool, Subset, Tiling, ValueBuffer,
    Written,
};

/// Makes preparation's passes over one matrix, and remembers which of its samples are kept.
pub struct Passes<'p> {
    matrix: &'p Matrix<'p>,
    pub context: &'p Context<'p>,
    /// A byte for each sample, which is 1 if the sample is kept. If this is `None`, every sample is kept.
    pub kept: Option<Region<'static>>,
    count: Cell<usize>,
}

/// A group of consecutive prepared rows, in sparse form. One thread fills it from one unit of a pass.
#[derive(Default)]
struct Batch {
    /// Where each row's entries end.
    ends: Vec<u64>,
    places: Vec<u32>,
    values: Vec<f64>,
}

impl<'p> Passes<'p> {
    pub fn new(matrix: &'p Matrix<'p>, context: &'p Context<'p>) -> Self {
        Self { matrix, context, kept: None, count: Cell::new(0) }
    }

    /// The number of passes made so far.
    pub fn count(&self) -> f64 {
        self.count.get() as f64
    }

    /// Begins a pass, and adds 1 to the number of passes made. If the rows are samples, the pass uses the kept samples.
    /// If the rows are features, it uses the `features`, or all rows if that is `None`.
    fn reading<'r>(&'r self, stage: &'r str, features: Option<&'r Subset>) -> Reading<'r> {
        self.count.set(self.count.get() + 1);
        let chosen = if self.matrix.is_transposed {
            features.map(RowChoice::Members)
        } else {
            self.kept.as_ref().map(RowChoice::Marked)
        };
        Reading {
            matrix: self.matrix,
            chosen: chosen.unwrap_or(RowChoice::All),
            stage,
            context: self.context,
        }
    }

    /// Fails unless the budget has room for `bytes` for each column.
    fn require(&self, bytes: usize) -> Result<()> {
        /// The most bytes that any pass needs for each column. A refusal asks for this much, so that the budget it
        /// suggests is enough for the later passes too.
        const MOST: usize = 104;
        let columns = self.matrix.columns;
        let noun = if self.matrix.is_transposed { "samples" } else { "features" };
        let what = format!("preparing {} {noun}", indicatif::HumanCount(columns as u64));
        let require = |bytes: usize| self.context.require_memory(Use::Preparing, columns * bytes, &what);
        require(bytes).or_else(|_| require(MOST))
    }

    /// Whether the entries that the sparse matrix does not list are missing values. All processes are asked, since one
    /// that has no samples cannot tell.
    fn lists(&self) -> Result<bool> {
        Ok(self.context.cluster.gather(self.matrix.lists())?.contains(&true))
    }

    /// Drops the samples with fewer than `least` nonzeros. Returns the number of samples that remain in this process,
    /// and a count for each feature. The count is the number of remaining samples, over all processes, in which the
    /// feature is nonzero.
    pub fn count_nonzeros(&mut self, least: usize) -> Result<(usize, Sheet)> {
        let context = self.context;
        if !self.matrix.is_transposed {
            self.require(24)?;
            let mut marks = Spool::new(context.budget.share(Use::Labels) / 4, context);
            let mut samples = 0;
            let mut used = self.count_by_column("counting", least, &mut |counted| {
                samples += counted.iter().filter(|&&mark| mark == 1).count();
                marks.append(counted)
            })?;
            self.kept = Some(marks.finish()?);
            context.cluster.sum(&mut used)?;
            return Ok((samples, Sheet::of(&used, 1, context)?));
        }
        // Here the samples are columns, so they must be counted and dropped before any feature is counted.
        self.require(48)?;
        let mut marks = self.column_marks()?;
        if least > 0 {
            let counts = self.count_by_column("measuring", 0, &mut |_| Ok(()))?;
            marks.iter_mut().zip(counts).for_each(|(mark, count)| *mark &= u8::from(count >= least as f64));
        }
        let mut spool = Spool::new(marks.len(), context);
        spool.append(&marks)?;
        self.kept = Some(spool.finish()?);
        let used = self.by_feature_row("counting", None, &|row, _| {
            let mut count = 0;
            for_each_nonzero(row, |sample, value| count += u32::from(marks[sample] & u8::from(value > 0.0)));
            [count.into()]
        })?;
        Ok((marks.iter().filter(|&&mark| mark == 1).count(), used))
    }

    /// Counts the positive values in each column. Rows that were dropped earlier, or that have fewer than `least`
    /// positive values, are skipped. `take_marks` gets a byte for each row in order, which is 0 if the row was skipped
    /// and 1 otherwise.
    fn count_by_column(
        &self,
        stage: &str,
        least: usize,
        take_marks: &mut (dyn FnMut(&[u8]) -> Result<()> + Send),
    ) -> Result<Vec<f64>> {
        #[derive(Default)]
        struct Counts {
            of_columns: Vec<u32>,
            marks: Vec<u8>,
        }
        let columns = self.matrix.columns;
        let visit = |counts: &mut Counts, row: Option<Lines<'_>>, _: &mut Entries| {
            counts.of_columns.resize(columns, 0);
            let counted = row.filter(|&row| least == 0 || count_positive(row) >= least);
            if let Some(row) = counted {
                add_positive(row, &mut counts.of_columns);
            }
            counts.marks.push(counted.is_some().into());
        };
        let mut totals = vec![0.0; columns];
        self.reading(stage, None).sum(columns, size_of::<u32>(), &visit, &mut |counts| {
            totals
                .iter_mut()
                .zip(counts.of_columns.drain(..))
                .for_each(|(total, own)| *total += f64::from(own));
            take_marks(&std::mem::take(&mut counts.marks))
        })?;
        Ok(totals)
    }

    /// The mean and the variance of each feature that the plan keeps, before it is weighted. They are taken over the
    /// kept samples of all processes, whose number is `samples`. The variance is the sum of squared deviations, divided
    /// by the number of values minus `lost` degrees of freedom.
    pub fn moments(&self, stage: &str, plan: &Plan, samples: usize, lost: f64) -> Result<Sheet> {
        if !self.matrix.is_transposed {
            self.require(24 + 80 * plan.features() / self.matrix.columns)?;
        }
        let steps = self.row_steps(plan)?;
        let finish = |mut moments: Moments| {
            if steps.keeps_zeros {
                moments.lacks_no_zeros();
            }
            <[f64; 2]>::from(moments.over(samples, lost))
        };
        if self.matrix.is_transposed {
            return self.by_feature_row(stage, Some(&plan.kept), &|row, entries| {
                steps.apply(row, entries);
                let mut moments = Moments::default();
                entries.values.iter().for_each(|&value| moments.add(value));
                finish(moments)
            });
        }
        let add = |row: Lines<'_>, entries: &mut Entries, moments: &mut [Moments]| {
            steps.apply(row, entries);
            entries.iter().for_each(|(feature, value)| moments[feature].add(value));
        };
        let mut all = by_column(self.reading(stage, None), steps.columns, &add, |all, own| all.merge(&own))?;
        Moments::pool(&mut all, self.context.cluster)?;
        Sheet::build((all.len(), 2), self.context, &mut |rows| {
            Ok(all[rows].iter().copied().flat_map(finish).collect())
        })
    }

    /// The sum of the raw values of each of `features`, over the kept samples of all processes.
    pub fn sums(&self, features: &Subset) -> Result<Sheet> {
        let plan = Plan::new(Preparation::NONE, features.clone(), features.clone());
        let steps = self.row_steps(&plan)?;
        // A masked value is NaN, and `max` makes it zero.
        let known = |value: f64| value.max(0.0);
        if self.matrix.is_transposed {
            return self.by_feature_row("summing", Some(features), &|row, entries| {
                steps.apply(row, entries);
                [entries.values.iter().copied().map(known).sum()]
            });
        }
        self.require(24)?;
        let add = |row: Lines<'_>, entries: &mut Entries, sums: &mut [f64]| {
            steps.apply(row, entries);
            entries.iter().for_each(|(feature, value)| sums[feature] += known(value));
        };
        let mut sums = by_column(self.reading("summing", None), steps.columns, &add, |all, own| *all += own)?;
        self.context.cluster.sum(&mut sums)?;
        Sheet::of(&sums, 1, self.context)
    }

    /// Calls `figures_of` on rows of a transposed matrix, and returns a sheet with the `N` results for each row. It
    /// uses the rows in `features`, or all rows if that is `None`.
    fn by_feature_row<const N: usize>(
        &self,
        stage: &str,
        features: Option<&Subset>,
        figures_of: &(impl Fn(Lines<'_>, &mut Entries) -> [f64; N] + Sync),
    ) -> Result<Sheet> {
        let sheet = Sheet::new(features.map_or(self.matrix.rows, Subset::count), N, self.context)?;
        let visit = |figures: &mut Vec<f64>, row: Option<Lines<'_>>, entries: &mut Entries| {
            if let Some(row) = row {
                figures.extend(figures_of(row, entries));
            }
        };
        let mut done = 0;
        self.reading(stage, features).map(&visit, &mut |figures| {
            sheet.write(done, figures)?;
            done += figures.len() / N;
            figures.clear();
            Ok(())
        })?;
        Ok(sheet)
    }

    /// A byte for each column of a transposed matrix, which is 1 if that sample is kept.
    fn column_marks(&self) -> Result<Vec<u8>> {
        match &self.kept {
            Some(kept) => Ok(kept.read(0..self.matrix.columns, &mut ValueBuffer::default())?.to_vec()),
            None => Ok(vec![1; self.matrix.columns]),
        }
    }

    /// Expresses the plan as steps on each stored row. If the matrix is transposed and the plan normalises, this makes
    /// one or two passes to find the samples' norms.
    fn row_steps(&self, plan: &Plan) -> Result<RowSteps> {
        let values = plan.values;
        let keeps_zeros = self.lists()?;
        if !self.matrix.is_transposed {
            return Ok(RowSteps {
                values,
                places: plan.places()?,
                columns: plan.features(),
                divisors: None,
                keeps_zeros,
            });
        }
        self.require(48)?;
        let all = self.divisors(plan)?;
        let mut places = vec![DROPPED; all.len()];
        let mut divisors = Vec::with_capacity(all.len());
        for (sample, mark) in self.column_marks()?.into_iter().enumerate() {
            if mark == 1 {
                places[sample] = divisors.len() as u32;
                divisors.push(all[sample]);
            }
        }
        Ok(RowSteps { values, places, columns: divisors.len(), divisors: Some(divisors), keeps_zeros })
    }

    /// The divisors that normalise each raw sample of a transposed matrix.
    fn divisors(&self, plan: &Plan) -> Result<Vec<Divisors>> {
        let samples = self.matrix.columns;
        let values = plan.values;
        let mut divisors = vec![Divisors { largest: 1.0, norm: 1.0 }; samples];
        if !values.is_normalised() {
            return Ok(divisors);
        }
        let measuring = || self.reading("measuring", Some(&plan.counted));
        // The squares are summed in f64, so they can overflow or vanish only if the values are f64 too. A sample whose
        // largest value is extreme is then divided by that value first.
        if self.matrix.dtype == Dtype::F64 {
            let add = |row: Lines<'_>, _: &mut Entries, largest: &mut [f64]| {
                for_each_nonzero(row, |sample, value| largest[sample] = value.max(largest[sample]))
            };
            let largest = by_column(measuring(), samples, &add, |all, own| *all = all.max(own))?;
            for (divisors, largest) in divisors.iter_mut().zip(largest) {
                if largest != 0.0 && !(1e-130..1e130).contains(&largest) {
                    divisors.largest = largest;
                }
            }
        }
        let add = |row: Lines<'_>, _: &mut Entries, sums: &mut [f64]| {
            for_each_nonzero(row, |sample, value| {
                sums[sample] += values.term(value / divisors[sample].largest)
            })
        };
        let sums = by_column(measuring(), samples, &add, |all, own| *all += own)?;
        for (divisors, sum) in divisors.iter_mut().zip(sums) {
            if sum > 0.0 {
                divisors.norm = values.norm(sum);
            }
        }
        Ok(divisors)
    }

    /// A copy of `matrix` without the samples that were dropped. `matrix` must have the same samples as the raw matrix.
    pub fn kept_of(&self, matrix: &Matrix<'_>) -> Result<Matrix<'static>> {
        if matrix.is_transposed {
            let passes = Passes { kept: self.kept.clone(), ..Passes::new(matrix, self.context) };
            let plan = Plan::of_values(Preparation::NONE, matrix.rows);
            return Ok(passes.write(&plan, matrix.dtype == Dtype::F64, None)?.matrix);
        }
        let mut copy = Appender::like(matrix, 0, self.context);
        let mut block = BlockBuffer::default();
        let mut marks = ValueBuffer::default();
        let mut next = 0;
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

    /// Writes the prepared matrix. Values that outgrow RAM go to the file `home`, as the start of a block store, or
    /// else to scratch.
    pub fn write(&self, plan: &Plan, double: bool, home: Option<PathBuf>) -> Result<Written> {
        let begin = &|| self.reading("preparing", Some(&plan.kept));
        let has_counts = matches!(self.matrix.dtype, Dtype::U8 | Dtype::U16)
            && plan.values.is_none()
            && plan.baselines.is_none();
        if !plan.suits_tiles || !has_counts || plan.weights.is_none() || plan.ends_at_unit_length {
            return self.write_rows(begin, plan, double, home);
        }
        // The matrix is stored as small integer counts, with the features' weights beside them. The counts are
        // multiplied by the weights whenever a tile is read.
        let weights = plan.weights(0..plan.features())?;
        let counts = self.write_rows(begin, &Plan { weights: None, ..plan.clone() }, double, None)?.matrix;
        let weights = Some((&weights[..], if double { Dtype::F64 } else { Dtype::F32 }));
        counts.tiled(
            Tiling { weights, home: home.as_deref(), ..Tiling::while_loading(self.context) },
            self.context,
        )
    }

    /// Like [`Self::write`], for a transposed matrix whose plan has `sources`. `ordered` has the raw features in the
    /// order of those sources.
    pub fn write_ordered(
        &self,
        ordered: &Matrix<'_>,
        plan: &Plan,
        double: bool,
        home: Option<PathBuf>,
    ) -> Result<Written> {
        self.write_rows(
            &|| Reading { matrix: ordered, ..self.reading("preparing", None) },
            plan,
            double,
            home,
        )
    }

    fn write_rows<'r>(
        &self,
        begin: &dyn Fn() -> Reading<'r>,
        plan: &Plan,
        double: bool,
        home: Option<PathBuf>,
    ) -> Result<Written> {
        let steps = self.row_steps(plan)?;
        // In a transposed matrix no row holds a whole sample, so the samples' lengths take a pass of their own.
        let mut lengths = None;
        if plan.ends_at_unit_length && self.matrix.is_transposed {
            let lengths = lengths.insert(vec![0.0f64; steps.columns]);
            for_each_weighted(begin(), &steps, plan, &mut |batch| {
                for (&sample, value) in batch.places.iter().zip(&batch.values) {
                    // Unlike a sum of squares, `hypot` cannot overflow.
                    lengths[sample as usize] = lengths[sample as usize].hypot(value.max(0.0));
                }
                Ok(())
            })?;
        }
        let room = self.context.budget.share(Use::Matrix);
        let mut writer = MatrixWriter::new(steps.columns, double, room, self.context)?
            .with_home(home)
            .staying_sparse(plan.suits_tiles)
            .with_absent_missing(steps.keeps_zeros)
            .with_transposed(self.matrix.is_transposed);
        for_each_weighted(begin(), &steps, plan, &mut |batch| {
            if let Some(lengths) = &lengths {
                for (value, &sample) in batch.values.iter_mut().zip(&batch.places) {
                    let length = lengths[sample as usize].max(f64::MIN_POSITIVE);
                    *value = Preparation::UNIT_LENGTH.apply_to_one(*value, length);
                }
            }
            batch.ends.insert(0, 0);
            writer.push(Lines::sparse(&batch.ends, &batch.places, batch.values.as_slice().into()))
        })?;
        writer.finish()
    }
}

/// Makes a pass that accumulates one value, such as a sum or a maximum, for each of `columns` columns. `add` adds a row
/// to the accumulators of the row's unit. `join` merges one column's accumulator from a unit into that column's total.
fn by_column<Figure: Clone + Default + Send>(
    reading: Reading<'_>,
    columns: usize,
    add: &(impl Fn(Lines<'_>, &mut Entries, &mut [Figure]) + Sync),
    join: impl Fn(&mut Figure, Figure) + Sync,
) -> Result<Vec<Figure>> {
    let visit = |figures: &mut Vec<Figure>, row: Option<Lines<'_>>, entries: &mut Entries| {
        if let Some(row) = row {
            figures.resize(columns, Figure::default());
            add(row, entries, figures);
        }
    };
    let mut totals = vec![Figure::default(); columns];
    reading.sum(columns, size_of::<Figure>(), &visit, &mut |figures| {
        totals.iter_mut().zip(figures.drain(..)).for_each(|(total, own)| join(total, own));
        Ok(())
    })?;
    Ok(totals)
}

/// Gives `take` the prepared and weighted rows, in order. Rows that are samples are also scaled to unit length, if the
/// plan says so.
fn for_each_weighted(
    reading: Reading<'_>,
    steps: &RowSteps,
    plan: &Plan,
    take: &mut dyn FnMut(&mut Batch) -> Result<()>,
) -> Result<()> {
    let is_transposed = reading.matrix.is_transposed;
    let column_finishes = if is_transposed { None } else { Some(plan.finishes(0..steps.columns)?) };
    let keeps_order = steps.places.iter().filter(|&&place| place < COUNTED).is_sorted();
    let visit = |batch: &mut Batch, row: Option<Lines<'_>>, entries: &mut Entries| {
        let Some(row) = row else { return };
        steps.apply(row, entries);
        if !keeps_order {
            entries.sort_by_place();
        }
        if let Some(finishes) = &column_finishes {
            for (value, &feature) in entries.values.iter_mut().zip(&entries.places) {
                *value = finishes[feature as usize].of(*value);
            }
            if plan.ends_at_unit_length {
                Preparation::UNIT_LENGTH.apply_to(&mut entries.values, usize::MAX);
            }
        }
        batch.places.extend(&entries.places);
        batch.values.extend(&entries.values);
        batch.ends.push(batch.values.len() as u64);
    };
    let mut done = 0;
    reading.map(&visit, &mut |batch| {
        // In a transposed matrix there is a weight for each row. They may be too many for memory, so only those of the
        // current rows are read.
        if is_transposed {
            let mut start = 0;
            for (&end, finish) in batch.ends.iter().zip(plan.finishes(done..done + batch.ends.len())?) {
                batch.values[start..end as usize].iter_mut().for_each(|value| *value = finish.of(*value));
                start = end as usize;
            }
            done += batch.ends.len();
        }
        take(batch)?;
        batch.ends.clear();
        batch.places.clear();
        batch.values.clear();
        Ok(())
    })
}
