//! What the solvers find.

mod alphas;
pub mod answers;
mod assignment;
mod auto;
mod cases;
pub mod iterates;
pub mod listed;
mod model;
pub mod plain;
mod ranks;
mod real_data;
mod references;
mod scores;
mod searches;
mod subsampled_starts;
mod tensors;
mod tiles;
mod transform;
