//! What the solvers find.

mod alphas;
pub mod answers;
mod auto;
mod cases;
pub mod iterates;
pub mod listed;
mod model;
pub mod plain;
mod real_data;
mod references;
mod scores;
mod searches;
mod tensors;
mod transform;
