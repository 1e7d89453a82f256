//! From files and arrays to a prepared matrix: one file a format, and the steps that they share.

mod arrays;
mod assemble;
mod binary;
mod collector;
mod csr;
mod csv;
pub mod detect;
mod fingerprint;
#[cfg(test)]
mod fuzz;
mod hdf5;
mod ipc;
mod keys;
mod limits;
mod load;
mod long;
mod mtx;
mod naming;
pub mod npy_header;
mod npz;
mod numbers;
mod parquet;
mod part;
mod prepare;
#[cfg(test)]
mod real_files;
#[cfg(test)]
mod recorder;
pub mod roles;
mod screen;
mod share;
pub mod sink;
mod source;
mod stored;
mod survey;
mod table;
pub mod tensor;
mod tenx;
mod text;
mod tns;
mod vectors;

use std::path::Path;

pub use load::{fingerprint_of, load, survey};
pub use source::{Element, Source};
pub use survey::Findings;

use crate::config::{InputFormat, InputSettings, Precision};
use crate::error::{Error, Result};
use crate::store::context::Context;
use crate::store::dtype::Dtype;
use sink::Sink;

/// Reads one part from start to end.
type Reader = fn(&Path, &InputSettings, &Context, &mut dyn Sink) -> Result<()>;

/// The formats that are read a part at a time. A new one needs only its line here.
const READERS: &[(InputFormat, Reader)] = &[
    (InputFormat::Parquet, parquet::read),
    (InputFormat::Arrow, ipc::read),
    (InputFormat::Npy, binary::read_npy),
    (InputFormat::Raw, binary::read_raw),
    (InputFormat::Npz, npz::read),
    (InputFormat::Csv, csv::read),
    (InputFormat::Tsv, csv::read),
    (InputFormat::Mtx, mtx::read),
    (InputFormat::TenX, tenx::read),
    (InputFormat::H5, hdf5::read),
    (InputFormat::H5ad, hdf5::read),
    (InputFormat::Tns, tns::read),
    (InputFormat::Store, stored::read),
];

/// The reader of a format, unless the settings ask for what the format does not have.
fn reader(format: InputFormat, settings: &InputSettings) -> Result<Reader> {
    use InputFormat::{Mtx, Npy, Npz, Raw, Tns};
    if matches!(format, Npy | Npz | Raw | Mtx | Tns) {
        roles::refuse_selections(settings, &[], &format_args!("{format} input"))?;
    }
    let found = READERS.iter().find(|(known, _)| *known == format);
    found
        .map(|&(_, read)| read)
        .ok_or_else(|| Error::settings(format!("{format} input cannot be read as a matrix.")))
}

/// Whether the arithmetic is f64, for an input that stores `dtype`.
pub fn is_double(precision: Precision, dtype: Option<Dtype>) -> bool {
    precision == Precision::F64 || (precision == Precision::Auto && dtype == Some(Dtype::F64))
}

#[cfg(test)]
mod tests;
