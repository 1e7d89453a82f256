//! What a pass can compute. Each is a `Visitor`, which is shown every tile and adds to its sums; `update` is
//! the one that makes an iteration. A visitor decides nothing: when to pass, and when to stop, is for `runs`.

pub mod audit;
pub mod fixed_w;
pub mod holdout;
mod least_squares;
pub mod markers;
mod probe;
pub mod project;
mod sketch;
pub mod unfolded;
pub mod update;

pub use fixed_w::FixedW;
pub use project::Projected;
pub use unfolded::Unfolding;
pub use update::Update;
