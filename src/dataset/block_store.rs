//! The block store: a dataset in one versioned, checksummed file. `docs/formats.md` has the layout.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Dataset;
use super::labels::Labels;
use super::origin::Origin;
use crate::config::Samples;
use crate::error::{Error, IoContext, Result};
use crate::prepare::Preparation;
use crate::prepare::learned::{Dropped, Learned};
use crate::runtime::{Context, Draft, NewFile};
use crate::store::checksums::BLOCK;
use crate::store::header::{MAGIC, OPENING, VERSION};
use crate::store::tiles::TILE_ROWS;
use crate::store::{
    ALIGNMENT, Checksums, Dtype, Matrix, Names, Region, RowForm, SparseIndex, Stats, SteadyFile, Tiling,
    ValueBuffer, first_damaged,
};

/// The size of a store's trailer: the directory's length as a u32, the directory's checksum, and the magic again.
const CLOSING: usize = 16;
const LONGEST_DIRECTORY: usize = 64 << 20;

/// The description of a store's content, kept as JSON. It comes last in the file, since it is complete only once
/// the sections are written.
#[derive(Serialize, Deserialize)]
pub struct Directory {
    pub samples: usize,
    #[serde(flatten)]
    matrix: Layout,
    /// Where the file holds the raw values that `markers` needs, if it has them. See [`Dataset::counts`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    counts: Option<Layout>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    uncertainties: Option<Layout>,
    pub stats: Stats,
    double: bool,
    pub long_table: bool,
    pub samples_are: Samples,
    #[serde(rename = "recipe")]
    pub provenance: Provenance,
    labels: Option<Range<usize>>,
    feature_names: Option<Range<usize>>,
    checksums: Vec<u32>,
    #[serde(default)]
    remarks: Vec<String>,
    /// The checksum of the matrix's values alone, without its index and labels.
    #[serde(default)]
    checksum: Option<u32>,
    #[serde(default)]
    learned: Option<Range<usize>>,
    #[serde(default)]
    pub sample_steps: Vec<String>,
    #[serde(default)]
    dropped: Vec<Dropped>,
    #[serde(default, skip_serializing_if = "Origin::is_unknown")]
    pub origin: Origin,
    /// The start of each document, if the samples are documents.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    excerpts: Option<Range<usize>>,
}

/// The shape and form of one matrix in a store, and the byte ranges that hold it.
#[derive(Serialize, Deserialize)]
struct Layout {
    features: usize,
    dtype: Dtype,
    values: Range<usize>,
    /// For a sparse matrix, the byte ranges of [`SparseIndex::offsets`] and of [`SparseIndex::columns`].
    sparse: Option<[Range<usize>; 2]>,
    /// The number of entries, if the rows are packed or tiled. This field was added in format version 2.
    #[serde(default)]
    packed: Option<usize>,
    /// The checksum of the entries' column indices, if the rows are tiled. This field was added in format version 4.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    tiled: Option<u32>,
    #[serde(default)]
    lists: bool,
    /// The number of stored rows, if the matrix is transposed. This field was added in format version 3.
    #[serde(default, rename = "turned", skip_serializing_if = "Option::is_none")]
    transposed: Option<usize>,
}

/// How the input was read and prepared when the store was made.
#[derive(Serialize, Deserialize)]
pub struct Provenance {
    /// The key that identifies the input and its settings. See [`Dataset::decoding_key`].
    pub key: String,
    pub preparation: Preparation,
}

