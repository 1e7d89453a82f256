//! Borrows NumPy arrays and CSR matrices of f32, f64, integers or booleans, without copying them.

use numpy::{PyReadonlyArray1, PyReadonlyArrayDyn};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

use crate::input::{Element, Source};

pub type Job<'j, R> = &'j mut dyn FnMut(Source<'_>) -> PyResult<R>;

/// Runs `job` on a source that borrows `data`. `data` is a NumPy array, or a CSR matrix as (shape, offsets,
/// indices, values).
pub fn with_array<R>(data: &Bound<'_, PyAny>, job: Job<'_, R>) -> PyResult<R> {
    let attempts = [
        of::<f32, R>,
        of::<f64, R>,
        of::<bool, R>,
        of::<u8, R>,
        of::<u16, R>,
        of::<u32, R>,
        of::<u64, R>,
        of::<i8, R>,
        of::<i16, R>,
        of::<i32, R>,
        of::<i64, R>,
    ];
    let outcome = attempts.iter().find_map(|attempt| attempt(data, job));
    outcome.unwrap_or_else(|| Err(PyTypeError::new_err("the data must hold floats, integers or booleans.")))
}

/// Runs `job` on `data` if its values have the type `E`, and returns `None` if they have another type.
fn of<E: Element + numpy::Element, R>(data: &Bound<'_, PyAny>, job: Job<'_, R>) -> Option<PyResult<R>> {
    match data.extract::<PyReadonlyArrayDyn<'_, E>>() {
        Ok(array) => Some(job(Source::array(array.as_array()))),
        Err(_) => sparse::<i32, E, R>(data, job).or_else(|| sparse::<i64, E, R>(data, job)),
    }
}

fn sparse<I: Element + numpy::Element, E: Element + numpy::Element, R>(
    data: &Bound<'_, PyAny>,
    job: Job<'_, R>,
) -> Option<PyResult<R>> {
    type Parts<'py, I, E> =
        ((usize, usize), PyReadonlyArray1<'py, I>, PyReadonlyArray1<'py, I>, PyReadonlyArray1<'py, E>);
    let (shape, offsets, indices, values) = data.extract::<Parts<'_, I, E>>().ok()?;
    Some(job(Source::csr(shape, offsets.as_slice().ok()?, indices.as_slice().ok()?, values.as_slice().ok()?)))
}
