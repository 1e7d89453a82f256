//! The building blocks of readers: the [`format::Format`] that each reader declares, the [`sink::Sink`] that it sends
//! to, and the code that several readers share. Nothing here stores a value.

pub mod arrays;
pub mod codecs;
pub mod counts;
pub mod features;
pub mod foreign;
pub mod format;
pub mod frames;
pub mod limits;
pub mod npy_header;
pub mod patterns;
mod selection;
pub mod sink;
pub mod table;
pub mod text;
pub mod tree;

pub use arrays::{Compressed, CompressedArrays, Elements};
pub use format::{Format, Reader};
pub use limits::MAX_DEFLATE_RATIO;
pub use npy_header::{Encoding, NpyHeader};
pub use selection::Selection;
pub use sink::{Axis, Header, Order, Sink, Values};
pub use table::numbers::{self, Numbers, is_number};
pub use table::roles::{self, Kind, Roles, names_an_index, selections};
pub use table::{Projected, Table};
pub use table::{identifiers, metadata, vectors};
pub use text::{Chunk, TextFile, error_at, excerpt, last_line_end, line_bounds, parse_digits, parse_number};
