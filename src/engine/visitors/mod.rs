//! What a pass can compute. Each computation is a `Visitor`, which is shown every tile and adds to its sums. `update`
//! is the one that makes an iteration. A visitor decides nothing: `runs` decides when to make a pass, and when to stop.

pub mod audit;
pub mod bundle;
pub mod holdout;
pub mod markers;
pub mod probe;
pub mod project;
pub mod residuals;
mod row_solver;
pub mod sample_fit;
pub mod sketch;
pub mod unfolded;
pub mod update;
