//! What a job promises, whatever it fits.

mod command_line;
mod many_runs;
mod memory;
mod pipelines;
mod processes;
mod released;
mod reruns;
mod result_folder;
mod shapes;
pub mod survival;
mod uncertainties;
