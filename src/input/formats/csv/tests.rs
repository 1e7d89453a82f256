use std::io::Write;

use proptest::prelude::*;

use crate::config::InputSettings;
use crate::input::tests::recorder::Recorder;

const CLEAN: &str = "name,x,y\na,1.5,2\nb,3,4000\n";

fn with(change: impl FnOnce(&mut InputSettings)) -> InputSettings {
    let mut settings = InputSettings::default();
    change(&mut settings);
    settings
}

#[track_caller]
fn read_with(text: impl AsRef<[u8]>, settings: &InputSettings) -> Recorder {
    let shown = String::from_utf8_lossy(text.as_ref()).chars().take(200).collect::<String>();
    Recorder::of_bytes(crate::input::formats::csv::read, text, settings)
        .unwrap_or_else(|why| panic!("{shown:?}: {why}"))
}

#[track_caller]
fn read(text: impl AsRef<[u8]>) -> Recorder {
    read_with(text, &InputSettings::default())
}

#[track_caller]
fn assert_refused(text: impl AsRef<[u8]>, words: &[&str]) {
    let message = Recorder::of_bytes(crate::input::formats::csv::read, text, &InputSettings::default())
        .unwrap_err()
        .to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{words:?} are not all in {message:?}");
}

#[track_caller]
fn assert_clean(text: impl AsRef<[u8]>) {
    let table = read(&text);
    let text = String::from_utf8_lossy(text.as_ref());
    assert_eq!(table.rows(), [[1.5, 2.0], [3.0, 4000.0]], "{text:?}");
    assert_eq!([table.row_labels, table.column_labels], [["a", "b"], ["x", "y"]], "{text:?}");
}

#[test]
fn every_dialect_gives_the_clean_table() {
    let dialects = [
        CLEAN,
        "\u{feff}name,x,y\r\na,1.5,2\r\nb,3,4000",
        "name,x,y\ra,1.5,2\rb,3,4000\r",
        "name;x;y\na;1,5;2\nb;3;4.000\n",
        "name\tx\ty\na\t1,5\t2\nb\t3\t4\u{a0}000\n",
        "name|x|y\na|1.5|2\nb|3|4e3\n",
        "  name   x  y\n a  1.5 \t 2 \n b 3 4000\n",
        "name x y\na 1,5 2,0\nb 3,0 4000,0\n",
        "name, x, y\n \"a\" , 1.5, 2\nb, 3, \"4,000\"\n",
        "\"name\",\"x\",\"y\"\n\"a\",\"1,5\",\"2\"\n\"b\",\"3\",\"4000\"\n",
        "\n\nname,x,y\n\na,1.5,2\n   \n# a remark\nb,3,4000\n,,\n\n",
        "name,x,y,\na,1.5,2,\nb,3,4000,\n",
        "name,x,y\na,1.5,2,\nb,3,4000,\n",
        "sep=;\nname;x;y\na;1.5;2\nb;3;4000\n",
        "# made on 1, 2 and \"3 May\n#\nname,x,y\na,1.5,2\nb,3,4000\n",
        "Results for 2024\n\nname,x,y\na,1.5,2\nb,3,4000\n",
        "Results,,\n,,\nname,x,y\na,1.5,2\nb,3,4000\n",
        "# from biom\n#OTU ID\tx\ty\na\t1.5\t2\nb\t3\t4000\n",
        "#1.2\n2\t2\nname\tx\ty\na\t1.5\t2\nb\t3\t4000\n",
        "# name x y\na 1.5 2\nb 3 4000\n",
        "\"x\" \"y\"\n\"a\" 1.5 2\n\"b\" 3 4000\n",
        "x\ty\na\t1.5\t2\nb\t3\t4000\n",
        ",x,y\na,1.5,2\nb,3,4000\n",
        ",,,\n,name,x,y\n,a,1.5,2\n,b,3,4000\n",
        "x,y,name\n1.5,2,a\n3,4000,b\n",
    ];
    dialects.into_iter().for_each(assert_clean);
}

