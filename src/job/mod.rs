//! One file a command, which wires input, engine and output together, and what the commands share.

pub mod compare;
mod conclude;
pub mod convert;
pub mod factor;
pub mod fit;
pub mod generate;
mod given;
pub mod inspect;
mod lifecycle;
mod matching;
pub mod publish;
pub mod rank;
mod relay;
pub mod resources;
pub mod synthetic;
pub mod tensor;
pub mod transform;
pub mod workspace;
