//! Reads a factor from a file. The file is loaded as any input is, so it may be in any input format.

use std::ops::Range;
use std::path::Path;

use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::DataType;
use ndarray::Array2;

use crate::config::{InputFormat, InputRole, Negative, Precision, Settings};
use crate::dataset::Dataset;
use crate::error::{Error, ErrorKind, Fault, Result};
use crate::input;
use crate::input::binary::Binary;
use crate::input::locate::{Location, Part};
use crate::input::source::{Content, Source};
use crate::runtime::{Context, Use};
use crate::store::{BlockBuffer, Names, NamesWriter, steps};

/// The title of the column that holds each row's total, when H is written as proportions.
pub const TOTAL: &str = "total";

/// The number in a title such as `component_3`, or `None` for any other title.
pub fn number_of(title: &str) -> Option<usize> {
    title.strip_prefix("component_")?.parse().ok()
}

/// The most columns that a table of a factor may have. No job could hold the Gram matrix of so many components.
const MOST_COLUMNS: usize = 1 << 16;

/// How a factor's values are read.
#[derive(Clone, Copy)]
pub struct Reading {
    pub precision: Precision,
    pub negative: Negative,
}

impl Reading {
    /// How to read a table that the user supplies: in f64, with the job's own `negative` setting.
    pub fn of_users_table(negative: Negative) -> Self {
        Self { precision: Precision::F64, negative }
    }
}

/// A factor that was read from a file. It has a row for each feature or sample, and finite nonnegative values.
pub struct FactorTable {
    dataset: Dataset<'static>,
    /// The index of each component's column in the table.
    columns: Vec<usize>,
    /// The index of the column of totals, if there is one. When a row is read, it is multiplied by its total if its
    /// components sum to 1.
    totals: Option<usize>,
}

impl FactorTable {
    /// Opens a table of components. If the columns titled `component_1`, `component_2` and so on are numbered from 1
    /// without gaps, they alone are the components. Otherwise every numeric column except an index is a component,
    /// provided that each numbered one then stands where its title says. Failing that, only the numbered columns are
    /// read.
    pub fn open(path: &Path, reading: Reading, context: &Context) -> Result<Self> {
        let numbered = match Self::of_columns(path, &["component_*".into()], reading, context) {
            // A title such as `component_x` is a name and not a number. The table may then have components
            // with any other title too, so read all its numeric columns.
            Ok(table) if table.numbers().all(|number| number.is_some()) => table,
            _ => return Self::of_numbers(path, reading, context),
        };
        if numbered.has_numbers_in_place() {
            return Ok(numbered);
        }
        // The numbers are not 1, 2, 3, … in order. Named components may fill the gaps, as in `SBS1`, `component_2`, so
        // try reading all the numeric columns.
        let Ok(all) = Self::of_numbers(path, reading, context) else { return Ok(numbered) };
        if all.has_numbers_in_place() {
            return Ok(all);
        }
        let mut left_out = all.titles().into_iter().flatten().filter(|title| number_of(title).is_none());
        if let Some(title) = left_out.find(|title| title != TOTAL) {
            context.warn(format!(
"only the numbered columns of {} are read as components, and not others such as {title:?}. To use those too, give every component a name.",
path.display()
));
        }
        Ok(numbered)
    }

    /// The number in each component's title, or `None` for a component that has a name or no title.
    fn numbers(&self) -> impl Iterator<Item = Option<usize>> {
        self.titles().into_iter().map(|title| number_of(&title?))
    }

    /// Whether each numbered component stands at the position that its title gives, counting from 1.
    fn has_numbers_in_place(&self) -> bool {
        self.numbers().zip(1..).all(|(number, place)| number.is_none_or(|number| number == place))
    }

