//! An iteration on a tensor for which VᵀS, called the slab, is too large to hold. Sparse tensors always take this path.
//!
//! The view has a row for each combination of indices on the leading axes, and a column for each on the trailing axes.
//! The first pass contracts the tensor with the trailing factors. That leaves `rank` values for each row, in RAM or in
//! scratch, from which each leading factor is updated. The second pass contracts it with the leading factors, one tile
//! of their Khatri–Rao product at a time. A simultaneous rule does both in one pass.

use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::update::{Products, Update};
use crate::engine::Engine;
use crate::engine::pass::{PassBuffers, Slots, View, Visit, Visitor, batches};
use crate::error::Result;
use crate::kernel::{Aligned, Kernel, Real, Tile, vectorised};
use crate::solver::{
    Buffers, Contraction, Problem, Request, Resident, Slab, Slot, Streamed, Totals, khatri_rao, values_of,
};
use crate::store::{Region, ValueBuffer};

pub struct Unfolding<'a> {
    /// The lengths of the leading axes, whose indices together choose a row of the view. The first axis's factor is the
    /// streamed one.
    pub leading: Vec<usize>,
    /// For each row of the view, its indices on the leading axes, flattened into one `u64` with the last axis varying
    /// fastest. It is `None` if every combination of those indices has a row.
    pub keys: Option<Region<'a>>,
}

impl Unfolding<'_> {
    fn keys(&self, rows: Range<usize>) -> Result<Vec<u64>> {
        let Some(keys) = &self.keys else { return Ok((rows.start as u64..rows.end as u64).collect()) };
        Ok(bytemuck::cast_slice(keys.read(rows.start * 8..rows.end * 8, &mut ValueBuffer::default())?)
            .to_vec())
    }

    /// Multiplies each row, entry by entry, by one row from each of the leading axes' `factors`, except the `skipped`
    /// one. The row's key gives its index on each axis.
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

    /// Sets `out` to these rows of the Khatri–Rao product of the leading `factors`.
    pub fn leading_product<T: Real>(
        &self,
        kernel: Kernel,
        rows: Range<usize>,
        factors: &[&[T]],
        out: &mut [T],
    ) -> Result<()> {
        out.fill(T::ONE);
        self.multiply(kernel, out, &self.keys(rows)?, factors, None);
        Ok(())
    }

    /// The factors of the leading axes: the streamed factor, and then a resident factor for each further leading axis.
    fn leading_factors<'f, T: Real>(
        &self,
        streamed: &'f [T],
        resident: &'f [Arc<Resident<T>>],
    ) -> Vec<&'f [T]> {
        [streamed].into_iter().chain(values_of(&resident[..self.leading.len() - 1])).collect()
    }

    /// Carries out `request`, and calls `take` with the resulting totals. Unless the rule is simultaneous, a second
    /// pass is made when `take` first asks them for a trailing factor's cross product.
    pub fn with_totals<T: Real, Out>(
        &self,
        engine: &Engine,
        view: &View<'_>,
        (problem, slots): (&Problem, &Slots),
        request: &Request<T>,
        pass_buffers: &mut PassBuffers<T>,
        take: impl FnOnce(&Totals<'_, T>) -> Result<Out>,
    ) -> Result<Out> {
        let resident = &request.point.resident;
        let is_simultaneous = request.rule.is_simultaneous();
        let mut reduced = Slots::beside(problem, view);
        reduced.open::<T>(Slot(0), engine)?;
        let mut partial = Partial {
            unfolding: self,
            engine,
            view,
            problem,
            reduced,
            streamed: whole(slots, &request.point.streamed)?,
            slab: OnceCell::new(),
            pass_buffers: RefCell::new(pass_buffers),
        };
        let trailing =
            khatri_rao(engine.kernel, values_of(&resident[self.leading.len() - 1..]), problem.width);
        let leading = is_simultaneous.then(|| self.leading_factors(&partial.streamed, resident));
        let slab = partial.pass(Some(&trailing), leading)?;
        if is_simultaneous {
            partial.slab = slab.into();
        }

        let cross = partial.leading_cross(0, resident)?;
        let cross = Aligned::from_fn(cross.len(), |at| T::of(cross[at]));
        let update = Update::new(problem, request, slots, true);
        let sums = &mut PassBuffers::default();
        let summed = &engine.pass(&View::of_rows(&cross, problem.width)?, &[&FromCross(&update)], sums)?[0];
        if !is_simultaneous {
            partial.streamed = whole(slots, &Streamed::stored(request.store, problem.width))?;
        }
        take(&Totals {
            contraction: Some(&partial),
            ..Totals::new(update.held.layout, summed.blocks, summed.lines)
        })
    }
}

