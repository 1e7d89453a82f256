//! Estimates the memory that a job takes, from the matrix's shape and the settings. Each part of the engine states its
//! own bytes, and this file adds them up.

use super::pass::view::tile_bytes_per_entry;
use super::runs::starts::search;
use super::runs::{archive, consensus};
use super::visitors::{audit, bundle, holdout, markers, probe, project, sample_fit, sketch, unfolded};
use crate::config::{Assignment, CapTotal, Init, Loss, Settings, Solver};
use crate::kernel::{Kernel, SPARSE_TILE, tile_rows};
use crate::runtime::BASE_MEMORY;
use crate::solver::factors::{gram, resident};
use crate::solver::init::{effort, nndsvd};
use crate::solver::objective::tile::buffer_values;
use crate::solver::schemes::{self, subsample};
use crate::solver::{CANDIDATES, Entries, Objective, Side, SumLayout, rules, step};
use crate::store::{Matrix, tiles};

/// The bytes that are set aside for checkpoints, and for what the allocator keeps of freed memory.
const RESERVE: usize = 6 << 20;
/// The bytes of a thread's stack and small allocations.
const THREAD: usize = 256 << 10;
/// The bytes of a run's many small allocations.
const RUN: usize = 12 << 10;

/// The memory that each part of a job needs, in bytes, and the job's numbers of runs.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// The bytes that each run holds while it is in memory, without its streamed factor.
    pub run: usize,
    /// The bytes of one run's sums over a unit. Each thread holds them for each run in a pass.
    pub partial: usize,
    /// The bytes that each thread holds for the whole job.
    pub worker: usize,
    /// The bytes that are held for the whole job, whatever the number of threads.
    pub shared: usize,
    /// The memory needed to find one run's starting point, while the runs that will share its passes stay in memory.
    pub start: Stage,
    /// The memory for the work after the runs end: scoring the factors, solving H for a fixed W, and finding markers.
    pub finish: Stage,
    /// The bytes of the resident factors that stay in memory during the `finish` stage.
    pub kept: usize,
    /// The bytes needed to write the result.
    pub writing: usize,
    /// The bytes of all the copies of one run's streamed factor.
    pub streamed: usize,
    /// The number of runs in the job.
    pub runs: usize,
    /// The most runs that may share a pass.
    pub together: usize,
}

/// The bytes of a stage that comes before or after the iterations.
#[derive(Clone, Copy, Default)]
pub struct Stage {
    once: usize,
    per_thread: usize,
}

impl Stage {
    fn new((once, per_thread): (usize, usize)) -> Self {
        Self { once, per_thread }
    }

    /// A stage with enough memory for either `self` or `other`. The two must not run at the same time.
    fn or(self, other: Self) -> Self {
        Self { once: self.once.max(other.once), per_thread: self.per_thread.max(other.per_thread) }
    }

    fn on(self, threads: usize) -> usize {
        self.once + threads * self.per_thread
    }
}

/// The properties of the stored matrix that determine how much memory a job needs.
#[derive(Clone, Copy)]
pub struct Shape {
    pub kernel: Kernel,
    pub rows: usize,
    pub columns: usize,
    pub is_sparse: bool,
    pub is_tiled: bool,
    pub entries: Entries,
    /// The working precision is f64.
    pub is_double: bool,
    /// The factor that holds the components.
    pub components: Side,
    /// The bytes of one stored value.
    pub stored_bytes: usize,
    /// The number of extra buffers that each hold one value for every entry of a tile. They are needed with
    /// uncertainties, and under losses that visit the zeros.
    pub further_copies: usize,
    /// The bytes that a thread needs to decode a tiled matrix that is read as dense tiles.
    pub decoding_bytes: usize,
}

impl Shape {
    /// The shape of `matrix`, assuming that no value is masked and that the working precision is f32.
    pub fn of(kernel: Kernel, matrix: &Matrix<'_>, components: Side) -> Self {
        Self {
            kernel,
            rows: matrix.rows,
            columns: matrix.columns,
            is_sparse: matrix.sparse.is_some(),
            is_tiled: matrix.is_tiled(),
            entries: if matrix.lists() { Entries::Weighted } else { Entries::All },
            is_double: false,
            components,
            stored_bytes: matrix.dtype.size(),
            further_copies: 0,
            decoding_bytes: 0,
        }
    }