#[test]
fn utf16_and_gzip_are_unpacked() {
    for text in [CLEAN.to_owned(), format!("\u{feff}{CLEAN}")] {
        assert_clean(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
        assert_clean(text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>());
    }
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(CLEAN.as_bytes()).unwrap();
    let packed = encoder.finish().unwrap();
    assert_clean(&packed);
    assert_refused(&packed[..packed.len() - 6], &["truncated"]);
}

#[test]
fn a_code_page_is_guessed_aloud_or_named() {
    let guessed = read(b"name,caf\xe9\na,1\n");
    assert_eq!(guessed.column_labels, ["café"]);
    assert!(guessed.warnings[0].contains("`encoding`"));
    let named = read_with(b"name,\xe4\xe0\na,1\n", &with(|input| input.encoding = Some("cp1251".into())));
    assert_eq!((named.column_labels, named.warnings.len()), (vec!["да".to_owned()], 0));
}

#[test]
fn a_table_needs_no_header() {
    for text in ["1,2,3\n4,5,6\n", "1 2 3\n4 5 6", "1;2;3;\n4;5;6;\n", "Title\n1\t2\t3\n4\t5\t6\n"] {
        let table = read(text);
        assert_eq!(table.rows(), [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]], "{text:?}");
        assert!(table.column_labels.is_empty());
    }
    assert_eq!(read("1\n2\n").rows(), [[1.0], [2.0]]);
    assert_eq!(read("Lot 1,2\nLot 3,4\n").row_labels, ["Lot 1", "Lot 3"]);
    assert_eq!(read("Lot 1\t2\t3\nLot 4\t5\t6\n").shape, [2, 2]);
    assert_eq!(read("#a,1,2\n#b,3,4\n").row_labels, ["#a", "#b"]);
    assert_eq!(read("#rust,ann,3\n#go,bob,4\npy,ann,5\n").rows(), [[3.0], [4.0], [5.0]]);
    assert_eq!(read("#OTU ID\t101\tS2\na\t1\t2\nb\t3\t4\n").column_labels, ["101", "S2"]);
}

#[test]
fn an_index_is_not_a_feature() {
    for header in [",x,y", "id,x,y", "\"\",\"x\",\"y\"", "Unnamed: 0,x,y", "x,y", ",0,1", "id,2019,2020"] {
        let table = read(format!("{header}\n7,1,2\n8,3,4\n"));
        assert_eq!(table.rows(), [[1.0, 2.0], [3.0, 4.0]], "{header}");
        assert_eq!(table.row_labels, ["7", "8"]);
    }
    assert_eq!(read("id,kind,x\n007,b,1\n").row_labels, ["007:b"]);
}

#[test]
fn a_header_of_numbers_is_found_or_asked_about() {
    for text in ["0,1\n0.5,1.5\n", "\"5\",\"3\"\n1,2\n", "gene,5,3\na,1,2\n", "5\t3\na\t1\t2\n"] {
        assert_eq!(read(text).shape, [1, 2], "{text:?}");
    }
    for text in
        ["0,1,2\n5,3,4\n", "town,2019,2020\na,5,3\n", "1,2,3,4,5,6,7,8\n2,1,2,1,2,1,2,1\n", ",5,3\n1,2,3"]
    {
        assert_refused(text, &["line 1", "`header`"]);
        for header in [true, false] {
            let rows = read_with(text, &with(|input| input.header = Some(header))).shape[0];
            assert_eq!(rows, if header { 1 } else { 2 }, "{text:?}");
        }
    }
}

#[test]
fn a_typo_makes_neither_a_label_nor_a_header() {
    assert_refused("x,y\n1,2\n3,4o\n", &["line 3", "\"4o\"", "column 2", "not a number"]);
    assert_refused("x,y\n1,ND\n3,ND\n5,6\n", &["line 2", "\"ND\""]);
    assert_refused("x,y\n1,5%\n3,6%\n4,7%\n", &["line 2", "\"5%\""]);
    assert_refused("#DIV/0!,2,3\n4,5,6\n", &["line 1", "#DIV/0!"]);
    assert_refused("1o,2,3\n4,5,6\n", &["line 1", "\"1o\""]);
    assert_refused("name,x,y\nz,kg,kg\na,1,2\nb,3,4\n", &["line 2", "\"kg\"", "`header_rows`"]);
}