    /// Opens an H, which may have been written as proportions with a column of totals.
    pub fn of_weights(path: &Path, negative: Negative, context: &Context) -> Result<Self> {
        let reading = Reading::of_users_table(negative);
        let with_totals =
            Self::of_columns(path, &["component_*".into(), TOTAL.into()], reading, context).ok();
        let with_totals = match with_totals {
            Some(table) if table.numbers().all(|number| number.is_some()) && table.has_numbers_in_place() => {
                return Ok(table);
            }
            other => other,
        };
        let mut table = Self::open(path, reading, context)?;
        match table.titles().iter().position(|title| title.as_deref() == Some(TOTAL)) {
            Some(at) if table.columns.len() > 1 => {
                table.totals = Some(table.columns.remove(at));
                Ok(table)
            }
            _ => Ok(with_totals.unwrap_or(table)),
        }
    }

    /// Opens the columns called `titles` as the components. If the last title is [`TOTAL`], that column holds the
    /// totals.
    pub fn of_columns(path: &Path, titles: &[String], reading: Reading, context: &Context) -> Result<Self> {
        let dataset = load(path, titles, &[("header", "true"), ("decimal", ".")], reading, context)?;
        let mut table = Self { columns: (0..dataset.matrix.columns).collect(), dataset, totals: None };
        if titles.last().is_some_and(|last| last == TOTAL) {
            table.totals = table.columns.pop();
        }
        Ok(table.sorted())
    }

    /// Puts the components in the order of their numbers, if all of them are numbered.
    fn sorted(mut self) -> Self {
        let numbers: Vec<_> = self.numbers().collect();
        if numbers.iter().all(Option::is_some) {
            let mut pairs: Vec<_> = numbers.into_iter().zip(self.columns).collect();
            pairs.sort();
            self.columns = pairs.into_iter().map(|pair| pair.1).collect();
        }
        self
    }

    /// Opens every numeric column as a component, except a column that is titled as an index.
    fn of_numbers(path: &Path, reading: Reading, context: &Context) -> Result<Self> {
        let attempt = |pairs: &[(&str, &str)]| load(path, &[], pairs, reading, context);
        // The user's `header` and `decimal` settings do not apply to a factor's file. If the reader cannot
        // detect them, assume what programs usually write: no header, and a decimal point.
        let dataset = attempt(&[])
            .or_else(|doubt| match doubt.fault() {
                Some(Fault::UnclearHeader) => attempt(&[("header", "false"), ("decimal", ".")]),
                Some(Fault::UnclearDecimal) => attempt(&[("decimal", ".")]),
                _ => Err(doubt),
            })
            .map_err(|error| if error.kind() == ErrorKind::Data { unreadable(&error) } else { error })?;

        let name =
            |column: usize| dataset.feature_names.as_ref().map_or("?".into(), |names| names.shown(column));
        let is_index = |column: &usize| ["feature", "sample", "index"].contains(&&*name(*column));
        let columns: Vec<usize> = (0..dataset.matrix.columns).filter(|column| !is_index(column)).collect();
        if columns.is_empty() {
            return Err(unreadable(&Error::data(format!(
                "{} has no numeric column but its index.",
                path.display()
            ))));
        }
        Ok(Self { dataset, columns, totals: None }.sorted())
    }

    /// The title of each component's column. Every entry is `None` if the file has no titles.
    pub fn titles(&self) -> Vec<Option<String>> {
        self.columns.iter().map(|&column| Some(self.dataset.feature_names.as_ref()?.shown(column))).collect()
    }

    /// The number of rows and the number of components.
    pub fn shape(&self) -> (usize, usize) {
        (self.dataset.matrix.rows, self.columns.len())
    }