    /// The shape that passes see if they visit the zeros, as they do with uncertainties and under some losses. A sparse
    /// matrix is then read as dense tiles, unless its unlisted entries are missing values.
    pub fn with_zeros_spelled_out(self, has_uncertainties: bool) -> Self {
        let is_sparse = self.entries == Entries::Weighted;
        let is_spelled_out = self.is_sparse && !is_sparse;
        Self {
            is_sparse,
            is_tiled: self.is_tiled && is_sparse,
            entries: if has_uncertainties { Entries::Weighted } else { self.entries },
            further_copies: 2 + 4 * usize::from(has_uncertainties) + 4 * usize::from(is_spelled_out),
            decoding_bytes: if self.is_tiled {
                tiles::reading_bytes(self.columns, self.stored_bytes)
            } else {
                0
            },
            ..self
        }
    }

    fn value_bytes(self) -> usize {
        if self.is_double { 8 } else { 4 }
    }

    fn width(self, rank: usize) -> usize {
        if self.is_double { self.kernel.width::<f64>(rank) } else { self.kernel.width::<f32>(rank) }
    }

    fn sum_layout(self, objective: Objective, rank: usize) -> SumLayout {
        let per_column = objective.per_column_len(rank).next_multiple_of(self.width(1));
        SumLayout { columns: self.columns, width: self.width(rank), per_column }
    }

    /// The bytes that a thread needs to work on one tile. `rank` determines the tile's number of rows, `layout` gives
    /// the widths of its buffers, and `value_bytes` is the size of a value in them.
    fn tile_bytes(self, rank: usize, layout: SumLayout, value_bytes: usize) -> usize {
        let rows = tile_rows(self.kernel, self.columns, self.is_sparse, self.width(rank), self.value_bytes());
        let rows = rows.min(self.rows);
        if self.is_tiled {
            let entries = tiles::most_entries(self.columns);
            let rows = rows.max(tiles::TILE_ROWS);
            let values =
                entries + buffer_values(rows, entries, true, (self.entries, self.further_copies), layout);
            return tiles::reading_bytes(self.columns, self.stored_bytes) + values * value_bytes;
        }
        let entries = if self.is_sparse {
            SPARSE_TILE.max(self.columns).min(rows * self.columns)
        } else {
            rows * self.columns
        };
        entries * tile_bytes_per_entry(self.is_sparse, self.stored_bytes, value_bytes)
            + buffer_values(rows, entries, self.is_sparse, (self.entries, self.further_copies), layout)
                * value_bytes
            + self.decoding_bytes
    }

    /// The memory needed to score the final factors in f64.
    fn audit(self, rank: usize) -> Stage {
        let width = self.kernel.width::<f64>(rank);
        let layout = SumLayout { columns: self.columns, width, per_column: 0 };
        let tile = Self { entries: Entries::All, ..self }.tile_bytes(rank, layout, 8);
        Stage { once: audit::bytes(self.columns, width, self.is_sparse), per_thread: tile }
    }

    /// The memory needed to solve for the weights when the components are fixed.
    fn projection(self, settings: &Settings, rank: usize) -> Stage {
        let is_plain = Objective::new(settings.loss, settings.beta, self.entries).is_plain_least_squares()
            && settings.assignment == Assignment::All;
        let weights = if self.components == Side::Resident { Side::Streamed } else { Side::Resident };
        let (once, per_thread) =
            project::bytes(self.columns, self.width(rank), self.value_bytes(), weights, is_plain);
        Stage { once, per_thread: per_thread + self.audit(rank).per_thread }
    }
}

/// Whether any run of the job may find its start by a greedy or an annealing search.
fn searches(shape: Shape, settings: &Settings, solvers: &[Solver], rank: usize) -> bool {
    // `init = "auto"` searches only on small problems, so the job's smallest rank is the one to test.
    let least_rank = settings.ranks.iter().copied().fold(rank, usize::min);
    match settings.init {
        Init::Auto => {
            solvers.contains(&Solver::Auto) && effort::is_small(shape.rows, shape.columns, least_rank)
        }
        Init::Greedy | Init::Anneal => true,
        Init::Uniform | Init::Random | Init::Nndsvd => false,
    }
}

