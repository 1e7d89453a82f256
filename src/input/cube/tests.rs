//! Tests [`Walk`] on small arrays, against a position that is computed separately for each element.

use std::sync::Arc;

use super::array::Cube;
use super::boxes::Walk;
use crate::input::binary::{Binary, Storage};
use crate::input::reader::Encoding;
use crate::random::bits;
use crate::runtime::Context;
use crate::store::{Dtype, Region, ValueBuffer, Values};

/// The position in storage of each element of an array. The elements are listed with the axis `order[0]` varying
/// slowest, and the last axis of `order` fastest.
fn positions(shape: &[usize], stored_axes: &[usize], order: &[usize]) -> Vec<f64> {
    let stride = |axis: usize| {
        stored_axes
            .iter()
            .rev()
            .take_while(|&&other| other != axis)
            .map(|&other| shape[other])
            .product::<usize>()
    };
    let all = order.iter().fold(vec![0], |starts, &axis| {
        starts
            .iter()
            .flat_map(|start| (0..shape[axis]).map(move |index| start + index * stride(axis)))
            .collect()
    });
    all.into_iter().map(|position| position as f64).collect()
}

#[test]
fn any_layout_in_any_boxes_gives_the_matrix_in_c_order() {
    let context = Context::new(64 << 20, std::env::temp_dir(), &());
    let mut streamed = 0;
    for round in 0..600 {
        let mut draws = (0..).map(|at| bits(round, 0, at) as usize);
        let mut below = |limit: usize| draws.next().unwrap() % limit;
        let count = 3 + below(2);
        let shape: Vec<usize> = (0..count).map(|_| 1 + below(if count == 3 { 6 } else { 3 })).collect();
        let mut shuffled = || {
            (0..count).fold(Vec::new(), |mut axes, axis| {
                axes.insert(below(axis + 1), axis);
                axes
            })
        };
        let (stored_axes, order) = (shuffled(), shuffled());
        let dtype = [Dtype::U8, Dtype::U16, Dtype::F32, Dtype::F64][below(4)];
        let stored = positions(&shape, &stored_axes, &stored_axes);
        let len = stored.len() * dtype.size();
        let mut words = vec![0u64; len.div_ceil(8)];
        Values::from(&stored[..]).convert_into(dtype, &mut bytemuck::cast_slice_mut(&mut words)[..len]);
        let storage = Storage::Bytes(Region::Ram { words: Arc::new(words), len });
        let encoding = Encoding { dtype, swapped: false };
        let array = Binary {
            name: "v".into(),
            shape: shape.clone(),
            stored_axes: stored_axes.clone(),
            encoding,
            storage,
        };
        let mut cube = Cube { unit: (0..count).map(|_| 1 + below(3)).collect(), ..Cube::of_binary(&array) };
        let (of_lines, within) = order.split_at(1 + below(count - 1));
        let walk = Walk::with_room(&cube, of_lines, within, 1 + below(80));

        let expected = positions(&shape, &stored_axes, &order);
        let copy = walk.copy(&mut cube, &context).unwrap();
        assert_eq!(
            Values { dtype, bytes: copy.read(0..len, &mut ValueBuffer::default()).unwrap() }.widened(),
            expected
        );
        if walk.gives_whole_lines() {
            let (lines, length) = walk.matrix_shape();
            let mut found = Vec::new();
            let mut take = |band: std::ops::Range<usize>, values: Values<'_>| {
                assert_eq!((band.start * length, band.len() * length), (found.len(), values.count()));
                found.extend(values.widened());
                Ok(())
            };
            walk.for_each_band(&mut cube, &(0..lines), &mut take).unwrap();
            assert_eq!(found, expected);
            streamed += 1;
        }
    }
    assert!((100..550).contains(&streamed), "{streamed}");
}
