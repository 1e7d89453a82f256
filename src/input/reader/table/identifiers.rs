//! Numeric columns that are no data: identifiers, partition keys, genomic places and counters.
//!
//! A column is taken for an identifier where its name and its first rows both say so. One sign alone
//! brings a warning. Integers that are too long to be counts need no name.

use std::collections::HashSet;
use std::path::Path;

use arrow::array::StringArray;

use super::roles::{Kind, is_named_by, names_an_index};
use crate::config::{InputSettings, Samples};
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::locate::location::folder_keys;
use crate::input::reader::sink::Sink;
use crate::runtime::Context;

/// The rows whose content is judged.
pub const TOP_ROWS: usize = 256;

/// Last words that mark an identifier in any column.
const STRONG_WORDS: [&str; 20] = [
    "id", "uid", "eid", "fid", "iid", "geneid", "entrezid", "userid", "itemid", "sampleid", "rowid", "taxid",
    "pmid", "objectid", "zipcode", "postcode", "rownames", "idx", "fips", "geoid",
];

/// Those that do so only in a table's first columns, since they are terms of a text too.
const WEAK_WORDS: [&str; 26] = [
    "key",
    "code",
    "no",
    "nr",
    "number",
    "index",
    "serial",
    "zip",
    "sku",
    "isbn",
    "barcode",
    "accession",
    "entrez",
    "gene",
    "probe",
    "probeset",
    "sample",
    "subject",
    "patient",
    "participant",
    "user",
    "customer",
    "name",
    "row",
    "ref",
    "timestamp",
];

/// Names of a first or last column that is more often known of a sample than measured on it.
const DOUBTFUL_NAMES: [&str; 12] = [
    "label",
    "class",
    "target",
    "group",
    "batch",
    "cluster",
    "year",
    "date",
    "time",
    "wavelength",
    "wavenumber",
    "length",
];

/// Names that mark an identifier in a table's first columns, though as last words they do not: "T cell" is a feature.
const WEAK_NAMES: [&str; 3] = ["cell", "spot", "nucleus"];

/// Last words for the group that a sample is numbered within, such as a microscope's field of view.
const GROUP_WORDS: [&str; 11] =
    ["fov", "view", "field", "tile", "slide", "section", "roi", "plate", "well", "lane", "run"];

/// The columns at the left among which the parts of a key are looked for.
const KEY_COLUMNS: usize = 4;

const PLACES: [&str; 8] = ["start", "end", "stop", "chromstart", "chromend", "length", "width", "pos"];
const CHROMOSOMES: [&str; 6] = ["chr", "chrom", "#chrom", "#chr", "chromosome", "seqnames"];

/// The lines with which htseq-count and STAR account for the reads that they gave to no gene.
pub fn is_counter(name: &[u8]) -> bool {
    matches!(
        name.strip_prefix(b"__").unwrap_or(name),
        b"no_feature" | b"too_low_aQual" | b"not_aligned" | b"alignment_not_unique"
    ) || matches!(name, b"__ambiguous" | b"N_unmapped" | b"N_multimapping" | b"N_noFeature" | b"N_ambiguous")
}

pub const COUNTERS_LEFT_OUT: &str = "the counters of unassigned reads are left out";

/// What can be learned of a column before the table is read.
#[derive(Clone, Copy)]
pub struct Content<'t> {
    /// Its first values, with NaN for the missing.
    pub top: &'t dyn Fn(usize) -> Result<Vec<f64>>,
    /// Whether it may hold integers of sixteen digits or more. A float of that size is a measurement.
    pub may_be_long: &'t dyn Fn(usize) -> bool,
}

/// Where a table is from.
#[derive(Clone, Copy)]
pub struct Origin<'o> {
    pub path: &'o Path,
    pub partitions: &'o [(String, Option<String>)],
    pub table_columns: &'o [(String, Option<arrow::datatypes::DataType>)],
}

impl<'o> From<&'o Part> for Origin<'o> {
    fn from(part: &'o Part) -> Self {
        Self { path: part.name(), partitions: &part.partitions, table_columns: &part.table_columns }
    }
}

