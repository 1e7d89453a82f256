//! An iteration on a tensor whose slab VHᵀ is too large to hold, as a sparse one's always is.
//!
//! A row of the view is one tuple of the leading axes, and its columns are the trailing axes. The
//! first pass contracts the trailing factors, which leaves a row of `rank` values a tuple, in RAM or
//! in scratch; each leading factor is updated from those. The second contracts the leading factors,
//! one tile of their Khatri–Rao product at a time. A simultaneous rule does both in one pass.

use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::fixed_w::FixedW;
use super::update::Update;
use crate::engine::Engine;
use crate::engine::pass::{Buffers, PassBuffers, Slots, View, Visit, Visitor, batches};
use crate::error::Result;
use crate::kernel::{Aligned, Kernel, Real, Tile, vectorised};
use crate::solver::{Basis, Contraction, Point, Problem, Request, Slab, Slot, Totals, Weights, khatri_rao};
use crate::store::{Region, ValueBuffer};

pub struct Unfolding<'a> {
    /// The length of the first axis, whose factor is H.
    pub samples: usize,
    /// The lengths of the leading axes, the first included.
    pub leading: Vec<usize>,
    /// Each row's place among all the leading tuples, as `u64`. Without them, every tuple has a row.
    pub keys: Option<Region<'a>>,
}

impl Unfolding<'_> {
    fn keys(&self, rows: Range<usize>) -> Result<Vec<u64>> {
        let Some(keys) = &self.keys else { return Ok((rows.start as u64..rows.end as u64).collect()) };
        Ok(bytemuck::cast_slice(keys.read(rows.start * 8..rows.end * 8, &mut ValueBuffer::default())?)
            .to_vec())
    }

    /// Multiplies each row by its tuple's rows of the leading factors, but for the `skipped` one.
    fn multiply<T: Real>(
        &self,
        kernel: Kernel,
        rows: &mut [T],
        keys: &[u64],
        factors: &[&[T]],
        skipped: Option<usize>,
    ) {
        let width = rows.len() / keys.len();
        vectorised!(kernel, _ => for (row, &key) in rows.chunks_exact_mut(width).zip(keys) {
            let mut rest = key as usize;
            for (axis, &len) in self.leading.iter().enumerate().rev() {
                let index = if axis == 0 { rest } else { rest % len };
                rest = if axis == 0 { 0 } else { rest / len };
                if skipped != Some(axis) {
                    for (value, &factor) in row.iter_mut().zip(&factors[axis][index * width..][..width]) {
                        *value *= factor;
                    }
                }
            }
        })
    }

    /// These rows of the Khatri–Rao product of the leading factors.
    fn product<'r, T: Real>(
        &self,
        problem: &Problem,
        rows: Range<usize>,
        factors: &[&[T]],
        buffer: &'r mut Aligned<T>,
    ) -> Result<&'r [T]> {
        let product = buffer.resized(rows.len() * problem.width);
        product.fill(T::ONE);
        self.multiply(problem.kernel, product, &self.keys(rows)?, factors, None);
        Ok(product)
    }

    fn factors<'f, T: Real>(&self, h: &'f [T], bases: &'f [Arc<Basis<T>>]) -> Vec<&'f [T]> {
        [h].into_iter().chain(bases[..self.leading.len() - 1].iter().map(|basis| &*basis.w)).collect()
    }

    /// Carries out a request, and shows its totals to `take`. They make the second pass if they are asked to.
    pub fn with_totals<T: Real, Out>(
        &self,
        engine: &Engine,
        view: &View<'_>,
        (problem, slots): (&Problem, &Slots),
        request: &Request<T>,
        pass_buffers: &mut PassBuffers<T>,
        take: impl FnOnce(&Totals<'_, T>) -> Result<Out>,
    ) -> Result<Out> {
        let (bases, simultaneous) = (&request.point.bases, request.rule.simultaneous());
        let mut reduced = Slots::beside(problem, view);
        reduced.open::<T>(Slot(0), engine)?;
        let (h, slab, pass_buffers) =
            (whole(slots, &request.point.weights)?, OnceCell::new(), RefCell::new(pass_buffers));
        let mut partial = Partial { unfolding: self, engine, view, problem, reduced, h, slab, pass_buffers };
        let trailing = khatri_rao(engine.kernel, &bases[self.leading.len() - 1..], problem.width);
        let slab = partial.pass(Some(&trailing), simultaneous.then(|| self.factors(&partial.h, bases)))?;
        if simultaneous {
            partial.slab = slab.into();
        }

        let cross = partial.leading_cross(0, bases)?;
        let cross = Aligned::from_fn(cross.len(), |at| T::of(cross[at]));
        let (update, sums) = (Update::new(problem, request, slots, true), &mut PassBuffers::default());
        let summed = &engine.pass(&View::of_rows(&cross, problem.width)?, &[&FromCross(&update)], sums)?[0];
        if !simultaneous {
            partial.h = whole(slots, &Weights::stored(request.store, problem.width))?;
        }
        take(&Totals {
            contraction: Some(&partial),
            ..Totals::new(update.fixed.layout, summed.blocks, summed.lines)
        })
    }

    /// The squared error from the residual, where every entry is stored.
    pub fn residual<T: Real>(
        &self,
        engine: &Engine,
        view: &View<'_>,
        problem: &Problem,
        point: &Point<T>,
        slots: &Slots,
    ) -> Result<Option<f64>> {
        if view.matrix.sparse.is_some() || self.keys.is_some() {
            return Ok(None);
        }
        let problem = Problem { features: view.matrix.features, ..*problem };
        let (h, trailing) = (
            whole(slots, &point.weights)?,
            Point { bases: point.bases[self.leading.len() - 1..].to_vec(), ..point.clone() },
        );
        let factors = self.factors(&h, &point.bases);
        engine
            .residual(view, &FixedW::new(&problem, &trailing, true), &|rows, buffers| {
                self.product(&problem, rows, &factors, &mut buffers.h).map(drop)
            })
            .map(Some)
    }
}

