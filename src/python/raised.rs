//! Calls into Python from a job, and keeps any exception that a call raises.

use std::sync::Mutex;

use pyo3::prelude::*;

use crate::error::{Error, Result};
use crate::runtime::locked;

/// The first exception that Python raised while it was feeding a job. It is raised again once the job has ended.
#[derive(Default)]
pub struct Raised(Mutex<Option<PyErr>>);

impl Raised {
    pub fn attach<R>(&self, call: impl FnOnce(Python<'_>) -> PyResult<R>) -> Result<R> {
        Python::attach(call).map_err(|raised| {
            locked(&self.0).get_or_insert(raised);
            Error::data("the source of the data failed.")
        })
    }

    pub fn take(&self) -> Option<PyErr> {
        locked(&self.0).take()
    }

    pub fn next(&self, iterator: &Py<PyAny>) -> Result<Option<Py<PyAny>>> {
        self.attach(|py| Ok(iterator.bind(py).try_iter()?.next().transpose()?.map(Bound::unbind)))
    }
}
