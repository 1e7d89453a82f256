//! The passes where a line is a feature. Its statistics need only itself, and a sample's norm takes a pass.

use std::path::PathBuf;

use super::{DROPPED, FOR_WRITING, Passes, Plan, Share};
use crate::error::Result;
use crate::prepare::Preparation;
use crate::prepare::statistics::Moments;
use crate::store::{Dtype, Lines, Matrix, Native, Sheet, Spool, Subset, ValueBuffer, Written, with_element};

/// Shows a line's values that are not zero, or all that it `lists`, each with its sample.
fn for_each_entry(line: Lines<'_>, lists: bool, mut see: impl FnMut(usize, f64)) {
    with_element!(line.values.dtype, E => for (sample, value) in line.places(0).zip(line.values.typed::<E>()) {
        if lists || value.as_f64() != 0.0 {
            see(sample, value.as_f64());
        }
    })
}

/// The steps that change each sample alone, once its norm is known.
struct Scaling {
    values: Preparation,
    /// Each raw sample's place among the kept, or [`DROPPED`].
    places: Vec<u32>,
    /// Each is divided by the one and then by the other, so that no square overflows or vanishes.
    largest: Vec<f64>,
    norms: Vec<f64>,
    lists: bool,
}

impl Scaling {
    /// Shows the prepared entries of a feature, each with its sample's place.
    fn for_each(&self, line: Lines<'_>, mut see: impl FnMut(u32, f64)) {
        for_each_entry(line, self.lists, |sample, value| {
            if self.places[sample] != DROPPED {
                see(
                    self.places[sample],
                    self.values.apply_to_one(value / self.largest[sample], self.norms[sample]),
                );
            }
        })
    }
}