impl Needs {
    /// The needs of `runs` runs of these solvers, whose largest rank is `rank`.
    pub fn of(shape: Shape, settings: &Settings, solvers: &[Solver], rank: usize, runs: usize) -> Self {
        let Shape { rows, columns, .. } = shape;
        let value = shape.value_bytes();
        let width = shape.width(rank);
        let objective = Objective::new(settings.loss, settings.beta, shape.entries);
        let layout = shape.sum_layout(objective, rank);
        let (blocks, lines) = layout.sum_counts();

        let searches = searches(shape, settings, solvers, rank);
        let mut abilities: Vec<_> =
            solvers.iter().map(|&solver| schemes::abilities(solver, settings.loss)).collect();
        if searches || (solvers.contains(&Solver::Auto) && settings.init == Init::Auto) {
            abilities.push(schemes::abilities(Solver::Auto, Loss::Frobenius));
        }
        let for_search = if searches { search::COPIES } else { Default::default() };
        let has_subsample =
            shape.entries == Entries::All && abilities.iter().any(|able| able.steps_on_subsample);
        let subsample_rows =
            if has_subsample { subsample::size(rows, columns, rank).unwrap_or(0) } else { 0 };
        let resident_copies = abilities.iter().map(|able| able.copies.resident).max().unwrap_or(0)
            + for_search.resident
            + if subsample_rows > 0 { subsample::COPIES.resident } else { 0 };
        // If V is stored transposed, a run's first pass may copy the starting W without updating it. The second pass
        // then holds three copies of W: the start, the first pass's copy, and the updated W.
        let least_copies = if shape.components == Side::Streamed { 3 } else { 0 };
        let streamed_copies =
            abilities.iter().map(|able| able.copies.streamed).fold(least_copies, usize::max)
                + for_search.streamed;
        let (rule_once, rule_per_thread) = solvers
            .iter()
            .map(|&solver| rules::bytes(solver, width))
            .fold((0, 0), |a, b| (a.0.max(b.0), a.1.max(b.1)));
        let step_values =
            objective.function().step_values(shape.entries, shape.is_sparse, width, layout.per_column);
        let probes =
            if abilities.iter().any(|able| able.revives) { probe::bytes(columns, width, value) } else { 0 };

        let takes_sketch = settings.init_w.is_none() && matches!(settings.init, Init::Auto | Init::Nndsvd);
        let sketch_width =
            if takes_sketch { shape.width(nndsvd::sketch_rank(rank, usize::MAX, columns)) } else { 0 };
        let widest = width.max(sketch_width).max(CANDIDATES);
        let own_grams = if shape.entries == Entries::Weighted {
            gram::bytes(width, value) + 2 * width * width * 8 + rule_once
        } else {
            0
        };
        let tile = shape.tile_bytes(rank, SumLayout { width: widest, ..layout }, value);
        // On a sparse matrix, several runs may share one product with each tile. Each then needs one more copy of R.
        // Their sums also need a buffer, into which they are copied one run at a time.
        let bundles = usize::from(shape.is_sparse && runs > 1 && objective.is_plain_least_squares());
        let bundled_rows = tile_rows(shape.kernel, columns, true, width, value).max(tiles::TILE_ROWS);
        let mut finish = shape.audit(rank);
        let mut shared = 16 * subsample_rows
            + columns * 16
            + bundles * blocks * 8
            + step::bytes(layout, value, shape.components == Side::Streamed)
            + archive::bytes(runs);
        if settings.consensus
            || settings.assignment != Assignment::All
            || settings.input.cap_total != CapTotal::None
        {
            finish = finish.or(shape.projection(settings, rank));
        }
        if settings.consensus {
            shared += consensus::bytes(runs.min(consensus::most_starts(settings, rank)), rank);
        }
        let mut start = Stage::new(sketch::bytes(columns, sketch_width, value));
        start.once = start.once.max(shape.audit(rank).once + 2 * columns * width * value);
        let run = resident_copies * resident::bytes(columns, width, value)
            + columns * (step_values + bundles * width) * value
            + (blocks + lines) * 8
            + gram::bytes(width, value)
            + rule_once
            + probes
            + RUN;
        Self {
            run,
            partial: blocks * value + lines * 8,
            worker: tile
                + resident::building_bytes(columns, widest, value)
                + rule_per_thread
                + own_grams
                + bundles * bundled_rows * bundle::MOST_COMPONENTS * value
                + THREAD,
            shared,
            start,
            // A pass's buffers are freed before the job finishes, so the last stages can use that room.
            finish: Stage { per_thread: finish.per_thread.saturating_sub(tile), ..finish },
            kept: resident::bytes(columns, width, value),
            writing: 0,
            streamed: (streamed_copies * rows + subsample::COPIES.streamed * subsample_rows) * rank * value,
            runs,
            together: runs,
        }
    }

    /// Adjusts the needs for a job that scores each run while its other runs are still in memory.
    pub fn scoring_each_run(self) -> Self {
        Self {
            kept: 0,
            shared: self.shared + self.finish.once,
            finish: Stage { once: 0, ..self.finish },
            worker: self.worker + self.finish.per_thread,
            ..self
        }
    }

    /// Adds the memory for finding the markers, in f64, from a matrix of the shape `counts`.
    pub fn with_markers(self, counts: Shape, rank: usize) -> Self {
        let counts = Shape { is_double: true, entries: Entries::Unmasked, ..counts };
        let width = counts.width(rank + 1);
        let tile =
            counts.tile_bytes(rank + 1, SumLayout { columns: counts.columns, width, per_column: 0 }, 8);
        let (once, per_thread) = markers::bytes(counts.columns, width);
        Self { finish: self.finish.or(Stage { once, per_thread: per_thread + tile }), ..self }
    }