#[test]
fn what_describes_the_rows_or_the_columns_is_no_data() {
    for text in [
        "name,x,y\n,kg,kg\na,1,2\nb,3,4\n",
        ",,x,y\n1,7,1,2\n1,8,3,4\n",
        "7\t1\t2\n5\t3\t4\n__no_feature\t9\t9\n",
        "#1.2\n2\t2\nName\tDescription\tsample\tpt_ID\na\t7\t1\t2\nb\t7\t3\t4\n",
        "^DATASET = x\n!dataset_table_begin\nID_REF\tIDENTIFIER\tGSM1\tGSM2\tGI\n1\ta\t1\t2\t9\n2\tb\t3\t4\t9\n!dataset_table_end\n",
        "# Program:featureCounts v2; Command:\"featureCounts\" \"--extraAttributes\" \"version\"\n\
         Geneid\tChr\tStart\tEnd\tStrand\tLength\tversion\tx\ty\na\t1\t1\t2\t+\t2\t5\t1\t2\nb\t1\t1\t2\t+\t2\t5\t3\t4\n",
    ] {
        assert_eq!(read(text).rows(), [[1.0, 2.0], [3.0, 4.0]], "{text}");
    }
    assert_refused("N_unmapped\t1\t1\t1\ng\t1\t2\t3\n", &["STAR", "column_2"]);
    assert!(
        read("#1.2\n1\t3\nName\tDescription\tx\ty\na\tb\t#NA\t-666\n").rows()[0]
            .iter()
            .all(|value| value.is_nan())
    );
    for text in ["x,y\n,\n1,2\n", "x,y\n1,2\n,\n"] {
        let masked = read_with(text, &with(|input| input.missing = crate::config::Missing::Mask));
        assert!(masked.warnings.concat().contains("nothing but delimiters"), "{text}");
    }
}

#[test]
fn a_doubtful_separator_is_asked_about() {
    for (text, point, comma) in [("x;y\n1.250;2\n", 1.25, 1250.0), ("x\ty\n1,250\t2\n", 1250.0, 1.25)] {
        assert_refused(text, &["line 2", "`decimal`"]);
        for (mark, value) in [(".", point), (",", comma)] {
            assert_eq!(
                read_with(text, &with(|input| input.decimal = Some(mark.into()))).rows(),
                [[value, 2.0]]
            );
        }
    }
    assert_eq!(read("x\ty\n1.250\t2\n").rows(), [[1.25, 2.0]]);
    assert_refused("x\ty\n1.250\t980\n", &["line 2", "`decimal`"]);
    assert_refused("x;y\n1,5;2,5\n3.5;4\n", &["line 3", "decimal mark"]);
}

#[test]
fn broken_tables_are_refused_at_their_line() {
    assert_refused("x,y,z\n1,2,3\n4,5\n6,7,8\n", &["line 3", "ragged"]);
    assert_refused("1,2\n3,4,5\n6,7,8\n", &["line 1", "ragged"]);
    assert_refused("x,y\n1,2\n3,4\n5,6,7\n", &["line 4", "ragged"]);
    assert_refused("w,x,y,z\n1,2\n3,4\n", &["line 1", "header of 4 cells"]);
    assert_refused("name,x\na,1\n\"b,2\nc,3\n", &["line 3", "quote"]);
    assert_refused("name,x\na,1\n\"b,2\n\"c\",3\n", &["line 3", "quote"]);
    assert_refused("name,x\n", &["no rows"]);
    assert_refused("name,kind\na,b\n", &["no numeric column"]);
    assert_refused("x".repeat(3 << 20), &["line 1", "longer than the limit"]);
    assert_refused("1,".repeat(400_000), &["400001 columns", "`memory`"]);
}

