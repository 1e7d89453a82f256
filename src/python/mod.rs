//! The compiled half of the Python package, `nmfstream._core`. `python/nmfstream` wraps it.

mod arrays;
mod blocks;
mod cubes;
mod labels;
mod raised;
mod source;
mod tables;
mod watch;

use std::ffi::OsString;
use std::path::PathBuf;

use arrow::array::StringArray;
use numpy::{IntoPyArray, PyArray2, PyReadonlyArray2};
use pyo3::exceptions::{PyKeyboardInterrupt, PyOSError, PyValueError};
use pyo3::prelude::*;

use self::source::{Data, with_data};
use self::watch::{Display, watched};
use crate::config::keys::{Key, RawValue};
use crate::config::{Command, OutputFormat, Settings};
use crate::dataset::mutations;
use crate::error::{Error, ErrorKind};
use crate::job;
use crate::output::tables::{Factor, TableName, TableShape, TableWriter, names_as_labels};
use crate::output::{Model, Outcome};
use crate::prepare::learned::Learned;
use crate::runtime::Context;
use crate::store::{Names, ValueBuffer};

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::System | ErrorKind::Changed => PyOSError::new_err(error.to_string()),
            ErrorKind::Settings | ErrorKind::Data => PyValueError::new_err(error.to_string()),
            ErrorKind::Interrupted => PyKeyboardInterrupt::new_err(error.to_string()),
        }
    }
}

#[derive(FromPyObject)]
enum Text {
    One(String),
    List(Vec<String>),
}

/// Settings as pairs of a setting's name and its value, which is a text or a list of texts.
type Pairs = Vec<(String, Text)>;

fn settings(pairs: Pairs, resume: bool) -> PyResult<Settings> {
    let mut settings = Settings { resume, ..Settings::default() };
    for (name, text) in pairs {
        let given = match text {
            Text::One(text) => RawValue::One(text),
            Text::List(items) => RawValue::List(items),
        };
        Key::find(&name)?.assign(&mut settings, &given, &format!("`{name}`"))?;
    }
    Ok(settings)
}

type LearnedParts = (Vec<u8>, Option<Vec<String>>, usize, Vec<usize>);

#[pyclass(frozen, name = "Outcome", module = "nmfstream._core")]
struct PyOutcome(Outcome);

#[pymethods]
impl PyOutcome {
    #[new]
    fn open(folder: PathBuf) -> PyResult<Self> {
        Ok(Self(Outcome::open(folder)?))
    }

    fn summary_json(&self) -> String {
        self.0.summary().to_json()
    }

    fn settings_json(&self) -> PyResult<String> {
        Ok(serde_json::to_string(&self.0.settings()?).map_err(Error::system)?)
    }

    fn trace_json(&self) -> PyResult<String> {
        Ok(serde_json::to_string(self.0.trace()).map_err(Error::system)?)
    }

    fn factor<'py>(&self, py: Python<'py>, name: &str) -> PyResult<Bound<'py, PyArray2<f64>>> {
        Ok(py.detach(|| self.0.factor(name))?.into_pyarray(py))
    }

    /// What preparation learned about the features, if anything. The tuple holds the encoded table that
    /// `transform` takes, the names of the input's features, their number, and the indices of the features
    /// that W has rows for.
    fn learned(&self) -> PyResult<Option<LearnedParts>> {
        let Some(learned) = self.0.learned(&self.0.context())?.filter(Learned::concerns_features) else {
            return Ok(None);
        };
        let stream = learned.stream.read(0..learned.stream.len(), &mut ValueBuffer::default())?.to_vec();
        Ok(Some((stream, texts(learned.names)?, learned.kept.among, learned.kept.members().collect())))
    }

    fn markers<'py>(&self, py: Python<'py>) -> PyResult<(Vec<String>, Bound<'py, PyArray2<f64>>)> {
        let (features, markers) = py.detach(|| self.0.markers())?;
        Ok((features, markers.into_pyarray(py)))
    }

    fn labels<'py>(&self, py: Python<'py>) -> PyResult<Vec<(String, Bound<'py, PyAny>)>> {
        labels::columns(py, &py.detach(|| self.0.labels())?)
    }

    fn report(&self) -> PyResult<String> {
        Ok(self.0.report()?)
    }

    fn usage_json(&self) -> PyResult<String> {
        Ok(serde_json::to_string(&self.0.usage()?).map_err(Error::system)?)
    }

    fn feature_names(&self) -> PyResult<Option<Vec<String>>> {
        texts(self.0.feature_names(&self.0.context())?)
    }
}

fn texts(names: Option<Names>) -> PyResult<Option<Vec<String>>> {
    let names = names.map(|names| names.all()).transpose()?;
    Ok(names.map(|names| names.iter().map(|name| name.unwrap_or_default().into()).collect()))
}

