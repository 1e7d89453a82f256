//! The sink that builds a dataset. It checks the values that readers send, and writes, sorts or transposes them as
//! their layout requires.

mod sink;
mod transposed;

use std::ops::Range;
use std::path::{Path, PathBuf};

use arrow::array::{Array, StringArray};

use crate::config::{Duplicates, Samples, Settings};
use crate::dataset::Dataset;
use crate::dataset::origin::Origin;
use crate::error::{Error, Result};
use crate::input::ingest::assemble::{Pending, SampleWriter, push_untidy};
use crate::input::ingest::corpus::Corpus;
use crate::input::ingest::duplicates;
use crate::input::ingest::join::Joined;
use crate::input::ingest::long::LongTable;
use crate::input::ingest::long_plan::report_varying;
use crate::input::ingest::naming::Naming;
use crate::input::ingest::position::{Position, current, no_values};
use crate::input::ingest::screen::{Flaw, Screen, cell};
use crate::input::ingest::shapes::PartShapes;
use crate::input::locate::Portion;
use crate::input::reader::{Order, Sink};
use crate::prepare::Preparation;
use crate::runtime::Context;
use crate::store::scan::Scan;
use crate::store::{Checksums, Lines, is_wide, scan, steps};

/// Which samples of a part to keep.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub portion: Portion,
    /// The number of samples in the part, if the part has already been read once to count them.
    pub counted: Option<usize>,
}

/// Why the collector stopped a reader early.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Halt {
    /// This process keeps none of the part's samples, and already has the header and the feature names that it needs.
    Enough,
    /// Only a portion of the part's samples is wanted, and the header does not say how many samples there are.
    Uncounted,
}

pub struct Collector<'c> {
    context: &'c Context<'c>,
    settings: &'c Settings,
    screen: Screen,
    several_parts: bool,
    samples_out: SampleWriter<'c>,
    pending: Pending<'c>,
    naming: Naming<'c>,
    long: Option<LongTable<'c>>,
    corpus: Option<Corpus<'c>>,
    first_columns: Option<StringArray>,
    /// The first part's path, and whether its samples are rows or columns. It is `None` until that part begins.
    first: Option<(PathBuf, Samples)>,
    /// The numbers of samples and of features that this process has kept from the parts that have ended.
    shape: (usize, usize),
    part: Option<Position>,
    wanted: Wanted,
    halt: Option<Halt>,
    /// The samples of the current part that this process keeps.
    window: Range<usize>,
    /// The number, within the current part, of the next sample whose labels will arrive.
    labelled: usize,
    /// How many rows of the stored matrix the current part has written so far to `samples_out`. For documents, it is
    /// how many the part has added to `corpus`.
    stored: usize,
    /// Whether each part adds features to the same samples, instead of adding samples.
    side_by_side: bool,
    /// Whether the first part is sparse or a long table. Such an input can list the same pair of sample and feature
    /// more than once.
    lists_pairs: bool,
    remarks: Vec<String>,
    shapes: PartShapes,
    joined: Option<Joined>,
    /// The names of two kinds of label column that are not written with H: those read only for a setting such as
    /// `where` or `group_by`, and those not read at all.
    uncarried: [Vec<String>; 2],
}

impl<'c> Collector<'c> {
    /// A collector for an input of `parts` parts. Values that outgrow RAM go to the file `home` if one is
    /// given, and otherwise to scratch.
    pub fn new(
        parts: usize,
        home: Option<PathBuf>,
        settings: &'c Settings,
        context: &'c Context<'c>,
    ) -> Self {
        Self {
            context,
            settings,
            screen: Screen::new(&settings.input),
            several_parts: parts > 1,
            samples_out: SampleWriter::new(Preparation::of(&settings.input), home, context),
            pending: Pending::Nothing,
            naming: Naming::new(context),
            long: None,
            corpus: None,
            first_columns: None,
            first: None,
            shape: (0, 0),
            part: None,
            wanted: Wanted { portion: Portion::WHOLE, counted: None },
            halt: None,
            window: 0..0,
            labelled: 0,
            stored: 0,
            side_by_side: false,
            lists_pairs: false,
            remarks: Vec::new(),
            shapes: PartShapes::default(),
            joined: None,
            uncarried: Default::default(),
        }
    }

    pub fn with_joined(self, joined: Option<Joined>) -> Self {
        Self { joined, ..self }
    }

    /// The number of samples kept from the parts that have ended.
    pub fn samples(&self) -> usize {
        self.shape.0
    }

