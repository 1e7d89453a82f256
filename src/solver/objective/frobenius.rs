//! The sum of squared errors. A row of either factor is updated by the solver's rule, from V times the other factor and
//! the other factor's Gram matrix. If the entries are weighted, each row has a Gram matrix of its own.

use super::loss::{EntrySums, LossFunction, ResidentStep, Steps, Taylor, ZeroLoss};
use super::tile::{HeldResident, TileStep, TileWork};
use super::weights::{laid_over, weighted};
use crate::catalogue::Property;
use crate::kernel::{Aligned, Kernel, Lookahead, OwnGrams, Product, Real};
use crate::solver::factors::gram::{self, Gram};
use crate::solver::factors::resident::{Built, Piece, Resident, keeping_known};
use crate::solver::penalty::terms::Terms;
use crate::solver::problem::{Entries, Problem};
use crate::solver::request::{Request, Scoring};
use crate::solver::rules::Rule;
use crate::solver::sums::{Block, Scalar};
use crate::store::Stats;

pub struct Frobenius;

pub fn new(_beta: f64) -> Frobenius {
    Frobenius
}

impl LossFunction for Frobenius {
    fn degree(&self) -> f64 {
        2.0
    }

    fn ratio_to_scikit_learn(&self) -> f64 {
        2.0
    }

    fn magnitude(&self, stats: &Stats) -> f64 {
        stats.sum_of_squares
    }

    fn at_zero(&self) -> ZeroLoss {
        ZeroLoss { linear: 0.0, quadratic: 1.0 }
    }

    fn beyond_zero(&self, v: f64, p: f64) -> Taylor {
        Taylor { value: v * (v - 2.0 * p), slope: -2.0 * v, ..Taylor::default() }
    }

    fn total(&self, sums: &EntrySums) -> f64 {
        sums.squared_error
    }

    fn per_column_len(&self, entries: Entries, rank: usize) -> usize {
        if entries == Entries::Weighted { gram::triangle_len(rank) } else { 0 }
    }

    fn per_column_scale(&self, scale: &[f64], rank: usize) -> Vec<f64> {
        (0..rank).flat_map(|i| scale[..=i].iter().map(move |other| scale[i] * other)).collect()
    }

    fn step_values(&self, entries: Entries, is_sparse: bool, width: usize, per_column: usize) -> usize {
        let layouts = if is_sparse { 0 } else { 1 + usize::from(entries != Entries::All) };
        layouts * width + per_column
    }
}

/// The normal equations that some rows of one factor share, ready for a rule.
pub struct NormalEquations<T> {
    kernel: Kernel,
    rule: Rule,
    known: usize,
    gram: Gram<T>,
    /// The negated rows of the Gram matrix for the known (fixed) components. It is `None` unless those components have
    /// been removed from `gram`.
    known_rows: Option<Aligned<T>>,
}

impl<T: Real> NormalEquations<T> {
    /// `lower` is the other factor's Gram matrix, on and below its diagonal. The first `known` columns of the factor
    /// that is updated never change.
    pub fn new(problem: &Problem, known: usize, rule: Rule, lower: &[f64], terms: &Terms) -> Self {
        let &Problem { kernel, rank, width, .. } = problem;
        // A multiplicative rule treats each entry alone, so its step can simply be undone for the known columns. For
        // other rules, the known columns are zeroed in the Gram matrix, and their contribution is subtracted from the
        // cross product.
        if known == 0 || rule.solver.has(Property::Multiplicative) {
            return Self {
                kernel,
                rule,
                known,
                gram: Gram::new(lower, rank, &terms.quadratic),
                known_rows: None,
            };
        }
        let mut whole = gram::symmetric(lower, rank);
        let known_rows = Some(Aligned::from_fn(known * width, |at| T::of(-whole[at])));
        whole.chunks_exact_mut(width).for_each(|row| row[..known].fill(0.0));
        Self { kernel, rule, known, gram: Gram::new(&whole, rank, &terms.quadratic), known_rows }
    }

    /// Updates `rows`, some rows of one factor, by the rule. `cross` holds the matching rows of V times the other
    /// factor: V R when S is updated, and VᵀS when R is.
    pub fn update(
        &self,
        rows: &mut [T],
        cross: &[T],
        terms: &Terms,
        [adjusted, buffer]: &mut [Aligned<T>; 2],
    ) {
        let width = self.gram.width;
        let cross = if terms.has_linear_part() || self.known_rows.is_some() {
            let adjusted = less_linear_part(rows, cross, terms, adjusted);
            if let Some(known_rows) = &self.known_rows {
                let product = Product::plain(rows, width, known_rows, width);
                self.kernel.multiply(adjusted, Product { depth: self.known, add: true, ..product });
            }
            adjusted
        } else {
            cross
        };
        keeping_known(self.known, width, rows, |rows| {
            self.rule.apply(self.kernel, rows, cross, &self.gram, buffer)
        });
    }
}