fn whole<T: Real>(slots: &Slots, weights: &Weights) -> Result<Aligned<T>> {
    let (mut all, mut buffers) = (Aligned::zeros(slots.rows * slots.width), Buffers::default());
    for rows in batches(slots.rows, slots.rank) {
        all[rows.start * slots.width..rows.end * slots.width].copy_from_slice(slots.load(
            weights,
            rows,
            &mut buffers.h,
            &mut buffers.slots,
        )?);
    }
    Ok(all)
}

/// The contractions of one iteration.
struct Partial<'a, T: Real> {
    unfolding: &'a Unfolding<'a>,
    engine: &'a Engine<'a>,
    view: &'a View<'a>,
    problem: &'a Problem,
    /// The tensor contracted with the trailing factors.
    reduced: Slots,
    h: Aligned<T>,
    /// The tensor contracted with the leading factors.
    slab: OnceCell<Vec<f64>>,
    pass_buffers: RefCell<&'a mut PassBuffers<T>>,
}

impl<T: Real> Partial<'_, T> {
    fn pass(&self, trailing: Option<&[T]>, leading: Option<Vec<&[T]>>) -> Result<Vec<f64>> {
        let Self { unfolding, problem, view, .. } = *self;
        let contract = Contract {
            unfolding,
            problem,
            features: view.matrix.features,
            reduced: &self.reduced,
            trailing,
            leading,
        };
        Ok(self.engine.pass(view, &[&contract], &mut self.pass_buffers.borrow_mut())?[0].blocks.to_vec())
    }

    fn leading_cross(&self, axis: usize, bases: &[Arc<Basis<T>>]) -> Result<Vec<f64>> {
        let (&Problem { kernel, rank, width, .. }, unfolding) = (self.problem, self.unfolding);
        let (factors, reduced, stored) =
            (unfolding.factors(&self.h, bases), &self.reduced, Weights::stored(Slot(0), width));
        let (len, stride) =
            (unfolding.leading[axis], unfolding.leading[axis + 1..].iter().product::<usize>());
        let (mut cross, mut batches) = (vec![0.0; len * width], batches(reduced.rows, 4 * rank).peekable());
        while batches.peek().is_some() {
            self.engine.context.check_cancelled()?;
            let terms = batches.by_ref().take(16).collect::<Vec<_>>().into_par_iter().map(|rows| {
                let (keys, mut buffers) = (unfolding.keys(rows.clone())?, Buffers::default());
                unfolding.multiply(
                    kernel,
                    reduced.load(&stored, rows, &mut buffers.h, &mut buffers.slots)?,
                    &keys,
                    &factors,
                    Some(axis),
                );
                Ok((keys.iter().map(|&key| key as usize / stride % len).collect(), buffers.h))
            });
            for (indices, terms) in terms.collect::<Result<Vec<(Vec<usize>, Aligned<T>)>>>()? {
                vectorised!(kernel, _ => for (index, term) in indices.iter().zip(terms.chunks_exact(width)) {
                    for (sum, term) in cross[index * width..][..width].iter_mut().zip(term) {
                        *sum += term.wide();
                    }
                });
            }
        }
        Ok(cross)
    }
}

