//! Reads a Matrix Market file of single-cell counts together with the barcode file and the feature file beside it, as
//! 10x Genomics, kallisto and Parse Biosciences write them.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};

use super::mtx::MatrixMarket;
use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::input::locate::tenx::{Layout, Lists};
use crate::input::locate::{ByteSource, Part};
use crate::input::reader::features::{FeatureTable, Features};
use crate::input::reader::text::list;
use crate::input::reader::{Axis, Format, Sink, excerpt};
use crate::runtime::Context;
use crate::store::{Names, NamesWriter};

pub const FORMAT: Format = Format { read, signatures: &[], extensions: &[], has_columns: false };

fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let lists = part.lists.clone()?;
    let file = MatrixMarket::open(part, settings, context)?;
    let cells_are = if lists.layout == Layout::TenX { Axis::Columns } else { Axis::Rows };
    let (rows, columns) = file.shape();
    let list = |bytes, axis| List {
        bytes,
        is_csv: lists.layout == Layout::Parse,
        axis,
        length: if axis == Axis::Rows { rows } else { columns },
        settings,
        context,
    };
    let genes = GeneColumns::of(&lists, |bytes| list(bytes, cells_are.other()))?;
    let features = Features::choose(&genes, cells_are.other(), settings, context)?;
    let header = file.header(cells_are);
    sink.begin(part.name(), features.narrow(header))?;
    features.send_names("feature", sink)?;
    send_cells(&list(&lists.barcodes, cells_are), sink)?;
    features.send_values(&part.name().display(), header, sink, |sink| file.stream(context, sink))
}

/// A feature file or a barcode file. Apart from any header, it has one line for each row of the matrix, or one for each
/// column.
#[derive(Clone, Copy)]
struct List<'l> {
    bytes: &'l ByteSource,
    /// Whether the file is CSV with a header, as Parse Biosciences writes it, rather than tab-separated with no header.
    is_csv: bool,
    axis: Axis,
    length: usize,
    settings: &'l InputSettings,
    context: &'l Context<'l>,
}

impl List<'_> {
    fn csv_cells(&self, line: &str) -> Result<Vec<String>> {
        list::cells(line, &[separator_of(line)]).ok_or_else(|| {
            let path = self.bytes.name().display();
            Error::data(format!(
                "{path} has a stray quote in {}.\nCorrect that line.",
                excerpt(line.as_bytes())
            ))
        })
    }

    /// The column titles in the header of this feature or barcode file, in lower case. The file must be CSV.
    fn header(&self) -> Result<Vec<String>> {
        let mut titles = Vec::new();
        list::for_each_raw_batch(self.bytes, self.settings, self.context, &mut |lines| {
            let Some(line) = lines.iter().find(|line| !line.is_empty()) else {
                return Ok(ControlFlow::Continue(()));
            };
            titles = self.csv_cells(line)?.iter().map(|title| title.trim().to_lowercase()).collect();
            Ok(ControlFlow::Break(()))
        })?;
        Ok(titles)
    }

    /// The column index of the first of `titles` that this file's CSV header has. Fails if it has none of them.
    fn require(&self, titles: &[&str]) -> Result<usize> {
        let header = self.header()?;
        titles.iter().find_map(|title| header.iter().position(|own| own == title)).ok_or_else(|| {
            let path = self.bytes.name().display();
            Error::data(format!("{path} has no column {:?}.\nRestore its header.", titles[0]))
        })
    }

    /// Gives `take` the lines of this feature or barcode file in batches, with tabs between their fields. Empty lines
    /// and a CSV header are left out. Fails if the number of lines does not match the matrix.
    fn for_each_batch(&self, mut take: impl FnMut(&[&str]) -> Result<()>) -> Result<()> {
        let mut found = 0;
        let mut count = |mut lines: Vec<&str>| {
            lines.retain(|line| !line.is_empty());
            found += lines.len();
            if found <= self.length { take(&lines) } else { Ok(()) }
        };
        if self.is_csv {
            let mut is_header = true;
            list::for_each_raw_batch(self.bytes, self.settings, self.context, &mut |lines| {
                let rows = lines.iter().filter(|line| !line.is_empty() && !std::mem::take(&mut is_header));
                let rows: Vec<_> =
                    rows.map(|line| Ok(self.csv_cells(line)?.join("\t"))).collect::<Result<_>>()?;
                count(rows.iter().map(String::as_str).collect()).map(ControlFlow::Continue)
            })?;
        } else {
            list::for_each_batch(self.bytes, self.settings, self.context, &mut count)?;
        }
        if found == self.length {
            return Ok(());
        }
        Err(Error::data(format!(
            "{} has {found} lines{}, and the matrix has {} {}.\nThe three files must come from one run{}.",
            self.bytes.name().display(),
            if self.is_csv { " below its header" } else { "" },
            self.length,
            self.axis,
            if self.is_csv { "" } else { ", and the lists must have no header" },
        )))
    }
}

/// The columns that describe the genes. Each has a title, the file that holds it, and its index within a line of that
/// file.
struct GeneColumns<'g>(Vec<(String, List<'g>, usize)>);

