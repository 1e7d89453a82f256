//! The table of all the formats, made from their lines in `catalogue.rs`.

use crate::catalogue;
use crate::config::InputFormat;
use crate::input::reader::Format;

macro_rules! table {
    ($($variant:ident, $_name:literal, $file:ident :: $format:ident, $_help:literal;)+) => {
        pub const FORMATS: &[(InputFormat, Format)] = &[$((InputFormat::$variant, super::$file::$format)),+];
    };
}
catalogue::formats!(table);

pub fn by_extension(extension: &str) -> Option<InputFormat> {
    FORMATS.iter().find(|(_, format)| format.extensions.contains(&extension)).map(|&(format, _)| format)
}
