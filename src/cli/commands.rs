//! The commands, with their help.

use std::path::PathBuf;

use clap::{Arg, ArgMatches, Command, value_parser};
use clap_complete::Shell;

use super::flags::{self, examples, switch};
use super::{generate, inputs};
use crate::config::Settings;
use crate::config::keys::{ANSWERS, FEATURE_STEPS, Key, MATRIX_ONLY};

const EXAMPLES: &str = "\
Examples:
  nmfstream fit v.parquet --rank 16 --out out --memory 2GiB
  nmfstream rank v.parquet --ranks 2..10 --out ranks
  nmfstream example > job.toml      then edit it, and run: nmfstream fit job.toml

Exit codes: 0 finished, 1 the machine failed, 2 bad settings, 3 bad data, 4 an object changed,
130 and 143 interrupted.";

/// The settings that `transform` has no flags for, since it takes them from the model or does not use them.
const NOT_FOR_TRANSFORM: &[&str] = &[
    "rank",
    "ranks",
    "solver",
    "solvers",
    "init",
    "init_w",
    "init_h",
    "fixed_w",
    "restarts",
    "consensus",
    "markers",
    "order",
    "squarem_floor",
    "cap_total",
    "match_to",
];

pub fn all() -> Command {
    let model =
        Arg::new("model").value_name("MODEL").help("The result folder of a fit, or a table of components");
    let shell = Arg::new("shell").value_name("SHELL").required(true).ignore_case(true);
    let log = Arg::new("log")
        .long("log")
        .value_name("FORMAT")
        .value_parser(["text", "json"])
        .ignore_case(true)
        .global(true)
        .help(
            "Write progress, warnings and errors to stderr as plain text, or as a JSON object on each line",
        );
    Command::new("nmfstream")
        .version(env!("CARGO_PKG_VERSION"))
        .about("Nonnegative matrix factorisation of data far larger than memory")
        .after_help(EXAMPLES)
        .subcommand_required(true)
        .arg_required_else_help(true)
        .args_override_self(true)
        .max_term_width(110)
        .arg(switch("quiet", "Show only warnings and errors").short('q').global(true))
        .arg(log)
        .subcommand(job(
            Command::new("fit").about("Factorise a matrix whose rows are samples"),
            &["ranks", "solvers"],
            &[
                "v.parquet --rank 16 --out out",
                "cells.h5ad --recipe single-cell --batch donor --rank 20 --out out",
                "articles/ --recipe text --rank 20 --out topics",
                "scene.hdr --recipe spectra --rank 4 --out materials",
                "movie.tif --recipe movie --rank 30 --out neurons",
                "values.csv --uncertainty errors.csv --rank 6 --restarts 10 --out sources",
                "job.toml --memory 512MiB --resume",
                "genes.tsv --samples columns --rank 3 --restarts 10 --out out",
            ],
        ))
        .subcommand(job(
            Command::new("transform")
                .about("Find H for new samples, with the W of an earlier fit or of a table")
                .arg(model.required(true).value_parser(value_parser!(PathBuf))),
            // `transform` has no flags for the steps that choose or weight features, since the model has those. It
            // keeps `--batch`, which names the label that gives each new sample's batch.
            &[NOT_FOR_TRANSFORM, &FEATURE_STEPS]
                .concat()
                .into_iter()
                .filter(|&name| name != "batch")
                .collect::<Vec<_>>(),
            &[
                "out new.parquet --out weights",
                "signatures.tsv tumours.tsv --recipe signatures --out exposures",
            ],
        ))
        .subcommand(job(
            Command::new("rank").about("Try several ranks, and suggest one"),
            &[&["rank", "solvers", "init_w", "init_h"][..], &ANSWERS].concat(),
            &["v.parquet --ranks 2..10 --out ranks", "v.npy --ranks 8,16,32 --restarts 3 --out ranks"],
        ))
        .subcommand(job(
            Command::new("compare").about("Run several solvers from one start, side by side"),
            &["solver", "ranks", "consensus"],
            &["v.parquet --rank 16 --solvers inom,parinom,hals --out race"],
        ))
        .subcommand(job(
            Command::new("tensor").about("Factorise a tensor into nonnegative CP factors"),
            &[&["ranks", "solvers"][..], &MATRIX_ONLY].concat(),
            &[
                "cube.npy --rank 10 --out out",
                "events.parquet --triples user,item,day,count --rank 8 --out out",
            ],
        ))
        .subcommand(inputs::inspect_command())
        .subcommand(inputs::convert_command())
        .subcommand(generate::command())
        .subcommand(
            Command::new("example")
                .about("Print a commented job file")
                .after_help(examples("example", &["> job.toml"])),
        )
        .subcommand(
            Command::new("completions")
                .about("Print a shell's completion script")
                .arg(shell.value_parser(value_parser!(Shell)))
                .after_help(examples(
                    "completions",
                    &["bash > ~/.local/share/bash-completion/completions/nmfstream"],
                )),
        )
        .subcommand(
            Command::new("man").about("Print the manual page").after_help(examples("man", &["| man -l -"])),
        )
}

/// Adds the arguments of a command that writes a result folder, with a flag for each setting that is not `left_out`.
/// `samples` are the example command lines for its help.
fn job(command: Command, left_out: &[&str], samples: &[&str]) -> Command {
    let examples = examples(command.get_name(), samples);
    command
        .arg(flags::inputs())
        .arg(switch(
            "resume",
            "Continue from the checkpoint if there is one; do nothing if this job has finished",
        ))
        .arg(switch("json", "Print the summary on stdout, or the error"))
        .args(flags::of_settings(|key: &Key| !left_out.contains(&key.flat_name())))
        .after_help(examples)
}

pub fn example_job() -> String {
    let mut settings = Settings { rank: Some(16), ..Settings::default() };
    settings.input.path = vec!["v.parquet".into()];
    settings.output.dir = Some("out".into());
    let opening = "# Run this with `nmfstream fit job.toml`. Only `rank`, `path` and `dir` are required.\n\
                   # Each key is also a flag, which wins. Paths are relative to this file.";
    format!("{opening}\n\n{}", settings.to_job_file(true))
}

pub fn completions(matches: &ArgMatches) -> String {
    let mut script = Vec::new();
    if let Some(&shell) = matches.get_one::<Shell>("shell") {
        clap_complete::generate(shell, &mut all(), "nmfstream", &mut script);
    }
    String::from_utf8_lossy(&script).into()
}