/// Writes a whole store to `draft`. If the draft already holds the header and the matrix's values, `begun` has the
/// checksums of those bytes, and only the rest is appended.
pub fn write(
    dataset: &Dataset<'_>,
    draft: &Draft,
    begun: Option<Checksums>,
    context: &Context,
) -> Result<()> {
    let has_values = begun.is_some();
    let (matrix, stats, checksum) = dataset.as_loaded();
    let matrix = &match has_values {
        true => matrix.clone(),
        false if matrix.wants_tiles() => {
            matrix.tiled(Tiling { ram_limit: 0, ..Tiling::while_loading(context) }, context)?.matrix
        }
        false => matrix.compacted(context)?,
    };
    let file = if has_values { NewFile::append(&draft.path)? } else { NewFile::create(&draft.path)? };
    let mut out = Sections { file, checksums: begun.unwrap_or_default(), total: matrix.bytes(), context };
    if !has_values {
        out.put(&OPENING)?;
        out.add(&matrix.values)?;
    }
    let layout = out.add_index(matrix, OPENING.len()..OPENING.len() + matrix.values.len())?;
    let counts =
        dataset.counts.as_ref().map(|counts| out.add_matrix(&counts.compacted(context)?)).transpose()?;
    let uncertainties = dataset.uncertainties.as_ref().map(|own| out.add_matrix(&own.matrix)).transpose()?;
    let labels = dataset.labels.as_ref().map(|labels| out.add(&labels.stream)).transpose()?;
    let feature_names = dataset.feature_names.as_ref().map(|names| out.add_texts(names)).transpose()?;
    let excerpts = dataset.excerpts.as_ref().map(|excerpts| out.add_texts(excerpts)).transpose()?;
    let learned = dataset.learned.as_ref().map(|learned| out.add(&learned.stream)).transpose()?;
    if !has_values {
        matrix.check()?;
    }
    let Sections { mut file, checksums, .. } = out;
    let directory = json(&Directory {
        samples: matrix.shape().0,
        matrix: layout,
        counts,
        uncertainties,
        stats,
        double: dataset.double,
        long_table: dataset.long_table,
        samples_are: dataset.samples_are,
        provenance: Provenance {
            key: dataset.decoding_key.clone().unwrap_or_default(),
            preparation: dataset.preparation,
        },
        labels,
        feature_names,
        checksums: checksums.finish(),
        remarks: dataset.remarks.clone(),
        checksum,
        learned,
        sample_steps: dataset.sample_steps.clone(),
        dropped: dataset.dropped.clone(),
        origin: dataset.origin.clone(),
        excerpts,
    })?;
    let len = directory.len() as u32;
    let checksum = crc32fast::hash(&directory);
    file.put(&[&directory[..], &len.to_le_bytes(), &checksum.to_le_bytes(), MAGIC].concat())?;
    file.flush().during("write", &draft.path)
}

fn json(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value).map_err(|cause| Error::system(format!("cannot describe the store: {cause}")))
}

type Put<'p> = &'p mut dyn FnMut(&[u8]) -> Result<()>;

struct Sections<'c> {
    file: NewFile,
    checksums: Checksums,
    total: usize,
    context: &'c Context<'c>,
}

impl Sections<'_> {
    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.checksums.update(bytes);
        self.file.put(bytes)?;
        self.context.advance("storing", self.checksums.position().min(self.total) as u64, self.total as u64)
    }

    /// Writes the sparse index of a matrix whose `values` are already in the file, and returns the matrix's layout.
    fn add_index(&mut self, matrix: &Matrix<'_>, values: Range<usize>) -> Result<Layout> {
        let sparse = match &matrix.sparse {
            Some(index) => Some([self.add(&index.offsets)?, self.add(&index.columns)?]),
            None => None,
        };
        let (packed, tiled) = match matrix.sparse.as_ref().map(|index| index.form) {
            None | Some(RowForm::Plain) => (None, None),
            Some(RowForm::Packed { entries }) => (Some(entries), None),
            Some(RowForm::Tiled { entries, columns_checksum }) => (Some(entries), Some(columns_checksum)),
        };
        Ok(Layout {
            packed,
            tiled,
            lists: matrix.lists(),
            transposed: matrix.is_transposed.then_some(matrix.rows),
            features: matrix.columns,
            dtype: matrix.dtype,
            values,
            sparse,
        })
    }

    fn add(&mut self, region: &Region<'_>) -> Result<Range<usize>> {
        self.section(&|put| region.for_each_piece(put))
    }

    fn add_matrix(&mut self, matrix: &Matrix<'_>) -> Result<Layout> {
        let values = self.add(&matrix.values)?;
        matrix.check().and(self.add_index(matrix, values))
    }

    fn add_texts(&mut self, texts: &Names) -> Result<Range<usize>> {
        self.section(&|put| texts.write_json(put))
    }

    fn section(&mut self, write: &dyn Fn(Put<'_>) -> Result<()>) -> Result<Range<usize>> {
        let start = self.checksums.position().next_multiple_of(ALIGNMENT);
        self.put(&[0; ALIGNMENT][..start - self.checksums.position()])?;
        write(&mut |bytes| self.put(bytes))?;
        Ok(start..self.checksums.position())
    }
}

