//! Tests that a tile decodes to what was encoded, in every coding, and that a damaged record never causes a panic.

use super::decode::{ColumnBuffer, RowBuffer};
use super::shape::SECTION;
use super::*;
use crate::random::bits;
use crate::store::{Lines, Native, ValueBuffer, Values};

struct Drawn {
    offsets: Vec<u64>,
    places: Vec<u32>,
    columns: usize,
}

fn drawn(seed: u64) -> Drawn {
    let rows = 1 + bits(seed, 0, 0) as usize % TILE_ROWS;
    let columns = [40usize, 700, 70_000][seed as usize % 3];
    let mut offsets = vec![5];
    let mut places = Vec::new();
    for row in 0..rows as u64 {
        let is_stored =
            |column: &u32| bits(seed, row + 1, (*column).into()).is_multiple_of(2 + u64::from(*column) % 9);
        let count = if row % 17 == 3 { 0 } else { 60 };
        places.extend((0..columns as u32).step_by(columns.div_ceil(300)).filter(is_stored).take(count));
        offsets.push(5 + places.len() as u64);
    }
    Drawn { offsets, places, columns }
}

/// Encodes `stored`, and checks that the rows come back with the `wanted` values. Returns the record's coding.
fn round_trip<E: Native, Wanted: Native>(
    tile: &Drawn,
    stored: &[E],
    weights: Option<&[f64]>,
    wanted: &[Wanted],
) -> u8 {
    let lines = Lines::sparse(&tile.offsets, &tile.places, stored.into());
    let shape =
        TileShape { rows: lines.count, columns: tile.columns, entries: stored.len(), dtype: Wanted::DTYPE };
    let written = Encoder::default().encode(lines, shape, weights);
    let mut aligned = ValueBuffer::default();
    let record = aligned.bytes(written.len());
    record.copy_from_slice(&written);

    let mut columns = ColumnBuffer::default();
    let mut rows = RowBuffer::default();
    let block = columns.read(record, shape).unwrap();
    assert!(block.index.runs().map(|(_, entries)| entries.len()).is_sorted_by(|a, b| a >= b));
    rows.fill(block, shape, &tile.offsets).unwrap();
    assert_eq!(rows.entries(0..stored.len(), shape.dtype), (&tile.places[..], Values::from(wanted).bytes));

    assert!(columns.read(&record[..record.len() - SECTION], shape).is_none());
    for round in 0..60 {
        let at = bits(1, 2, round) as usize % if round < 30 { 64.min(record.len()) } else { record.len() };
        let before = std::mem::replace(&mut record[at], bits(1, 3, round) as u8);
        if let Some(block) = columns.read(record, shape) {
            assert!(
                block
                    .index
                    .runs()
                    .all(|(column, entries)| column < shape.columns && entries.end <= shape.entries)
            );
            rows.fill(block, shape, &tile.offsets);
        }
        record[at] = before;
    }
    record[8]
}

#[test]
fn every_coding_comes_back_and_no_damage_panics() {
    let mut codings = [0; 4];
    for seed in 0..30 {
        let tile = drawn(seed);
        let draws = || (0..tile.places.len() as u64).map(|at| bits(seed, 0, at));
        let bytes: Vec<u8> = draws().map(|draw| draw as u8).collect();
        let counts: Vec<u16> =
            draws().map(|draw| if draw % 50 == 0 { draw >> 48 } else { draw % 4 } as u16).collect();
        let logarithms: Vec<f32> = draws().map(|draw| ((draw % 5) as f32).ln_1p()).collect();
        let fractions: Vec<f64> = draws().map(|draw| draw as f64 / 7.0).collect();
        let weights: Vec<f64> = (0..tile.columns).map(|column| 1.0 / (3.0 + column as f64)).collect();
        let products =
            || counts.iter().zip(&tile.places).map(|(&count, &at)| f64::from(count) * weights[at as usize]);
        for coding in [
            round_trip(&tile, &bytes, None, &bytes),
            round_trip(&tile, &counts, None, &counts),
            round_trip(&tile, &logarithms, None, &logarithms),
            round_trip(&tile, &fractions, None, &fractions),
            round_trip(&tile, &counts, Some(&weights), &products().collect::<Vec<_>>()),
            round_trip(
                &tile,
                &counts,
                Some(&weights),
                &products().map(|value| value as f32).collect::<Vec<_>>(),
            ),
        ] {
            codings[usize::from(coding)] += 1;
        }
    }
    assert!(codings.iter().all(|&count| count >= 20), "{codings:?}");
}
