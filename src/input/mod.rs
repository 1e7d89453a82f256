//! From files and arrays to a prepared matrix: one file a format, and the steps that they share.

pub mod detect;
pub mod npy_header;
pub mod roles;
pub mod sink;

use std::path::Path;

use crate::config::{InputFormat, InputSettings};
use crate::error::Result;
use crate::store::context::Context;
use sink::Sink;

/// Reads one part from start to end.
type Reader = fn(&Path, &InputSettings, &Context, &mut dyn Sink) -> Result<()>;

/// The formats that are read a part at a time. A new one needs only its line here.
const READERS: &[(InputFormat, Reader)] = &[];
