//! Finds the numeric columns that are not measurements: identifiers, partition keys, genomic positions and counters
//! of unassigned reads.
//!
//! As a rule, a column is taken for an identifier if both its name and its first rows suggest one. If only the name or
//! only the rows do, the column is read as data, usually with a warning. Near either end of the table, integers that
//! are too long to be counts are taken for identifiers whatever their column's name.

use std::collections::HashSet;
use std::path::Path;

use arrow::array::StringArray;

use super::roles::{Kind, is_named_by, names_an_index};
use crate::config::{InputRole, InputSettings, Samples};
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::locate::location::folder_keys;
use crate::input::reader::sink::Sink;
use crate::runtime::Context;

/// The number of rows at the top of a column that are examined.
pub const TOP_ROWS: usize = 256;

/// Words that suggest an identifier when they end a column's name, wherever the column is in the table.
const STRONG_WORDS: [&str; 20] = [
    "id", "uid", "eid", "fid", "iid", "geneid", "entrezid", "userid", "itemid", "sampleid", "rowid", "taxid",
    "pmid", "objectid", "zipcode", "postcode", "rownames", "idx", "fips", "geoid",
];

/// Words that suggest an identifier when they end the name of one of a table's first three columns. Further right they
/// do not count, because a table of word counts may have a feature with such a name.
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

/// Names that cause a warning if one of a table's first two numeric columns has one, or its last does. Such a column is
/// more often a label than a measurement.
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

/// Names that suggest an identifier in a table's first columns. The word must be the column's whole name, since a name
/// such as "T cell" is a feature.
const WEAK_NAMES: [&str; 3] = ["cell", "spot", "nucleus"];

/// Words that suggest a column of group numbers when they end its name. In such a table the samples may be numbered
/// afresh in each group, as cells are in each of a microscope's fields of view.
const GROUP_WORDS: [&str; 11] =
    ["fov", "view", "field", "tile", "slide", "section", "roi", "plate", "well", "lane", "run"];

/// The number of columns at the left of a table that are searched for a compound key, in which several columns together
/// identify a row. It is also how many of the first numeric columns are searched for integers too long to be counts.
const KEY_COLUMNS: usize = 4;

const PLACES: [&str; 8] = ["start", "end", "stop", "chromstart", "chromend", "length", "width", "pos"];
const CHROMOSOMES: [&str; 6] = ["chr", "chrom", "#chrom", "#chr", "chromosome", "seqnames"];

/// Whether `name` is a title such as "Wavelength (nm)", which a library of spectra gives to its first column.
fn names_a_spectral_axis(name: &str) -> bool {
    ["wavelength", "wavenumber"].iter().any(|word| name.to_lowercase().starts_with(word))
}

/// Whether `name` is that of a counter in which htseq-count or STAR totals the reads that it assigned to no gene.
pub fn is_counter(name: &[u8]) -> bool {
    matches!(
        name.strip_prefix(b"__").unwrap_or(name),
        b"no_feature" | b"too_low_aQual" | b"not_aligned" | b"alignment_not_unique"
    ) || matches!(name, b"__ambiguous" | b"N_unmapped" | b"N_multimapping" | b"N_noFeature" | b"N_ambiguous")
}

pub const COUNTERS_LEFT_OUT: &str = "the counters of unassigned reads are left out";

/// Functions that examine a column, given its position, before the table is read.
#[derive(Clone, Copy)]
pub struct Content<'t> {
    /// Returns the column's first values, with NaN for a missing value.
    pub top: &'t dyn Fn(usize) -> Result<Vec<f64>>,
    /// Whether the column at this position may hold integers of sixteen digits or more. A typed table decides by the
    /// column's type, and CSV by its previewed cells. It is false for floats, since a float that large is taken for a
    /// measurement and not an identifier.
    pub may_be_long: &'t dyn Fn(usize) -> bool,
}

/// A table's file, with its partition keys and the columns that its Delta table declares.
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

