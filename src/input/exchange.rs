//! Transposes a matrix that is sharded over processes. Each process begins with some of the samples, and ends with
//! some of the features.

use std::ops::Range;

use super::rewrite::{self, writer_like};
use crate::error::Result;
use crate::runtime::Context;
use crate::store::{BlockBuffer, Lines, Matrix};

/// Roughly the most entries that a process sends in one round, and the most that it receives.
const ROUND: usize = 1 << 16;

/// The entries that one process holds for a range of features.
#[derive(Default)]
struct Band {
    /// The number of entries of each feature.
    lengths: Vec<u32>,
    samples: Vec<u32>,
    values: Vec<f64>,
}

impl Band {
    /// Reads the rows `features` of this process's matrix, which is already transposed. `first` is the number of this
    /// process's first sample among the samples of all processes.
    fn read(shard: &Matrix<'_>, features: Range<usize>, first: usize) -> Result<Self> {
        let mut buffer = BlockBuffer::default();
        let lines = shard.lines(features, &mut buffer)?;
        let each = 0..lines.count;
        Ok(Self {
            lengths: each.clone().map(|line| (lines.start(line + 1) - lines.start(line)) as u32).collect(),
            samples: each.flat_map(|line| lines.places(line)).map(|sample| (first + sample) as u32).collect(),
            values: lines.values.widened(),
        })
    }

    fn encode(&self) -> Vec<u8> {
        [
            bytemuck::cast_slice(&self.lengths),
            bytemuck::cast_slice(&self.samples),
            bytemuck::cast_slice(&self.values),
        ]
        .concat()
    }

    /// Reverses [`Self::encode`]. Empty `bytes` come from a process without samples, and give rows without entries.
    fn decode(bytes: &[u8], features: usize) -> Self {
        let Some((lengths, entries)) = bytes.split_at_checked(4 * features) else {
            return Self { lengths: vec![0; features], ..Self::default() };
        };
        let (samples, values) = entries.split_at(entries.len() / 3);
        Self {
            lengths: bytemuck::pod_collect_to_vec(lengths),
            samples: bytemuck::pod_collect_to_vec(samples),
            values: bytemuck::pod_collect_to_vec(values),
        }
    }
}

/// Redistributes `matrix` among the processes. Before, each process has all the features of some samples. Afterwards it
/// has a nearly equal range of the features, as rows, with the values of all the samples.
pub fn transpose(matrix: &mut Matrix<'_>, context: &Context) -> Result<()> {
    let cluster = context.cluster;
    let processes = cluster.share.count;
    let features = matrix.columns;
    let has_samples = matrix.rows > 0;
    let (first_sample, samples) = cluster.place(matrix.rows)?;
    let mut writer = writer_like(matrix, context);
    writer.is_transposed = true;
    // Another process's values may need more precision than this one's.
    writer.double = cluster.gather(writer.double)?.contains(&true);
    cluster.agree(if has_samples { rewrite::transpose(matrix, context) } else { Ok(()) })?;
    matrix.spill(context)?;

    let share_of = |process: usize| features * process / processes..features * (process + 1) / processes;
    let longest = features.div_ceil(processes);
    let mut done = 0;
    while done < longest {
        context.advance("transposing", done as u64, longest as u64)?;
        let next = |process: usize, most: usize| {
            let share = share_of(process);
            (share.start + done).min(share.end)..(share.start + done + most).min(share.end)
        };
        let mut count = ROUND / processes + 1;
        for rest in (0..processes)
            .map(|process| next(process, longest))
            .filter(|rest| has_samples && !rest.is_empty())
        {
            let run = matrix.run_from(rest.start, rest.end, ROUND / processes + 1)?;
            if run.end < rest.end {
                count = count.min(run.len());
            }
        }
        let count = cluster.least(count)?;
        let mut outgoing = vec![Vec::new(); processes];
        for (process, bytes) in outgoing.iter_mut().enumerate() {
            if has_samples && !next(process, count).is_empty() {
                *bytes = Band::read(matrix, next(process, count), first_sample)?.encode();
            }
        }
        let own = next(cluster.share.index, count).len();
        let bands: Vec<Band> =
            cluster.exchange(outgoing)?.iter().map(|bytes| Band::decode(bytes, own)).collect();
        let mut joined = Band::default();
        let mut offsets = vec![0];
        let mut taken = vec![0; processes];
        for feature in 0..own {
            for (band, taken) in bands.iter().zip(&mut taken) {
                let entries = *taken..*taken + band.lengths[feature] as usize;
                *taken = entries.end;
                joined.samples.extend(&band.samples[entries.clone()]);
                joined.values.extend(&band.values[entries]);
            }
            offsets.push(joined.values.len() as u64);
        }
        writer.push(Lines::sparse(&offsets, &joined.samples, joined.values.as_slice().into()), samples)?;
        done += count;
    }
    *matrix = writer.finish(samples)?.matrix;
    Ok(())
}