    pub fn rows(&self, rows: Range<usize>) -> Result<Array2<f64>> {
        let matrix = &self.dataset.matrix;
        let mut buffer = BlockBuffer::default();
        let mut values = Array2::zeros((rows.len(), self.columns.len()));
        let mut whole = vec![0.0; matrix.columns];
        for run in steps(rows.clone(), (1 << 16) / matrix.columns) {
            let lines = matrix.lines(run.clone(), &mut buffer)?;
            let stored = lines.values.widened();
            for (line, row) in run.enumerate() {
                whole.fill(0.0);
                lines
                    .places(line)
                    .zip(&stored[lines.start(line)..])
                    .for_each(|(at, &value)| whole[at] = value);
                let mut row = values.row_mut(row - rows.start);
                row.iter_mut().zip(&self.columns).for_each(|(to, &at)| *to = whole[at]);
                if let Some(totals) = self.totals
                    && (row.sum() - 1.0).abs() < 1e-4
                {
                    row *= whole[totals];
                }
            }
        }
        Ok(values)
    }

    /// Like [`Self::rows`], but as a flat vector in row-major order.
    pub fn values(&self, rows: Range<usize>) -> Result<Vec<f64>> {
        Ok(self.rows(rows)?.into_raw_vec_and_offset().0)
    }

    pub fn resident(&self) -> usize {
        self.dataset.matrix.resident() + self.dataset.resident_labels()
    }

    pub fn all(&self) -> Result<Array2<f64>> {
        self.rows(0..self.shape().0)
    }

    /// Each column of the rows' labels that holds text, as a list of names.
    pub fn text_labels(&self, context: &Context) -> Result<Vec<Names>> {
        let Some(labels) = &self.dataset.labels else { return Ok(Vec::new()) };
        let schema = labels.schema();
        let column = |at: usize| {
            let mut names = NamesWriter::new(context);
            for batch in labels.batches() {
                let text = cast(batch?.column(at), &DataType::Utf8).map_err(Error::data)?;
                text.as_string::<i32>().iter().try_for_each(|name| names.push(name.unwrap_or_default()))?;
            }
            names.finish()
        };
        (0..schema.fields().len())
            .filter(|&at| schema.field(at).data_type().is_string())
            .map(column)
            .collect()
    }
}

fn load(
    path: &Path,
    columns: &[String],
    pairs: &[(&str, &str)],
    reading: Reading,
    context: &Context,
) -> Result<Dataset<'static>> {
    let mut settings = Settings { precision: reading.precision, ..Settings::default() };
    settings.input.negative = reading.negative;
    settings.input.path = vec![path.into()];
    settings.input.columns = columns.into();
    settings.input.role = InputRole::Factor;
    pairs.iter().try_for_each(|(name, text)| settings.set(name, text))?;
    let mut dataset = input::load(&source_of(path, &settings, context)?, &settings, context)?;
    if dataset.features() > MOST_COLUMNS {
        return Err(unreadable(&Error::data(format!(
            "{} has {} columns, and a factor has at most {MOST_COLUMNS}.",
            path.display(),
            dataset.features()
        ))));
    }
    // The budget reserves little for a factor that is read from a file, so the factor goes to scratch unless
    // it is small.
    if dataset.matrix.bytes() > context.budget.share(Use::Labels) / 4 {
        dataset.matrix.regions().for_each(|region| region.set_mapped(false));
        dataset.spill(context)?;
    }
    Ok(dataset)
}

/// The source to load a factor's file from. A `.npy` array with one axis is read as a single component.
fn source_of(path: &Path, settings: &Settings, context: &Context) -> Result<Source<'static>> {
    let part = Part::open(&Location::of(path, &settings.input), &context.files);
    Ok(match part.and_then(|part| Binary::open(&part, InputFormat::Npy, &settings.input)) {
        Ok(array) if array.shape.len() == 1 => Source {
            content: Content::Array(Binary { shape: vec![array.shape[0], 1], ..array }),
            ..Source::files()
        },
        _ => Source::files(),
    })
}

