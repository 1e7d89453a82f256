//! Recognises the tables that genomics tools write (GCT, GEO and featureCounts) by their first lines.

use super::cells::Delimiter;
use crate::input::reader::text::parse_digits;

/// The number that marks a missing value in a GCT (Gene Cluster Text) file.
const GCT_MISSING: f64 = -666.0;

#[derive(Clone, Copy, Default)]
pub struct Convention {
    /// The name of the convention, or `None` for an ordinary table.
    pub name: Option<&'static str>,
    /// The number that stands for a missing value.
    pub missing_code: Option<f64>,
    /// The number of leading columns that describe a row and hold no values.
    pub described_by: usize,
    /// Whether only the first of the `described_by` leading columns becomes a label by default. That column gives the
    /// row's name. The others are set aside.
    pub first_alone: bool,
    /// The number of rows below the header that describe the columns and hold no values.
    pub further_headers: usize,
    pub declared_rows: Option<u64>,
    pub declared_columns: Option<u64>,
    /// Whether the table must be closed by a line that starts with `!`, as in GEO files.
    pub has_closing_line: bool,
    /// The prefix that a column's name must have for the column to hold values.
    pub value_prefix: &'static str,
    pub delimiter: Option<Delimiter>,
}

/// A state machine that reads the lines above a table's header, and recognises the table's convention from them.
#[derive(Default)]
pub enum Preamble {
    #[default]
    Opening,
    /// GCT's version line has been read, and the line with the table's shape is next. `is_annotated` is true for GCT
    /// 1.3, whose shape line also counts the annotations of rows and columns.
    Shape { is_annotated: bool },
    /// featureCounts' command line has been read. The number counts the columns that its `--extraAttributes` asked for.
    Command(usize),
    /// The lines being read are the notes that precede the table in a GEO file.
    Notes,
    /// The preamble has ended, and has shown that the table follows this convention.
    Over(Convention),
}

impl Preamble {
    /// Takes the file's next non-empty line, and returns whether that line lies above the table and should be skipped.
    pub fn skips(&mut self, line: &[u8]) -> bool {
        let words: Vec<&[u8]> = line.splitn(8, |byte| b"\t,; ".contains(byte)).map(unquoted).collect();
        match self {
            Self::Opening
                if matches!(words[0], b"#1.2" | b"#1.3")
                    && words[1..].iter().take(6).all(|word| word.is_empty()) =>
            {
                *self = Self::Shape { is_annotated: words[0] == b"#1.3" };
            }
            Self::Opening
                if words[0].starts_with(b"!Series_")
                    || matches!(words[0], b"^DATABASE" | b"^DATASET" | b"^SERIES" | b"^SAMPLE") =>
            {
                *self = Self::Notes;
            }
            Self::Opening if line.starts_with(b"# Program:featureCounts") => {
                let mut rest = line
                    .split(|&byte| byte == b' ')
                    .map(unquoted)
                    .skip_while(|word| *word != b"--extraAttributes");
                *self = Self::Command(rest.nth(1).map_or(0, |list| list.split(|&byte| byte == b',').count()));
            }
            Self::Opening | Self::Command(_)
                if words.starts_with(&[b"Geneid", b"Chr", b"Start", b"End", b"Strand", b"Length"]) =>
            {
                let delimiter = line.iter().find(|byte| b"\t,; ".contains(byte)).copied().map(Delimiter);
                *self = Self::Over(Convention {
                    name: Some("featureCounts"),
                    described_by: 6 + if let Self::Command(more) = self { *more } else { 0 },
                    first_alone: true,
                    delimiter,
                    ..Convention::default()
                });
                return false;
            }
            &mut Self::Shape { is_annotated } => {
                let number = |at: usize| words.get(at).and_then(|word| parse_digits(word));
                let count =
                    |at: usize| if is_annotated { number(at).map(|count| count as usize) } else { None };
                *self = Self::Over(Convention {
                    name: Some("GCT"),
                    missing_code: Some(GCT_MISSING),
                    described_by: 1 + count(2).unwrap_or(1),
                    first_alone: is_annotated,
                    further_headers: count(3).unwrap_or(0),
                    declared_rows: number(0),
                    declared_columns: number(1),
                    ..Convention::default()
                });
            }
            Self::Notes if words[0].ends_with(b"_table_begin") => {
                *self = Self::Over(Convention {
                    name: Some("GEO"),
                    described_by: 1 + usize::from(words[0].starts_with(b"!dataset")),
                    value_prefix: match words[0] {
                        b"!dataset_table_begin" => "GSM",
                        b"!sample_table_begin" => "VALUE",
                        _ => "",
                    },
                    has_closing_line: true,
                    ..Convention::default()
                });
            }
            Self::Notes => {}
            Self::Opening | Self::Command(_) | Self::Over(_) => return false,
        }
        true
    }

    pub fn convention(&self) -> Option<Convention> {
        if let Self::Over(convention) = self { Some(*convention) } else { None }
    }
}

fn unquoted(word: &[u8]) -> &[u8] {
    word.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(word)
}
