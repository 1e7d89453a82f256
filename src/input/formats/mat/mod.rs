//! Reads MATLAB files of versions 5 to 7, with dense or sparse variables. Version 7.3 is HDF5, which `hdf5` reads.

mod elements;

use std::io;
use std::ops::Range;
use std::path::Path;

use self::elements::{FILE_HEADER, Stream, Variable};
use crate::config::{InputSettings, Samples};
use crate::dataset::axes::shape_text;
use crate::error::{Error, Result};
use crate::input::binary::{Binary, Storage, axis_order};
use crate::input::locate::Part;
use crate::input::reader::arrays::{Group, Numbers, damaged};
use crate::input::reader::{Compressed, Elements, Encoding, Format, Sink};
use crate::runtime::{Context, Use};
use crate::store::{Dtype, Region, Spool, steps};

pub const FORMAT: Format =
    Format { read, signatures: &[b"MATLAB 5.0 MAT-file"], extensions: &[], has_columns: false };

/// The most variables that a message lists.
const SHOWN: usize = 12;

fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let path = part.name();
    let (variable, stream) = choose_variable(part, settings.dataset.as_deref(), context)?;
    let mut values = Contents { part, stream, context };
    if !variable.is_sparse() {
        let array = values.next_list()?;
        values.stream.finish().map_err(fault(path))?;
        let count = variable.shape.iter().try_fold(1usize, |count, &length| count.checked_mul(length));
        if count != Some(array.len()) {
            let finding = format!(
                "`{}` is {} and has {} values",
                variable.name,
                shape_text(&variable.shape),
                array.len()
            );
            return Err(damaged(path, &finding));
        }
        let stored_axes = axis_order(variable.shape.len(), true);
        return Binary { shape: variable.shape, stored_axes, ..array }.read(settings, context, sink);
    }
    let [rows, columns] = variable.shape[..] else {
        return Err(damaged(path, "a sparse variable is no matrix"));
    };
    let (mut indices, mut offsets, mut data) =
        (values.next_list()?, values.next_list()?, values.next_list()?);
    values.stream.finish().map_err(fault(path))?;
    let last = offsets.len().saturating_sub(1)..offsets.len();
    let entries = offsets.numbers(last)?.indices(path, "jc")?.first().map_or(0, |&end| end as usize);
    // MATLAB stores a logical value in one byte, even where the element's tag says that it is a double.
    if let Storage::Bytes(region) = &data.storage
        && variable.is_logical()
        && data.len() < entries
    {
        data = Binary {
            shape: vec![region.len()],
            encoding: Encoding { dtype: Dtype::U8, swapped: false },
            ..data
        };
    }
    // MATLAB may store more indices and values than the matrix has entries, so the spare ones are cut off.
    for list in [&mut indices, &mut data] {
        list.shape[0] = list.shape[0].min(entries);
    }
    let group = Group::new(data.encoding.dtype, [offsets, indices, data]);
    let matrix = Compressed::open(path, group, [rows as u64, columns as u64], false, context)?;
    sink.begin(path, matrix.header(Samples::Rows))?;
    matrix.stream(context, sink)
}

/// Turns a failure to read the file into an error. Most such failures mean that it is damaged.
fn fault(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| match error.kind() {
        io::ErrorKind::UnexpectedEof => damaged(path, "a variable ends too soon"),
        io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput => damaged(path, &error.to_string()),
        _ => Error::io("read", path, &error),
    }
}

/// Finds the variable that `dataset` names. If `dataset` is not set, finds the file's only array of real numbers that
/// has at least two axes longer than 1. Also returns a stream that is positioned at the variable's values.
fn choose_variable(part: &Part, dataset: Option<&str>, context: &Context) -> Result<(Variable, Stream)> {
    let path = part.name();
    let is_big_endian = match &part.bytes.piece(FILE_HEADER - 2, 2)?[..] {
        b"IM" => false,
        b"MI" => true,
        _ => return Err(damaged(path, "it does not begin as a MATLAB 5 file does")),
    };
    let mut start = FILE_HEADER;
    let mut offered = Vec::new();
    let mut candidate = None;
    while start < part.bytes.size() {
        context.check_cancelled()?;
        let (mut stream, next) = Stream::open(&part.bytes, start, is_big_endian).map_err(fault(path))?;
        start = next;
        let variable = stream.variable().map_err(fault(path))?;
        let name = &variable.name;
        let is_list = variable.shape.iter().filter(|&&length| length > 1).count() < 2;
        match variable.other_content() {
            Some(content) if dataset == Some(name) => {
                return Err(Error::data(format!(
                    "`{name}` in {} holds {content}.\nSave the real numbers as a variable of their own.",
                    path.display()
                )));
            }
            None if dataset == Some(name) => return Ok((variable, stream)),
            // A variable with no name is not offered, because it holds MATLAB's own records of objects.
            None if !is_list && !name.is_empty() && offered.len() <= SHOWN => {
                offered.push(format!("{name:?} ({})", shape_text(&variable.shape)));
                candidate = Some((variable, stream));
            }
            _ => {}
        }
    }
    let path = path.display();
    let offer = match offered.len() {
        0 => "It has no matrix of real numbers. One inside a struct or a cell must be saved as a variable of its own.".into(),
        1..=SHOWN => format!("Set `dataset` to one of {}.", offered.join(", ")),
        _ => format!("Set `dataset` to one of {}, …", offered[..SHOWN].join(", ")),
    };
    match (dataset, candidate) {
        (None, Some(only)) if offered.len() == 1 => Ok(only),
        (None, _) => Err(Error::data(format!("{path} does not have exactly one matrix.\n{offer}"))),
        (Some(name), _) => {
            Err(Error::settings(format!("`dataset` is {name:?}, and {path} has no such variable.\n{offer}")))
        }
    }
}

/// Reads the lists of numbers that follow a variable's header. A dense variable has only its values. A sparse one has
/// row indices, column offsets and values.
struct Contents<'c> {
    part: &'c Part,
    stream: Stream,
    context: &'c Context<'c>,
}

impl Contents<'_> {
    /// The variable's next list of numbers, as an array of one axis. An uncompressed list is left in the file. A
    /// compressed one is inflated into memory, or into scratch if it is large.
    fn next_list(&mut self) -> Result<Binary<'static>> {
        let path = self.part.name();
        let tag = self.stream.tag().map_err(fault(path))?;
        let encoding = self.stream.encoding(&tag).map_err(fault(path))?;
        let len = tag.len as usize;
        let region = match self.stream.offset {
            Some(start) => {
                self.stream.skip(tag.len).map_err(fault(path))?;
                Region::File { file: self.part.bytes.steady_file()?, start: start as usize, len }
            }
            None => {
                let mut spool = Spool::new(self.context.budget.share(Use::Gathering) / 2, self.context);
                for piece in steps(0..len, 1 << 18) {
                    self.stream.fill(spool.extend(piece.len())?).map_err(fault(path))?;
                    self.context.advance("inflating", piece.end as u64, tag.len)?;
                }
                spool.finish()?
            }
        };
        let shape = vec![len / encoding.dtype.size()];
        Ok(Binary {
            name: path.into(),
            shape,
            stored_axes: vec![0],
            encoding,
            storage: Storage::Bytes(region),
        })
    }
}

impl Numbers for Binary<'_> {
    fn len(&self) -> usize {
        self.shape[0]
    }

    fn numbers(&mut self, rows: Range<usize>) -> Result<Elements> {
        let mut numbers = Elements::zeroed(self.encoding.dtype, rows.len());
        self.copy_values(rows, numbers.bytes_mut())?;
        Ok(numbers)
    }
}
