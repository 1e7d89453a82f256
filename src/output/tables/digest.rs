//! The statistics of a factor that the summary and the report need, gathered while its rows are written. Their size
//! does not depend on the number of rows.

use arrow::array::ArrayRef;

use super::name::TableName;
use super::positions::Positions;
use crate::config::Loss;
use crate::dataset::mutations;
use crate::dataset::text::label_text;
use serde::{Deserialize, Serialize};

/// The most components that the report draws.
pub const DRAWN: usize = 48;
const HEAVIEST: usize = 10;
const CURVE_POINTS: usize = 300;
const LONGEST_SIDE: usize = 128;
/// The most sums that are kept to draw one factor's components as pictures. Each pixel of a picture needs a
/// sum. Which components are drawn is known only after the last row, so sums are kept for all of them, and a
/// high rank gets coarser pictures.
const MOST_PICTURE_SUMS: usize = DRAWN * 96 * 96 * 3;
/// The most rows of a factor that are kept with all their values, so that the report can draw a bar for each.
const EXAMPLES: usize = 120;
const LONGEST_LABEL: usize = 60;

/// The statistics of a result's tables, which the summary and the report are made from.
#[derive(Debug)]
pub struct Digests {
    pub factors: Vec<Digest>,
    pub markers: Option<Digest>,
    /// The statistics of `samples.parquet`, which says how well each sample is fitted.
    pub samples: Option<Digest>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Digest {
    pub name: TableName,
    /// Whether the rows have labels of their own, and not only numbers.
    pub named: bool,
    pub grid: Grid,
    /// For each component, the factor's rows with the largest values in its column, the largest first. Only positive
    /// values count, so a column of zeros has an empty list.
    pub heaviest: Vec<Vec<Heavy>>,
    /// For each cell of `grid`, the number of the factor's rows that have been summed into it.
    counts: Vec<usize>,
    /// For each cell of `grid`, the sum of each component's values in the rows that fall in the cell.
    sums: Vec<f64>,
    /// For each cell of `grid`, the first label of the first row that falls in it. The list is empty if the rows have
    /// no labels or are drawn as a picture.
    cell_labels: Vec<String>,
    /// For each component, the weight that a row must exceed to enter `heaviest`.
    thresholds: Vec<f64>,
    /// The sum of squares of each column.
    squares: Vec<f64>,
    /// The sum of each column.
    pub totals: Vec<f64>,
    /// The labels of all the rows. They are kept only if there are 96 rows, since the rows may then be the 96
    /// single-base mutation types.
    types: Option<Vec<String>>,
    /// The label and the values of every `example_step`th row.
    pub examples: Vec<(String, Vec<f64>)>,
    example_step: usize,
    /// The index in the whole factor of the next row to be added.
    pub seen: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heavy {
    pub row: usize,
    pub label: String,
    pub weight: f64,
    /// The start of the row's text, if the row is a document.
    pub excerpt: Option<String>,
}

/// How a factor's rows are averaged in groups, so that a column of any length can be drawn at a small size.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Grid {
    /// The rows are drawn as a curve, each point of which is the mean of `step` rows.
    Curve { step: usize },
    /// The rows are the pixels of a picture, with a row for each colour channel of each pixel. Each drawn
    /// pixel is the mean of `step` × `step` of the original pixels.
    Picture { height: usize, width: usize, channels: usize, step: usize },
}

impl Grid {
    /// The grid for a factor with this many rows: a picture if `image_shape` has at least two sides and multiplies to
    /// exactly `rows`, and otherwise a curve.
    pub fn new(rows: usize, rank: usize, image_shape: &[usize]) -> Self {
        match *image_shape {
            [height, width, ..]
                if image_shape.iter().try_fold(1usize, |all, &side| all.checked_mul(side)) == Some(rows) =>
            {
                let channels = rows / height / width;
                let sums = |step: usize| height.div_ceil(step) * width.div_ceil(step) * channels * rank;
                let mut step = height.max(width).div_ceil(LONGEST_SIDE);
                while step < height.max(width) && sums(step) > MOST_PICTURE_SUMS {
                    step += 1;
                }
                Self::Picture { height, width, channels, step }
            }
            _ => Self::Curve { step: rows.div_ceil(CURVE_POINTS).max(1) },
        }
    }

