//! Takes factors to their files, or into memory where there is no folder.

use arrow::datatypes::Schema;
use ndarray::Array2;

use super::folder::{Staging, Summary, TOTALS};
use super::tables::reader::TOTAL;
use super::tables::usage::{Groups, Usage};
use super::tables::{Digest, Factor, Grid, TableShape, TableWriter};
use crate::config::{OutputFormat, Precision, Settings};
use crate::error::{Error, Result};
use crate::prepare::statistics::ratio;
use crate::runtime::Context;

pub struct FactorWriter<'c> {
    pub context: &'c Context<'c>,
    pub settings: &'c Settings,
    pub staging: Option<&'c Staging>,
    pub held: Vec<(String, Array2<f64>)>,
    pub usage: Vec<Usage>,
    /// Rows delivered, and rows in all the factors.
    pub done: usize,
    pub total: usize,
}

impl FactorWriter<'_> {
    /// H needs the digest of `w`, whose sums turn its weights into counts.
    pub fn deliver(
        &mut self,
        factor: Factor<'_>,
        w: Option<&Digest>,
        summary: &mut Summary,
    ) -> Result<Digest> {
        let (name, is_new, rank, count) = (factor.name.clone(), factor.is_new, summary.rank, factor.rows);
        let format = if name == "markers" { OutputFormat::Parquet } else { self.settings.output.format };
        let (double, has_totals) = (summary.precision == Precision::F64, summary.has_totals(&name));
        let totals_apart = has_totals && format == OutputFormat::Npy;
        let mut layout = TableShape { rows: count, columns: summary.columns(), double };
        layout.columns.extend((has_totals && !totals_apart).then(|| TOTAL.into()));

        let rows = factor.open()?;
        // Pixels are the features of a set of pictures, and the samples of a hyperspectral one.
        let mut digest =
            Digest::new(&name, count, rank, rows.named(), Grid::new(count, &self.settings.input.image_shape));
        let group_by = &self.settings.output.group_by;
        let mut groups =
            w.filter(|_| name == "H").map(|w| Groups::new(group_by, &rows.label_schema(), w.totals.clone()));
        let mut files = Vec::new();
        if let Some(staging) = self.staging.filter(|_| is_new) {
            let file = format!("{name}.{format}");
            files.push((
                TableWriter::create(&staging.path(&file), format, &layout, &rows.label_schema())?,
                file,
            ));
            if totals_apart {
                let layout = TableShape { columns: vec![TOTAL.into()], ..layout };
                files.push((
                    TableWriter::create(&staging.path(TOTALS), format, &layout, &Schema::empty())?,
                    TOTALS.into(),
                ));
            }
        }
        let mut kept = (is_new && files.is_empty()).then(|| Vec::with_capacity(count * rank));
        let (row_bytes, mut proportions) = (rank as u64 * if double { 8 } else { 4 }, Vec::new());
        rows.for_each(rank, layout.batch_rows(), |labels, values| {
            let totals: Vec<f64> =
                values.chunks_exact(rank).filter(|_| has_totals).map(|row| row.iter().sum()).collect();
            proportions.clear();
            for (row, &total) in values.chunks_exact(rank).zip(&totals) {
                proportions.extend(
                    row.iter().map(|&value| ratio(value, total)).chain((!totals_apart).then_some(total)),
                );
            }
            let written = if has_totals { &proportions } else { values };
            digest.add(labels, values, written);
            groups.iter_mut().for_each(|groups| groups.add(labels, values));
            files
                .iter_mut()
                .zip([written, &totals])
                .try_for_each(|((writer, _), values)| writer.push(labels, values))?;
            kept.iter_mut().for_each(|kept| {
                kept.extend(values.iter().map(|&value| if double { value } else { f64::from(value as f32) }))
            });
            self.done += values.len() / rank;
            self.context.advance("writing", self.done as u64 * row_bytes, self.total as u64 * row_bytes)
        })?;
        for (writer, file) in files {
            summary.files.insert(file, writer.finish()?);
        }
        self.usage.extend(groups.into_iter().flat_map(Groups::finish));
        if let Some(kept) = kept {
            self.held.push((name, Array2::from_shape_vec((count, rank), kept).map_err(Error::system)?));
        }
        Ok(digest)
    }
}