impl<'g> GeneColumns<'g> {
    fn of(lists: &'g Lists<ByteSource>, open: impl Fn(&'g ByteSource) -> List<'g>) -> Result<Self> {
        let genes = open(&lists.features);
        let mut columns = Vec::new();
        let mut add = |title: &str, list, place| columns.push((title.to_owned(), list, place));
        match lists.layout {
            Layout::TenX => {
                let mut width = 0;
                let mut all_have_commas = true;
                genes.for_each_batch(|lines| {
                    width = lines.iter().map(|line| line.split('\t').count()).fold(width, usize::max);
                    all_have_commas &= lines.iter().all(|line| line.contains([',', ';']));
                    Ok(())
                })?;
                if width == 1 && all_have_commas && genes.length > 1 {
                    genes.context.warn(format!(
                        "{} has commas or semicolons and no tabs, so each whole line is a name. Save it with tabs between its cells.",
                        genes.bytes.name().display()
                    ));
                }
                add("name", genes, 1);
                add("id", genes, 0);
                if width > 2 {
                    add("feature_type", genes, 2);
                }
            }
            Layout::Kallisto => {
                add("name", lists.symbols.as_ref().map_or(genes, &open), 0);
                add("id", genes, 0);
            }
            Layout::Parse => {
                add("name", genes, genes.require(&["gene_name"])?);
                add("id", genes, genes.require(&["gene_id"])?);
                for (place, title) in
                    genes.header()?.iter().enumerate().filter(|(_, title)| !title.is_empty())
                {
                    add(title, genes, place);
                }
            }
        }
        Ok(Self(columns))
    }
}

impl FeatureTable for GeneColumns<'_> {
    fn place(&self) -> String {
        self.0[0].1.bytes.name().display().to_string()
    }

    fn titles(&self) -> Vec<String> {
        self.0.iter().map(|(title, ..)| title.clone()).collect()
    }

    fn is_tenx(&self) -> bool {
        true
    }

    fn is_text(&self, _: &str) -> bool {
        true
    }

    fn read(&self, title: &str) -> Result<Names> {
        let (_, list, place) = self.0.iter().find(|column| column.0 == title).unwrap_or(&self.0[0]);
        // A gene that has no symbol is named by its ID.
        let id_place = self.0[1].2;
        let mut names = NamesWriter::new(list.context);
        list.for_each_batch(|lines| {
            lines.iter().try_for_each(|line| match cell(line, *place) {
                "" if title == "name" => names.push(cell(line, id_place)),
                name => names.push(name),
            })
        })?;
        names.finish()
    }
}

fn cell(line: &str, place: usize) -> &str {
    line.split('\t').nth(place).unwrap_or_default().trim()
}

/// The separator in a line of a CSV feature or barcode file. A spreadsheet may have changed the comma to a semicolon or
/// a tab. The first of those three in the line decides, because the first field is an ID and contains none.
fn separator_of(line: &str) -> char {
    line.chars().find(|letter| [',', ';', '\t'].contains(letter)).unwrap_or(',')
}

/// Reads the barcode file `cells`, and sends each barcode to the sink as a label. A CSV file from Parse Biosciences
/// also gives its `sample` and `species` columns, if it has them.
fn send_cells(cells: &List<'_>, sink: &mut dyn Sink) -> Result<()> {
    let mut places = vec![("barcode", None)];
    if cells.is_csv {
        places[0].1 = Some(cells.require(&["bc_wells", "bc_index", "cell_barcode"])?);
        let header = cells.header()?;
        for title in ["sample", "species"] {
            places.extend(header.iter().position(|own| own == title).map(|place| (title, Some(place))));
        }
    }
    cells.for_each_batch(|lines| {
        let columns = places.iter().map(|&(title, place)| {
            let labels = lines.iter().map(|line| place.map_or(*line, |place| cell(line, place)));
            (title, Arc::new(StringArray::from_iter_values(labels)) as ArrayRef, true)
        });
        sink.labels(cells.axis, RecordBatch::try_from_iter_with_nullable(columns).map_err(Error::data)?)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::tests::recorder::Recorder;

    const MATRIX: &str = "%%MatrixMarket matrix coordinate integer general\n3 1 1\n2 1 5\n";

    fn folder(files: &[(&str, &str)]) -> Result<Recorder> {
        let folder = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
        Recorder::of_path(read, folder.path(), &InputSettings::default())
    }

    #[test]
    fn repeated_symbols_are_numbered_and_prefixes_allowed() {
        let genes = "E1\tTBCE\r\nE2\tAPP\r\nE3\tTBCE\r\n";
        let files =
            [("GSM1_matrix.mtx", MATRIX), ("GSM1_genes.tsv", genes), ("GSM1_barcodes.tsv", "AAC-1\n")];
        let data = folder(&files).unwrap();
        assert_eq!(data.rows(), [[0.0], [5.0], [0.0]]);
        assert_eq!(data.row_labels, ["TBCE", "APP", "TBCE-1"]);
        assert_eq!(data.column_labels, ["AAC-1"]);
    }

    #[test]
    fn a_repeat_does_not_take_the_name_of_another_gene() {
        let files = [("matrix.mtx", MATRIX), ("genes.tsv", "A\nA\nA-1\n"), ("barcodes.tsv", "AAC-1\n")];
        assert_eq!(folder(&files).unwrap().row_labels, ["A", "A-2", "A-1"]);
    }

    #[test]
    fn lists_must_be_there_and_match_the_matrix() {
        let files =
            [("matrix.mtx", MATRIX), ("genes.tsv", "a\nb\nc\n"), ("barcodes.tsv", "barcode\nAAC-1\n")];
        assert!(
            folder(&files).unwrap_err().to_string().contains("has 2 lines, and the matrix has 1 columns")
        );
        assert!(folder(&files[..2]).unwrap_err().to_string().contains("no barcodes.tsv"));
    }
}
