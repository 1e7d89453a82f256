//! Feeds damaged files to the readers, which may refuse them but must not panic.
//!
//! `NMFSTREAM_FUZZ_SECONDS=120 cargo test --lib fuzz::csv` searches for longer.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};
use rust_hdf5::format::messages::filter::FilterPipeline;

use super::recorder::fixture_counts;
use super::recorder::{Recorder, fixture};
use crate::config::InputSettings;
use crate::error::Error;
use crate::error::{ErrorKind, Result};
use crate::input::formats::ipc;
use crate::input::formats::{binary, csv, hdf5, images, mat, mtx, npz, tiff, tns};
use crate::input::locate::find_parts;
use crate::input::reader::Reader;

const QUICK_ROUNDS: usize = 1000;

#[rustfmt::skip]
const TOKENS: &[&[u8]] = &[
    b",", b";", b"\t", b" ", b"\"", b"\n", b"\r", b"#", b"%", b".", b"-", b"0", b"1", b"e", b"(", b")", b"'", b"\0",
    b"\xff\xfe", b"\xc2\xa0", b"nan", b"id", b"sep=;\n", b"4294967296", b"18446744073709551615", b"1e400",
    b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"symmetric", b"skew-", b"array", b"pattern",
];

fn mutate(bytes: &mut Vec<u8>, random: &mut TestRng) {
    let start = random.random_range(0..=bytes.len());
    let span = start..bytes.len().min(start + random.random_range(1..12));
    let token = TOKENS[random.random_range(0..TOKENS.len())];
    match random.random_range(0..12) {
        0 => bytes.truncate(start),
        1 | 2 => drop(bytes.drain(span)),
        3 => drop(bytes.splice(start..start, bytes[span].to_vec())),
        4..7 => drop(bytes.splice(start..start, token.iter().copied())),
        7..10 => bytes[start..].iter_mut().zip(token).for_each(|(byte, new)| *byte = *new),
        _ => bytes[start..].iter_mut().take(1).for_each(|byte| *byte = random.random()),
    }
}

/// Calls `attempt` many times, each time with a damaged copy of one of `seeds` and the number of the round.
fn fuzz(seeds: &[Vec<u8>], attempt: impl Fn(&[u8], usize) -> Result<()>) {
    let seconds = std::env::var("NMFSTREAM_FUZZ_SECONDS").map_or(0, |seconds| seconds.parse().unwrap());
    let deadline = Instant::now() + Duration::from_secs(seconds);
    let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &[0; 32]);
    let mut rounds = 0;
    let mut accepted = 0;
    while rounds < QUICK_ROUNDS || Instant::now() < deadline {
        let mut bytes = seeds[random.random_range(0..seeds.len())].clone();
        (0..random.random_range(1..5)).for_each(|_| mutate(&mut bytes, &mut random));
        match catch_unwind(AssertUnwindSafe(|| attempt(&bytes, rounds))) {
            Ok(Ok(())) => accepted += 1,
            Ok(Err(error)) => {
                assert_ne!(error.kind(), ErrorKind::System, "{error}: {}", bytes.escape_ascii())
            }
            Err(_) => panic!("round {rounds} panicked on b\"{}\"", bytes.escape_ascii()),
        }
        rounds += 1;
    }
    println!("{rounds} files, {accepted} accepted");
    assert!(0 < accepted && accepted < rounds, "the damage is always or never fatal, so it explores little");
}

fn fuzz_reader(reader: Reader, seeds: &[Vec<u8>], settings: &[InputSettings]) {
    fuzz(seeds, |bytes, round| {
        Recorder::of_bytes(reader, bytes, &settings[round % settings.len()]).map(drop)
    });
}

fn fixtures(names: &[&str]) -> Vec<Vec<u8>> {
    names.iter().map(|name| std::fs::read(fixture(name)).unwrap()).collect()
}

#[test]
fn csv_tables() {
    let seeds = [
        "name,x,y\na,1.5,2\n\"b,\n\"\"c\",3,NA\n",
        "Title;;\n# remark\n;x;y;\n0;1,5;2;\n1;3;1.234,5;\n;;\n",
        "\"x\" \"y\"\r\n\"1\" 1 2\r\n\"2\" 3 4\r\n",
        "0\t1\t2\n0.5\t1e3\t2.5\n",
        "# name x y\n1 2 3\n",
        "user_id,a,b,c\n,400,410,420\n1001,1,2,3\n__no_feature,1,1,1\n1002,4,5,6\n",
        "probe,A,A\nband,x,y\nsite,,\ns,1,2\nt,3,4\n",
        "#1.3\n2\t2\t1\t1\nid\tchr\ta\tb\ndose\tna\t1\t2\ng\t7\t1\t2\nh\t7\t3\t4\n",
        "!Series_title\tx\n!series_matrix_table_begin\nID_REF\ta\n1\t2\n!series_matrix_table_end\n",
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\ta\ng\tc;c\t1;2\t3;4\t+;+\t9\t5\n",
    ];
    let plain = InputSettings::default;
    let settings = [
        plain(),
        plain(),
        InputSettings { header: Some(true), ..plain() },
        InputSettings { header_rows: Some(2), ..plain() },
        InputSettings { header: Some(false), decimal: Some(",".into()), ..plain() },
        InputSettings { triples: ["name", "x", "y"].map(String::from).into(), ..plain() },
        InputSettings { columns: vec!["*".into(), "".into()], delimiter: Some(",".into()), ..plain() },
    ];
    // A regression case: most rows of this file open a quote that never closes, and so have no cells. The
    // reader must refuse the file without a panic.
    for settings in &settings {
        assert!(Recorder::of_bytes(csv::read, b"\"x\" sep=;\n\" 1 2\r\n\"2\"1 3 4\r\"\n", settings).is_err());
    }
    fuzz_reader(csv::read, &seeds.map(Vec::from), &settings);
}