    /// If the `join` setting matches parts by feature name, finds the column of the joined matrix for each of
    /// the current part's features. All their names must have arrived.
    fn place_features(&mut self, features: usize) -> Result<()> {
        if let Some(joined) = &self.joined
            && self.samples_out.placement.is_none()
        {
            let names = self.naming.take_features()?.all()?;
            if names.len() != features {
                return Err(Error::data(format!(
                    "a part names {} of its {features} features, and `join` needs them all.",
                    names.len()
                )));
            }
            self.samples_out.placement = Some(joined.placement(&names));
        }
        Ok(())
    }

    /// Runs a reader over one part, and keeps the `wanted` samples. It returns `Ok(false)` if choosing those
    /// samples needs the part's number of samples, which its header does not give. The caller must then count
    /// them and call this again.
    pub fn collect(
        &mut self,
        wanted: Wanted,
        read: impl FnOnce(&mut dyn Sink) -> Result<()>,
    ) -> Result<bool> {
        self.wanted = wanted;
        let outcome = read(self);
        match self.halt.take() {
            Some(Halt::Uncounted) => return Ok(false),
            Some(Halt::Enough) => {}
            None => outcome?,
        }
        let stored_before = self.samples_out.count();
        let place = self.part.as_ref().map(|part| (part.path.clone(), part.samples_are));
        self.end_part()?;
        if let Some((path, samples_are)) = place {
            self.refuse_repeats(&path, samples_are, stored_before.saturating_sub(self.stored))?;
        }
        Ok(true)
    }

    /// Fails if a pair of sample and feature was listed twice and `duplicates` forbids that. `first_line` is
    /// the stored row at which the samples of `path` begin.
    fn refuse_repeats(&self, path: &Path, samples_are: Samples, first_line: usize) -> Result<()> {
        if self.samples_out.duplicates != Duplicates::Error {
            return Ok(());
        }
        let Some((line, place)) = self.samples_out.repeats.first else { return Ok(()) };
        let line = line + self.window.start as u64 - first_line as u64;
        let are_lines_rows = (samples_are == Samples::Rows) != self.samples_out.is_transposed;
        let (row, column) = if are_lines_rows { (line, place.into()) } else { (place.into(), line) };
        Err(duplicates::refusal(path, &cell((row, None), (column, None))))
    }

    /// Warns if `duplicates` is set for an input that cannot repeat a pair of sample and feature. Also warns if
    /// repeated pairs were summed by default under `absent = "missing"`. `is_whole` says that every process has read
    /// all the samples, so their counts of repeats must not be added up.
    fn report_repeats(&self, is_whole: bool) -> Result<()> {
        if !self.lists_pairs {
            duplicates::warn_if_set(&self.settings.input, self.context);
        } else if duplicates::are_doubtful(&self.settings.input) {
            let own = self.samples_out.repeats.pairs;
            let pairs = if is_whole { own } else { self.context.cluster.gather(own)?.iter().sum() };
            duplicates::warn_of_sums(pairs, self.context);
        }
        Ok(())
    }

    pub fn is_side_by_side(&self) -> bool {
        self.side_by_side
    }

    pub fn knows_features(&self) -> bool {
        self.shape.1 > 0 || self.corpus.is_some()
    }

    fn halt<T>(&mut self, why: Halt) -> Result<T> {
        self.halt = Some(why);
        Err(Error::interrupted())
    }

    /// Returns the current part, and is called when values arrive. If this process keeps none of the part's samples,
    /// and already knows the features' number and names, it returns an error instead, which stops the reader.
    fn open_part(&mut self) -> Result<&mut Position> {
        let part = current(&mut self.part)?;
        // In a file that is stored feature by feature, the features' names arrive along with their values.
        // The reader cannot be stopped yet, or names would be lost.
        let named = part.lines_are_samples() || part.header.order == Order::Any;
        if self.window.is_empty() && named && part.declared().0 != Some(0) && part.declared().1.is_some() {
            return self.halt(Halt::Enough);
        }
        current(&mut self.part)
    }