#[pyfunction]
fn fit(
    pairs: Pairs,
    data: Data<'_>,
    names: Option<Vec<String>>,
    resume: bool,
    display: Display,
) -> PyResult<PyOutcome> {
    let settings = settings(pairs, resume)?;
    with_data(&data, &mut |source| {
        let source = names.iter().fold(source, |source, names| source.with_feature_names(names));
        watched(data.0.py(), &display, &|observer| job::fit(&settings, &source, observer))
    })
    .map(PyOutcome)
}

#[pyfunction]
fn transform(
    pairs: Pairs,
    data: Data<'_>,
    w: PyReadonlyArray2<'_, f64>,
    names: (Option<Vec<String>>, Option<Vec<String>>),
    fitted: (Option<String>, Option<Vec<u8>>, Option<String>, Option<usize>),
    display: Display,
) -> PyResult<PyOutcome> {
    // `names` holds the names of the model's features, and then those of the new data's features.
    let (names, own_names) = names;
    let (preparation, learned, origin, known_components) = fitted;
    let mut settings = settings(pairs, false)?;
    let context = &Context::unbounded();
    let learned = learned.map(|stream| Learned::read(&mut &stream[..], context)).transpose()?;
    let mut model = Model::new(
        w.as_array().to_owned(),
        if learned.is_none() { names } else { None },
        &settings.with_recipe(Command::Fit),
    )?;
    if let Some(learned) = learned {
        model.names = learned.kept_names(context)?;
        model.learned = Some(learned);
    }
    model.known_components = known_components;
    model.preparation = preparation.map(TryInto::try_into).transpose()?;
    if let Some(origin) = origin {
        model.origin = serde_json::from_str(&origin).map_err(Error::data)?;
    }
    // `feature_column` and `feature_types` describe the data that the model was fitted to, and the new data may lack
    // that column or those types. So they are cleared here. The model has its own copy of both, which the readers use
    // only where the new data allows.
    settings.input.feature_column = None;
    settings.input.feature_types.clear();
    with_data(&data, &mut |source| {
        let source = own_names.iter().fold(source, |source, names| source.with_feature_names(names));
        watched(data.0.py(), &display, &|observer| job::transform(&model, &settings, &source, observer))
    })
    .map(PyOutcome)
}

/// Writes a table of components in the Parquet layout of a result's W, with the rows' `names` and the columns'
/// `titles` if they are given.
#[pyfunction]
fn write_components(
    path: PathBuf,
    w: PyReadonlyArray2<'_, f64>,
    names: Option<Vec<String>>,
    titles: Option<Vec<String>>,
) -> PyResult<()> {
    let w = w.as_array();
    let names = names.map(|names| Names::from(StringArray::from(names)));
    let mut layout = TableShape::of_factor(w.nrows(), w.ncols(), true);
    layout.columns = titles.unwrap_or(layout.columns);
    let labels = names.as_ref().map(|names| names_as_labels("feature", names));
    let rows = Factor::new(TableName::W, (w.nrows(), "feature"), labels, |sink| {
        w.rows().into_iter().try_for_each(|row| sink(&row.to_vec()))
    })
    .open()?;
    let mut writer = TableWriter::create(&path, OutputFormat::Parquet, &layout, &rows.label_schema())?;
    rows.for_each(w.ncols(), layout.batch_rows(), |labels, values| writer.push(labels, values))?;
    Ok(writer.finish().map(drop)?)
}

/// The value of the `samples` setting once the recipe has been applied.
#[pyfunction]
fn samples_are(pairs: Pairs) -> PyResult<Option<String>> {
    Ok(settings(pairs, false)?.with_recipe(Command::Fit).input.samples.map(|samples| samples.to_string()))
}

#[pyfunction]
fn are_mutation_types(names: Vec<String>) -> bool {
    mutations::are_enough(names.iter().filter(|name| mutations::is_type(name)).count(), names.len())
}

/// Where large temporary files go when the user names no place.
#[pyfunction]
fn system_scratch() -> PathBuf {
    crate::runtime::machine::system_scratch()
}

#[pyfunction]
fn run_command_line(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| crate::cli::run_command_line(arguments))
}

#[pymodule(name = "_core")]
fn core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<PyOutcome>()?;
    module.add_function(wrap_pyfunction!(fit, module)?)?;
    module.add_function(wrap_pyfunction!(transform, module)?)?;
    module.add_function(wrap_pyfunction!(write_components, module)?)?;
    module.add_function(wrap_pyfunction!(samples_are, module)?)?;
    module.add_function(wrap_pyfunction!(are_mutation_types, module)?)?;
    module.add_function(wrap_pyfunction!(system_scratch, module)?)?;
    module.add_function(wrap_pyfunction!(run_command_line, module)?)
}
