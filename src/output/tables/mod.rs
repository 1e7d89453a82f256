//! Writes factors as tables and reads them back, and writes the small CSV files. Rows are handled in batches, so
//! nothing here holds a whole H unless the caller asks for it.

pub mod batches;
pub mod components;
pub mod digest;
pub mod factor;
pub mod features;
#[cfg(feature = "python")]
pub mod labels;
pub mod maps;
mod name;
mod positions;
pub mod reader;
pub mod records;
pub mod stored;
pub mod usage;
pub mod writer;

pub use components::Components;
pub use digest::{DRAWN, Digest, Digests, Grid, Heavy, shares};
pub use factor::{Factor, LabelBatches, feature_labels, names_as_labels};
pub use name::TableName;
pub use positions::Positions;
pub use reader::FactorTable;
pub use records::{compare_csv, ranks_csv, read_trace, trace_csv};
pub use writer::{ParquetFile, TableShape, TableWriter};
