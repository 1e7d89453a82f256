//! Decides which of W and H is streamed, and which of them has unit columns while a solver runs. Nothing else decides
//! either.

use super::open::{Job, Task};
use crate::config::{Assignment, CapTotal, InputRole, Settings, Solver};
use crate::dataset::Dataset;
use crate::engine::needs::Shape;
use crate::engine::runs::Purpose;
use crate::engine::runs::identity::{ARRANGED, ARRANGED_ALWAYS, Identity};
use crate::engine::target::Layout;
use crate::error::Result;
use crate::input::arrange::{Freedom, arrange};
use crate::output::folder::Command;
use crate::solver::{Entries, Objective, Side};
use crate::store::{MANY_FEATURES, Matrix};

/// Whether W is the streamed or the resident factor.
pub fn components_side(matrix: &Matrix<'_>) -> Side {
    if matrix.is_transposed { Side::Streamed } else { Side::Resident }
}

/// Whether a job's passes must visit the zeros of a sparse matrix, because of its loss or its uncertainties.
fn visits_zeros(settings: &Settings, has_uncertainties: bool) -> bool {
    has_uncertainties || Objective::new(settings.loss, settings.beta, Entries::All).visits_every_entry()
}

/// Adds to `shape` the copies and buffers that `cap_total`, the loss and any uncertainties need.
pub fn shape_under(settings: &Settings, has_uncertainties: bool, mut shape: Shape) -> Shape {
    // The copy that `cap_total` makes is stored as floats, even if the matrix itself is stored as narrow integers.
    if settings.input.cap_total != CapTotal::None {
        shape.stored_bytes = shape.stored_bytes.max(if shape.is_double { 8 } else { 4 });
    }
    if visits_zeros(settings, has_uncertainties) {
        shape.with_zeros_spelled_out(has_uncertainties)
    } else {
        shape
    }
}

/// Whether the job's matrix may be transposed, and whether its empty features may be dropped. A fit with `fixed_w`
/// drops none, since the known components may be positive there. Other fits keep at least as many features as their
/// largest rank.
pub fn freedom(task: &Task, settings: &Settings, has_uncertainties: bool) -> Freedom {
    // Uncertainties are stored with a row for each sample, and the values must match them.
    if has_uncertainties {
        return Freedom::NONE;
    }
    let least_features = match &task.ranks {
        // In `transform`, an empty feature adds to the loss wherever the model predicts a positive value for it. A loss
        // that must visit the zeros sees only the stored features, so none may be dropped.
        None if visits_zeros(settings, false) => None,
        Some(_) if settings.fixed_w.is_some() => None,
        Some(ranks) => Some(*ranks.end()),
        None => Some(1),
    };
    // Both `cap_total` and a sparse assignment work on one whole sample at a time, so samples must stay as rows.
    let assigns = settings.assignment == Assignment::Sparse
        && (settings.fixed_w.is_some() || !task.learns_components());
    let needs_whole_samples = assigns || settings.input.cap_total != CapTotal::None;
    Freedom { may_transpose: !needs_whole_samples, least_features }
}

impl Job<'_> {
    /// If the matrix has many features, drops the empty ones and transposes it so that its short side is resident, as
    /// far as the job allows. A run that resumes an older release's checkpoint keeps the layout that the older release
    /// chose.
    pub fn arrange(&self, dataset: &mut Dataset<'_>, identity: &mut Identity) -> Result<()> {
        let has_uncertainties = dataset.uncertainties.is_some();
        if dataset.features() <= MANY_FEATURES || has_uncertainties {
            return Ok(());
        }
        let Self { settings, task, context, .. } = self;
        let mut freedom = freedom(task, settings, has_uncertainties);
        if self.resumes_without(ARRANGED)? || settings.input.role != InputRole::Matrix {
            return arrange(dataset, Freedom::NONE, context);
        }
        identity.push((ARRANGED.into(), "free".into()));
        if !self.resumes_without(ARRANGED_ALWAYS)? {
            identity.push((ARRANGED_ALWAYS.into(), "free".into()));
        } else if settings.has_elastic_net() {
            freedom = Freedom::NONE;
        } else if context.cluster.share.count > 1
            || (task.command == Command::Rank && settings.fixed_w.is_some())
        {
            freedom.may_transpose = false;
        }
        arrange(dataset, freedom, context)
    }

    /// Decides which factor is W, and which has unit columns. `has_given_w` says that the job starts from a given W, or
    /// holds some of W's columns fixed.
    pub fn layout(&self, dataset: &Dataset<'_>, samples: usize, has_given_w: bool) -> Layout {
        let components = components_side(&dataset.matrix);
        // A solver other than `auto` must take the same steps whether or not V is transposed, so W has the unit
        // columns. `auto` promises no particular steps, and can use a subsample only if the resident factor has the
        // unit columns.
        let is_free =
            self.settings.solver == Solver::Auto && self.task.purpose == Purpose::Fit && !has_given_w;
        let unit = if is_free { Side::Resident } else { components };
        Layout { components, unit, input_shape: (samples, dataset.features()) }
    }

    /// The facts about `dataset` that decide how much memory this job needs.
    pub fn shape(&self, dataset: &Dataset<'_>) -> Result<Shape> {
        let matrix = &dataset.matrix;
        let mut shape =
            Shape { is_double: dataset.double, ..Shape::of(self.kernel, matrix, components_side(matrix)) };
        if self.context.cluster.largest(dataset.stats.masked as f64)? > 0.0 && shape.entries == Entries::All {
            shape.entries = Entries::Unmasked;
        }
        Ok(shape_under(self.settings, dataset.uncertainties.is_some(), shape))
    }

    /// Whether this job's passes over `dataset` must visit the zeros of a sparse matrix.
    pub fn visits_zeros(&self, dataset: &Dataset<'_>) -> bool {
        visits_zeros(self.settings, dataset.uncertainties.is_some())
    }
}