#[test]
fn missing_cells_arrive_as_nan_in_their_place() {
    let table = read("name,x,y\na,,\nb,NA,2\nc,3,nan\n");
    let missing: Vec<_> =
        table.entries.iter().filter(|entry| entry.1.is_nan()).map(|entry| *entry.0).collect();
    assert_eq!(missing, [(0, 0), (0, 1), (1, 0), (2, 1)]);
}

#[test]
fn guesses_that_could_change_the_result_are_said() {
    let cases = [
        ("Title\nx,y\n1,2\n", "skipped as a title"),
        ("x,y\n1,2\n,\n3,4\n", "line 3"),
        ("name,x\na,1\nTotal,1\n", "last row"),
        ("x,y\n1,2 kg\n3,4.5kg\n", "mixes text with numbers"),
        ("x,y\n1,2,3\n", "one cell short"),
    ];
    for (text, words) in cases {
        assert!(read(text).warnings.concat().contains(words), "{text:?}");
    }
    assert!(read("# remark\nx,y\n1,2\n,\n").warnings.is_empty());
}

#[test]
fn settings_choose_the_columns() {
    let chosen = with(|input| {
        input.columns = vec!["z".into(), "x".into()];
        input.id_columns = vec!["y".into()];
    });
    let table = read_with("x,y,z,note\n1,2,3,a\n", &chosen);
    assert_eq!((table.rows(), table.row_labels), (vec![vec![3.0, 1.0]], vec!["2".to_owned()]));

    let long = with(|input| input.triples = ["doc", "term", "n"].map(String::from).into());
    assert_eq!(read_with("n,term,doc\n2,007,1\n3,8,10\n", &long).triples, ["1:007:2.0", "10:8:3.0"]);

    let skipping = with(|input| input.skip_lines = Some(2));
    assert_eq!(read_with("year,2024\nrun,7\nx,y\n1,2\n", &skipping).rows(), [[1.0, 2.0]]);
}

#[test]
fn thirty_thousand_columns_are_read() {
    let line = |cell: &dyn Fn(usize) -> String| (0..30_000).map(cell).collect::<Vec<_>>().join(",") + "\n";
    let table = read(line(&|at| format!("gene{at}")) + &line(&|at| format!("{}.5", at % 7)).repeat(3));
    assert_eq!((table.shape, table.entries[&(2, 29_999)]), ([3, 30_000], 4.5));
    assert_eq!(table.column_labels[29_999], "gene29999");
}

#[test]
fn rows_and_line_numbers_survive_chunking() {
    let rows: String = (0..40_000).map(|row| format!("\"row\r\n{row}\",{row},1\r\n")).collect();
    let table = read(format!("name,x,y\r\n{rows}"));
    assert!(table.rows().iter().enumerate().all(|(row, values)| *values == [row as f64, 1.0]));
    assert_eq!((table.shape[0], table.row_labels[39_999].as_str()), (40_000, "row\r\n39999"));
    assert_refused(format!("name,x,y\r\n{rows}last,1,?\r\n"), &["line 80002"]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: proptest::test_runner::RngSeed::Fixed(0),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_the_csv_crate_writes_is_read_back(
        rows in prop::collection::vec(("q[a-c\",;\t\n #]{0,6}z", prop::array::uniform3(0.0..1e6_f64)), 1..12),
        delimiter in prop::sample::select(b",;\t|".to_vec()),
    ) {
        let mut writer = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
        writer.write_record(["name", "x", "y", "z"]).unwrap();
        for (label, values) in &rows {
            writer.write_record([label.clone()].into_iter().chain(values.map(|value| value.to_string()))).unwrap();
        }
        let table = read(writer.into_inner().unwrap());
        let (labels, values): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
        prop_assert_eq!(table.rows(), values);
        prop_assert_eq!(table.row_labels, labels);
    }
}
