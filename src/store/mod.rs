//! Stores numbers in RAM or on disk. A [`matrix::Matrix`] is V, row by row, in [`region::Region`]s of bytes. A
//! [`tall::Tall`] holds bytes that can be rewritten, such as a copy of the streamed factor. `lists` has the lists with
//! an entry for each feature. Nothing here knows about labels, formats or solvers.

pub mod build;
pub mod checksums;
mod density;
pub mod dtype;
pub mod header;
pub mod lists;
pub mod matrix;
pub mod packing;
pub mod pass;
pub mod region;
pub mod scan;
pub mod spool;
pub mod tall;
pub mod tally;
pub mod tiles;
pub mod values;

pub use build::sorter::{SortedRows, Sorter};
pub use build::tiling::Tiling;
pub use build::transposer::{TileBuffer, Transposer};
pub use build::writer::{MatrixWriter, Written, too_many_features};
pub use checksums::{Checksums, first_damaged};
pub use density::{is_very_sparse, suits_sparse};
pub(crate) use dtype::with_element;
pub use dtype::{Dtype, Native};
pub use header::ALIGNMENT;
pub use lists::{Matched, Names, NamesWriter, Sheet, Subset};
pub use matrix::{BlockBuffer, MANY_FEATURES, Matrix, RowForm, SparseIndex, is_wide};
pub use region::{Region, SteadyFile, allow_mapping};
pub use scan::{Stats, scan};
pub use spool::Spool;
pub use tall::Tall;
pub use tally::Tally;
pub use values::{Lines, ValueBuffer, Values, steps};
