//! Lists with an entry for each feature, of which there may be millions: [`Names`], a [`Sheet`] of numbers, a
//! [`Subset`], and the [`Matched`] positions of one list's names in another. Large lists are read in batches.

mod matching;
mod names;
mod sheet;
mod subset;

pub use matching::Matched;
pub use names::{Names, NamesWriter};
pub use sheet::Sheet;
pub use subset::Subset;
