//! Fits a job into its memory budget. No choice made here changes a bit of the result.

use indicatif::{HumanBytes, HumanCount};

use super::starts;
use super::view::{SPARSE_TILE, tile_rows};
use crate::config::{Loss, Samples, Settings, Solver};
use crate::error::{Error, Result};
use crate::kernel::{Kernel, PATCH};
use crate::solver::basis::piece_len;
use crate::solver::request::CANDIDATES;
use crate::solver::{self, nndsvd};
use crate::store::context::{BASE_MEMORY, Context};
use crate::store::dataset::Dataset;
use crate::store::region::WINDOW;

/// For checkpoints, and for what the allocator keeps of freed memory.
const RESERVE: usize = 6 << 20;
/// Each run with its H in scratch holds a few open files.
const MOST_RUNS_ON_DISK: usize = 64;

#[derive(Clone, Copy)]
pub struct Plan {
    /// The threads that read V.
    pub workers: usize,
    /// The runs that share a pass.
    pub group: usize,
    pub h_in_ram: bool,
    /// V's files are read through a mapping, and may all become resident.
    pub mapped: bool,
    /// If not, each thread maps a window of V at a time, which is faster than reading it.
    pub windowed: bool,
    /// A thread has a second set of sums, so that it need not wait for a slower one.
    pub relaxed: bool,
    /// The bytes that are free for a sample of V.
    pub spare: usize,
}

/// The sizes of a job, in bytes.
#[derive(Clone, Copy)]
pub struct Needs {
    /// Held by each run that is in memory.
    pub run: usize,
    /// Held by each thread for each such run: the sums over its unit.
    pub partial: usize,
    /// Held by each thread.
    pub worker: usize,
    /// Held once.
    pub shared: usize,
    /// What the start holds, beside `run` and `partial` of the other runs: once, and for each thread.
    pub start: (usize, usize),
    /// What writing the result holds.
    pub writing: usize,
    /// All the copies of H of one run.
    pub h: usize,
    /// The runs of the job.
    pub runs: usize,
    /// The most that should share a pass.
    pub together: usize,
}

/// What the sizes depend on.
#[derive(Clone, Copy)]
pub struct Shape {
    pub samples: usize,
    pub features: usize,
    pub sparse: bool,
    pub masked: bool,
    pub double: bool,
    /// Of one stored value.
    pub stored_bytes: usize,
}

impl From<&Dataset<'_>> for Shape {
    fn from(Dataset { matrix, stats, double, .. }: &Dataset<'_>) -> Self {
        let (sparse, masked, stored_bytes) = (matrix.sparse.is_some(), stats.masked > 0, matrix.dtype.size());
        Self {
            samples: matrix.samples,
            features: matrix.features,
            sparse,
            masked,
            double: *double,
            stored_bytes,
        }
    }
}

impl Shape {
    pub fn value_bytes(self) -> usize {
        if self.double { 8 } else { 4 }
    }

    pub fn width(self, kernel: Kernel, rank: usize) -> usize {
        if self.double { kernel.width::<f64>(rank) } else { kernel.width::<f32>(rank) }
    }
}

