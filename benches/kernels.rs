//! The tile kernels, on each instruction set that this CPU has. An element is one multiply-add.

// The kernels are not public, so their source is compiled here with the little that it needs.
#![allow(dead_code, unused_imports)]

#[path = "../src/store/dtype.rs"]
pub mod dtype;
#[path = "../src/error.rs"]
mod error;
#[path = "../src/kernel/mod.rs"]
mod kernel;
#[path = "../src/random.rs"]
mod random;
#[path = "../src/secrets.rs"]
mod secrets;
#[path = "../src/store/tiles/index.rs"]
pub mod tiles;
mod store {
    pub(crate) use super::dtype::{self, Dtype, Native, with_element};
    pub(crate) use super::tiles;
}

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use kernel::{Aligned, Kernel, Lookahead, Predictor, RatioTimes, Tile};

const SAMPLES: usize = 48;
const FEATURES: usize = 1000;

fn values(len: usize) -> Aligned<f32> {
    Aligned::from_fn(len, |at| random::uniform(0, 0, at as u64) as f32)
}

fn tile_kernels(criterion: &mut Criterion) {
    let v = values(SAMPLES * FEATURES);
    let offsets: Vec<u64> = (0..=SAMPLES).map(|row| (row * FEATURES / 20) as u64).collect();
    let indices: Vec<u32> =
        (0..SAMPLES * FEATURES / 20).map(|at| (at * 20 % FEATURES + at / 50 % 20) as u32).collect();
    // The same entries as runs, one for each column.
    let mut entries: Vec<(u32, u8)> =
        indices.iter().enumerate().map(|(at, &column)| (column, (at / (FEATURES / 20)) as u8)).collect();
    entries.sort_unstable();
    let (mut columns, mut ends) = (Vec::new(), Vec::new());
    for run in entries.chunk_by(|one, next| one.0 == next.0) {
        columns.push(run[0].0);
        ends.push(ends.last().unwrap_or(&0) + run.len() as u32);
    }
    let rows: Vec<u8> = entries.iter().map(|entry| entry.1).collect();
    let runs = tiles::ColumnIndex { columns: &columns, ends: &ends, rows: &rows };
    for (kernel, rank) in Kernel::available().into_iter().flat_map(|kernel| [(kernel, 16), (kernel, 128)]) {
        let mut group = criterion.benchmark_group(format!("{}/rank {rank}", kernel.name()));
        let (w, mut h) = (values(FEATURES * rank), values(SAMPLES * rank));
        let (mut by_sample, mut by_feature, mut room) = (h.clone(), w.clone(), Aligned::default());
        let transposed = kernel.transposed(&w, rank, rank);
        let model = Predictor { w: &w, transposed: &transposed, rank, width: rank };
        let sparse =
            Tile::sparse(kernel, &v[..indices.len()], FEATURES, &offsets, &indices).expect("the index fits");
        let by_column = Tile::by_column(kernel, &v[..rows.len()], (SAMPLES, FEATURES), runs);
        let dense = Tile::dense(kernel, &v, FEATURES);
        for (form, tile) in [("dense", dense), ("sparse by row", sparse), ("sparse by column", by_column)] {
            group.throughput(Throughput::Elements((2 * tile.values().len() * rank) as u64));
            group.bench_function(format!("{form} products"), |bencher| {
                bencher.iter(|| {
                    tile.times(&mut by_sample, &w, rank, &mut Lookahead::idle(&v));
                    tile.add_transposed_times(&mut by_feature, &h, rank, &mut Lookahead::idle(&v));
                })
            });
            group.bench_function(format!("{form} KL ratio"), |bencher| {
                bencher.iter(|| tile.ratio(RatioTimes::W(&mut by_sample), &h, model, true, &mut room))
            });
        }
        let gram = Aligned::from_fn(rank * rank, |at| if at % (rank + 1) == 0 { 1.0 } else { 0.1 });
        group.throughput(Throughput::Elements((SAMPLES * rank * rank) as u64));
        group.bench_function("sweep", |bencher| {
            bencher.iter(|| kernel.sweep(&mut h, &by_sample, &gram, rank, 1, &mut room))
        });
    }
}

criterion_group!(benches, tile_kernels);
criterion_main!(benches);
