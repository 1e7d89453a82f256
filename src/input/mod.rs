//! From files and arrays to a prepared matrix: one file a format, and the steps that they share.

mod assemble;
mod binary;
mod collector;
mod csr;
pub mod detect;
mod fingerprint;
mod ipc;
mod keys;
mod load;
mod long;
mod naming;
pub mod npy_header;
mod numbers;
mod parquet;
mod part;
mod prepare;
pub mod roles;
mod screen;
mod share;
pub mod sink;
mod source;
mod stored;
mod survey;
mod table;
mod vectors;

use std::path::Path;

pub use load::{fingerprint_of, load, survey};
pub use source::{Element, Source};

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
    (InputFormat::Store, stored::read),
];

/// The reader of a format, unless the settings ask for what the format does not have.
fn reader(format: InputFormat, settings: &InputSettings) -> Result<Reader> {
    use InputFormat::{Mtx, Npy, Npz, Raw, Tns};
    let selections = [
        ("columns", &settings.columns),
        ("id_columns", &settings.id_columns),
        ("triples", &settings.triples),
    ];
    if let Some((key, _)) = selections.iter().find(|(_, names)| !names.is_empty())
        && matches!(format, Npy | Npz | Raw | Mtx | Tns)
    {
        return Err(Error::settings(format!(
            "`{key}` names columns, and {format} input has no names.\nLeave it out."
        )));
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
