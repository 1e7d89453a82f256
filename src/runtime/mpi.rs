//! The MPI implementation of [`Network`].

use mpi::Threading;
use mpi::collective::SystemOperation;
use mpi::datatype::{Partition, PartitionMut};
use mpi::environment::Universe;
use mpi::topology::SimpleCommunicator;
use mpi::traits::*;

use super::cluster::{Network, Share};
use crate::error::{Error, Result};

/// The most values in one message of a sum or a union. The limit keeps MPI's own buffers small, since they add to the
/// process's memory.
const MESSAGE: usize = 1 << 16;
/// The most bytes that all processes together send in one round of a gather.
const GATHERED_AT_ONCE: usize = 1 << 20;

pub struct World {
    share: Share,
    neighbours: usize,
}

/// Initialises MPI, so that this process works with the others that the launcher started. Dropping the result finalises
/// MPI.
pub fn join() -> Result<Universe> {
    // Calls come from whichever thread runs the job, but never from two at once.
    let started = mpi::initialize_with_threading(Threading::Serialized);
    let Some((universe, _)) = started.filter(|(_, level)| *level >= Threading::Serialized) else {
        return Err(Error::system(
            "this MPI library does not allow calls from a worker thread.\nUse one that supports MPI_THREAD_SERIALIZED.",
        ));
    };
    let world = universe.world();
    let share = Share { index: world.rank() as usize, count: world.size() as usize };
    let neighbours = world.split_shared(0).size() as usize;
    super::cluster::install(World { share, neighbours });
    Ok(universe)
}

/// The offset of each piece when pieces of these lengths are laid end to end.
fn starts_of(counts: &[i32]) -> Vec<i32> {
    counts.iter().scan(0, |end, count| Some(std::mem::replace(end, *end + count))).collect()
}

impl Network for World {
    fn share(&self) -> Share {
        self.share
    }

    fn neighbours(&self) -> usize {
        self.neighbours
    }

    fn largest(&self, value: f64) -> f64 {
        let mut largest = value;
        SimpleCommunicator::world().all_reduce_into(&value, &mut largest, SystemOperation::max());
        largest
    }

    /// Reduces to the first process and broadcasts the result. An all-reduce may round differently in each process,
    /// and the processes would then make different decisions.
    fn sum(&self, values: &mut [f64]) {
        let world = SimpleCommunicator::world();
        let leader = world.process_at_rank(0);
        for values in values.chunks_mut(MESSAGE) {
            if self.share.index == 0 {
                leader.reduce_into_root(&values.to_vec()[..], values, SystemOperation::sum());
            } else {
                leader.reduce_into(values, SystemOperation::sum());
            }
        }
        values.chunks_mut(MESSAGE).for_each(|values| leader.broadcast_into(values));
    }

    fn union(&self, words: &mut [u64]) {
        let world = SimpleCommunicator::world();
        for words in words.chunks_mut(MESSAGE) {
            world.all_reduce_into(&words.to_vec()[..], words, SystemOperation::bitwise_or());
        }
    }

    /// MPI's message lengths are i32, which a large gather would overflow. So the bytes go in rounds, each
    /// with a bounded piece from every process.
    fn gather(&self, bytes: &[u8]) -> Vec<Vec<u8>> {
        let world = SimpleCommunicator::world();
        let mut lengths = vec![0u64; self.share.count];
        world.all_gather_into(&(bytes.len() as u64), &mut lengths[..]);
        let mut all: Vec<Vec<u8>> =
            lengths.iter().map(|&length| Vec::with_capacity(length as usize)).collect();
        let piece = (GATHERED_AT_ONCE / self.share.count).max(1);
        let longest = lengths.iter().max().map_or(0, |&length| length as usize);
        for done in (0..longest).step_by(piece) {
            let counts: Vec<i32> = lengths
                .iter()
                .map(|&length| (length as usize).saturating_sub(done).min(piece) as i32)
                .collect();
            let starts = starts_of(&counts);
            let mut round = vec![0u8; counts.iter().sum::<i32>() as usize];
            let own = &bytes[done.min(bytes.len())..][..counts[self.share.index] as usize];
            world.all_gather_varcount_into(
                own,
                &mut PartitionMut::new(&mut round[..], &counts[..], &starts[..]),
            );
            for ((whole, &start), &count) in all.iter_mut().zip(&starts).zip(&counts) {
                whole.extend_from_slice(&round[start as usize..][..count as usize]);
            }
        }
        all
    }

    fn exchange(&self, outgoing: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let world = SimpleCommunicator::world();
        let sent: Vec<i32> = outgoing.iter().map(|bytes| bytes.len() as i32).collect();
        let mut received = vec![0i32; self.share.count];
        world.all_to_all_into(&sent[..], &mut received[..]);
        let mut incoming = vec![0u8; received.iter().sum::<i32>() as usize];
        let starts = starts_of(&received);
        world.all_to_all_varcount_into(
            &Partition::new(&outgoing.concat()[..], &sent[..], &starts_of(&sent)[..]),
            &mut PartitionMut::new(&mut incoming[..], &received[..], &starts[..]),
        );
        starts
            .iter()
            .zip(&received)
            .map(|(&start, &count)| incoming[start as usize..][..count as usize].to_vec())
            .collect()
    }

    fn send(&self, to: usize, bytes: &[u8]) {
        SimpleCommunicator::world().process_at_rank(to as i32).send(bytes);
    }

    fn receive(&self, from: usize) -> Vec<u8> {
        SimpleCommunicator::world().process_at_rank(from as i32).receive_vec().0
    }
}
