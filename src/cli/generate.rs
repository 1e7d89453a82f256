//! The flags of `generate`.

use std::path::PathBuf;

use clap::{ArgMatches, Args, Command, FromArgMatches, ValueEnum};
use indicatif::HumanCount;

use super::flags::examples;
use super::progress::Console;
use crate::error::{Error, Result};
use crate::job::generate::synthetic::{Kind, Synthetic};
use crate::job::generate::{Destination, ParquetLayout, generate};

#[derive(Args)]
struct Flags {
    /// The kind of data to make
    #[arg(ignore_case = true)]
    kind: KindName,
    /// The file to write, ending in .npy or .parquet
    output: PathBuf,
    /// The number of rows [default: 1000; 2000 for sources]
    #[arg(long, value_name = "N", alias = "rows")]
    samples: Option<usize>,
    /// The number of columns [default: 100; 200 for sources]
    #[arg(long, value_name = "N", alias = "columns")]
    features: Option<usize>,
    /// For planted: the number of components [default: 5]
    #[arg(long, value_name = "N")]
    rank: Option<usize>,
    /// For planted: the noise's size relative to the data's. For sources: its variance [default: 0]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    noise: Option<f64>,
    /// For sparse: the share of the entries that are not zero [default: 0.01]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    density: Option<f64>,
    /// The seed for every random choice
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// The type of the values
    #[arg(long, alias = "precision", ignore_case = true, default_value = "f32", value_parser = ["f32", "f64"])]
    dtype: String,
    /// For Parquet: how the matrix is laid out [default: wide]
    #[arg(long, ignore_case = true)]
    layout: Option<ParquetLayout>,
    /// For planted and sources: a folder for the true W and H
    #[arg(long, value_name = "DIR")]
    truth: Option<PathBuf>,
    /// Replace files that exist
    #[arg(long)]
    overwrite: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum KindName {
    /// Values drawn uniformly between 0 and 1
    Uniform,
    /// Mostly zeros, with some values drawn uniformly
    Sparse,
    /// The product of two sparse random factors, with noise
    Planted,
    /// Random mixtures of a square wave, a rectangular wave, two sines and a chirp
    Sources,
}

pub fn command() -> Command {
    let samples = [
        "uniform v.npy --samples 256000 --features 1000",
        "planted v.parquet --rank 7 --noise 0.05 --truth truth",
        "sparse v.parquet --samples 100000 --features 5000 --density 0.002 --layout long",
        "sources mixed.npy --noise 0.01 --truth truth",
    ];
    let command = Flags::augment_args(Command::new("generate"));
    command.about("Write synthetic data of any size").after_help(examples("generate", &samples))
}

pub fn run(matches: &ArgMatches, console: &Console) -> Result<()> {
    let flags = Flags::from_arg_matches(matches).map_err(Error::settings)?;
    let data = flags.data()?;
    let layout = flags.layout;
    let double = flags.dtype.eq_ignore_ascii_case("f64");
    let destination = Destination {
        path: &flags.output,
        layout,
        double,
        truth: flags.truth.as_deref(),
        overwrite: flags.overwrite,
    };
    generate(&data, &destination, console)?;
    let samples = HumanCount(data.samples as u64);
    let features = HumanCount(data.features as u64);
    let hint = if layout == Some(ParquetLayout::Long) {
        " Read it with --triples sample,feature,value."
    } else {
        ""
    };
    let line = format!("Wrote {samples} samples × {features} features to {}.{hint}", flags.output.display());
    console.finish(&line, serde_json::Value::Null);
    Ok(())
}

impl Flags {
    fn data(&self) -> Result<Synthetic> {
        use KindName::*;
        let particular = [
            (self.rank.is_some(), &[Planted][..], "--rank is for planted"),
            (self.noise.is_some(), &[Planted, Sources], "--noise is for planted and sources"),
            (self.density.is_some(), &[Sparse], "--density is for sparse"),
        ];
        if let Some((.., rule)) =
            particular.iter().find(|(given, kinds, _)| *given && !kinds.contains(&self.kind))
        {
            return Err(Error::settings(format!("{rule} data only.")));
        }
        let noise = self.noise.unwrap_or(0.0);
        let (kind, samples, features) = match self.kind {
            Uniform => (Kind::Uniform, 1000, 100),
            Sparse => (Kind::Sparse { density: self.density.unwrap_or(0.01) }, 1000, 100),
            Planted => (Kind::Planted { rank: self.rank.unwrap_or(5), noise }, 1000, 100),
            Sources => (Kind::Sources { variance: noise }, 2000, 200),
        };
        Synthetic::new(kind, self.samples.unwrap_or(samples), self.features.unwrap_or(features), self.seed)
    }
}
