//! The sinks that readers send to. [`collector::Collector`] checks the values, puts them in sample order, prepares
//! them and stores them. [`survey::Survey`] only measures them. Both learn a file's layout from its header, and know
//! nothing of its format.

pub mod assemble;
pub mod collector;
mod corpus;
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
mod shapes;
mod spilled_keys;
pub mod survey;
pub mod type_count;

pub use assemble::{Pending, SampleWriter};
pub use collector::{Collector, Wanted};
pub use keys::Distinct;
pub use position::no_values;
pub use screen::Screen;
pub use survey::{Measurements, Survey};
