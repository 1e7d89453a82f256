//! The collector's implementation of [`Sink`]: how it handles each call from a reader.

use std::ops::Range;
use std::path::Path;

use arrow::array::{Array, ArrayRef, RecordBatch, StringArray};

use crate::config::{Absent, Duplicates, Samples};
use crate::dataset::axes::Axes;
use crate::error::Result;
use crate::input::ingest::assemble::require_whole_sample;
use crate::input::ingest::corpus::Corpus;
use crate::input::ingest::long::{LongBatch, LongTable, without_labels};
use crate::input::ingest::long_plan::LongPlan;
use crate::input::ingest::naming::same_columns;
use crate::input::ingest::position::{Position, current};
use crate::input::reader::sink::{BLOCK, column_labels};
use crate::input::reader::{Axis, Header, Order, Sink, Values};
use crate::store::{Dtype, Lines, Names, too_many_features};

use super::{Collector, Halt, key, overlap};

impl Sink for Collector<'_> {
    fn begin(&mut self, path: &Path, header: Header) -> Result<()> {
        let part = Position::new(path, header, &self.settings.input);
        let (samples, features) = part.declared();
        let portion = self.wanted.portion;
        self.window = match samples.or(self.wanted.counted) {
            _ if portion.is_whole() => 0..samples.unwrap_or(usize::MAX),
            Some(samples) => portion.among(samples),
            None if portion.is_empty() => 0..0,
            None => return self.halt(Halt::Uncounted),
        };
        if let Some(features) = features.filter(|&features| u32::try_from(features).is_err()) {
            return Err(too_many_features(features));
        }
        self.samples_out.is_boolean =
            header.is_boolean && (self.samples_out.is_boolean || !self.side_by_side);
        if self.first.is_none() {
            self.first = Some((path.into(), part.samples_are));
            self.side_by_side = self.several_parts && part.parts_add_features();
            self.samples_out.absent_is_missing = self.settings.input.absent == Absent::Missing;
            self.samples_out.duplicates = self.settings.input.duplicates.unwrap_or(Duplicates::Sum);
            self.lists_pairs = header.entries.is_some() || header.order == Order::Any;
            self.samples_out.double = self.settings.precision.is_double(header.dtype == Some(Dtype::F64));
            let expected_samples = if samples.is_some() { self.window.len() } else { 0 };
            let expected_entries = if portion.is_whole() { header.entries } else { None };
            self.samples_out.expected = (expected_samples, expected_entries);
            if self.may_transpose() && part.is_wide() {
                self.samples_out.is_transposed = true;
                self.samples_out.expected.0 = features.unwrap_or(0);
            }
        }
        if header.entries.is_none() && !self.samples_out.is_transposed {
            require_whole_sample(features.unwrap_or(0), self.context)?;
        }
        if let Some(features) = features
            && !self.side_by_side
            && self.joined.is_none()
            && samples != Some(0)
        {
            self.same(self.shape.1, features, "features", path)?;
        }
        self.samples_out.probe.start_part();
        self.part = Some(part);
        self.labelled = 0;
        self.stored = 0;
        self.samples_out.placement = None;
        Ok(())
    }

    fn wanted_lines(&mut self) -> Option<Range<usize>> {
        let part =
            self.part.as_mut().filter(|part| part.lines_are_samples() && part.declared().0.is_some())?;
        part.lines = self.window.start;
        self.labelled = self.window.start;
        Some(self.window.clone())
    }

    fn kept_lines(&self) -> Option<Range<usize>> {
        let part = self.part.as_ref().filter(|part| part.lines_are_samples() && part.declared().0.is_some());
        part.map(|_| self.window.clone())
    }

    fn skip_lines(&mut self, count: usize) -> Result<()> {
        current(&mut self.part)?.take_lines(count).map(drop)
    }

    fn known_columns(&self) -> Option<StringArray> {
        self.first_columns.clone()
    }

    fn wants_blocks(&self) -> bool {
        self.samples_out.is_transposed && self.part.as_ref().is_some_and(Position::lines_are_samples)
    }

    fn block(&mut self, corner: (usize, usize), runs: Lines<'_>) -> Result<()> {
        self.take_block(corner, runs)
    }

    fn dense(&mut self, values: Values<'_>) -> Result<()> {
        if self.wants_blocks() && current(&mut self.part)?.line_length() > BLOCK {
            return self.take_long_lines(values);
        }
        let numbers = self.open_part()?.take_dense(values.count())?;
        self.route(numbers.clone(), Lines::dense(numbers.len(), values))
    }

    fn compressed(&mut self, offsets: &[u64], indices: &[u64], values: Values<'_>) -> Result<()> {
        let part = self.open_part()?;
        let numbers = part.take_compressed(offsets, indices, values.count())?;
        let used = offsets[0] as usize..offsets[numbers.len()] as usize;
        if u32::try_from(part.line_length()).is_err() {
            // A line this long is a feature with more samples than a 32-bit index can number. `Lines` has
            // 32-bit indices, so send the values as (row, column, value) entries instead.
            let lines = numbers.zip(offsets.windows(2));
            let lines: Vec<_> =
                lines.flat_map(|(line, ends)| (ends[0]..ends[1]).map(move |_| line as u64)).collect();
            let (rows, columns) = part.along((&lines[..], &indices[used.clone()]));
            return self.entries(rows, columns, values.slice(used));
        }
        let places: Vec<u32> = indices[used.clone()].iter().map(|&index| index as u32).collect();
        self.route(numbers, Lines::sparse(offsets, &places, values.slice(used)))
    }

    fn entries(&mut self, rows: &[u64], columns: &[u64], values: Values<'_>) -> Result<()> {
        let part = self.open_part()?;
        part.take_entries(rows, columns, values.count())?;
        let (samples, features) = part.orient((rows, columns));
        let expected = part.header.entries;
        let width = part.shape().1;
        let window = self.window.clone();
        let first_feature = self.first_feature();
        let mut mended = Vec::new();
        if u32::try_from(first_feature.saturating_add(width)).is_err() {
            return Err(too_many_features(first_feature.saturating_add(width)));
        }
        let values = self.screen.pass(values, &mut mended);
        let values = values.map_err(|flaw| self.refuse(&flaw, (rows[flaw.entry], columns[flaw.entry])))?;
        let is_transposed = self.samples_out.is_transposed;
        let position = |entry: usize| {
            let sample = samples[entry] as usize;
            let feature = first_feature + features[entry] as usize;
            window.contains(&sample).then(|| key(is_transposed, sample - window.start, feature))
        };
        let expected = if self.wanted.portion.is_whole() { expected } else { None };
        self.pending.sort(values, position, expected, self.context)
    }

    fn triples(&mut self, table: &RecordBatch) -> Result<()> {
        let part = current(&mut self.part)?;
        let path = part.path.clone();
        let first = part.lines;
        let rows = LongBatch { batch: &without_labels(table, &self.settings.input)?, first, path: &path };
        part.lines += table.num_rows();
        let long = match &mut self.long {
            Some(long) => long,
            None => {
                let swapped = part.samples_are == Samples::Columns;
                let plan = LongPlan::new(table.schema_ref(), swapped, &self.uncarried, self.settings)?;
                self.long.insert(LongTable::new(rows, plan, self.context)?)
            }
        };
        long.push(rows, table, self.screen, part.header.entries)
    }

    fn documents(&mut self, column: Option<&str>, texts: &StringArray) -> Result<()> {
        let part = current(&mut self.part)?;
        part.require_documents_in_rows()?;
        let numbers = part.take_lines(texts.len())?;
        if self.corpus.is_none() && self.shape.1 > 0 {
            return Err(part.mixes_documents());
        }
        let corpus =
            self.corpus.get_or_insert_with(|| Corpus::new(column, &self.settings.input, self.context));
        let kept = overlap(&numbers, &self.window);
        self.stored += kept.len();
        corpus.push(&texts.slice(kept.start, kept.len()), numbers.start + kept.start, &part.path)?;
        if self.window.is_empty() && !texts.is_empty() { self.halt(Halt::Enough) } else { Ok(()) }
    }

    fn known_text_column(&self) -> Option<String> {
        self.corpus.as_ref()?.rules.column.clone()
    }

    fn labels(&mut self, of: Axis, labels: RecordBatch) -> Result<()> {
        let part = current(&mut self.part)?;
        if of != part.samples_are {
            return self.naming.name_features(&labels);
        }
        let numbers = self.labelled..self.labelled + labels.num_rows();
        self.labelled = numbers.end;
        // When each part adds features to the same samples, every part repeats those samples' labels. Only
        // the first copy is kept.
        if self.side_by_side {
            self.naming.note_sample_names(&labels)?;
            if self.naming.labelled() > numbers.start {
                return Ok(());
            }
        }
        let kept = overlap(&numbers, &self.window);
        let labels = labels.slice(kept.start, kept.len());
        let labels = self.joined.as_ref().map_or(Ok(labels.clone()), |joined| joined.padded(&labels))?;
        self.naming.label_samples(&labels, &part.path)
    }

    fn column_names(&mut self, names: StringArray, more: Vec<(String, ArrayRef)>) -> Result<()> {
        let part = current(&mut self.part)?;
        if self.joined.is_none() {
            same_columns(&mut self.first_columns, &names, &part.path)?;
        }
        let are_samples = part.samples_are == Samples::Columns;
        self.labels(Axis::Columns, column_labels(names, more, are_samples)?)
    }

    fn ids(&mut self, of: Axis, ids: &Names) {
        if self.part.as_ref().is_some_and(|part| of != part.samples_are) {
            self.naming.coming_ids = Some(ids.clone());
        }
    }

    fn uncarried(&mut self, name: &str, is_sent: bool) {
        let names = &mut self.uncarried[usize::from(!is_sent)];
        if names.len() < 1000 && !names.iter().any(|known| known == name) {
            names.push(name.into());
        }
    }

    fn axes(&mut self, path: &Path, axes: Axes, words: String) -> Result<()> {
        if self.shapes.add(path, axes, self.settings.input.samples == Some(Samples::Columns))? {
            self.remark(words);
        }
        Ok(())
    }

    fn remark(&mut self, words: String) {
        if !self.remarks.contains(&words) {
            self.remarks.push(words);
        }
    }
}