    fn cell(self, row: usize) -> usize {
        match self {
            Self::Curve { step } => row / step,
            Self::Picture { width, channels, step, .. } => {
                let y = row / channels / width;
                let x = row / channels % width;
                (y / step * width.div_ceil(step) + x / step) * channels + row % channels
            }
        }
    }
}

impl Digest {
    pub fn new(name: TableName, rows: usize, rank: usize, named: bool, grid: Grid) -> Self {
        let cells = grid.cell(rows.saturating_sub(1)) + 1;
        let types = (rows == mutations::TYPES).then(Vec::new);

        Self {
            totals: vec![0.0; rank],
            types,
            examples: Vec::new(),
            example_step: rows.div_ceil(EXAMPLES).max(1),
            name,
            named,
            grid,
            heaviest: vec![Vec::new(); rank],
            counts: vec![0; cells],
            cell_labels: Vec::new(),
            sums: vec![0.0; cells * rank],
            thresholds: vec![0.0; rank],
            squares: vec![0.0; rank],
            seen: 0,
        }
    }

    /// Adds a batch of rows. `values` holds the factor's own values. `written` holds the same rows as they go to
    /// the file, where they may be proportions with a total.
    pub fn add(&mut self, labels: &[ArrayRef], values: &[f64], written: &[f64]) {
        let rank = self.heaviest.len();
        for row in values.chunks_exact(rank) {
            self.squares.iter_mut().zip(row).for_each(|(sum, value)| *sum += value * value);
            self.totals.iter_mut().zip(row).for_each(|(sum, value)| *sum += value);
        }
        for (index, row) in written.chunks_exact(written.len() / (values.len() / rank)).enumerate() {
            self.types.iter_mut().for_each(|types| types.push(label(labels, index)));
            if self.seen.is_multiple_of(self.example_step) {
                self.examples.push((label(labels, index), row[..rank].to_vec()));
            }
            if let (Grid::Curve { step }, true, Some(first)) = (self.grid, self.named, labels.get(..1))
                && self.seen.is_multiple_of(step)
            {
                self.cell_labels.push(label(first, index));
            }
            let cell = self.grid.cell(self.seen);
            self.seen += 1;
            self.counts[cell] += 1;
            self.sums[cell * rank..][..rank].iter_mut().zip(row).for_each(|(sum, value)| *sum += value);
            if row
                .iter()
                .zip(&self.thresholds)
                .fold(false, |any, (value, threshold)| any | (value > threshold))
            {
                self.admit(row, &label(labels, index));
            }
        }
    }

    /// Adds the latest row to `heaviest`, for each component in which its weight is among the largest so far.
    fn admit(&mut self, row: &[f64], label: &str) {
        for ((&value, threshold), heaviest) in row.iter().zip(&mut self.thresholds).zip(&mut self.heaviest) {
            if value > *threshold {
                let place = heaviest.partition_point(|heavy| heavy.weight >= value);
                heaviest.insert(
                    place,
                    Heavy { row: self.seen - 1, label: label.into(), weight: value, excerpt: None },
                );
                heaviest.truncate(HEAVIEST);
                *threshold = heaviest.get(HEAVIEST - 1).map_or(0.0, |heavy| heavy.weight);
            }
        }
    }

    /// Merges in the digest of the rows that follow this digest's rows.
    pub fn absorb(&mut self, later: Self) {
        for (own, more) in [
            (&mut self.sums, later.sums),
            (&mut self.squares, later.squares),
            (&mut self.totals, later.totals),
        ] {
            own.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
        }
        self.counts.iter_mut().zip(later.counts).for_each(|(count, more)| *count += more);
        self.types.iter_mut().zip(later.types).for_each(|(types, more)| types.extend(more));
        self.examples.extend(later.examples);
        self.cell_labels.extend(later.cell_labels);
        self.named |= later.named;
        for (heaviest, more) in self.heaviest.iter_mut().zip(later.heaviest) {
            heaviest.extend(more);
            heaviest.sort_by(|a, b| b.weight.total_cmp(&a.weight));
            heaviest.truncate(HEAVIEST);
        }
    }