/// Changes the [`Kind`] of each numeric column that seems not to be a measurement, so that it is not read as a feature.
/// Such columns are identifiers, partition keys, genomic positions and counters of unassigned reads. It tells the user
/// of its guesses, and warns of up to four doubtful columns that stay features.
pub fn set_aside(
    part: Origin<'_>,
    columns: &mut [(&str, Kind)],
    content: Content<'_>,
    (settings, context): (&InputSettings, &Context),
    sink: &mut dyn Sink,
) -> Result<()> {
    let top = content.top;
    // An earlier part or a fitted model may already have fixed which columns are features, since a later part must have
    // the first part's features, and new samples the model's. A column that is among them then stays a feature.
    let model =
        if settings.samples == Some(Samples::Columns) { None } else { settings.model_features.clone() };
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
    let mut left = numeric.len();
    let mut doubts = Vec::new();
    let mut asked = 0;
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
        if settings.role == InputRole::Factor && at == 0 && numeric.len() > 1 && names_a_spectral_axis(name) {
            columns[at].1 = Kind::Index;
            left -= 1;
            continue;
        }
        let is_place = is_genomic && at < 8 && (is_one_of(name, &PLACES) || is_one_of(name, &CHROMOSOMES));
        let is_named = names_an_identifier(at, name);
        let is_at_an_end = place < 2 || place + 1 == numeric.len();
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
            columns[at].1 = Kind::Index;
            left -= 1;
            sink.remark(format!("{name:?} is taken for an identifier"));
        } else if is_named || (is_at_an_end && numeric.len() > 1 && is_one_of(name, &DOUBTFUL_NAMES)) {
            doubts.push((name, "its name is that of a label"));
        } else if (leads_key || name.eq_ignore_ascii_case("fov")) && distinct(&top(at)?).is_some() {
            doubts.push((name, "it may be a part of the samples' key"));
        } else if is_at_an_end && numeric.len() > 1 && looks_like_identifiers(&top(at)?) {
            doubts.push((name, BY_CONTENT));
        }
    }
    // Only the first two numeric columns and the last were checked for values that look like identifiers. If all of
    // them look so, the table probably holds rising data such as running totals, so those warnings are dropped.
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

/// The last word of a column's name. A word starts after a separator, or where a capital follows a small letter.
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

/// The position at which a compound key may end: the last of the first [`KEY_COLUMNS`] columns that is named
/// like an identifier. The columns before it may be the rest of the key, as `fov` is before `cell_ID`.
/// Returns 0 if there is no such column, or if at least half of the numeric columns would be in the key.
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

/// The numeric columns that look like long identifiers: those, among the first [`KEY_COLUMNS`] and the last, whose
/// first values vary and are nearly all integers of sixteen digits or more. If it finds [`KEY_COLUMNS`] or more, or
/// finds that every numeric column is such, long integers must be the data, and it returns none. A column is skipped if
/// `is_feature` says that an earlier part or a model has it as a feature.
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
            // A column that never varies identifies nothing. Numbers beyond 64 bits may only seem equal as floats.
            let may_vary =
                top.len() == 1 || top.iter().any(|&value| value != top[0] || value > u64::MAX as f64);
            if large > 0 && 10 * large >= 9 * present && may_vary {
                long.push(at);
            }
        }
    }
    Ok(if long.len() < numeric.len().min(KEY_COLUMNS) { long } else { Vec::new() })
}

/// Whether a column's first values, `top`, look like group numbers: there are at least eight, they never fall, and most
/// repeat the previous value. A column of only zeros gives false, since it is more likely a feature that is seldom
/// present.
fn comes_in_runs(top: &[f64]) -> bool {
    let runs = top.chunk_by(|one, next| one == next).count();
    top.len() >= 8 && top.is_sorted() && 2 * runs <= top.len() && top[top.len() - 1] > 0.0
}

/// Whether two columns together identify each row. `groups` has each row's group, and `numbers` must be whole and never
/// repeat within a group.
fn identify_together(groups: &[f64], numbers: &[f64]) -> bool {
    let pairs: HashSet<_> =
        groups.iter().zip(numbers).map(|(group, number)| (group.to_bits(), number.to_bits())).collect();
    distinct(numbers).is_some() && pairs.len() == numbers.len()
}

/// The distinct values of `top` other than NaN, in sorted order, and how many of its values are not NaN. It returns
/// `None` if all are NaN, or if one of the others is not a whole number.
fn distinct(top: &[f64]) -> Option<(Vec<f64>, usize)> {
    let mut values: Vec<f64> = top.iter().copied().filter(|value| !value.is_nan()).collect();
    let count = values.len();
    values.sort_by(f64::total_cmp);
    values.dedup();
    (count > 0 && values.iter().all(|value| value.fract() == 0.0)).then_some((values, count))
}

/// Whether the values could be identifiers. They must be whole numbers. Either all are 1000 or more, or there are at
/// least three and 90% are distinct.
fn may_identify(top: &[f64]) -> bool {
    distinct(top)
        .is_some_and(|(values, count)| (count > 2 && 10 * values.len() >= 9 * count) || values[0] >= 1000.0)
}

/// Whether the values look like identifiers. There must be at least eight, all whole numbers and all different. They
/// must also either rise, or all have the same number of digits, which is six or more.
fn looks_like_identifiers(top: &[f64]) -> bool {
    distinct(top).filter(|(values, _)| values.len() == top.len() && top.len() >= 8).is_some_and(
        |(values, _)| {
            let digits = |value: f64| value.log10().floor();
            values == top || (values[0] >= 1e5 && digits(values[0]) == digits(values[values.len() - 1]))
        },
    )
}
