//! The tiled form of a sparse matrix, which passes are fastest on. `docs/formats.md` has the layout.
//!
//! A tile has up to 256 rows, and is stored as one record. Its entries are grouped in *runs*, one for each column that
//! has any, so an entry needs only a byte for its row. The longest runs come first.

mod buffers;
mod decode;
mod encode;
mod index;
mod reading;
mod shape;
#[cfg(test)]
mod tests;

pub use self::buffers::TileBuffers;
pub use self::encode::Encoder;
pub use self::index::{ColumnIndex, TILE_ROWS};
pub use self::shape::{TILE_ENTRIES, TileShape, most_entries, reading_bytes, suits_tiles};