    /// Adds the memory for the pass in f64 that measures how well each sample is fitted.
    pub fn with_sample_fit(self, shape: Shape, rank: usize) -> Self {
        let width = shape.kernel.width::<f64>(rank);
        let layout = SumLayout { columns: shape.columns, width, per_column: 0 };
        let tile = Shape { entries: Entries::Unmasked, ..shape }.tile_bytes(rank, layout, 8);
        let (once, per_thread) = sample_fit::bytes(shape.columns);
        let stage = Stage { once: once + shape.audit(rank).once, per_thread: per_thread + tile };
        Self { finish: self.finish.or(stage), ..self }
    }

    /// The needs of solving for the weights of fixed components, with no run.
    pub fn of_projection(shape: Shape, settings: &Settings, rank: usize) -> Self {
        let weights = if shape.components == Side::Resident { shape.rows } else { 0 };
        Self {
            worker: resident::building_bytes(shape.columns, shape.width(rank), shape.value_bytes()) + THREAD,
            shared: shape.columns * 16,
            finish: shape.projection(settings, rank).or(shape.audit(rank)),
            kept: if weights > 0 { 0 } else { resident::bytes(shape.columns, shape.width(rank), 8) },
            streamed: weights * rank * shape.value_bytes(),
            runs: 1,
            together: 1,
            ..Self::default()
        }
    }

    /// The needs of runs that are then scored on held-out rows.
    pub fn of_holdout(shape: Shape, settings: &Settings, rank: usize, runs: usize) -> Self {
        let mut needs = Self::of(shape, settings, &[settings.solver], rank, runs);
        let scoring = Stage {
            once: holdout::bytes(shape.columns, shape.width(rank), shape.value_bytes()),
            per_thread: Shape { components: Side::Resident, ..shape }.projection(settings, rank).per_thread,
        };
        needs.finish = needs.finish.or(scoring);
        needs.scoring_each_run()
    }

    /// The needs of a tensor whose axes have these `lengths`, the slowest first. Usually `shape` has a row for each
    /// index of the first axis. If the tensor `is_unfolded`, the rows may stand for several leading axes together, with
    /// a row for each combination of their indices.
    pub fn of_tensor(
        shape: Shape,
        settings: &Settings,
        rank: usize,
        runs: usize,
        lengths: &[usize],
        is_unfolded: bool,
    ) -> Self {
        let needs = Self::of(shape, settings, &[settings.solver], rank, runs);
        if lengths.len() == 2 {
            return needs;
        }
        let value = shape.value_bytes();
        let width = shape.width(rank);
        let factors = Shape { rows: lengths[0], columns: lengths[1..].iter().sum(), ..shape };
        let factors = Self::of(factors, settings, &[settings.solver, Solver::Auto], rank, runs);
        // A run also holds the Khatri–Rao product twice, the cross product VᵀS, and a part of the Khatri–Rao product in
        // f64.
        let shortest = lengths[1..].iter().copied().min().unwrap_or(1);
        let run = factors.run + shape.columns * width * (2 * value + 8 + 16usize.div_ceil(shortest));
        let kept = factors.kept + lengths.iter().skip(usize::from(!is_unfolded)).sum::<usize>() * width * 8;
        let needs = Self { run, kept, streamed: factors.streamed, start: Stage::default(), ..needs };
        if !is_unfolded {
            return needs;
        }
        Self {
            run: run + unfolded::bytes(lengths[0], shape.columns, width, value),
            streamed: factors.streamed + shape.rows * rank * value,
            together: 1,
            ..needs
        }
    }

    /// The job's peak bytes with `workers` threads and `group` runs in memory. V and the streamed factors are not
    /// counted.
    pub fn resident(&self, workers: usize, group: usize) -> usize {
        let running = group * (self.run + workers * self.partial);
        let starting = (group - 1) * self.run + self.start.on(workers);
        let finishing = self.kept + self.finish.on(workers) + self.writing;
        RESERVE + self.shared + workers * self.worker + running.max(starting).max(finishing)
    }

    /// The smallest budget that the job fits in, with one thread and one run at a time. Labels are not counted.
    pub fn least(&self) -> usize {
        BASE_MEMORY + self.resident(1, 1)
    }

    /// The budget that holds every run and its streamed factor in memory, without V.
    pub fn ample(&self) -> usize {
        BASE_MEMORY + self.resident(rayon::current_num_threads(), self.runs) + self.runs * self.streamed
    }
}