/// A store whose directory has been read and verified.
pub struct Store {
    file: Arc<SteadyFile>,
    path: PathBuf,
    pub directory: Directory,
    /// The number of bytes before the directory, which are the bytes that the block checksums cover.
    body_len: usize,
}

impl Store {
    pub fn open(path: &Path) -> Result<Self> {
        Self::read(SteadyFile::adopt(File::open(path).during("open", path)?, path)?, path)
    }

    /// Reads and verifies the directory of an open store. `path` is used only in messages.
    pub fn read(file: Arc<SteadyFile>, path: &Path) -> Result<Self> {
        let size = file.size();
        let mut buffer = ValueBuffer::default();
        let whole = Region::File { file: file.clone(), start: 0, len: size };
        let word =
            |bytes: &[u8], at: usize| u32::from_le_bytes(bytemuck::pod_read_unaligned(&bytes[at..at + 4]));
        let opening = whole.read(0..size.min(OPENING.len()), &mut buffer)?;
        if !opening.starts_with(MAGIC) {
            return Err(damaged(path, "it does not start as a block store does"));
        }
        if size < OPENING.len() + CLOSING {
            return Err(damaged(path, "it is cut short"));
        }
        let version = word(opening, MAGIC.len());
        if version > VERSION {
            return Err(Error::data(format!(
                "{} is a block store of the newer format version {version}, and this program reads up to {VERSION}.\nUpgrade nmfstream, or convert the original input again.",
                path.display()
            )));
        }
        let closing = whole.read(size - CLOSING..size, &mut buffer)?;
        let len = word(closing, 0) as usize;
        let checksum = word(closing, 4);
        if !closing.ends_with(MAGIC) || len > LONGEST_DIRECTORY.min(size - CLOSING) {
            return Err(damaged(path, "it is cut short, or its end has changed"));
        }
        let body_len = size - CLOSING - len;
        let text = whole.read(body_len..body_len + len, &mut buffer)?;
        let directory =
            (crc32fast::hash(text) == checksum).then(|| serde_json::from_slice(text).ok()).flatten();
        match directory.filter(|directory: &Directory| directory.fits(body_len)) {
            Some(directory) => Ok(Self { file, path: path.into(), directory, body_len }),
            None => Err(damaged(path, "its directory fails its checksum or does not match the file")),
        }
    }

    /// The element type to choose the working precision by: f64 if the store was made for f64, and otherwise the
    /// stored type.
    pub fn dtype(&self) -> Dtype {
        if self.directory.double { Dtype::F64 } else { self.directory.matrix.dtype }
    }

    pub fn is_transposed(&self) -> bool {
        self.directory.matrix.transposed.is_some()
    }

