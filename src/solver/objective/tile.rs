//! The inputs and buffers for a loss's work on one tile, and the parts of that work that are the same for all losses.

use std::sync::Arc;

use crate::kernel::{Aligned, Lookahead, PATCH, Predictor, Real, Tile, vectorised};
use crate::solver::factors::point::Point;
use crate::solver::factors::resident::Resident;
use crate::solver::modes::{khatri_rao, values_of};
use crate::solver::penalty::terms::Terms;
use crate::solver::problem::{Entries, Problem};
use crate::solver::request::Request;
use crate::solver::sums::{Block, Line, Scalar, SumLayout};

/// A loss's work on one tile of V. A pass calls the three methods in order, while the tile is in cache. If several runs
/// share their products with the tile, the pass computes those itself and calls only [`Self::update`].
pub trait TileStep<T: Real>: Sync {
    /// Sets `buffers.cross` to the cross product for the update of the tile's rows of S. Under least squares it is V R,
    /// and under KL it is (V ⊘ SRᵀ) R. The other β-divergences only compute a term for each entry here, and take their
    /// products in [`Self::update`].
    fn cross(&self, work: &mut TileWork<'_, T>);

    /// Updates the tile's rows of S, in `buffers.streamed`, from what [`Self::cross`] computed. It leaves them
    /// unchanged if the request has `skips_update`.
    fn update(&self, work: &mut TileWork<'_, T>);

    /// Adds the tile's part to the sums that R will be updated from.
    fn add_sums(&self, work: &mut TileWork<'_, T>);
}

/// What the methods of a [`TileStep`] work on: one tile of V, the request, R, the sums to add to, and a thread's
/// buffers.
pub struct TileWork<'a, T: Real> {
    pub held: &'a HeldResident<T>,
    pub request: &'a Request<T>,
    /// The tile of V. Its masked values have been filled in, unless the entries are weighted.
    pub tile: Tile<'a, T>,
    pub blocks: &'a mut [T],
    pub lines: &'a mut [f64],
    pub ahead: &'a mut Lookahead,
    pub buffers: &'a mut Buffers<T>,
}

/// A thread's buffers. All but `values`, `weights`, `weighted`, `patch` and `bundled` have a padded row for each row of
/// the tile.
#[derive(Default)]
pub struct Buffers<T> {
    /// The tile's rows of S.
    pub streamed: Aligned<T>,
    /// The tile's rows of S as they were before the update. Only SQUAREM and the simultaneous rules keep them.
    pub loaded: Aligned<T>,
    pub cross: Aligned<T>,
    pub spare: [Aligned<T>; 2],
    /// Room for reading and writing the stored copies of S.
    pub slots: [Aligned<T>; 3],
    /// Room for one value for each stored entry of the tile, such as a copy of the tile with its masked entries filled
    /// in.
    pub values: Aligned<T>,
    /// The weight of each stored entry, if the entries are weighted. The loss in `beta.rs` keeps p^(β−1) here, for each
    /// prediction p.
    pub weights: Aligned<T>,
    /// Each stored value times its weight, if the entries have uncertainties. The loss in `beta.rs` keeps v p^(β−2)
    /// here, for each value v and its prediction p.
    pub weighted: Aligned<T>,
    /// Room for predictions of some of the tile's entries. It also holds the packed lower triangles of rank × rank
    /// matrices, where each row or column of V has a Gram matrix of its own.
    pub patch: Aligned<T>,
    /// The tile's rows of S for several runs, side by side, so that one product with the tile serves all those runs.
    pub bundled: Aligned<T>,
}

/// The number of values in a thread's [`Buffers`], for a tile with these `rows` and stored `entries`.
/// `further_copies` counts the buffers with a value for each entry that the loss or the uncertainties need.
pub fn buffer_values(
    rows: usize,
    entries: usize,
    is_sparse: bool,
    (which, further_copies): (Entries, usize),
    layout: SumLayout,
) -> usize {
    let copies_of_entries = usize::from(is_sparse) + usize::from(which != Entries::All) + further_copies;
    rows * (9 * layout.width + PATCH + layout.per_column) + copies_of_entries * entries
}

/// The resident factor R, which is constant during a pass, in the layouts that the work on a tile needs.
pub struct HeldResident<T: Real> {
    pub problem: Problem,
    pub layout: SumLayout,
    rows: HeldRows<T>,
    /// Rᵀ, from which dense tiles are predicted. It is empty until [`Self::prepare_predictions`].
    transposed: Aligned<T>,
    /// The penalty on S.
    pub terms: Terms,
}

enum HeldRows<T: Real> {
    Single(Arc<Resident<T>>),
    KhatriRao(Aligned<T>),
}

impl<T: Real> HeldResident<T> {
    pub fn new(problem: &Problem, point: &Point<T>, terms: Terms) -> Self {
        let &Problem { kernel, resident, rank, width, objective, .. } = problem;
        let rows = match &point.resident[..] {
            [single] => HeldRows::Single(single.clone()),
            _ if resident.rows == 0 => HeldRows::KhatriRao(Aligned::default()),
            several => HeldRows::KhatriRao(khatri_rao(kernel, values_of(several), width)),
        };
        let per_column = objective.per_column_len(rank).next_multiple_of(kernel.lanes::<T>());
        let layout = SumLayout { columns: resident.rows, width, per_column };
        Self { problem: *problem, layout, rows, transposed: Aligned::default(), terms }
    }

    /// The entries of R, rows × width.
    pub fn values(&self) -> &[T] {
        match &self.rows {
            HeldRows::Single(single) => &single.values,
            HeldRows::KhatriRao(product) => product,
        }
    }

    pub fn row(&self, row: usize) -> &[T] {
        &self.values()[row * self.problem.width..][..self.problem.width]
    }

    /// Computes Rᵀ, which [`Self::predictor`] needs for dense tiles. It does nothing if the tiles are sparse.
    pub fn prepare_predictions(&mut self, is_sparse: bool) {
        if !is_sparse && self.transposed.is_empty() {
            self.transposed =
                self.problem.kernel.transposed(self.values(), self.problem.rank, self.problem.width);
        }
    }

    pub fn predictor(&self) -> Predictor<'_, T> {
        let Problem { rank, width, .. } = self.problem;
        Predictor { w: self.values(), transposed: &self.transposed, rank, width }
    }

    /// The tile with each masked value replaced by its prediction from `streamed`. It adds the squares of the filled-in
    /// values to `Scalar::FilledSquares` in `lines`. Under a divergence it also adds the values to `Scalar::Filled`. If
    /// the entries are weighted, the tile is returned as it is.
    pub fn fill_masked<'b>(
        &self,
        tile: Tile<'b, T>,
        streamed: &[T],
        lines: &mut [f64],
        buffer: &'b mut Aligned<T>,
        patch: &mut Aligned<T>,
    ) -> Tile<'b, T> {
        let Problem { kernel, objective, .. } = self.problem;
        if objective.entries != Entries::Unmasked {
            return tile;
        }
        let values = tile.values();
        let filled = buffer.resized(values.len());
        tile.predictions(streamed, self.predictor(), patch, |at, predicted| {
            vectorised!(kernel, _ => for ((out, &value), predicted) in filled[at..].iter_mut().zip(&values[at..]).zip(&mut *predicted) {
                (*out, *predicted) = if value.is_masked() { (*predicted, *predicted) } else { (value, T::ZERO) };
            });
            if !objective.loss.is_least_squares() {
                lines[Scalar::Filled as usize] += predicted.iter().map(|value| value.wide()).sum::<f64>();
            }
            lines[Scalar::FilledSquares as usize] += kernel.dot(predicted, predicted);
        });
        tile.with_values(filled)
    }
}

impl<T: Real> TileWork<'_, T> {
    /// The number of values in the tile's rows of S.
    pub fn len(&self) -> usize {
        self.tile.rows() * self.held.problem.width
    }

    pub fn add(&mut self, scalar: Scalar, value: f64) {
        self.lines[scalar as usize] += value;
    }

    /// Adds SᵀS for the tile's rows to the block `gram`. Under a divergence or a penalty, it also adds those rows'
    /// column sums to the line `sums`.
    pub fn add_moments(&mut self, gram: Block, sums: Line) {
        let HeldResident { problem, layout, .. } = self.held;
        let rows = &self.buffers.streamed[..self.len()];
        problem.kernel.add_gram(&mut self.blocks[layout.block(gram)], rows, problem.rank, problem.width);
        if !problem.objective.loss.is_least_squares() || problem.is_penalised() {
            problem.kernel.add_column_sums(&mut self.lines[layout.line(sums)], rows, None);
        }
    }
}
