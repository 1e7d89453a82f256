//! Tests every kernel that this CPU can run against plain loops.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::random::uniform;
use crate::store::tiles::ColumnIndex;

/// Random rows of `columns` values, padded to `width`. `zeros` is the approximate fraction of the values that are
/// zero.
fn rows<T: Real>(seed: u64, count: usize, columns: usize, width: usize, zeros: f64) -> Aligned<T> {
    Aligned::from_fn(count * width, |i| {
        let kept = i % width < columns && uniform(seed, 1, i as u64) >= zeros;
        T::of(if kept { uniform(seed, 0, i as u64) + 0.01 } else { 0.0 })
    })
}

#[track_caller]
fn assert_near<T: Real>(got: f64, wanted: f64, scale: f64) {
    assert!((got - wanted).abs() <= 200.0 * T::ROUNDING * (scale + wanted.abs()), "{got} is not {wanted}");
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Form {
    Dense,
    ByRow,
    ByColumn,
}

fn check_tile<T: Real>(kernel: Kernel, (m, n, rank): (usize, usize, usize), form: Form) {
    let width = kernel.width::<T>(rank);
    let v = rows::<T>(1, m, n, n, 0.6);
    let w = rows::<T>(2, n, rank, width, 0.0);
    let h = rows::<T>(3, m, rank, width, 0.0);
    let mut stored: Vec<usize> = (0..m * n).filter(|&i| v[i] > T::ZERO).collect();
    let offsets: Vec<u64> = (0..=m).map(|row| 7 + stored.partition_point(|&i| i < row * n) as u64).collect();
    let indices: Vec<u32> = stored.iter().map(|i| (i % n) as u32).collect();
    if form == Form::ByColumn {
        stored.sort_by_key(|i| i % n);
    }
    let values: Vec<T> = stored.iter().map(|&i| v[i]).collect();
    let columns: Vec<u32> = (0..n as u32).collect();
    let ends: Vec<u32> = (0..n).map(|column| stored.partition_point(|i| i % n <= column) as u32).collect();
    let rows: Vec<u8> = stored.iter().map(|i| (i / n) as u8).collect();
    let tile = match form {
        Form::Dense => Tile::dense(kernel, &v, n),
        Form::ByRow => Tile::sparse(kernel, &values, n, &offsets, &indices).unwrap(),
        Form::ByColumn => Tile::by_column(
            kernel,
            &values,
            (m, n),
            ColumnIndex { columns: &columns, ends: &ends, rows: &rows },
        ),
    };
    for (got, row) in tile.row_squares().into_iter().zip(v.chunks(n)) {
        assert_near::<T>(got, row.iter().map(|value| value.wide().powi(2)).sum(), 0.0);
    }

    let plain: Vec<f64> = v.iter().map(|v| v.wide()).collect();
    let predicted: Vec<f64> = (0..m * n)
        .map(|i| (0..rank).map(|k| h[i / n * width + k].wide() * w[i % n * width + k].wide()).sum())
        .collect();
    let ratios: Vec<f64> = plain.iter().zip(&predicted).map(|(v, p)| v / p).collect();
    let check = |left: &[f64], by_row: &[T], by_column: &[T]| {
        for (at, got) in by_row.iter().enumerate() {
            let wanted = (0..n).map(|j| left[at / width * n + j] * w[j * width + at % width].wide()).sum();
            assert_near::<T>(got.wide(), wanted, 0.0);
        }
        for (at, got) in by_column.iter().enumerate() {
            let wanted: f64 =
                (0..m).map(|i| left[i * n + at / width] * h[i * width + at % width].wide()).sum();
            assert_near::<T>(got.wide(), wanted + 1.0, 0.0);
        }
    };

    let mut by_row = vec![T::ONE; m * width];
    let mut by_column = vec![T::ONE; n * width];
    tile.times(&mut by_row, &w, width, &mut Lookahead::idle(&v));
    tile.add_transposed_times(&mut by_column, &h, width, &mut Lookahead::idle(&v));
    check(&plain, &by_row, &by_column);

    by_row.fill(T::ONE);
    tile.times_packed(&mut by_row, &w, &kernel.pack(&w, width), width, &mut Lookahead::idle(&v));
    check(&plain, &by_row, &by_column);

    let transposed = kernel.transposed(&w, rank, width);
    let model = Predictor { w: &w, transposed: &transposed, rank, width };
    let buffer = &mut Aligned::default();
    by_column.fill(T::ONE);
    let agreement = tile.ratio(RatioTimes::W(&mut by_row), &h, model, true, buffer);
    tile.ratio(RatioTimes::H(&mut by_column), &h, model, false, buffer);
    check(&ratios, &by_row, &by_column);
    assert_near::<T>(
        agreement.log_ratio,
        stored.iter().map(|&i| plain[i] * ratios[i].ln()).sum(),
        stored.len() as f64 / 50.0,
    );
    assert_near::<T>(agreement.overlap, stored.iter().map(|&i| plain[i] * predicted[i]).sum(), 0.0);
}

fn check_sweep<T: Real>(kernel: Kernel, count: usize, rank: usize) {
    let width = kernel.width::<T>(rank);
    // The first column of `basis` is zero, so the sweep must leave the factor's first column alone.
    let mut basis = rows::<T>(4, 3 * rank + 5, rank, width, 0.5);
    basis.iter_mut().step_by(width).for_each(|value| *value = T::ZERO);
    let mut gram = vec![T::ZERO; width * width];
    kernel.add_gram(&mut gram, &basis, rank, width);
    for (i, j) in (0..rank).flat_map(|i| (0..=i).map(move |j| (i, j))) {
        let wanted = basis.chunks(width).map(|row| row[i].wide() * row[j].wide()).sum();
        assert_near::<T>(gram[i * width + j].wide(), wanted, 0.0);
        gram[j * width + i] = gram[i * width + j];
    }

    let mut factor = rows::<T>(5, count, rank, width, 0.9);
    let cross = rows::<T>(6, count, rank, width, 0.0);
    let mut wanted: Vec<f64> = factor.iter().map(|value| value.wide()).collect();
    for (row, cross) in wanted.chunks_mut(width).zip(cross.chunks(width)) {
        for k in (0..rank).chain(0..rank).filter(|k| gram[k * width + k] > T::ZERO) {
            let fitted: f64 = (0..rank).map(|j| row[j] * gram[j * width + k].wide()).sum();
            row[k] = (row[k] + (cross[k].wide() - fitted) / gram[k * width + k].wide()).max(0.0);
        }
    }
    kernel.sweep(&mut factor, &cross, &gram, rank, 2, &mut Aligned::default());
    factor.iter().zip(wanted).for_each(|(got, wanted)| assert_near::<T>(got.wide(), wanted, 1.0));
}

fn check_sweep_each<T: Real>(kernel: Kernel, count: usize, rank: usize) {
    let width = kernel.width::<T>(rank);
    let stride = kernel.width::<T>(rank * (rank + 1) / 2);
    let known = rank / 3;
    let ridge: Vec<f64> = (0..width).map(|k| (k % 2) as f64).collect();
    let place = |i: usize, j: usize| i.max(j) * (i.max(j) + 1) / 2 + i.min(j);
    // The first row has no entries, so its matrix is zero.
    let mut triangles = vec![T::ZERO; count * stride];
    for (seed, triangle) in (0..).zip(triangles.chunks_mut(stride)).skip(1) {
        let basis = rows::<T>(seed, 3 * rank + 5, rank, width, 0.5);
        for (i, j) in (0..rank).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            triangle[place(i, j)] = T::of(basis.chunks(width).map(|row| row[i].wide() * row[j].wide()).sum());
        }
    }
    let mut factor = rows::<T>(5, count, rank, width, 0.5);
    let mut cross = rows::<T>(6, count, rank, width, 0.0);
    cross[..width].fill(T::ZERO);
    let mut wanted: Vec<f64> = factor.iter().map(|value| value.wide()).collect();
    wanted[known..width].fill(0.0);
    for ((row, cross), triangle) in
        wanted.chunks_mut(width).zip(cross.chunks(width)).zip(triangles.chunks(stride)).skip(1)
    {
        let gram = |j: usize, k: usize| triangle[place(j, k)].wide() + if j == k { ridge[k] } else { 0.0 };
        for k in (known..rank).chain(known..rank).filter(|&k| gram(k, k) > 0.0) {
            let fitted: f64 = (0..rank).map(|j| row[j] * gram(j, k)).sum();
            row[k] = (row[k] + (cross[k].wide() - fitted) / gram(k, k)).max(0.0);
        }
    }
    let grams = OwnGrams { triangles: &triangles, stride, rank, width, ridge: &ridge };
    kernel.sweep_each(&mut factor, &cross, grams, known, 2, &mut Aligned::default());
    factor.iter().zip(wanted).for_each(|(got, wanted)| assert_near::<T>(got.wide(), wanted, 1.0));
}