impl Needs {
    /// For runs of these solvers, at most of this rank.
    pub fn of(
        shape: Shape,
        kernel: Kernel,
        settings: &Settings,
        solvers: &[Solver],
        rank: usize,
        runs: usize,
    ) -> Self {
        let (Shape { samples, features, sparse, masked, .. }, value, loss) =
            (shape, shape.value_bytes(), settings.loss);
        let width = shape.width(kernel, rank);
        let copies = solvers
            .iter()
            .map(|&solver| solver::copies(solver, loss))
            .fold((0, 0), |a, b| (a.0.max(b.0), a.1.max(b.1)));
        let (w, square) = (features * width, width * width);
        // Dense tiles take W in another layout, and one more to fill masked values.
        let layouts = if sparse { 0 } else { 1 + usize::from(masked && loss == Loss::Frobenius) };
        let probes = solvers.iter().any(|&solver| solver::resolved(solver, loss) == Solver::Auto);

        let sketch = if starts::sketches(settings) {
            shape.width(kernel, nndsvd::sketch_rank(rank, usize::MAX, features))
        } else {
            0
        };
        let (rows, widest) =
            (tile_rows(kernel, features, sparse, width, value), width.max(sketch).max(CANDIDATES));
        let entries = if sparse {
            SPARSE_TILE.max(features).min(rows * features)
        } else {
            rows.min(samples) * features
        };
        let tile = entries
            * (shape.stored_bytes + value * (1 + usize::from(masked)) + if sparse { 4 + value } else { 0 });
        let rooms = rows * (9 * widest + PATCH) * value + piece_len(features, widest) * (3 * value + 8);
        Self {
            run: (copies.0 + layouts) * w * value
                + (w + (copies.0 + 5) * square) * 8
                + usize::from(probes) * features * CANDIDATES * value,
            partial: (w + 2 * square) * value,
            worker: tile + rooms + 2 * widest * widest * 8 + (256 << 10),
            shared: 4 * square * 8 + features * 16,
            start: (features * sketch * (8 + 2 * value) + 6 * sketch * sketch * 8, features * sketch * value),
            h: copies.1 * samples * rank * value,
            runs,
            together: runs,
            writing: 0,
        }
    }

    /// For one H against a fixed W, which the model holds once more in f64.
    pub fn of_projection(shape: Shape, kernel: Kernel, settings: &Settings, rank: usize) -> Self {
        let (needs, width) =
            (Self::of(shape, kernel, settings, &[Solver::Anls], rank, 1), shape.width(kernel, rank));
        Self {
            partial: 2 * width * width * shape.value_bytes(),
            start: (0, 0),
            h: needs.h / solver::copies(Solver::Anls, settings.loss).1,
            ..needs
        }
    }

    /// For runs that are then scored on held-out samples, with a Gram matrix or two for each fold.
    pub fn of_holdout(shape: Shape, kernel: Kernel, settings: &Settings, rank: usize, runs: usize) -> Self {
        let needs = Self::of(shape, kernel, settings, &[settings.solver], rank, runs);
        let scoring = Self::of_projection(Shape { masked: true, ..shape }, kernel, settings, rank);
        Self { worker: needs.worker.max(scoring.worker), shared: 5 * needs.shared + scoring.run, ..needs }
    }

    /// For a tensor with axes of these `lengths`, the slowest first. `shape` has a sample for each
    /// index of that axis or, if `unfolded`, for each tuple of the leading axes.
    pub fn of_tensor(
        shape: Shape,
        kernel: Kernel,
        settings: &Settings,
        rank: usize,
        runs: usize,
        lengths: &[usize],
        unfolded: bool,
    ) -> Self {
        let needs = Self::of(shape, kernel, settings, &[settings.solver], rank, runs);
        if lengths.len() == 2 {
            return needs;
        }
        let (value, width) = (shape.value_bytes(), shape.width(kernel, rank));
        let factors = Shape { samples: lengths[0], features: lengths[1..].iter().sum(), ..shape };
        let factors = Self::of(factors, kernel, settings, &[settings.solver, Solver::Auto], rank, runs);
        // The Khatri–Rao product, the slab, and a part of the product in f64.
        let shortest = lengths[1..].iter().copied().min().unwrap_or(1);
        let run = factors.run + shape.features * width * (2 * value + 8 + 16usize.div_ceil(shortest));
        let needs = Self { run, h: factors.h, start: (0, 0), ..needs };
        if !unfolded {
            return needs;
        }
        // H and its cross product are held whole, and so is a batch of the partial contraction.
        let held = (lengths[0] * (3 * value + 8) + shape.features * 8) * width + (4 << 20);
        Self { run: run + held, h: factors.h + shape.samples * rank * value, together: 1, ..needs }
    }

    /// Whether one run fits on all the threads.
    pub fn fits(&self, context: &Context, dataset: &Dataset<'_>) -> bool {
        const WRITING: usize = 8 << 20;
        self.resident(rayon::current_num_threads(), 1) + WRITING <= budget(context, dataset)
    }

    /// The resident bytes with H and V on disk.
    fn resident(&self, workers: usize, group: usize) -> usize {
        let running = group * (self.run + workers * self.partial);
        let starting = (group - 1) * self.run + self.start.0 + workers * self.start.1;
        BASE_MEMORY + RESERVE + self.shared + workers * self.worker + running.max(starting) + self.writing
    }