/// Rewords an input error for a factor's file. Of the input settings only `negative` applies to a factor, so the
/// advice on other settings is dropped.
fn unreadable(error: &Error) -> Error {
    let clip = if error.fault() == Some(Fault::NegativeValue) {
        " Set `negative = \"clip\"` to read negative values as zero."
    } else {
        ""
    };
    Error::data(format!(
        "cannot read a factor: {}\nIt takes numbers from 0 up, with a row for each feature or sample and a column for each component.{clip}",
        error.finding_and_remedy().0
    ))
}

#[cfg(test)]
mod tests {
    use ndarray::array;

    use super::*;

    fn read(content: impl AsRef<[u8]>) -> Result<Array2<f64>> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        FactorTable::open(
            file.path(),
            Reading::of_users_table(Negative::Error),
            &Context::new(1 << 30, std::env::temp_dir(), &()),
        )?
        .all()
    }

    fn npy(shape: &[usize], values: &[u8]) -> Vec<u8> {
        [&crate::input::reader::NpyHeader::bytes(">u2", shape, true), values].concat()
    }

    #[test]
    fn factors_from_other_tools_are_read() {
        let expected = array![[1.0, 2.0], [3.0, 4.0]];
        let numbered = "\u{feff}id,depth,component_2,component_1\r\n7,-1,2,1\r\n8,-1,4,3\r\n";
        for text in ["1,2\n3,4\n", numbered, ",0,1\n0,1,2\n1,3,4\n", "feature\ta\tb\n0\t1\t2\n1\t3\t4\n"] {
            assert_eq!(read(text).unwrap(), expected, "{text}");
        }
        assert_eq!(read(npy(&[2, 2], &[0, 1, 0, 3, 0, 2, 0, 4])).unwrap(), expected);
        assert_eq!(read(npy(&[2], &[0, 1, 0, 3])).unwrap(), array![[1.0], [3.0]]);
        assert_eq!(read("0,1,2\n3,0,4\n").unwrap(), array![[0.0, 1.0, 2.0], [3.0, 0.0, 4.0]]);
        assert_eq!(read("1.234,200\n3,4\n").unwrap(), array![[1.234, 200.0], [3.0, 4.0]]);
    }

    #[test]
    fn a_component_whose_name_starts_like_a_number_hides_no_other() {
        for header in
            ["component_xyz,b,c", "a,component_,c", "a,component_x,component_3", "component_1,component_x,c"]
        {
            assert_eq!(
                read(format!("{header}\n1,2,3\n4,5,6\n")).unwrap(),
                array![[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]],
                "{header}"
            );
        }
        let context = Context::new(1 << 30, std::env::temp_dir(), &());
        let file = tempfile::NamedTempFile::new().unwrap();
        for header in ["component_xyz,b", "a,component_2", "a,b", "component_1,component_2"] {
            std::fs::write(&file, format!("{header},total\n0.25,0.75,8\n")).unwrap();
            let weights = FactorTable::of_weights(file.path(), Negative::Error, &context).unwrap();
            assert_eq!(weights.all().unwrap(), array![[2.0, 6.0]], "{header}");
        }
        let is_warned_of = |text: &str| context.warnings().iter().any(|warning| warning.contains(text));
        assert!(!is_warned_of("only the numbered columns"));
        std::fs::write(&file, "a,component_7\n1,2\n").unwrap();
        FactorTable::of_weights(file.path(), Negative::Error, &context).unwrap();
        assert!(is_warned_of("others such as \"a\""));
    }

    #[test]
    fn bad_factors_are_refused_with_the_place() {
        for (content, phrase) in [
            (b"a,b\n1,2\n3,-4\n".to_vec(), "-4, at row 1, column 1"),
            (b"a,b\n1,2\nx,4\n".to_vec(), "line 3: \"x\""),
            (b"a,b\n1,2\n3,4\n3\n".to_vec(), "line 4"),
            (b"a,b\n".to_vec(), "no rows"),
            (npy(&[2, 2], &[0, 1]), "2 bytes of values"),
        ] {
            let error = read(content).unwrap_err().to_string();
            assert!(error.contains(phrase), "{error}");
        }
    }
}