    fn end_part(&mut self) -> Result<()> {
        let Some(part) = self.part.take() else { return Ok(()) };
        if self.long.is_some() {
            return Ok(());
        }
        let (samples, features) = part.shape();
        if self.corpus.is_some() {
            self.shape.0 += self.stored;
            return if features == 0 { Ok(()) } else { Err(part.mixes_documents()) };
        }
        if self.samples_out.is_transposed {
            return self.end_transposed(&part);
        }
        if self.side_by_side {
            if features > 0 {
                self.shape.0 = self.same(self.shape.0, samples, "samples", &part.path)?;
                self.shape.1 += features;
            }
            self.naming.end_sample_names(&part.path)?;
            return Ok(());
        }
        if let Some(joined) = &self.joined {
            self.shape.1 = joined.names.len();
        } else if samples > 0 || (features > 0 && self.window.is_empty()) {
            self.shape.1 = self.same(self.shape.1, features, "features", &part.path)?;
        }
        let kept = self.window.end.min(samples).saturating_sub(self.window.start);
        if part.lines_are_samples() && features > 0 && self.stored < kept {
            return Err(part.damaged("it holds fewer values than its shape declares"));
        }
        self.shape.0 += kept;
        if let Some(joined) = &self.joined {
            for rows in steps(self.naming.labelled()..self.shape.0, 1 << 13) {
                joined
                    .nulls(rows.len())
                    .iter()
                    .try_for_each(|nulls| self.naming.label_samples(nulls, &part.path))?;
            }
            if kept > 0 {
                self.place_features(features)?;
            }
            self.naming.take_features()?;
        }
        self.naming.end_features(&part.path)?;
        if features == 0 || kept == 0 {
            self.pending = Pending::Nothing;
            return Ok(());
        }
        self.pending.flush(kept - self.stored, features, &mut self.samples_out)
    }

    fn same(&self, earlier: usize, count: usize, noun: &str, path: &Path) -> Result<usize> {
        if earlier == 0 || earlier == count {
            return Ok(count);
        }
        Err(Error::data(format!(
            "{} has {count} {noun}, and the parts before it have {earlier}.\nThe parts of an input need the same {noun}, unless `join` matches their features by name.",
            path.display()
        )))
    }

    /// The number, in the whole matrix, of the current part's first feature.
    fn first_feature(&self) -> usize {
        if self.side_by_side { self.shape.1 } else { 0 }
    }

    fn refuse(&mut self, flaw: &Flaw, position: (u64, u64)) -> Error {
        let Some(part) = self.part.take() else { return flaw.at(Path::new("the input"), "an unknown place") };
        let (sample, feature) = part.orient(position);
        let before = if self.side_by_side { 0 } else { self.shape.0 };
        let kept =
            self.window.contains(&(sample as usize)).then(|| before + sample as usize - self.window.start);
        let names = part.orient(self.naming.last_look(kept, self.first_feature() + feature as usize));
        flaw.at(&part.path, &cell((position.0, names.0), (position.1, names.1)))
    }

    /// Checks the values of whole rows or columns, whose numbers in the part are `numbers`. It then writes, sorts or
    /// transposes the values of the wanted samples. If a dense file that is stored feature by feature proves to have
    /// very many features, it switches to transposed storage.
    fn route(&mut self, numbers: Range<usize>, lines: Lines<'_>) -> Result<()> {
        let part = current(&mut self.part)?;
        let are_samples = part.lines_are_samples();
        let length = part.line_length();
        let entries = part.header.entries;
        let window = self.window.clone();
        let kept = if are_samples { overlap(&numbers, &window) } else { 0..lines.count };
        let mut lines = lines.slice(kept.clone());
        let first = numbers.start + kept.start;
        let mut mended = Vec::new();
        if lines.count == 0 {
            return Ok(());
        }
        lines.values = match self.screen.pass(lines.values, &mut mended) {
            Ok(values) => values,
            Err(flaw) => {
                let (line, place) = lines.locate(flaw.entry);
                let position = part.along(((first + line) as u64, place as u64));
                return Err(self.refuse(&flaw, position));
            }
        };
        if !are_samples
            && !self.samples_out.is_transposed
            && lines.index.is_none()
            && self.may_transpose()
            && is_wide(length, numbers.end)
        {
            self.transpose_late(length)?;
        }
        let first_feature = self.first_feature();
        let is_transposed = self.samples_out.is_transposed;
        match lines.index {
            _ if is_transposed && !are_samples => {
                self.stored += lines.count;
                push_untidy(&mut self.samples_out, lines, length)
            }
            None if is_transposed => self.hold_block((first, 0), lines),
            _ if are_samples && !self.side_by_side && !is_transposed => {
                self.place_features(length)?;
                self.stored += lines.count;
                push_untidy(&mut self.samples_out, lines, length)
            }
            None if are_samples => {
                self.pending.transposer(self.context)?.0.push_rows(first, first_feature, lines)
            }
            None => {
                let (transposer, buffer) = self.pending.transposer(self.context)?;
                let kept = overlap(&(0..length), &window);
                let columns = steps(0..lines.values.count(), length)
                    .map(|at| lines.values.slice(at).slice(kept.clone()));
                transposer.push(0, first_feature + first, &columns.collect::<Vec<_>>(), buffer)
            }
            Some((_, places)) => {
                let mut line = 0;
                let position = |entry: usize| {
                    while lines.start(line + 1) <= entry {
                        line += 1;
                    }
                    let line = first + line;
                    let place = places[entry] as usize;
                    let (sample, feature) = if are_samples { (line, place) } else { (place, line) };
                    window
                        .contains(&sample)
                        .then(|| key(is_transposed, sample - window.start, first_feature + feature))
                };
                self.pending.sort(lines.values, position, entries, self.context)
            }
        }
    }

