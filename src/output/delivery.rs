//! Writes factors to their files, or keeps them in memory if the job has no result folder.

use std::path::Path;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use ndarray::Array2;
use serde::{Deserialize, Serialize};

use super::folder::{MAPS, Summary, TOTALS, piece_name};
use super::tables::maps::{MapWriter, PictureSize};
use super::tables::reader::TOTAL;
use super::tables::stored::StoredForm;
use super::tables::usage::{Groups, Usage};
use super::tables::{Digest, Factor, Grid, TableName, TableShape, TableWriter};
use crate::config::{OutputFormat, Precision, Settings};
use crate::error::{Error, Result};
use crate::runtime::{Context, Seal};

pub struct FactorWriter<'c> {
    pub context: &'c Context<'c>,
    pub settings: &'c Settings,
    /// The folder that the files are written to, or `None` to keep the factors in memory.
    pub staging: Option<&'c Path>,
    /// The factors that are kept in memory, with their names.
    pub held: Vec<(String, Array2<f64>)>,
    pub usage: Vec<Usage>,
    /// The labels of H's rows, if H is kept in memory and has labels.
    pub labels: Vec<RecordBatch>,
    /// The number of rows written so far, for the progress bar.
    pub done: usize,
    /// The number of rows in all the factors together.
    pub total: usize,
}

/// The statistics and the file checksums that were gathered while a factor, or one process's piece of it, was written.
#[derive(Serialize, Deserialize)]
pub struct Written {
    pub digest: Digest,
    groups: Option<Groups>,
    pub files: Vec<(String, Seal)>,
}

impl<'c> FactorWriter<'c> {
    pub fn new(
        context: &'c Context<'c>,
        settings: &'c Settings,
        staging: Option<&'c Path>,
        total: usize,
    ) -> Self {
        Self {
            context,
            settings,
            staging,
            held: Vec::new(),
            usage: Vec::new(),
            labels: Vec::new(),
            done: 0,
            total,
        }
    }

    /// Writes a factor and lists its files in the summary. If the factor is split among processes, `others` yields
    /// what the other processes wrote, and the returned digest covers their rows too.
    pub fn deliver(
        &mut self,
        factor: Factor<'_>,
        w: Option<&Digest>,
        others: &mut dyn Iterator<Item = Result<Written>>,
        summary: &mut Summary,
    ) -> Result<Digest> {
        let others = others.take(if factor.piece.is_some() { usize::MAX } else { 0 });
        let Written { mut digest, mut groups, files } = self.write(factor, w, summary)?;
        summary.files.extend(files);
        for other in others {
            let other = other?;
            digest.absorb(other.digest);
            groups.iter_mut().zip(other.groups).for_each(|(groups, more)| groups.absorb(more));
            summary.files.extend(other.files);
        }
        summary.label_effects.extend(groups.iter().flat_map(Groups::effects));
        self.usage.extend(groups.into_iter().flat_map(Groups::finish));
        Ok(digest)
    }

