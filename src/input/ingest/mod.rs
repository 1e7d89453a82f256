//! The sinks. [`collector::Collector`] checks what a reader sends, puts it in sample order, prepares it and
//! stores it; [`survey::Survey`] only measures. They know a file's layout from its header, not its format.

pub mod assemble;
pub mod collector;
pub mod duplicates;
pub mod join;
pub mod keys;
pub mod long;
mod long_labels;
mod long_plan;
pub mod naming;
mod notes;
pub mod position;
pub mod screen;
mod spilled_keys;
pub mod survey;
pub mod type_count;

pub use assemble::{Pending, SampleWriter};
pub use collector::{Collector, Wanted};
pub use keys::Distinct;
pub use position::no_values;
pub use screen::Screen;
pub use survey::{Measurements, Survey};
