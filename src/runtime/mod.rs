//! The resources of a job. One [`context::Context`] holds the memory budget, the threads, the scratch folder, the other
//! processes and the observer. [`durable`] writes files so that they survive a crash. Nothing here knows about
//! matrices.

pub mod budget;
pub mod cluster;
pub mod context;
pub mod durable;
pub mod files;
pub mod locks;
pub mod machine;
#[cfg(feature = "mpi")]
pub mod mpi;
pub mod progress;

pub use budget::{BASE_MEMORY, Budget, Use};
pub use cluster::{Cluster, Share};
pub use context::{Context, on_threads};
pub use durable::{Draft, NewFile, Seal, fault_point, sync_folder, write_whole};
pub use files::Files;
pub use locks::{locked, unpoisoned};
pub use machine::peak_memory;
pub use progress::{Event, Observer, Step};
