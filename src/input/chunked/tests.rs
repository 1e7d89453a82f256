use std::path::Path;

use ndarray::{Array3, s};

use super::{ChunkReader, ChunkSource, DenseSender, Grid, in_c_order};
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::input::reader::{Encoding, Header, Order, Sink};
use crate::input::tests::recorder::Recorder;
use crate::input::{Source, load};
use crate::runtime::{Cluster, Context, Share};
use crate::store::{BlockBuffer, Dtype};

const FILL: u16 = 9;

/// Cuts chunks out of a cube in memory, and stores each with its axes in the order 2, 0, 1. The first chunk is absent.
struct Cube {
    values: Array3<u16>,
    sides: [usize; 3],
    fetched: usize,
}

impl ChunkSource for Cube {
    type Stored = Vec<u8>;
    type Fault = ();

    fn fetch(&mut self, place: &[usize]) -> Result<Option<Vec<u8>>> {
        self.fetched += 1;
        let chunk = Array3::from_shape_fn(self.sides, |(i, j, k)| {
            let index = [0, 1, 2].map(|axis| place[axis] * self.sides[axis] + [i, j, k][axis]);
            self.values.get(index).copied().unwrap_or(u16::MAX)
        });
        let stored = chunk.permuted_axes([2, 0, 1]).iter().flat_map(|value| value.to_ne_bytes()).collect();
        Ok((place != [0, 0, 0]).then_some(stored))
    }

    fn decoder(&self) -> impl Fn(Vec<u8>) -> Result<Vec<u8>, ()> + Sync {
        |stored| Ok(in_c_order(stored, &self.sides, &[2, 0, 1]))
    }

    fn error(&self, _place: &[usize], (): ()) -> Error {
        unreachable!("every chunk decodes")
    }
}

/// A reader of a cube whose chunks overhang every edge, and the values that the reader should give.
fn cube(shape: [usize; 3], sides: [usize; 3], largest_buffer: usize) -> (ChunkReader<Cube>, Array3<u16>) {
    let mut values = Array3::from_shape_fn(shape, |(i, j, k)| (1 + 1009 * i + 31 * j + k) as u16);
    let source = Cube { values: values.clone(), sides, fetched: 0 };
    values.slice_mut(s![..sides[0], ..sides[1], ..sides[2]]).fill(FILL);
    let grid = Grid { shape: shape.into(), chunk: sides.into() };
    (ChunkReader::new(source, grid, FILL.to_ne_bytes().into(), largest_buffer), values)
}

#[test]
fn any_region_of_three_axes_is_assembled() {
    let (mut reader, values) = cube([7, 8, 9], [2, 3, 4], 1 << 20);
    for region in
        [[0..7, 0..8, 0..9], [1..6, 2..7, 3..9], [2..4, 3..6, 4..8], [6..7, 7..8, 8..9], [3..3, 0..8, 0..9]]
    {
        let [rows, columns, layers] = region.clone();
        let expected: Vec<u16> = values.slice(s![rows, columns, layers]).iter().copied().collect();
        let mut found = vec![0u16; expected.len()];
        reader.copy_region(&region, bytemuck::cast_slice_mut(&mut found)).unwrap();
        assert_eq!(found, expected, "{region:?}");
    }
}

#[test]
fn rows_are_read_in_turn_whether_or_not_a_band_of_chunks_fits() {
    for (largest_buffer, fetches) in [(1 << 20, 4 * 9), (200, 7 * 9)] {
        let (mut reader, values) = cube([7, 8, 9], [2, 3, 4], largest_buffer);
        let mut found = vec![0u16; values.len()];
        for (row, out) in found.chunks_mut(8 * 9).enumerate() {
            reader.copy_rows(row..row + 1, bytemuck::cast_slice_mut(out)).unwrap();
        }
        assert_eq!(found, values.as_slice().unwrap());
        assert_eq!(reader.source.fetched, fetches);
    }
}

#[test]
fn a_cube_is_sent_as_flattened_rows_and_each_chunk_is_fetched_once() {
    let context = Context::new(64 << 20, std::env::temp_dir(), &());
    // With the smaller buffer, whole rows of one chunk's height do not fit, so they are put together from two
    // blocks.
    for largest_buffer in [1 << 22, 1 << 19] {
        let (mut reader, values) = cube([5, 700, 101], [4, 400, 60], largest_buffer);
        let mut sink = Recorder::default();
        sink.begin(Path::new("cube"), Header::of_shape((5, 700 * 101), Some(Dtype::U16), Order::Rows))
            .unwrap();
        let mut sender = DenseSender { sink: &mut sink, packing: None, context: &context };
        sender.chunks(&mut reader, Encoding { dtype: Dtype::U16, swapped: false }).unwrap();
        assert!(sink.rows().concat().into_iter().eq(values.iter().map(|&value| f64::from(value))));
        assert_eq!(reader.source.fetched, 8);
    }
}

#[test]
fn a_process_loads_exactly_its_share_of_a_chunked_dataset() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("v.h5");
    let values: Vec<f64> = (1..=13 * 11).map(f64::from).collect();
    let file = rust_hdf5::H5File::create(&path).unwrap();
    file.new_dataset::<f64>().shape([13, 11]).chunk(&[3, 4]).create("X").unwrap().write_raw(&values).unwrap();
    file.close().unwrap();
    let mut settings = Settings::default();
    settings.input.path = vec![path];
    for count in [2, 3, 5] {
        let mut stacked = Vec::new();
        for index in 0..count {
            let mut context = Context::new(64 << 20, std::env::temp_dir(), &());
            context.cluster = Cluster::of(Share { index, count });
            let matrix = load(&Source::files(), &settings, &context).unwrap().matrix;
            assert!(matrix.rows < 13);
            stacked
                .extend(matrix.lines(0..matrix.rows, &mut BlockBuffer::default()).unwrap().values.widened());
        }
        assert_eq!(stacked, values, "{count} processes");
    }
}