    /// The least budget that would do.
    pub fn least(&self) -> usize {
        self.resident(1, 1)
    }
}

/// The (least, comfortable) memory of a fit, and the scratch that H takes under the least.
pub fn needs(
    dataset: &Dataset<'_>,
    settings: &Settings,
    rank: usize,
    writing: usize,
) -> Result<(usize, usize, usize)> {
    let runs = settings.restarts.unwrap_or(1);
    let needs = Needs {
        writing,
        ..Needs::of(dataset.into(), Kernel::choose()?, settings, &[settings.solver], rank, runs)
    };
    let everything =
        needs.resident(rayon::current_num_threads(), runs) + runs * needs.h + dataset.matrix.bytes();
    Ok((needs.least(), everything, runs * needs.h))
}

/// The memory that names and labels leave.
fn budget(context: &Context, dataset: &Dataset<'_>) -> usize {
    context.memory.saturating_sub(dataset.resident() - dataset.matrix.resident())
}

impl Plan {
    /// Memory goes first to threads, then to runs that share a pass, then to H, and last to V,
    /// which is moved to scratch if it has to be.
    pub fn make(needs: &Needs, dataset: &mut Dataset<'_>, context: &Context) -> Result<Self> {
        let budget = budget(context, dataset);
        if needs.least() > budget {
            return Err(refusal(needs.least() + context.memory - budget, dataset, context));
        }
        let most = |limit: usize, fits: &dyn Fn(usize) -> bool| {
            (1..=limit).rev().find(|&count| fits(count)).unwrap_or(1)
        };
        let workers = most(rayon::current_num_threads(), &|workers| needs.resident(workers, 1) <= budget);
        let group = most(needs.together, &|group| needs.resident(workers, group) <= budget);
        let h_in_ram = needs.resident(workers, group) + group * needs.h <= budget;
        let group = if h_in_ram { group } else { group.min(MOST_RUNS_ON_DISK) };
        let group = -super::Cluster::of(context.share).largest(-(group as f64))? as usize;
        let mut spare = budget - needs.resident(workers, group) - if h_in_ram { group * needs.h } else { 0 };

        if dataset.matrix.resident() > spare {
            dataset.spill(context)?;
        }
        let on_disk: usize = dataset.matrix.regions().map(|region| region.on_disk()).sum();
        spare -= dataset.matrix.resident();
        let mapped = on_disk <= spare;
        dataset.matrix.regions().for_each(|region| region.set_mapped(mapped));
        let resting = if needs.runs > group { needs.runs * (needs.run + needs.h) } else { 0 };
        context.require_scratch(resting + if h_in_ram { 0 } else { group * needs.h })?;
        spare -= if mapped { on_disk } else { 0 };
        let mut afford = |bytes: usize| spare.checked_sub(bytes).map(|left| spare = left).is_some();
        let relaxed = workers > 1 && afford(workers * group * needs.partial);
        // A window also costs the pages that the system maps around it, and page tables for all of V.
        let window = 3 * WINDOW + needs.worker;
        let windowed = !mapped && dataset.matrix.sparse.is_none() && afford(workers * window + on_disk / 512);
        Ok(Self { workers, group, h_in_ram, mapped, windowed, relaxed, spare })
    }
}

fn refusal(least: usize, dataset: &Dataset<'_>, context: &Context) -> Error {
    let (samples, features) = (dataset.matrix.samples, dataset.matrix.features);
    let mut message = format!(
        "this job needs `memory` of at least {}MiB, and has {}: W and its sums, for {} features, stay in memory.\nRaise `memory` or lower the rank.",
        least.div_ceil(1 << 20),
        HumanBytes(context.memory as u64),
        HumanCount(features as u64)
    );
    if features > 2 * samples && context.share.count == 1 {
        let other = if dataset.samples_are == Samples::Rows { Samples::Columns } else { Samples::Rows };
        message += &format!(
            "\nThere are only {} samples, so `samples = \"{other}\"` would stream the long side instead.",
            HumanCount(samples as u64)
        );
    }
    Error::settings(message)
}