fn check_exponential<T: Real>(kernel: Kernel) {
    use fearless_simd::prelude::*;
    fn each<S: fearless_simd::Simd, T: Real>(simd: S, values: &mut [T]) {
        for own in values.chunks_exact_mut(T::Vector::<S>::LEN) {
            T::exponential::<S>(T::Vector::<S>::from_slice(simd, own)).store_slice(own);
        }
    }
    let arguments: Vec<T> = (-800..800).map(|tenths| T::of(f64::from(tenths) / 10.0 + 0.013)).collect();
    let mut values = arguments.clone();
    vectorised!(kernel, simd => each(simd, &mut values));
    values.iter().zip(arguments).for_each(|(got, x)| assert_near::<T>(got.wide(), x.wide().exp(), 0.0));
}

#[test]
fn the_exponential_matches_the_library_s() {
    for kernel in Kernel::available() {
        check_exponential::<f32>(kernel);
        check_exponential::<f64>(kernel);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 36, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn products_match_plain_loops(m in 1..150usize, n in 1..600usize, rank in 1..100usize, form in 0..3usize) {
        let form = [Form::Dense, Form::ByRow, Form::ByColumn][form];
        for kernel in Kernel::available() {
            check_tile::<f32>(kernel, (m, n, rank), form);
            check_tile::<f64>(kernel, (m, n, rank), form);
        }
    }

    #[test]
    fn sweeps_match_plain_loops(count in 1..150usize, rank in 1..100usize) {
        for kernel in Kernel::available() {
            check_sweep::<f32>(kernel, count, rank);
            check_sweep::<f64>(kernel, count, rank);
            check_sweep_each::<f32>(kernel, count % 40 + 1, rank % 20 + 1);
            check_sweep_each::<f64>(kernel, count % 40 + 1, rank % 20 + 1);
        }
    }
}

#[test]
fn a_tile_too_large_for_the_cache_matches_plain_loops() {
    Kernel::available().into_iter().for_each(|kernel| check_tile::<f64>(kernel, (200, 700, 19), Form::Dense));
}

#[test]
fn high_ranks_match_plain_loops() {
    for kernel in Kernel::available() {
        check_tile::<f64>(kernel, (50, 530, 270), Form::Dense);
        check_tile::<f32>(kernel, (256, 40, 270), Form::ByColumn);
        check_sweep::<f64>(kernel, 30, 270);
    }
}

#[test]
fn a_sparse_index_out_of_range_is_refused() {
    let kernel = Kernel::available()[0];
    assert!(Tile::sparse(kernel, &[1f32], 3, &[0, 1], &[2]).is_some());
    assert!(Tile::sparse(kernel, &[1f32], 3, &[0, 1], &[3]).is_none());
    assert!(Tile::sparse(kernel, &[1f32], 3, &[0, 2], &[2]).is_none());
    assert!(Tile::sparse(kernel, &[1f32], 3, &[0, 2, 1], &[2]).is_none());
}

#[test]
#[cfg(target_arch = "aarch64")]
fn neon_is_among_the_kernels_that_are_tested() {
    assert_eq!(Kernel::available()[0].name(), "neon");
}
