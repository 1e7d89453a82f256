//! An open HDF5 file. It lists the file's groups, datasets and attributes, and makes errors that name the one at fault.

use std::fmt::Display;
use std::io;
use std::path::Path;

use rust_hdf5::format::messages::datatype::IeeeFormat;
use rust_hdf5::{ByteOrder, DatatypeMessage, H5Attribute, H5Dataset, H5File, Hdf5Error};

use super::heap::{self, Heap};
use crate::error::{Error, Result};
use crate::input::locate::ByteSource;
use crate::input::locate::hdf5 as links;
pub use crate::input::locate::hdf5::{MAGIC, superblock};
use crate::input::reader::{Elements, Encoding, limits};
use crate::runtime::{Budget, Context};
use crate::store::Dtype;

pub struct Hdf5<'a> {
    pub path: &'a Path,
    pub bytes: &'a ByteSource,
    /// The most bytes that a reader may hold in one buffer, such as a decoded chunk or the rows of several
    /// chunks.
    pub largest_buffer: usize,
    pub budget: Budget,
    file: H5File,
}

impl<'a> Hdf5<'a> {
    pub fn open(bytes: &'a ByteSource, context: &Context) -> Result<Self> {
        let path = bytes.name();
        // From version 3 of the superblock, its flags show that a writer has the file open, or died before closing it.
        let is_flagged = superblock(bytes)?.is_some_and(|block| block[8] >= 3 && block[11] & 0b101 != 0);
        if bytes.is_locked() || is_flagged {
            return Err(Error::data(format!(
                "{} is still being written, or its writer never closed it.\nLet the writer finish. If it died and the file is whole, run `h5clear -s` on it.",
                path.display()
            )));
        }
        // rust-hdf5 reads only local files, so a remote input is copied to disk first.
        let opened = bytes.local()?.resolvable(links::open);
        let file = opened.map_err(|cause| library_error(path, "/", cause))?;
        let largest_buffer = limits::largest_buffer(context);
        let this = Self { path, bytes, largest_buffer, budget: context.budget, file };
        // Without this warning, a table of labels behind a broken external link would be left out silently.
        for name in this.members("") {
            if let Some((target, _)) = links::external_link(&this.file, &name)
                && let Err(finding) = links::link_target(&target, this.place_on_disk())
            {
                context.warn(this.error(&name, finding).to_string().replace('\n', " "));
            }
        }
        Ok(this)
    }

    /// The file's path if it is on a local disk, against which links to other files are resolved.
    fn place_on_disk(&self) -> Option<&Path> {
        (!self.bytes.is_elsewhere()).then_some(self.path)
    }

    /// An upper bound on the stored bytes of the dataset `name`: the size of this file, plus a bound on the dataset's
    /// bytes in any other files that it draws on. Fails if one of those files is missing or unusable.
    pub fn bytes_behind(&self, name: &str) -> Result<u64> {
        let others = links::check_sources(&self.file, self.place_on_disk(), name);
        Ok(others.map_err(|finding| self.error(name, finding))?.saturating_add(self.bytes.size()))
    }

    pub fn dataset(&self, name: &str) -> Result<H5Dataset> {
        self.at(name, self.file.dataset(name))
    }

    pub fn is_group(&self, name: &str) -> bool {
        name.is_empty() || self.file.root_group().group(name).is_ok()
    }

    /// The sorted names of a group's members.
    pub fn members(&self, group: &str) -> Vec<String> {
        let root = self.file.root_group();
        let names = if group.is_empty() {
            root.link_names()
        } else {
            root.group(group).and_then(|group| group.link_names())
        };
        let mut names = names.unwrap_or_default();
        names.sort();
        names
    }

    /// The shape of a dataset. The shape is empty if `name` is not a dataset.
    pub fn shape(&self, name: &str) -> Vec<u64> {
        self.file.dataset(name).and_then(|dataset| dataset.shape()).unwrap_or_default()
    }

    pub fn has(&self, name: &str) -> bool {
        self.is_group(name) || self.file.dataset(name).is_ok()
    }

    pub fn holds_matrix(&self, name: &str) -> bool {
        self.has(&format!("{name}/indptr")) || self.has(&format!("{name}/jc")) || self.shape(name).len() == 2
    }

    /// The sorted names of the datasets that have more than two dimensions. Names that start with `#`, as those of
    /// MATLAB's internal groups do, are left out.
    pub fn cubes(&self) -> Vec<String> {
        let mut names = self.file.dataset_names().unwrap_or_default();
        names.retain(|name| !name.starts_with('#') && self.shape(name).len() > 2);
        names.sort();
        names
    }

    pub fn holds_text(&self, name: &str) -> bool {
        let datatype = self.file.dataset(name).and_then(|dataset| dataset.datatype());
        matches!(datatype, Ok(DatatypeMessage::FixedString { .. } | DatatypeMessage::VarLenString { .. }))
    }

    /// The sorted names of the two-dimensional datasets and of the groups that hold a sparse matrix. MATLAB's internal
    /// groups are left out.
    pub fn matrices(&self) -> Vec<String> {
        let mut datasets = self.file.dataset_names().unwrap_or_default();
        datasets.extend(
            self.members("").into_iter().filter(|name| links::external_link(&self.file, name).is_some()),
        );
        let names = datasets
            .iter()
            .map(|name| name.strip_suffix("/indptr").or(name.strip_suffix("/jc")).unwrap_or(name));
        let names = names.filter(|name| !name.starts_with("#refs#") && !name.starts_with("#subsystem#"));
        let mut names: Vec<String> = names.filter(|name| self.holds_matrix(name)).map(Into::into).collect();
        names.sort();
        names
    }