    fn region(&self, range: &Range<usize>) -> Region<'static> {
        Region::File { file: self.file.clone(), start: range.start, len: range.len() }
    }

    fn matrix(&self, layout: &Layout) -> Matrix<'static> {
        let &Layout { features: columns, dtype, ref values, ref sparse, packed, tiled, lists, transposed } =
            layout;
        let rows = transposed.unwrap_or(self.directory.samples);
        let is_transposed = transposed.is_some();
        let form = match (packed, tiled) {
            (None, _) => RowForm::Plain,
            (Some(entries), None) => RowForm::Packed { entries },
            (Some(entries), Some(columns_checksum)) => RowForm::Tiled { entries, columns_checksum },
        };
        let sparse = sparse.as_ref().map(|[offsets, indices]| SparseIndex {
            offsets: self.region(offsets),
            columns: self.region(indices),
            form,
            lists,
        });
        Matrix { rows, columns, dtype, values: self.region(values), sparse, is_transposed }
    }

    /// Verifies the checksums of every block that is read to get these `samples`.
    pub fn verify(&self, samples: Range<usize>, context: &Context) -> Result<()> {
        let directory = &self.directory;
        let body = self.region(&(0..self.body_len));
        let verify = |range: Range<usize>| match first_damaged(&body, &directory.checksums, range, context)? {
            Some(block) => {
                Err(damaged(&self.path, &format!("the block at byte {} fails its checksum", block * BLOCK)))
            }
            None => Ok(()),
        };
        if samples.len() == directory.samples {
            return verify(0..self.body_len);
        }
        let part = |section: &Range<usize>, bytes: &Range<usize>| {
            section.start + bytes.start.min(section.len())..section.start + bytes.end.min(section.len())
        };
        for layout in directory.matrices() {
            if let Some([offsets, features]) = &layout.sparse {
                // A tile may include rows before and after `samples`, so verify the index for a tile's worth of rows on
                // each side.
                let words = samples.start.saturating_sub(TILE_ROWS) * 8..(samples.end + TILE_ROWS + 1) * 8;
                [offsets]
                    .into_iter()
                    .chain(layout.packed.map(|_| features))
                    .try_for_each(|section| verify(part(section, &words)))?;
            }
            let [values, features] = self.matrix(layout).extents(samples.clone())?;
            layout.sparse.iter().try_for_each(|[_, section]| verify(part(section, &features)))?;
            verify(part(&layout.values, &values))?;
        }
        directory.lists().cloned().try_for_each(verify)
    }

    pub fn learned(&self, context: &Context) -> Result<Option<Learned>> {
        let Some(range) = self
            .directory
            .learned
            .clone()
            .filter(|range| range.start <= range.end && range.end <= self.body_len)
        else {
            return Ok(None);
        };
        if first_damaged(
            &self.region(&(0..self.body_len)),
            &self.directory.checksums,
            range.clone(),
            context,
        )?
        .is_some()
        {
            return Err(damaged(&self.path, "its table of features fails its checksum"));
        }
        Learned::read(&mut self.region(&range).reader(), context).map(Some)
    }

    /// The store's content as a dataset, whose values and labels are read from the file on demand.
    pub fn dataset(&self, context: &Context) -> Result<Dataset<'static>> {
        let Directory { stats, double, long_table, samples_are, .. } = self.directory;
        let labels =
            self.directory.labels.as_ref().map(|range| Labels::open(self.region(range))).transpose()?;
        let (samples, features) = self.matrix(&self.directory.matrix).shape();
        let feature_names =
            self.texts(&self.directory.feature_names, (features, "feature names"), context)?;
        let excerpts = self.texts(&self.directory.excerpts, (samples, "excerpts"), context)?;
        let preparation = self.directory.provenance.preparation;
        let decoding_key = Some(self.directory.provenance.key.clone());
        let bare = Dataset::bare(self.matrix(&self.directory.matrix), stats, double);
        Ok(Dataset {
            counts: self.directory.counts.as_ref().map(|counts| self.matrix(counts)),
            uncertainties: self.directory.uncertainties.as_ref().map(|own| self.matrix(own).into()),
            feature_names,
            labels,
            excerpts,
            long_table,
            samples_are,
            learned: self.learned(context)?,
            sample_steps: self.directory.sample_steps.clone(),
            dropped: self.directory.dropped.clone(),
            origin: self.directory.origin.clone(),
            preparation,
            decoding_key,
            remarks: self.directory.remarks.clone(),
            checksum: self.directory.checksum,
            ..bare
        })
    }

    /// Reads a section that holds `count` texts, if the store has it. `noun` says what they are, for the error.
    fn texts(
        &self,
        section: &Option<Range<usize>>,
        (count, noun): (usize, &str),
        context: &Context,
    ) -> Result<Option<Names>> {
        let Some(section) = section else { return Ok(None) };
        let texts = Names::read_json(&mut self.region(section).reader(), context)?;
        let texts = texts.filter(|texts| texts.count() == count);
        texts.map(Some).ok_or_else(|| damaged(&self.path, &format!("its {noun} cannot be read")))
    }
}

