//! One file a command, which wires input, engine and output together, and what the commands share.

pub mod factor;
pub mod generate;
pub mod publish;
pub mod resources;
pub mod synthetic;
pub mod workspace;
