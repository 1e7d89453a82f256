//! HDF5 files: AnnData and the other layouts in `conventions`, or any dense, CSR or CSC matrix in a plain file.

mod array;
mod column;
mod conventions;
mod cube;
mod file;
pub mod filters;
mod heap;
mod labels;
mod matrix;
mod packing;

use self::conventions::{Convention, choose_matrix};
use self::file::Hdf5;
pub use self::file::superblock;
use self::matrix::Contents;
use crate::config::InputSettings;
use crate::error::Result;
use crate::input::locate::Part;
use crate::input::reader::{Format, Sink, counts, roles};
use crate::runtime::Context;

pub const H5: Format =
    Format { read, signatures: &[file::MAGIC], extensions: &["h5", "hdf5"], has_columns: true };
pub const H5AD: Format = Format { extensions: &["h5ad"], ..H5 };

pub fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let path = part.name();
    let file = Hdf5::open(&part.bytes, context)?;
    let name = choose_matrix(&file, settings.dataset.as_deref())?;
    if file.shape(&name).len() > 2 {
        roles::refuse_selections(settings, &[], &path.display())?;
        return cube::read(&file, &name, settings, context, sink);
    }
    let matrix = Contents::open(&file, &name, context)?;
    let convention = Convention::of(&file, &name);
    let has_labels = matches!(convention, Convention::Described(_, [Some(_), _] | [_, Some(_)]));
    roles::refuse_selections(settings, if has_labels { &["id_columns"] } else { &[] }, &path.display())?;
    labels::send(matrix, &convention, &file, settings, context, sink)
}

/// The `dataset` value of another matrix in this HDF5 file that holds raw counts, if [`counts::beside`] finds one.
pub fn counts_beside(part: &Part, settings: &InputSettings, context: &Context) -> Option<String> {
    let file = Hdf5::open(&part.bytes, context).ok()?;
    let name = choose_matrix(&file, settings.dataset.as_deref()).ok()?;
    counts::beside(&file, &name, &|group| file.members(group), &|name| matrix::first_values(&file, name))
}