/// `cross` minus half the linear coefficient of the penalty on each entry of `rows`. The result is held in `buffer`.
fn less_linear_part<'b, T: Real>(
    rows: &[T],
    cross: &[T],
    terms: &Terms,
    buffer: &'b mut Aligned<T>,
) -> &'b mut [T] {
    let adjusted = buffer.resized(cross.len());
    terms.coefficients(adjusted, rows, &vec![0.0; terms.linear.len()]);
    let half = T::of(0.5);
    adjusted.iter_mut().zip(cross).for_each(|(out, &cross)| *out = cross - half * *out);
    adjusted
}

/// Updates rows that each have their own Gram matrix, over their weighted entries.
struct WeightedRows<'a> {
    problem: &'a Problem,
    known: usize,
    rule: Rule,
    terms: &'a Terms,
    /// The Gram matrix of the row that was updated last, on and below its diagonal.
    lower: Vec<f64>,
}

impl<'a> WeightedRows<'a> {
    fn new(problem: &'a Problem, known: usize, rule: Rule, terms: &'a Terms) -> Self {
        Self { problem, known, rule, terms, lower: vec![0.0; problem.width * problem.width] }
    }

    fn update<T: Real, Sum: Real>(
        &mut self,
        row: &mut [T],
        cross: &[T],
        triangle: &[Sum],
        spare: &mut [Aligned<T>; 2],
    ) {
        gram::unfold(&mut self.lower, triangle, self.problem.rank, self.problem.width);
        if self.lower.iter().any(|&value| value > 0.0) {
            NormalEquations::new(self.problem, self.known, self.rule, &self.lower, self.terms)
                .update(row, cross, self.terms, spare);
        } else {
            row[self.known..].fill(T::ZERO);
        }
    }

    /// Updates many rows of a factor. `triangles` has a padded row for each of them, which holds the packed lower
    /// triangle of that row's Gram matrix.
    fn update_all<T: Real>(
        &mut self,
        rows: &mut [T],
        cross: &[T],
        triangles: &[T],
        spare: &mut [Aligned<T>; 2],
    ) {
        let &Problem { kernel, rank, width, .. } = self.problem;
        let stride = triangles.len() / (rows.len() / width);
        if !self.rule.sweeps_coordinates() {
            let each = rows
                .chunks_exact_mut(width)
                .zip(cross.chunks_exact(width))
                .zip(triangles.chunks_exact(stride));
            return each.for_each(|((row, cross), triangle)| self.update(row, cross, triangle, spare));
        }
        let [adjusted, buffer] = spare;
        let cross = less_linear_part(rows, cross, self.terms, adjusted);
        let grams = OwnGrams { triangles, stride, rank, width, ridge: &self.terms.quadratic };
        kernel.sweep_each(rows, cross, grams, self.known, self.rule.sweeps, buffer);
    }

    /// The weighted sum of the squares of the predictions that `row` makes. `row` must be the last one that
    /// [`Self::update`] was called on, since this uses that row's Gram matrix.
    fn predicted_squares<T: Real>(&self, row: &[T]) -> f64 {
        let term =
            |i: usize, j: usize| self.lower[i * self.problem.width + j] * row[i].wide() * row[j].wide();
        (0..self.problem.rank).map(|i| term(i, i) + 2.0 * (0..i).map(|j| term(i, j)).sum::<f64>()).sum()
    }
}

struct LeastSquaresStep<T> {
    /// A copy of R, in the order in which dense products read it fastest. It is empty for sparse tiles, and if R is
    /// already in that order.
    packed: Aligned<T>,
    grams: Grams<T>,
}

enum Grams<T> {
    Shared(NormalEquations<T>),
    /// For each row r of R, the packed lower triangle of r rᵀ. The Gram matrix for a row of V is the sum of these,
    /// each multiplied by the weight of the row's entry.
    OuterProducts(Aligned<T>),
}