/// Changes the kind of each numeric column that is no data, and says so.
pub fn set_aside(
    part: Origin<'_>,
    columns: &mut [(&str, Kind)],
    content: Content<'_>,
    (settings, context): (&InputSettings, &Context),
    sink: &mut dyn Sink,
) -> Result<()> {
    let top = content.top;
    // Later parts follow the first, and new samples follow the model.
    let model = settings.model_features.clone().filter(|_| settings.samples != Some(Samples::Columns));
    let settled: Option<StringArray> = sink.known_columns().or(model);
    let is_settled = |name: &str| settled.as_ref().map(|names| names.iter().any(|other| other == Some(name)));
    let mut keys = folder_keys(part.path, 0);
    keys.extend(part.partitions.iter().cloned());
    let is_chosen = !settings.columns.is_empty()
        || !settings.triples.is_empty()
        || columns.iter().any(|column| column.1 == Kind::Vector);
    let is_genomic = columns.iter().take(4).any(|column| is_one_of(column.0, &CHROMOSOMES))
        && columns.iter().take(8).any(|column| is_one_of(column.0, &PLACES));
    let numeric: Vec<usize> = (0..columns.len()).filter(|&at| columns[at].1 == Kind::Number).collect();
    let long = if is_chosen {
        Vec::new()
    } else {
        long_integers(&numeric, content, &|at| is_settled(columns[at].0))?
    };
    let key_end = end_of_key(columns, &numeric);
    let (mut left, mut doubts, mut asked) = (numeric.len(), Vec::new(), 0);
    for (place, &at) in numeric.iter().enumerate() {
        let name = columns[at].0;
        if let Some((_, value)) = keys.iter().rfind(|key| key.0 == name) {
            let value = value.as_ref().and_then(|value| value.parse::<f64>().ok());
            let is_constant =
                |top: Vec<f64>| top.iter().all(|&own| value.is_none_or(|value| own as f32 == value as f32));
            if is_settled(name).map_or_else(|| top(at).map(is_constant), |is_feature| Ok(!is_feature))? {
                columns[at].1 = Kind::Partition;
                continue;
            }
        }
        if is_chosen || names_an_index(at, name) || is_named_by(&settings.id_columns, name) {
            continue;
        }
        let is_place = is_genomic && at < 8 && (is_one_of(name, &PLACES) || is_one_of(name, &CHROMOSOMES));
        let (is_named, is_at_an_end) =
            (names_an_identifier(at, name), place < 2 || place + 1 == numeric.len());
        asked += usize::from(is_named);
        let names_a_group = at < KEY_COLUMNS && is_one_of(last_word(name), &GROUP_WORDS);
        let leads_key = at < key_end;
        let identifies = || {
            if is_named && asked <= 32 {
                let own = top(at)?;
                let follows_group = at > 0
                    && at <= key_end
                    && columns[at - 1].1 == Kind::Index
                    && numeric.contains(&(at - 1));
                if may_identify(&own) || (follows_group && identify_together(&top(at - 1)?, &own)) {
                    return Ok(true);
                }
            }
            if !names_a_group && !leads_key {
                return Ok(false);
            }
            let own = top(at)?;
            let signs = [names_a_group, leads_key, comes_in_runs(&own)];
            Ok::<_, Error>(distinct(&own).is_some() && signs.iter().filter(|&&sign| sign).count() >= 2)
        };
        if is_counter(name.as_bytes()) && is_settled(name) != Some(true) {
            columns[at].1 = Kind::Aside;
            sink.remark(COUNTERS_LEFT_OUT.into());
        } else if settled.is_some() {
            if (is_named || is_place || names_a_group || leads_key || long.contains(&at))
                && is_settled(name) == Some(false)
            {
                columns[at].1 = Kind::Index;
            }
        } else if is_place || (left > 1 && (long.contains(&at) || identifies()?)) {
            (columns[at].1, left) = (Kind::Index, left - 1);
            sink.remark(format!("{name:?} is taken for an identifier"));
        } else if is_named || (is_at_an_end && numeric.len() > 1 && is_one_of(name, &DOUBTFUL_NAMES)) {
            doubts.push((name, "its name is that of a label"));
        } else if (leads_key || name.eq_ignore_ascii_case("fov")) && distinct(&top(at)?).is_some() {
            doubts.push((name, "it may be a part of the samples' key"));
        } else if is_at_an_end && numeric.len() > 1 && looks_like_identifiers(&top(at)?) {
            doubts.push((name, BY_CONTENT));
        }
    }
    // Where every column rises, as running totals do, none stands out.
    if doubts.iter().filter(|doubt| doubt.1 == BY_CONTENT).count() == numeric.len().min(3) {
        doubts.retain(|doubt| doubt.1 != BY_CONTENT);
    }
    doubts.iter().take(4).for_each(|(name, why)| context.warn(doubt(part.path, name, why)));
    Ok(())
}

const BY_CONTENT: &str = "its values look like identifiers";

fn doubt(path: &Path, name: &str, why: &str) -> String {
    format!(
        "column {name:?} of {} is read as data, though {why}. If it is one, name it with --id-columns; --columns makes it data for certain.",
        path.display()
    )
}