impl Directory {
    fn matrices(&self) -> impl Iterator<Item = &Layout> {
        self.counts.iter().chain(&self.uncertainties).chain([&self.matrix])
    }

    /// The byte ranges of the labels, the feature names and the excerpts, for those that the store has.
    fn lists(&self) -> impl Iterator<Item = &Range<usize>> {
        self.labels.iter().chain(&self.feature_names).chain(&self.excerpts)
    }

    /// Whether the sections lie in the file and have the sizes that the shape calls for.
    fn fits(&self, body_len: usize) -> bool {
        let inside = |at: &Range<usize>| {
            at.start <= at.end && at.end <= body_len && at.start.is_multiple_of(ALIGNMENT)
        };
        let is_whole = |layout: &Layout| {
            let lines = layout.transposed.unwrap_or(self.samples);
            let has_words = |section: &Range<usize>| section.len() as u128 == (lines as u128 + 1) * 8;
            let fill = |entries: usize| entries.checked_mul(layout.dtype.size()) == Some(layout.values.len());
            layout.sparse.iter().flatten().chain([&layout.values]).all(inside)
                && (layout.transposed.is_none() || layout.features == self.samples)
                && match (&layout.sparse, layout.packed) {
                    (Some([offsets, starts]), Some(entries)) => {
                        has_words(offsets) && has_words(starts) && entries <= layout.values.len()
                    }
                    (Some([offsets, features]), None) => has_words(offsets) && fill(features.len() / 4),
                    (None, _) => lines.checked_mul(layout.features).is_some_and(fill),
                }
        };
        self.lists().all(inside)
            && self.matrices().all(is_whole)
            && self.checksums.len() == body_len.div_ceil(BLOCK)
    }
}

fn damaged(path: &Path, why: &str) -> Error {
    Error::data(format!(
        "the block store {} is damaged: {why}.\nDelete it, and decode the original input again.",
        path.display()
    ))
}

impl Dataset<'_> {
    /// Saves the decoded input as a block store at `context.kept_store`, so that a resumed run need not decode it
    /// again. It does nothing if `context` names no path, if the input needed no decoding, or if the same store is
    /// already there.
    pub fn keep(&self, context: &Context) -> Result<()> {
        let (Some(path), Some(key)) = (&context.kept_store, &self.decoding_key) else { return Ok(()) };
        let is_kept = self.waiting_draft().is_none()
            && Store::open(path).is_ok_and(|kept| kept.directory.provenance.key == *key);
        if is_kept { Ok(()) } else { self.save(path, context) }
    }

    /// Writes the dataset to `path` as a block store, whole or not at all. If loading already wrote the store as a
    /// [`Self::draft`], `path` is ignored, and the draft is renamed to the path that it was written for.
    pub fn save(&self, path: &Path, context: &Context) -> Result<()> {
        if let Some(draft) = self.waiting_draft() {
            return draft.commit();
        }
        let draft = Draft::of(path);
        write(self, &draft, None, context).and_then(|()| draft.commit())
    }

    fn waiting_draft(&self) -> Option<&Draft> {
        self.draft.as_deref().filter(|draft| draft.path.exists())
    }
}