    /// An attribute of the group or dataset called `object`. The root group's name is empty.
    pub fn attribute(&self, object: &str, name: &str) -> Option<H5Attribute> {
        match self.file.root_group().group(object) {
            _ if object.is_empty() => self.file.attr(name).ok(),
            Ok(group) => group.attr(name).ok(),
            Err(_) => self.file.dataset(object).ok()?.attr(name).ok(),
        }
    }

    /// The numbers in an attribute of `object`. The list is empty if the attribute is absent or not numeric.
    pub fn numbers(&self, object: &str, name: &str) -> Vec<f64> {
        let Some(attribute) = self.attribute(object, name) else { return Vec::new() };
        let Some(encoding) = attribute.datatype().ok().as_ref().and_then(encoding_of) else {
            return Vec::new();
        };
        let bytes = attribute.read_raw().unwrap_or_default();
        let mut numbers = Elements::zeroed(encoding.dtype, bytes.len() / encoding.dtype.size());
        numbers.bytes_mut().iter_mut().zip(bytes).for_each(|(to, byte)| *to = byte);
        encoding.make_native(numbers.bytes_mut());
        numbers.values().widened()
    }

    /// The text in an attribute, which may be a scalar or, as R writes it, an array of one string.
    pub fn text_attribute(&self, group: &str, name: &str) -> Option<String> {
        self.attribute(group, name)?.read_strings_lossy().ok()?.into_iter().next()
    }

    /// Reads the heap of variable-length strings at `address`. Errors name the dataset `name`.
    pub fn heap(&self, name: &str, address: u64) -> Result<Heap> {
        let start = address.saturating_add(self.file.userblock_size());
        let damaged = || self.error(name, "is damaged: a label is lost.");
        let size = Heap::size(&self.bytes.piece(start, heap::HEADER_BYTES)?);
        let size = size.filter(|&size| size as u64 <= self.bytes.size()).ok_or_else(damaged)?;
        // HDF5 usually makes a heap larger than 64 KiB only to hold one long string. So the heap's size beyond 64 KiB
        // serves as an estimate of that string's length.
        limits::label_length(self.path, size.saturating_sub(1 << 16), self.budget)?;
        Heap::of(&self.bytes.piece(start, size)?).ok_or_else(damaged)
    }

    /// Converts an error from rust-hdf5 into one that names the file and the object `name`.
    pub fn at<T>(&self, name: &str, result: Result<T, impl Into<Hdf5Error>>) -> Result<T> {
        result.map_err(|cause| library_error(self.path, name, cause.into()))
    }

    /// An error about the object `name`. `finding` continues a sentence that begins with that name.
    pub fn error(&self, name: &str, finding: impl Display) -> Error {
        Error::data(format!("`{name}` in {} {finding}", self.path.display()))
    }
}

/// Turns an error from rust-hdf5 into one for the user. An error of the operating system is reported as a failure to
/// read `path`. Any other names the object `name` and gives a remedy.
pub fn library_error(path: &Path, name: &str, cause: Hdf5Error) -> Error {
    match cause {
        Hdf5Error::Io(cause)
            if cause.raw_os_error().is_some() || cause.kind() == io::ErrorKind::WouldBlock =>
        {
            Error::io("read", path, &cause)
        }
        _ => {
            let why = cause.to_string();
            let remedy = match cause {
                Hdf5Error::ExternalFileNotFound { .. } | Hdf5Error::DanglingLink { .. } => {
                    "Put what it links to back beside it."
                }
                Hdf5Error::NotFound(_) => {
                    "The file lacks a part of its layout. Name a matrix with `dataset`, or save it again."
                }
                _ if why.to_lowercase().contains("unsupported") => {
                    "That part of HDF5 is not read. Copy the matrix to a new file with h5py."
                }
                _ => "The file is truncated or damaged. Copy or save it again.",
            };
            Error::data(format!("cannot read `{name}` in {}: {why}.\n{remedy}", path.display()))
        }
    }
}

/// The encoding of a plain integer or IEEE float type, or `None` for any other type. HDF5 stores a boolean as an
/// enumeration of two members, which is read as its base integer.
pub fn encoding_of(datatype: &DatatypeMessage) -> Option<Encoding> {
    let dtype = match *datatype {
        DatatypeMessage::Enum { ref base, ref members } if members.len() == 2 => return encoding_of(base),
        DatatypeMessage::FixedPoint { size, signed, bit_offset: 0, bit_precision, .. }
            if u64::from(bit_precision) == 8 * u64::from(size) =>
        {
            let types = if signed {
                [Dtype::I8, Dtype::I16, Dtype::I32, Dtype::I64]
            } else {
                [Dtype::U8, Dtype::U16, Dtype::U32, Dtype::U64]
            };
            types.into_iter().find(|dtype| dtype.size() == size as usize)?
        }
        _ => match datatype.ieee_format()? {
            IeeeFormat::Binary16 => Dtype::F16,
            IeeeFormat::Binary32 => Dtype::F32,
            IeeeFormat::Binary64 => Dtype::F64,
        },
    };
    // rust-hdf5 builds only for little-endian machines, so big-endian values are the ones to swap.
    Some(Encoding { dtype, swapped: datatype.scalar_byte_order() == Some(ByteOrder::BigEndian) })
}