fn is_one_of(name: &str, words: &[&str]) -> bool {
    words.iter().any(|word| name.eq_ignore_ascii_case(word))
}

/// It starts after a separator, or where a capital follows a small letter.
fn last_word(name: &str) -> &str {
    let pairs = name.char_indices().skip(1).zip(name.chars());
    let starts = pairs.filter(|&((_, letter), before)| {
        !before.is_alphanumeric() || (before.is_lowercase() && letter.is_uppercase())
    });
    &name[starts.last().map_or(0, |((at, _), _)| at)..]
}

pub fn names_an_identifier(position: usize, name: &str) -> bool {
    let name = name.trim_end_matches(['.', ' ']);
    let word = last_word(name);
    let leads = name.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("id_"));
    leads
        || is_one_of(word, &STRONG_WORDS)
        || is_one_of(name, &STRONG_WORDS)
        || (position < 3 && (is_one_of(word, &WEAK_WORDS) || is_one_of(name, &WEAK_NAMES)))
}

/// The position of the last of the first few columns whose name is an identifier's, if most of the numbers follow
/// it, and else 0. What stands before it may be the rest of a key, as `fov` does before `cell_ID`.
fn end_of_key(columns: &[(&str, Kind)], numeric: &[usize]) -> usize {
    let is_identifier = |at: usize| {
        let name = columns[at].0;
        is_one_of(last_word(name), &STRONG_WORDS)
            || is_one_of(name, &STRONG_WORDS)
            || is_one_of(name, &WEAK_NAMES)
    };
    let last = (0..columns.len().min(KEY_COLUMNS)).rfind(|&at| is_identifier(at)).unwrap_or(0);
    let before = numeric.partition_point(|&at| at <= last);
    if numeric.len() > 2 * before { last } else { 0 }
}

/// The columns near either end that hold integers of sixteen digits or more, unless so many do that they are the data.
/// `is_feature` says whether an earlier part or a model has settled that a column is one.
fn long_integers(
    numeric: &[usize],
    content: Content<'_>,
    is_feature: &dyn Fn(usize) -> Option<bool>,
) -> Result<Vec<usize>> {
    let mut long = Vec::new();
    for (place, &at) in numeric.iter().enumerate() {
        let is_near_an_end = place < KEY_COLUMNS || place + 1 == numeric.len();
        if is_near_an_end && (content.may_be_long)(at) && is_feature(at) != Some(true) {
            let top = (content.top)(at)?;
            let large = top.iter().filter(|value| value.abs() >= 1e15).count();
            let present = top.iter().filter(|value| !value.is_nan()).count();
            if large > 0 && 10 * large >= 9 * present {
                long.push(at);
            }
        }
    }
    Ok(if long.len() < numeric.len().min(KEY_COLUMNS) { long } else { Vec::new() })
}

/// Values that never fall, and that mostly repeat the one before. Zeros alone are more likely a rare feature.
fn comes_in_runs(top: &[f64]) -> bool {
    let runs = top.chunk_by(|one, next| one == next).count();
    top.len() >= 8 && top.is_sorted() && 2 * runs <= top.len() && top[top.len() - 1] > 0.0
}

/// Whether whole numbers that may repeat never do so within a group.
fn identify_together(groups: &[f64], numbers: &[f64]) -> bool {
    let pairs: HashSet<_> =
        groups.iter().zip(numbers).map(|(group, number)| (group.to_bits(), number.to_bits())).collect();
    distinct(numbers).is_some() && pairs.len() == numbers.len()
}

/// The values that are not missing, sorted and without repeats, if all are whole.
fn distinct(top: &[f64]) -> Option<(Vec<f64>, usize)> {
    let mut values: Vec<f64> = top.iter().copied().filter(|value| !value.is_nan()).collect();
    let count = values.len();
    values.sort_by(f64::total_cmp);
    values.dedup();
    (count > 0 && values.iter().all(|value| value.fract() == 0.0)).then_some((values, count))
}

/// Whole numbers that seldom repeat, or that are all too large to be small counts.
fn may_identify(top: &[f64]) -> bool {
    distinct(top)
        .is_some_and(|(values, count)| (count > 2 && 10 * values.len() >= 9 * count) || values[0] >= 1000.0)
}

/// Whole numbers that never repeat, and that rise or all have one length of six digits or more.
fn looks_like_identifiers(top: &[f64]) -> bool {
    distinct(top).filter(|(values, _)| values.len() == top.len() && top.len() >= 8).is_some_and(
        |(values, _)| {
            let digits = |value: f64| value.log10().floor();
            values == top || (values[0] >= 1e5 && digits(values[0]) == digits(values[values.len() - 1]))
        },
    )
}
