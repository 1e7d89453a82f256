//! What a format's file declares.

use super::sink::Sink;
use crate::config::InputSettings;
use crate::error::Result;
use crate::input::locate::Part;
use crate::runtime::Context;

/// Reads one part from start to end.
pub type Reader = fn(&Part, &InputSettings, &Context, &mut dyn Sink) -> Result<()>;

pub struct Format {
    pub read: Reader,
    /// What its files open with, once any gzip is undone.
    pub signatures: &'static [&'static [u8]],
    pub extensions: &'static [&'static str],
    /// `columns`, `id_columns` and `triples` may apply. If not, they are refused.
    pub has_columns: bool,
}