type Terms<'t> = &'t (dyn Fn(Lines<'_>, &mut [f64]) + Sync);

impl Passes<'_> {
    fn sample_places(&self) -> Result<Vec<u32>> {
        let (samples, mut buffer) = (self.matrix.columns, ValueBuffer::default());
        let marks = self.kept.as_ref().map(|kept| kept.read(0..samples, &mut buffer)).transpose()?;
        let kept = Subset::of(samples, |sample| marks.is_none_or(|marks| marks[sample] == 1));
        Ok((0..samples)
            .map(|sample| if kept.has(sample) { kept.below(sample) as u32 } else { DROPPED })
            .collect())
    }

    /// A figure for each sample. `add` is shown each of the `chosen` features, and `join` joins those of two runs of them.
    fn by_sample(&mut self, chosen: &Subset, add: Terms<'_>, join: fn(f64, f64) -> f64) -> Result<Vec<f64>> {
        let (samples, mut all) = (self.matrix.columns, vec![0.0; self.matrix.columns]);
        let visit = |share: &mut Share, line: Option<Lines<'_>>| {
            share.sums.resize(samples, 0.0);
            line.into_iter().filter(|_| chosen.has(share.line)).for_each(|line| add(line, &mut share.sums));
        };
        self.pass("measuring", Self::for_sums(samples, 8), &visit, &mut |share| {
            all.iter_mut().zip(share.sums.drain(..)).for_each(|(all, own)| *all = join(*all, own));
            Ok(())
        })?;
        Ok(all)
    }

    /// A row for each of the `chosen` features, which `row` adds to.
    fn by_feature(
        &mut self,
        stage: &str,
        (chosen, columns): (&Subset, usize),
        row: &(dyn Fn(Lines<'_>, &mut Vec<f64>) + Sync),
    ) -> Result<Sheet> {
        let (sheet, mut done) = (Sheet::new(chosen.count(), columns, self.context)?, 0);
        let visit = |share: &mut Share, line: Option<Lines<'_>>| {
            line.into_iter().filter(|_| chosen.has(share.line)).for_each(|line| row(line, &mut share.values))
        };
        self.pass(stage, FOR_WRITING, &visit, &mut |share| {
            sheet.write(done, &share.values)?;
            done += share.values.drain(..).len() / columns;
            Ok(())
        })?;
        Ok(sheet)
    }

    pub(super) fn count_transposed(&mut self, least: usize) -> Result<(usize, Sheet)> {
        self.require(48)?;
        let (places, all) = (self.sample_places()?, Subset::all(self.matrix.rows));
        let add: Terms<'_> = &|line, counts| {
            for_each_entry(line, false, |sample, value| counts[sample] += f64::from(value > 0.0))
        };
        let counts = (least > 0).then(|| self.by_sample(&all, add, |a, b| a + b)).transpose()?;
        let is_kept = |sample: usize| {
            places[sample] != DROPPED && counts.as_ref().is_none_or(|counts| counts[sample] >= least as f64)
        };
        let (marks, mut spool): (Vec<u8>, _) = (
            (0..places.len()).map(|sample| is_kept(sample).into()).collect(),
            Spool::new(places.len(), self.context),
        );
        spool.append(&marks)?;
        self.kept = Some(spool.finish()?);
        let used = self.by_feature("counting", (&all, 1), &|line, used| {
            let mut count = 0;
            for_each_entry(line, false, |sample, value| {
                count += u32::from(marks[sample] & u8::from(value > 0.0))
            });
            used.push(count.into());
        })?;
        Ok((marks.iter().filter(|&&mark| mark == 1).count(), used))
    }

    fn scaling(&mut self, plan: &Plan) -> Result<Scaling> {
        self.require(48)?;
        let (values, ones) = (plan.values, vec![1.0; self.matrix.columns]);
        let (mut largest, mut norms) = (ones.clone(), ones);
        if values.is_normalised() && self.matrix.dtype == Dtype::F64 {
            let add: Terms<'_> =
                &|line, most| for_each_entry(line, false, |at, value| most[at] = value.max(most[at]));
            let is_moderate = |most: f64| most == 0.0 || (1e-130..1e130).contains(&most);
            largest = self
                .by_sample(&plan.counted, add, f64::max)?
                .into_iter()
                .map(|most| if is_moderate(most) { 1.0 } else { most })
                .collect();
        }
        if values.is_normalised() {
            let add: Terms<'_> = &|line, sums| {
                for_each_entry(line, false, |at, value| sums[at] += values.term(value / largest[at]))
            };
            let sums = self.by_sample(&plan.counted, add, |a, b| a + b)?;
            norms = sums.into_iter().map(|sum| if sum > 0.0 { values.norm(sum) } else { 1.0 }).collect();
        }
        Ok(Scaling { values, places: self.sample_places()?, largest, norms, lists: self.matrix.lists() })
    }

    pub(super) fn moments_transposed(
        &mut self,
        stage: &str,
        plan: &Plan,
        finish: &(dyn Fn(Moments) -> [f64; 2] + Sync),
    ) -> Result<Sheet> {
        let scaling = self.scaling(plan)?;
        self.by_feature(stage, (&plan.kept, 2), &|line, rows| {
            let mut moments = Moments::default();
            scaling.for_each(line, |_, value| moments.add(value));
            rows.extend(finish(moments));
        })
    }

    pub(super) fn write_transposed(
        &mut self,
        ordered: Option<&Matrix<'_>>,
        plan: &Plan,
        double: bool,
        home: Option<PathBuf>,
    ) -> Result<Written> {
        let (scaling, matrix) = (self.scaling(plan)?, ordered.unwrap_or(self.matrix));
        let kept = if ordered.is_some() { Subset::all(matrix.rows) } else { plan.kept.clone() };
        let samples = scaling.places.iter().filter(|&&place| place != DROPPED).count();
        let mut passes = Passes::new(matrix, self.context);
        let visit = |Share { line: feature, offsets, places, values, .. }: &mut Share,
                     line: Option<Lines<'_>>| {
            let Some(line) = line.filter(|_| kept.has(*feature)) else { return };
            scaling.for_each(line, |place, value| {
                places.push(place);
                values.push(value);
            });
            offsets.push(values.len() as u64);
        };
        // The runs come in order, so their weights do too.
        let mut weighted = |take: &mut dyn FnMut(&mut Share) -> Result<()>| {
            let mut done = 0;
            passes.pass("preparing", FOR_WRITING, &visit, &mut |share| {
                let (weights, mut start) = (plan.weights(done..done + share.offsets.len())?, 0);
                for (&end, weight) in share.offsets.iter().zip(weights) {
                    share.values[start..end as usize].iter_mut().for_each(|value| *value *= weight);
                    start = end as usize;
                }
                done += share.offsets.len();
                take(share)
            })
        };
        let (mut lengths, unit) = (vec![0.0f64; samples], Preparation::UNIT_LENGTH);
        if plan.ends_at_unit_length {
            weighted(&mut |Share { offsets, places, values, .. }| {
                offsets.clear();
                // Unlike a sum of squares, this cannot overflow.
                for (place, value) in places.drain(..).zip(values.drain(..)) {
                    let length = &mut lengths[place as usize];
                    *length = length.hypot(value.max(0.0));
                }
                Ok(())
            })?;
        }
        let mut writer = self.writer(samples, double, home)?;
        weighted(&mut |share| {
            for (value, &place) in
                share.values.iter_mut().zip(&share.places).filter(|_| plan.ends_at_unit_length)
            {
                *value = unit.apply_to_one(*value, lengths[place as usize].max(f64::MIN_POSITIVE));
            }
            share.store(&mut writer)
        })?;
        self.count += passes.count;
        writer.finish()
    }
}
