//! The input formats, and the detection of which one a file has. Each format has one line in `catalogue.rs`, and a
//! module here, which related formats may share. A format's reader is given one part and sends its content to a sink.
//! The sink checks the values and puts them in order.

pub mod csr;

pub mod binary;
pub mod csv;
mod detect;
pub mod documents;
pub mod envi;
pub mod hdf5;
pub mod images;
pub mod ipc;
pub mod jsonl;
pub mod mat;
pub mod mtx;
pub mod npz;
pub mod parquet;
pub mod stored;
mod table;
pub mod tenx;
pub mod tiff;
pub mod tns;
pub mod zarr;

use std::ops::Range;
use std::path::PathBuf;

use self::table::FORMATS;
pub use self::table::by_extension;
use super::locate::{Location, Part, find_live_parts};
use super::reader::{Reader, Sink, features, roles};
use crate::config::{InputFormat, InputSettings};
use crate::error::Result;
use crate::runtime::{Context, Files};

/// The files or folders that make up one input. All of them have the same format.
pub struct Parts {
    pub locations: Vec<Location>,
    pub format: InputFormat,
    /// The first path that the user named, but that is skipped because it lies in a table, such as a Delta table, whose
    /// log or manifest does not list it.
    pub passed_over: Option<PathBuf>,
}

impl Parts {
    pub fn find(settings: &InputSettings, files: &Files) -> Result<Self> {
        let (locations, passed_over) = find_live_parts(settings, files)?;
        let format = detect::of_parts(&locations, settings, files)?;
        // `feature_column` and `feature_types` need a table that describes the features. 10x, HDF5 and Zarr
        // inputs may have one, so their readers check those settings themselves. A block store ignores them,
        // and every other format refuses them here.
        use InputFormat::{H5, H5ad, Store, TenX, Zarr};
        if !matches!(format, TenX | H5 | H5ad | Zarr | Store) {
            features::refuse_settings(settings, &format_args!("{format} input"))?;
        }
        Ok(Self { locations, format, passed_over })
    }

    /// If the first part has another matrix that holds raw counts, the value of `dataset` that would choose it.
    pub fn counts_beside(&self, settings: &InputSettings, context: &Context) -> Option<String> {
        let find = match self.format {
            InputFormat::H5 | InputFormat::H5ad => hdf5::counts_beside,
            InputFormat::Zarr => zarr::counts_beside,
            _ => return None,
        };
        find(&Part::open(&self.locations[0], &context.files).ok()?, settings, context)
    }

    /// The reader for the parts' format. Fails if the settings choose columns and the format has none to choose among.
    pub fn reader(&self, settings: &InputSettings) -> Result<Reader> {
        let (name, format) = &FORMATS[self.format as usize];
        if !format.has_columns {
            roles::refuse_selections(settings, &[], &format_args!("{name} input"))?;
        }
        Ok(format.read)
    }

    pub fn read_all(&self, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
        let read = self.reader(settings)?;
        for at in 0..self.locations.len() {
            read(&self.open(at..self.locations.len(), settings, context)?, settings, context, sink)?;
        }
        Ok(())
    }

    /// Opens the first of `parts`, a range of part numbers that the caller will read in order. Also starts to prefetch
    /// the remote parts in that range, except its first and last when there are several MPI processes.
    pub fn open(&self, parts: Range<usize>, settings: &InputSettings, context: &Context) -> Result<Part> {
        const FOOTER: u64 = 1 << 16;
        let files = &context.files;
        let parts = &self.locations[parts];
        let picks_columns = matches!(self.format, InputFormat::Parquet | InputFormat::Arrow)
            && !(settings.columns.is_empty() && settings.triples.is_empty());
        // Under MPI, a process may need only some rows of its first part and of its last part, so those two
        // parts are not prefetched.
        let whole = if context.cluster.share.count == 1 {
            parts
        } else {
            parts.get(1..parts.len() - 1).unwrap_or_default()
        };
        files.prefetch(whole.iter().map(|part| &*part.path), if picks_columns { FOOTER } else { u64::MAX });
        Part::open(&parts[0], files)
    }
}
