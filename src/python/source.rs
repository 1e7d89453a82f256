//! Turns the data that Python passes into a job's [`Source`].

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use pyo3::prelude::*;

use super::arrays::{Job, with_array};
use super::blocks::Blocks;
use super::cubes::Boxes;
use super::raised::Raised;
use super::tables::Tables;
use crate::input::source::{Content, Feed, Source};
use crate::output::Outcome;

/// The values, and their uncertainties if those are in memory. Each is anything that [`with_source`] takes.
pub type Data<'py> = (Bound<'py, PyAny>, Option<Bound<'py, PyAny>>);

pub fn with_data((values, uncertainty): &Data<'_>, job: Job<'_, Outcome>) -> PyResult<Outcome> {
    let Some(uncertainty) = uncertainty else { return with_source(values, job) };
    with_source(values, &mut |values| {
        with_source(uncertainty, &mut |own| job(values.clone().with_uncertainty(own)))
    })
}

/// Runs `job` on a source made from `data`. `data` is `None` if the input is files, or else a `Blocks`, a `Boxes`, a
/// `Tables`, or anything that [`with_array`] takes.
fn with_source(data: &Bound<'_, PyAny>, job: Job<'_, Outcome>) -> PyResult<Outcome> {
    let raised = &Raised::default();
    let feed: Arc<dyn Feed> = match data {
        _ if data.is_none() => return job(Source::files()),
        _ if data.hasattr("by_columns")? => Arc::new((data.extract::<Blocks>()?, raised)),
        _ if data.hasattr("read_box")? => Arc::new((data.extract::<Boxes>()?, raised)),
        _ if data.hasattr("read")? => Arc::new((data.extract::<Tables>()?, raised)),
        _ => return with_array(data, job),
    };
    let fingerprint = format!("stream:{:016x}", RandomState::new().hash_one(0));
    let outcome = job(Source { content: Content::Fed(feed, fingerprint), ..Source::files() });
    raised.take().map_or(outcome, Err)
}