/// Fuzzes Parquet under a budget so small that the footer is read piece by piece instead of being parsed whole.
#[test]
fn parquet_footers() {
    let folder = super::Folder::new();
    let path = folder.parquet("v.parquet", &super::wide(&super::sample(40, 2, 1), 0), 2);
    let whole = std::fs::read(&path).unwrap();
    let len = bytemuck::pod_read_unaligned::<u32>(&whole[whole.len() - 8..][..4]) as usize;
    let (values, footer) = whole[..whole.len() - 8].split_at(whole.len() - 8 - len);
    fuzz(&[footer.to_vec()], |footer, _| {
        std::fs::write(&path, [values, footer, &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat())
            .unwrap();
        let context = super::context(super::TIGHT);
        crate::input::load(&crate::Source::files(), &super::settings(&path, ""), &context).map(drop)
    });
}

#[test]
fn matrix_market() {
    let seeds = [
        "coordinate real general\n%\n3 4 2\n1 1 1.5\n3 4 2\n",
        "coordinate pattern symmetric\n3 3 2\n1 1\n3 2\n",
        "array integer skew-symmetric\n3 3\n1\n2\n3\n",
        "array real general\n2 1\n1\n2\n",
    ];
    // The file's fixed opening is left intact, since damage there would end most rounds at once.
    fuzz(&seeds.map(Vec::from), |rest, _| {
        Recorder::of_bytes(mtx::read, [b"%%MatrixMarket matrix ", rest].concat(), &InputSettings::default())
            .map(drop)
    });
}

#[test]
fn npy_files() {
    fuzz_reader(binary::NPY.read, &fixtures(&["dense.npy"]), &[InputSettings::default()]);
}

#[test]
fn matlab_files() {
    let named = |name: &str| InputSettings { dataset: Some(name.into()), ..InputSettings::default() };
    let settings = [InputSettings::default(), named("cube"), named("sparse")];
    fuzz_reader(mat::FORMAT.read, &fixtures(&["plain.mat", "compressed.mat"]), &settings);
}

#[test]
fn tiff_files_and_pictures() {
    let seeds = fixtures(&["stack.tif", "tiles.tif", "picture.png", "picture.jpg"]);
    fuzz(&seeds, |bytes, round| {
        let reader = if round % 2 == 0 { tiff::FORMAT.read } else { images::FORMAT.read };
        Recorder::of_bytes(reader, bytes, &InputSettings::default()).map(drop)
    });
}

#[test]
fn envi_headers() {
    let seeds = [
        "samples = 3\nlines = 2\nbands = 4\ndata type = 12\ninterleave = bil\nbyte order = 0\nbbl = {1, 0,\n1, 1}\n\
         ; a remark\nwavelength =\n{4, 5, 6, 7}\ndata ignore value = 1\ndescription = {a = b}\n",
        "samples=6\r\nlines=7\r\nbands=1\r\nheader offset=6\r\ndata type=1\r\nfile type=ENVI Spectral Library\r\n\
         spectra names={a,b,c,d,e,f,g}",
    ];
    let folder = super::Folder::new();
    let values = folder.path("scene.img");
    std::fs::write(&values, [1; 48]).unwrap();
    fuzz(&seeds.map(Vec::from), |rest, _| {
        std::fs::write(values.with_extension("hdr"), [b"ENVI\n", rest].concat()).unwrap();
        crate::input::load(
            &crate::Source::files(),
            &super::settings(&values, ""),
            &super::context(super::TIGHT),
        )
        .map(drop)
    });
}

#[test]
fn npz_archives() {
    fuzz_reader(
        npz::read,
        &fixtures(&["csr.npz", "csc.npz", "coo.npz", "dense.npz"]),
        &[InputSettings::default()],
    );
}

#[test]
fn arrow_messages() {
    let seeds = fixtures(&["table.feather", "polars.arrow", "grid.arrows"]);
    fuzz_reader(ipc::FORMAT.read, &seeds, &[InputSettings::default()]);
}

#[test]
fn chunk_codecs() {
    let file = rust_hdf5::H5File::open(fixture("filters.h5")).unwrap();
    let datasets: Vec<_> =
        file.dataset_names().unwrap().iter().map(|name| file.dataset(name).unwrap()).collect();
    let pipelines: Vec<_> =
        datasets.iter().map(|dataset| FilterPipeline { filters: dataset.filters().unwrap() }).collect();
    // The first byte of a seed says which pipeline of filters encoded the rest.
    let seed = |(dataset, at): (&rust_hdf5::H5Dataset, u8)| {
        [vec![at], dataset.read_chunk_raw_at(&[0, 0]).unwrap().0].concat()
    };
    let seeds: Vec<_> = datasets.iter().zip(0..).map(seed).collect();
    let undo = |bytes: &[u8]| {
        let (&at, chunk) = bytes.split_first().unwrap_or((&0, &[]));
        hdf5::filters::undo(&pipelines[usize::from(at) % pipelines.len()], chunk.to_vec(), 0, 4 * 7 * 12 * 8)
            .map_err(Error::data)
    };
    let plain: Vec<f32> = fixture_counts().concat().repeat(8).into_iter().map(|count| count as f32).collect();
    seeds.iter().for_each(|seed| assert_eq!(undo(seed).unwrap(), bytemuck::cast_slice::<f32, u8>(&plain)));
    fuzz(&seeds, |bytes, _| undo(bytes).map(drop));
}

#[test]
fn table_logs() {
    let seeds = [
        r#"{"protocol":{"minReaderVersion":3,"readerFeatures":["v2Checkpoint"]}}
{"metaData":{"configuration":{"delta.columnMapping.mode":"none"}}}
{"add":{"path":"k=a%20b/0","partitionValues":{"k":"a b"},"modificationTime":1}}
{"remove":{"path":"1"}}"#,
        "v1\n{\"path\":\"file:///x/k=a%20b/0\"}",
    ];
    let folder = super::Folder::new();
    ["delta/k=a b/0", "stream/k=a b/0"].iter().for_each(|name| drop(folder.write(name, "")));
    fuzz(&seeds.map(Vec::from), |bytes, round| {
        let (table, log) =
            [("delta", "_delta_log/00000000000000000000.json"), ("stream", "_spark_metadata/0")][round % 2];
        folder.write(&format!("{table}/{log}"), bytes);
        find_parts(
            &InputSettings { path: vec![folder.path(table)], ..InputSettings::default() },
            &Default::default(),
        )
        .map(drop)
    });
}

#[test]
fn zarr_metadata_and_shards() {
    let arrays = [
        r#"{"zarr_format":2,"shape":[3,4],"chunks":[2,2],"dtype":"<u2","order":"F","fill_value":1,"compressor":null,"filters":null}"#,
        r#"{"zarr_format":3,"node_type":"array","shape":[3,4],"data_type":"uint8","fill_value":1,
"chunk_grid":{"name":"regular","configuration":{"chunk_shape":[2,4]}},"chunk_key_encoding":{"name":"v2"},
"codecs":[{"name":"sharding_indexed","configuration":{"chunk_shape":[2,2],"codecs":[{"name":"bytes"}],
"index_codecs":[{"name":"bytes","configuration":{"endian":"little"}}]}}]}"#,
    ];
    let shard = [&[1; 8], bytemuck::cast_slice(&[0u64, 4, 4, 4])].concat();
    // A seed holds the array's metadata and then its first chunk.
    let seeds =
        [[arrays[0].as_bytes(), b"@", &[1; 8]].concat(), [arrays[1].as_bytes(), b"@", &shard].concat()];
    let folder = super::Folder::new();
    fuzz(&seeds, |bytes, _| {
        let (metadata, chunk) = bytes.split_at(bytes.iter().position(|&byte| byte == b'@').unwrap_or(0));
        let (store, name) =
            if metadata.len() < 200 { ("2.zarr", ".zarray") } else { ("3.zarr", "zarr.json") };
        folder.write(&format!("{store}/{name}"), metadata);
        folder.write(&format!("{store}/0.0"), chunk.get(1..).unwrap_or_default());
        // Absent chunks are valid, so a damaged shape can make the read very long without being an error.
        let shape =
            serde_json::from_slice::<serde_json::Value>(metadata).map(|json| json["shape"].to_string());
        if shape.is_ok_and(|shape| shape.len() > 10) {
            return Ok(());
        }
        let settings = super::settings(&folder.path(store), "");
        crate::input::load(&crate::Source::files(), &settings, &super::context(64 << 20)).map(drop)
    });
}

#[test]
fn hdf5_files() {
    fuzz_reader(
        hdf5::read,
        &fixtures(&["10x.h5", "old.h5ad", "new.h5ad", "packed.nc", "table.loom"]),
        &[InputSettings::default()],
    );
}

#[test]
fn tns_coordinates() {
    let seeds =
        ["# a remark\n1 1 1.5\n3 2 2\n", "1\t2\t3\r\n2\t1\t4e0\r\n", "1 1 1 2\n2 3 1 0.5\n"].map(Vec::from);
    fuzz_reader(tns::read, &seeds, &[InputSettings::default()]);
}
