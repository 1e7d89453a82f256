//! The mathematics, with no I/O.
//!
//! The stored matrix V is approximated by S Rᵀ. S is the *streamed* factor: it has a row for each row of V, and a pass
//! sees it a tile at a time. R is the *resident* factor: it has a row for each column of V, and stays in memory.
//! Usually S is H and R is W, and for a transposed input it is the other way round. Only the penalties need to know
//! which.
//!
//! A solver is an update rule inside a scheme, which may accelerate it. `catalogue.rs` pairs them. The scheme asks for
//! a pass with a [`request::Request`], and receives the pass's sums as [`sums::Totals`]. A scheme's state is plain
//! data, so a checkpoint can store it.

pub mod assignment;
pub mod clusters;
pub mod factors;
pub mod init;
pub mod modes;
pub mod objective;
pub mod penalty;
pub mod problem;
pub mod projection;
pub mod request;
pub mod rules;
pub mod schemes;
pub mod step;
pub mod sums;

pub use factors::gram::Gram;
pub use factors::point::Point;
pub use factors::resident::Resident;
pub use factors::streamed::{Origin, Slot, Streamed};
pub use modes::{Contraction, Slab, khatri_rao, values_of};
pub use objective::tile::{Buffers, HeldResident, TileStep, TileWork};
pub use penalty::Penalty;
pub use penalty::terms::{ColumnSums, Terms};
pub use problem::{Entries, Factor, Objective, Problem, Progress, Score, Side, Weighing};
pub use request::{Probe, Request};
pub use rules::Rule;
pub use schemes::SolverState;
pub use sums::{Block, CANDIDATES, Line, SumLayout, Totals};