impl<T: Real> Steps<T> for Frobenius {
    fn tile_step(
        &self,
        held: &mut HeldResident<T>,
        request: &Request<T>,
        is_sparse: bool,
    ) -> Box<dyn TileStep<T>> {
        let problem @ Problem { kernel, rank, width, .. } = held.problem;
        let packed = if is_sparse { Aligned::default() } else { kernel.pack(held.values(), width) };
        let grams = if problem.objective.entries == Entries::Weighted {
            let mut outer = Aligned::zeros(held.layout.columns * held.layout.per_column);
            gram::outer_products(&mut outer, held.layout.per_column, held.values(), rank, width);
            Grams::OuterProducts(outer)
        } else {
            let lower = request.point.gram();
            Grams::Shared(NormalEquations::new(
                &problem,
                problem.streamed.known,
                request.rule,
                &lower,
                &held.terms,
            ))
        };
        Box::new(LeastSquaresStep { packed, grams })
    }

    fn update_resident(&self, step: &ResidentStep<'_, T>) -> Built<T> {
        let &ResidentStep { problem, rule, terms, per_column, .. } = step;
        let &Problem { kernel, resident, width, .. } = problem;
        let shared = NormalEquations::new(problem, resident.known, rule, step.gram, terms);
        Resident::build(problem, |Piece { places, rows, buffers, tallies }| {
            let exact_cross = &step.cross[places.clone()];
            let cross = buffers.cross.resized(rows.len());
            kernel.convert(cross, exact_cross);
            rows.copy_from_slice(&step.old.values[places.clone()]);
            if per_column.is_empty() {
                shared.update(rows, cross, terms, &mut buffers.spare);
            } else {
                let mut own = WeightedRows::new(problem, resident.known, rule, terms);
                let triangles =
                    per_column.chunks_exact(per_column.len() / resident.rows).skip(places.start / width);
                for ((row, cross), triangle) in
                    rows.chunks_exact_mut(width).zip(cross.chunks_exact(width)).zip(triangles)
                {
                    own.update(row, cross, triangle, &mut buffers.spare);
                    tallies[1] += own.predicted_squares(row);
                }
            }
            let wide = buffers.wide.resized(rows.len());
            kernel.convert(wide, rows);
            tallies[0] = kernel.dot(wide, exact_cross);
        })
    }
}

fn score_overlap<T: Real>(work: &mut TileWork<'_, T>, when: Scoring) {
    if work.request.scoring == when {
        let len = work.len();
        let overlap = work.held.problem.kernel.dot(&work.buffers.streamed[..len], &work.buffers.cross[..len]);
        work.add(Scalar::Overlap, overlap);
    }
}

impl<T: Real> TileStep<T> for LeastSquaresStep<T> {
    fn cross(&self, work: &mut TileWork<'_, T>) {
        let len = work.len();
        let cross = work.buffers.cross.resized(len);
        weighted(work.tile, &work.buffers.weighted).times_packed(
            cross,
            work.held.values(),
            &self.packed,
            work.held.problem.width,
            work.ahead,
        );
    }

    fn update(&self, work: &mut TileWork<'_, T>) {
        score_overlap(work, Scoring::BeforeUpdate);
        let HeldResident { problem, layout, terms, .. } = work.held;
        let len = work.len();
        let rows = &mut work.buffers.streamed[..len];
        let cross = &work.buffers.cross[..len];
        match &self.grams {
            _ if work.request.skips_update => {}
            Grams::Shared(equations) => equations.update(rows, cross, terms, &mut work.buffers.spare),
            Grams::OuterProducts(outer) => {
                let triangles = work.buffers.patch.resized(work.tile.rows() * layout.per_column);
                let weights = laid_over(work.tile, &work.buffers.weights);
                weights.times(triangles, outer, layout.per_column, &mut Lookahead::idle(rows));
                WeightedRows::new(problem, problem.streamed.known, work.request.rule, terms).update_all(
                    rows,
                    cross,
                    triangles,
                    &mut work.buffers.spare,
                );
            }
        }
        score_overlap(work, Scoring::AfterUpdate);
        work.add_plain_error(Scalar::UpdatedPlainError);
    }

    fn add_sums(&self, work: &mut TileWork<'_, T>) {
        let HeldResident { problem, layout, .. } = work.held;
        let rows = &work.buffers.streamed[..work.len()];
        weighted(work.tile, &work.buffers.weighted).add_transposed_times(
            &mut work.blocks[layout.block(Block::Cross)],
            rows,
            layout.width,
            work.ahead,
        );
        if layout.per_column > 0 {
            let outer = work.buffers.patch.resized(work.tile.rows() * layout.per_column);
            gram::outer_products(outer, layout.per_column, rows, problem.rank, problem.width);
            let sums = &mut work.blocks[layout.block(Block::PerColumn)];
            laid_over(work.tile, &work.buffers.weights).add_transposed_times(
                sums,
                outer,
                layout.per_column,
                work.ahead,
            );
        }
    }
}
