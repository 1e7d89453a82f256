//! An open HDF5 file: what it holds, and errors that name the place in it.

use std::fmt::Display;
use std::io;
use std::path::Path;

use rust_hdf5::format::FormatContext;
use rust_hdf5::format::global_heap::GlobalHeapCollection;
use rust_hdf5::{H5Attribute, H5Dataset, H5File, Hdf5Error};

use crate::error::{Error, Result};
use crate::input::locate::ByteSource;
use crate::input::reader::limits;
use crate::runtime::Context;

pub struct Hdf5<'a> {
    pub path: &'a Path,
    pub bytes: &'a ByteSource,
    /// The most that one chunk, or one band of chunks, may take in memory.
    pub largest_buffer: usize,
    file: H5File,
}

impl<'a> Hdf5<'a> {
    pub fn open(bytes: &'a ByteSource, context: &Context) -> Result<Self> {
        let path = bytes.name();
        // The library reads only files. Cluster file systems often have no locks.
        let opened = H5File::options().best_effort_locking().open(&*bytes.local_path(context)?);
        let file = opened.map_err(|cause| library_error(path, "/", cause))?;
        Ok(Self { path, bytes, largest_buffer: limits::largest_buffer(context), file })
    }

    pub fn dataset(&self, name: &str) -> Result<H5Dataset> {
        self.at(name, self.file.dataset(name))
    }

    pub fn is_group(&self, name: &str) -> bool {
        self.file.root_group().group(name).is_ok()
    }

    pub fn has(&self, name: &str) -> bool {
        self.is_group(name) || self.file.dataset(name).is_ok()
    }

    pub fn holds_matrix(&self, name: &str) -> bool {
        self.has(&format!("{name}/indptr"))
            || self.file.dataset(name).and_then(|dataset| dataset.ndims()).is_ok_and(|axes| axes == 2)
    }

    /// The names of all two-dimensional datasets and sparse groups.
    pub fn matrices(&self) -> Vec<String> {
        let datasets = self.file.dataset_names().unwrap_or_default();
        let names = datasets.iter().map(|name| name.strip_suffix("/indptr").unwrap_or(name));
        let mut names: Vec<String> = names.filter(|name| self.holds_matrix(name)).map(Into::into).collect();
        names.sort();
        names
    }

    pub fn attribute(&self, group: &str, name: &str) -> Option<H5Attribute> {
        self.file.root_group().group(group).ok()?.attr(name).ok()
    }

    /// A text attribute, whether a scalar or, as R writes it, an array of one.
    pub fn text_attribute(&self, group: &str, name: &str) -> Option<String> {
        self.attribute(group, name)?.read_strings_lossy().ok()?.into_iter().next()
    }

    /// The block of variable-length strings at `address`. The library follows such addresses
    /// itself, except from inside a compound table.
    pub fn heap(&self, name: &str, address: u64) -> Result<GlobalHeapCollection> {
        let format = FormatContext::default_v3();
        let start = address.saturating_add(self.file.userblock_size());
        let read = |length: usize| self.bytes.piece(start, length.min(self.largest_buffer));
        let size = GlobalHeapCollection::decode_size(&read(16)?, &format);
        let bytes = read(self.at(name, size)?)?;
        Ok(self.at(name, GlobalHeapCollection::decode(&bytes, &format))?.0)
    }

    /// Names the object in an error of the library's.
    pub fn at<T>(&self, name: &str, result: Result<T, impl Into<Hdf5Error>>) -> Result<T> {
        result.map_err(|cause| library_error(self.path, name, cause.into()))
    }

    /// `finding` continues a sentence that begins with the object's name.
    pub fn error(&self, name: &str, finding: impl Display) -> Error {
        Error::data(format!("`{name}` in {} {finding}", self.path.display()))
    }
}

fn library_error(path: &Path, name: &str, cause: Hdf5Error) -> Error {
    match cause {
        Hdf5Error::Io(cause)
            if cause.raw_os_error().is_some() || cause.kind() == io::ErrorKind::WouldBlock =>
        {
            Error::io("read", path, &cause)
        }
        _ => Error::data(format!(
            "cannot read `{name}` in {}: {cause}.\n\
             The file is truncated or damaged, or uses a part of HDF5 that is not supported. Save it again.",
            path.display()
        )),
    }
}