impl<T: Real> Contraction<T> for Partial<'_, T> {
    fn cross(&self, mode: usize, bases: &[Arc<Basis<T>>]) -> Result<Vec<f64>> {
        let leading = self.unfolding.leading.len() - 1;
        if mode < leading {
            return self.leading_cross(mode + 1, bases);
        }
        let values = match self.slab.get() {
            Some(slab) => slab,
            None => self
                .pass(None, Some(self.unfolding.factors(&self.h, bases)))
                .map(|slab| self.slab.get_or_init(|| slab))?,
        };
        Slab { kernel: self.problem.kernel, values }.cross(mode - leading, &bases[leading..])
    }
}

/// Contracts each tile with the trailing factors' product, the leading factors, or both.
struct Contract<'a, T> {
    unfolding: &'a Unfolding<'a>,
    problem: &'a Problem,
    features: usize,
    reduced: &'a Slots,
    trailing: Option<&'a [T]>,
    leading: Option<Vec<&'a [T]>>,
}

impl<T: Real> Visitor<T> for Contract<'_, T> {
    fn sum_counts(&self) -> (usize, usize) {
        (if self.leading.is_some() { self.features * self.width() } else { 0 }, 0)
    }

    fn width(&self) -> usize {
        self.problem.width
    }

    fn visit(&self, tile: Tile<'_, T>, visit: Visit<'_, T>, buffers: &mut Buffers<T>) -> Result<()> {
        if let Some(trailing) = self.trailing {
            let reduced = buffers.cross.resized(visit.rows.len() * self.width());
            tile.times(reduced, trailing, self.width(), visit.ahead);
            self.reduced.store(Slot(0), visit.rows.start, reduced, &mut buffers.slots[0])?;
        }
        if let Some(leading) = &self.leading {
            tile.add_transposed_times(
                visit.blocks,
                self.unfolding.product(self.problem, visit.rows, leading, &mut buffers.h)?,
                self.width(),
                visit.ahead,
            );
        }
        Ok(())
    }
}

/// Updates H from a view whose visit.rows are its cross product.
struct FromCross<'a, T: Real>(&'a Update<'a, T>);

impl<T: Real> Visitor<T> for FromCross<'_, T> {
    fn sum_counts(&self) -> (usize, usize) {
        self.0.sum_counts()
    }

    fn width(&self) -> usize {
        self.0.width()
    }

    fn visit(&self, cross: Tile<'_, T>, mut visit: Visit<'_, T>, buffers: &mut Buffers<T>) -> Result<()> {
        self.0.load(&mut visit, buffers)?;
        buffers.cross.resized(cross.values().len()).copy_from_slice(cross.values());
        self.0.step(cross.values().len(), &mut visit, buffers);
        self.0.store(&mut visit, buffers)
    }
}