/// The bytes that an iteration on an unfolded tensor holds beside an ordinary run's: the whole streamed factor and its
/// cross product, the tensor contracted with the leading factors, and a batch of the tensor contracted with the
/// trailing factors.
pub fn bytes(streamed_rows: usize, columns: usize, width: usize, value_bytes: usize) -> usize {
    (streamed_rows * (3 * value_bytes + 8) + columns * 8) * width + (4 << 20)
}

/// All the rows of a streamed factor, in memory.
fn whole<T: Real>(slots: &Slots, streamed: &Streamed) -> Result<Aligned<T>> {
    let mut all = Aligned::zeros(slots.rows * slots.width);
    let mut buffers = Buffers::default();
    for rows in batches(slots.rows, slots.rank) {
        let places = rows.start * slots.width..rows.end * slots.width;
        all[places].copy_from_slice(slots.load(streamed, rows, &mut buffers.streamed, &mut buffers.slots)?);
    }
    Ok(all)
}

/// The tensor's contractions with its leading and its trailing factors, for one iteration. Each factor's cross product
/// is computed from one of them.
struct Partial<'a, T: Real> {
    unfolding: &'a Unfolding<'a>,
    engine: &'a Engine<'a>,
    view: &'a View<'a>,
    problem: &'a Problem,
    /// The tensor contracted with the trailing factors.
    reduced: Slots,
    streamed: Aligned<T>,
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
            columns: view.columns(),
            reduced: &self.reduced,
            trailing,
            leading,
        };
        Ok(self.engine.pass(view, &[&contract], &mut self.pass_buffers.borrow_mut())?[0].blocks.to_vec())
    }

    fn leading_cross(&self, axis: usize, resident: &[Arc<Resident<T>>]) -> Result<Vec<f64>> {
        let &Problem { kernel, rank, width, .. } = self.problem;
        let Self { unfolding, reduced, .. } = self;
        let factors = unfolding.leading_factors(&self.streamed, resident);
        let stored = Streamed::stored(Slot(0), width);
        let len = unfolding.leading[axis];
        let stride = unfolding.leading[axis + 1..].iter().product::<usize>();
        let mut cross = vec![0.0; len * width];
        let mut batches = batches(reduced.rows, 4 * rank).peekable();
        while batches.peek().is_some() {
            self.engine.context.check_cancelled()?;
            let terms = batches.by_ref().take(16).collect::<Vec<_>>().into_par_iter().map(|rows| {
                let keys = unfolding.keys(rows.clone())?;
                let mut buffers = Buffers::default();
                unfolding.multiply(
                    kernel,
                    reduced.load(&stored, rows, &mut buffers.streamed, &mut buffers.slots)?,
                    &keys,
                    &factors,
                    Some(axis),
                );
                Ok((keys.iter().map(|&key| key as usize / stride % len).collect(), buffers.streamed))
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
    fn cross(&self, mode: usize, resident: &[Arc<Resident<T>>]) -> Result<Vec<f64>> {
        let leading = self.unfolding.leading.len() - 1;
        if mode < leading {
            return self.leading_cross(mode + 1, resident);
        }
        let values = match self.slab.get() {
            Some(slab) => slab,
            None => self
                .pass(None, Some(self.unfolding.leading_factors(&self.streamed, resident)))
                .map(|slab| self.slab.get_or_init(|| slab))?,
        };
        Slab { kernel: self.problem.kernel, values }.cross(mode - leading, &resident[leading..])
    }
}

/// Contracts each tile with the trailing factors' product, the leading factors, or both.
struct Contract<'a, T> {
    unfolding: &'a Unfolding<'a>,
    problem: &'a Problem,
    columns: usize,
    reduced: &'a Slots,
    trailing: Option<&'a [T]>,
    leading: Option<Vec<&'a [T]>>,
}

impl<T: Real> Visitor<T> for Contract<'_, T> {
    fn sum_counts(&self) -> (usize, usize) {
        (if self.leading.is_some() { self.columns * self.width() } else { 0 }, 0)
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
            let product = buffers.streamed.resized(visit.rows.len() * self.width());
            self.unfolding.leading_product(self.problem.kernel, visit.rows, leading, product)?;
            tile.add_transposed_times(visit.blocks, product, self.width(), visit.ahead);
        }
        Ok(())
    }
}

/// Updates the streamed factor from a view that holds its cross product.
struct FromCross<'a, T: Real>(&'a Update<'a, T>);

impl<T: Real> Visitor<T> for FromCross<'_, T> {
    fn sum_counts(&self) -> (usize, usize) {
        self.0.sum_counts()
    }

    fn width(&self) -> usize {
        self.0.width()
    }

    fn visit(&self, cross: Tile<'_, T>, visit: Visit<'_, T>, buffers: &mut Buffers<T>) -> Result<()> {
        buffers.cross.resized(cross.values().len()).copy_from_slice(cross.values());
        self.0.carry_out(Products::Given, cross, visit, buffers)
    }
}