    /// Writes this process's rows of a factor. For H, `w` holds the statistics of W. `usage.csv` needs them,
    /// because a component's contribution to a sample is its weight in H times the sum of its column of W.
    pub fn write(&mut self, factor: Factor<'_>, w: Option<&Digest>, summary: &Summary) -> Result<Written> {
        let name = factor.name;
        let is_new = factor.is_new;
        let columns = factor
            .titles
            .map_or_else(|| summary.columns(), |titles| titles.iter().map(|&title| title.into()).collect());
        let rank = columns.len();
        let count = factor.rows;
        let format = if name == TableName::Markers || factor.titles.is_some() {
            OutputFormat::Parquet
        } else {
            self.settings.output.format
        };
        let double = summary.precision == Precision::F64 || factor.titles.is_some();
        let has_totals = summary.has_totals(&name.to_string());
        let totals_apart = has_totals && format == OutputFormat::Npy;
        let mut layout = TableShape { rows: count, columns, double };
        layout.columns.extend((has_totals && !totals_apart).then(|| TOTAL.into()));

        let piece = factor.piece;
        let rows = factor.open()?;
        let among = piece.map_or(count, |piece| piece.among);
        let named = |file: &str| piece.map_or(file.into(), |piece| piece_name(file, piece.process));
        // `image_shape` may describe the rows of either factor. In a set of pictures the pixels are the
        // features, and in a hyperspectral image they are the samples.
        let own_picture = own_picture(name, among, summary);
        let image_shape = match (&self.settings.input.image_shape, own_picture) {
            (given, Some(own)) if given.is_empty() => &own.shape().into(),
            (given, _) => given,
        };
        let mut digest = Digest::new(name, among, rank, rows.named(), Grid::new(among, rank, image_shape));
        let has_maps =
            is_new && piece.is_none() && self.staging.is_some() && !summary.files.contains_key(MAPS);
        let mut maps = own_picture.filter(|_| has_maps).map(|size| MapWriter::new(size, rank, self.context));
        digest.seen = piece.map_or(0, |piece| piece.first);
        let mut groups = match w {
            Some(w) if name == TableName::H => {
                Some(Groups::new(self.settings, &rows.label_schema(), w.totals.clone()))
            }
            _ => None,
        };
        let mut files = Vec::new();
        let needs_file = is_new && (count > 0 || piece.is_none());
        if let Some(staging) = self.staging
            && needs_file
        {
            let file = named(&format!("{name}.{format}"));
            files.push((
                TableWriter::create(&staging.join(&file), format, &layout, &rows.label_schema())?,
                file,
            ));
            if totals_apart {
                let layout = TableShape { columns: vec![TOTAL.into()], ..layout };
                files.push((
                    TableWriter::create(&staging.join(named(TOTALS)), format, &layout, &Schema::empty())?,
                    named(TOTALS),
                ));
            }
        }
        let mut kept = (is_new && self.staging.is_none()).then(|| Vec::with_capacity(count * rank));
        let schema = (kept.is_some() && name == TableName::H && rows.named()).then(|| rows.label_schema());
        let row_bytes = rank as u64 * if double { 8 } else { 4 };
        let mut proportions = Vec::new();
        rows.for_each(rank, layout.batch_rows(), |labels, values| {
            let mut totals = Vec::new();
            proportions.clear();
            if has_totals {
                for (total, shares) in values.chunks_exact(rank).map(StoredForm::split) {
                    totals.push(total);
                    proportions.extend(shares.chain((!totals_apart).then_some(total)));
                }
            }
            let written = if has_totals { &proportions } else { values };
            digest.add(labels, values, written);
            maps.iter_mut().try_for_each(|maps| maps.push(written, written.len() / (values.len() / rank)))?;
            groups.iter_mut().for_each(|groups| groups.add(labels, values));
            files
                .iter_mut()
                .zip([written, &totals])
                .try_for_each(|((writer, _), values)| writer.push(labels, values))?;
            if let Some(kept) = &mut kept {
                kept.extend(StoredForm { is_double: double, has_totals }.read_back(values.to_vec(), rank));
            }
            self.labels
                .extend(schema.clone().and_then(|schema| RecordBatch::try_new(schema, labels.into()).ok()));
            self.done += values.len() / rank;
            self.context.advance("writing", self.done as u64 * row_bytes, self.total as u64 * row_bytes)
        })?;
        let mut files: Vec<_> =
            files.into_iter().map(|(writer, file)| Ok((file, writer.finish()?))).collect::<Result<_>>()?;
        if let Some((maps, staging)) = maps.zip(self.staging) {
            files.push((MAPS.into(), maps.finish(&staging.join(MAPS))?));
        }
        if let Some(kept) = kept {
            self.held.push((
                name.to_string(),
                Array2::from_shape_vec((count, rank), kept).map_err(Error::system)?,
            ));
        }
        Ok(Written { digest, groups, files })
    }
}

/// The size of the picture whose pixels are the `rows` rows of the factor `name`, going by the shape of the input's
/// array. It is `None` if those axes of the array make no picture, if the input's parts differ in shape, if any pixel
/// was dropped, or if the factor is neither W nor H.
fn own_picture(name: TableName, rows: usize, summary: &Summary) -> Option<PictureSize> {
    let axes = summary.origin.axes.as_ref().filter(|axes| !axes.is_ragged)?;
    let lengths = match name {
        TableName::W if summary.dropped.iter().all(|step| step.features == 0) => axes.feature_shape(),
        TableName::H if summary.dropped.iter().all(|step| step.samples == 0) => axes.sample_shape(),
        _ => return None,
    };
    PictureSize::of(&lengths, rows)
}
