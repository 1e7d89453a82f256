//! Borrows Python's arrays, whatever their type, without copying them.

use numpy::{PyReadonlyArray1, PyReadonlyArrayDyn};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

use crate::input::{Element, Source};
use crate::output::Outcome;

type Job<'j> = &'j dyn Fn(Source<'_>) -> PyResult<Outcome>;

/// `data` is `None` for files, an array, or a CSR matrix as (shape, offsets, indices, values).
pub fn with_source(data: &Bound<'_, PyAny>, job: Job<'_>) -> PyResult<Outcome> {
    if data.is_none() {
        return job(Source::files());
    }
    let attempts = [
        of::<f32>, of::<f64>, of::<bool>, of::<u8>, of::<u16>, of::<u32>, of::<u64>, of::<i8>, of::<i16>,
        of::<i32>, of::<i64>,
    ];
    let outcome = attempts.iter().find_map(|attempt| attempt(data, job));
    outcome.unwrap_or_else(|| Err(PyTypeError::new_err("the data must hold floats, integers or booleans.")))
}

/// `None` if the values are of another type.
fn of<E: Element + numpy::Element>(data: &Bound<'_, PyAny>, job: Job<'_>) -> Option<PyResult<Outcome>> {
    match data.extract::<PyReadonlyArrayDyn<'_, E>>() {
        Ok(array) => Some(job(Source::array(array.as_array()))),
        Err(_) => sparse::<i32, E>(data, job).or_else(|| sparse::<i64, E>(data, job)),
    }
}

fn sparse<I: Element + numpy::Element, E: Element + numpy::Element>(
    data: &Bound<'_, PyAny>,
    job: Job<'_>,
) -> Option<PyResult<Outcome>> {
    type Parts<'py, I, E> =
        ((usize, usize), PyReadonlyArray1<'py, I>, PyReadonlyArray1<'py, I>, PyReadonlyArray1<'py, E>);
    let (shape, offsets, indices, values) = data.extract::<Parts<'_, I, E>>().ok()?;
    Some(job(Source::csr(shape, offsets.as_slice().ok()?, indices.as_slice().ok()?, values.as_slice().ok()?)))
}
