//! The description that each module in `formats` gives of its format.

use super::sink::Sink;
use crate::config::InputSettings;
use crate::error::Result;
use crate::input::locate::Part;
use crate::runtime::Context;

/// A function that reads one part from start to end, and sends its content to a sink.
pub type Reader = fn(&Part, &InputSettings, &Context, &mut dyn Sink) -> Result<()>;

pub struct Format {
    pub read: Reader,
    /// The bytes that a file of this format may start with, after any gzip or zstd is undone.
    pub signatures: &'static [&'static [u8]],
    pub extensions: &'static [&'static str],
    /// Whether `columns`, `id_columns`, `triples` and `text_column` can apply to this format. If not, those settings
    /// are refused.
    pub has_columns: bool,
}
