//! The types that hold the factors: [`basis::Basis`] is W, [`weights::Weights`] describes H without holding
//! it, and [`point::Point`] is the two together. They know of no rule. Checkpoints store their field names.

pub mod basis;
pub mod gram;
pub mod point;
pub mod weights;