    /// Returns the dataset. If its values were written to the `home` file given to [`Self::new`], it also
    /// returns that file's checksums.
    pub fn finish(mut self) -> Result<(Dataset<'static>, Option<Checksums>)> {
        let (path, samples_are) = self.first.take().ok_or_else(|| Error::data("the input has no header."))?;
        let path = if self.several_parts { Path::new("the input") } else { &path };
        let mut keys = None;
        let mut varying = Vec::new();
        let mut counted = None;
        let long_table = self.long.is_some();
        let tokenisation = self.corpus.as_ref().map(|corpus| corpus.rules.clone());
        self.context.end_stage();
        if let Some(long) = self.long.take() {
            let stored = long.finish(&mut self.samples_out, &mut self.naming, path)?;
            self.shape = (self.naming.labelled(), stored.feature_names.count());
            keys = Some(stored.feature_names);
            varying = stored.varying;
        } else if let Some(corpus) = self.corpus.take() {
            if self.shape.0 == 0 && self.context.cluster.share.count == 1 {
                return Err(no_values(path, true));
            }
            let terms = counted.insert(corpus.finish(&mut self.samples_out)?).terms.clone();
            self.shape.1 = terms.count();
            keys = Some(terms);
        } else if self.side_by_side && self.shape.1 > 0 {
            self.pending.flush(self.shape.0, self.shape.1, &mut self.samples_out)?;
            self.refuse_repeats(path, samples_are, 0)?;
            self.naming.end_features(path)?;
        }
        self.report_repeats(long_table || self.side_by_side)?;
        let (samples, features) = self.shape;
        if features == 0 || (samples == 0 && self.context.cluster.share.count == 1) {
            return Err(no_values(
                path,
                (samples == 0) == (samples_are == Samples::Rows) || samples == features,
            ));
        }
        let names_by_id = match &self.joined {
            Some(joined) => joined.names_by_id.clone(),
            None => self.naming.names_by_id()?,
        };
        let origin = Origin {
            values: self.samples_out.probe.kind(),
            names_by_id,
            tokenisation,
            axes: self.shapes.finish(),
            ..Origin::default()
        };
        let (mut labels, names) = self.naming.finish(samples, features)?;
        if !varying.is_empty() {
            labels = labels.map(|labels| labels.without(&varying, self.context)).transpose()?;
            for label in &varying {
                report_varying(label, &self.settings.input, &mut self.remarks, self.context);
            }
        }
        let double = self.samples_out.double;
        let length = if self.samples_out.is_transposed { samples } else { features };
        let written = self.samples_out.finish(length)?;
        let Scan { stats, checksum, .. } = scan(&written.matrix, None, self.context)?;
        let feature_names = keys.or(names).or(self.joined.map(|joined| joined.names.into()));
        let [uncarried, unread_labels] = self.uncarried;
        let bare = Dataset::bare(written.matrix, stats, double);
        Ok((
            Dataset {
                feature_names,
                labels,
                excerpts: counted.as_ref().map(|counted| counted.excerpts.clone()),
                dropped: counted.map(|counted| counted.dropped).unwrap_or_default(),
                long_table,
                samples_are,
                remarks: self.remarks,
                uncarried,
                unread_labels,
                origin,
                checksum: Some(checksum),
                passes: 2.0,
                ..bare
            },
            written.checksums,
        ))
    }
}

/// The row and the column of the stored matrix that hold the value of this sample and feature.
fn key(is_transposed: bool, sample: usize, feature: usize) -> (u64, u32) {
    if is_transposed { (feature as u64, sample as u32) } else { (sample as u64, feature as u32) }
}

/// The items of `run` that lie in `window`, counted from the start of `run`.
fn overlap(run: &Range<usize>, window: &Range<usize>) -> Range<usize> {
    let inside = |at: usize| at.clamp(run.start, run.end) - run.start;
    inside(window.start)..inside(window.end)
}
