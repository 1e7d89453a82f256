//! Feeds damaged files to the readers, which may refuse them but must not panic.
//!
//! `NMFSTREAM_FUZZ_SECONDS=120 cargo test --lib fuzz::csv` searches for longer.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::recorder::{Recorder, fixture};
use crate::config::InputSettings;
use crate::error::{ErrorKind, Result};
use crate::input::formats::{binary, csv, hdf5, mtx, npz, tns};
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

/// `attempt` gets a damaged copy of one of `seeds`, and the number of the round.
fn fuzz(seeds: &[Vec<u8>], attempt: impl Fn(&[u8], usize) -> Result<()>) {
    let seconds = std::env::var("NMFSTREAM_FUZZ_SECONDS").map_or(0, |seconds| seconds.parse().unwrap());
    let deadline = Instant::now() + Duration::from_secs(seconds);
    let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &[0; 32]);
    let (mut rounds, mut accepted) = (0, 0);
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
    ];
    let plain = InputSettings::default;
    let settings = [
        plain(),
        plain(),
        InputSettings { header: Some(true), ..plain() },
        InputSettings { header: Some(false), decimal: Some(",".into()), ..plain() },
        InputSettings { triples: ["name", "x", "y"].map(String::from).into(), ..plain() },
        InputSettings { columns: vec!["*".into(), "".into()], delimiter: Some(",".into()), ..plain() },
    ];
    fuzz_reader(csv::read, &seeds.map(Vec::from), &settings);
}

#[test]
fn matrix_market() {
    let seeds = [
        "coordinate real general\n%\n3 4 2\n1 1 1.5\n3 4 2\n",
        "coordinate pattern symmetric\n3 3 2\n1 1\n3 2\n",
        "array integer skew-symmetric\n3 3\n1\n2\n3\n",
        "array real general\n2 1\n1\n2\n",
    ];
    // Damage to the fixed opening would end most rounds there.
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
fn npz_archives() {
    fuzz_reader(npz::read, &fixtures(&["csr.npz", "csc.npz", "coo.npz"]), &[InputSettings::default()]);
}

#[test]
fn hdf5_files() {
    fuzz_reader(hdf5::read, &fixtures(&["10x.h5", "old.h5ad", "new.h5ad"]), &[InputSettings::default()]);
}

#[test]
fn tns_coordinates() {
    let seeds =
        ["# a remark\n1 1 1.5\n3 2 2\n", "1\t2\t3\r\n2\t1\t4e0\r\n", "1 1 1 2\n2 3 1 0.5\n"].map(Vec::from);
    fuzz_reader(tns::read, &seeds, &[InputSettings::default()]);
}