    /// The sum and the sum of squares of one component's column.
    pub fn moments(&self, component: usize) -> [f64; 2] {
        [self.totals[component], self.squares[component]]
    }

    /// The mean of a component's column over each group of rows that is drawn as one point of a curve or one value of a
    /// picture.
    pub fn pooled(&self, component: usize) -> Vec<f64> {
        let sums = self.sums.iter().skip(component).step_by(self.heaviest.len());
        sums.zip(&self.counts).map(|(sum, &count)| sum / count.max(1) as f64).collect()
    }

    /// The position on the x axis of each point of the factor's curve, read from the label of the point's first row. It
    /// is `None` if the factor is drawn as a picture, or if its labels are not ordered numbers or dates.
    pub fn positions(&self) -> Option<Positions> {
        Positions::of(&self.cell_labels)
    }

    /// Each row's position in the usual order of mutation types, or `None` unless the rows' labels are the 96
    /// types.
    pub fn mutation_types(&self) -> Option<Vec<usize>> {
        mutations::places(self.types.as_ref()?.iter().map(String::as_str))
    }
}

/// The fraction of the model that each component accounts for. It is the size of the component's rank-one term, divided
/// by the total for all components. Under least squares, the size is the squared norm. Under other losses, it is the
/// sum of the entries. Both are found by measuring the component's column in each factor, and multiplying the results.
pub fn shares(digests: &[Digest], loss: Loss) -> Vec<f64> {
    let size = |digest: &Digest, k: usize| {
        if loss.is_least_squares() { digest.squares[k] } else { digest.totals[k] }
    };
    let rank = digests.first().map_or(0, |digest| digest.heaviest.len());
    let energies: Vec<f64> =
        (0..rank).map(|k| digests.iter().map(|digest| size(digest, k)).product()).collect();
    let total: f64 = energies.iter().sum();
    energies
        .iter()
        .map(|energy| energy / total)
        .map(|share| if share.is_finite() { share } else { 0.0 })
        .collect()
}

/// Joins a row's first three labels into one short line that is safe to print.
fn label(labels: &[ArrayRef], row: usize) -> String {
    let text = labels.iter().take(3).map(|column| label_text(column)(row)).collect::<Vec<_>>().join(" · ");
    let mut letters = text.chars().map(|letter| if letter.is_control() { ' ' } else { letter });
    let short: String = letters.by_ref().take(LONGEST_LABEL).collect();
    if letters.next().is_some() { short + "…" } else { short }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(values: &[f64], rank: usize, image_shape: &[usize]) -> Digest {
        let rows = values.len() / rank;
        let mut digest = Digest::new(TableName::W, rows, rank, false, Grid::new(rows, rank, image_shape));
        values.chunks(7 * rank).for_each(|batch| digest.add(&[], batch, batch));
        digest
    }

    #[test]
    fn a_large_picture_is_averaged_a_channel_at_a_time() {
        let height = 3;
        let width = 2 * LONGEST_SIDE - 1;
        let pixel = |at: usize| [(at / width) as f64, (at % width) as f64, 5.0];
        let pooled = digest(&(0..height * width).flat_map(pixel).collect::<Vec<_>>(), 1, &[height, width, 3])
            .pooled(0);
        assert_eq!(pooled.len(), 2 * LONGEST_SIDE * 3);
        assert_eq!(pooled[..6], [0.5, 0.5, 5.0, 0.5, 2.5, 5.0]);
        assert_eq!(pooled[pooled.len() - 3..], [2.0, (width - 1) as f64, 5.0]);
    }

    #[test]
    fn the_heaviest_rows_and_the_shares_are_exact() {
        let w =
            digest(&(0..100).flat_map(|row| [f64::from(row * 37 % 100), 0.0]).collect::<Vec<_>>(), 2, &[]);
        assert!(w.heaviest[0].iter().map(|heavy| heavy.row * 37 % 100).eq((90..100).rev()));
        assert!(w.heaviest[1].is_empty());
        let factors = [digest(&[1.0, 2.0], 2, &[]), digest(&[6.0, 1.0], 2, &[])];
        assert_eq!(
            [Loss::Frobenius, Loss::Kl].map(|loss| shares(&factors, loss)),
            [[0.9, 0.1], [0.75, 0.25]]
        );
    }
}
