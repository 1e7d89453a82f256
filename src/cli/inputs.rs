//! The commands that read an input without factorising it: `inspect` and `convert`.

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use super::flags::{self, examples, switch};
use super::progress::Console;
use crate::config::keys::Key;
use crate::error::{Error, Result};
use crate::input::Source;
use crate::job;

/// The flags for the settings that affect how the input is read, and for the settings named in `more`.
fn reading_flags(more: &[&str]) -> Vec<Arg> {
    flags::of_settings(|key: &Key| match key.flat_name() {
        "image_shape" => false,
        "recipe" | "precision" | "memory" | "threads" | "scratch" => true,
        name => key.table == "input" || more.contains(&name),
    })
}

pub fn inspect_command() -> Command {
    Command::new("inspect")
        .about("Show an input's shape, range and bad values; with --rank, the memory and scratch needed")
        .arg(flags::inputs())
        .arg(switch("json", "Print the findings as JSON"))
        .args(reading_flags(&["rank", "solver", "loss", "beta", "init", "restarts", "consensus", "markers"]))
        .after_help(examples("inspect", &["v.parquet", "cells.h5ad --rank 20 --json"]))
}

pub fn convert_command() -> Command {
    // The inputs and the output are one argument, so that flags may stand anywhere among the paths.
    let paths = Arg::new("inputs")
        .value_name("PATH")
        .help("A .toml job file or the data, and last the block store to write");
    Command::new("convert")
        .about("Decode an input once, into a block store that every command reads in place")
        .override_usage("nmfstream convert [OPTIONS] <INPUT>... <OUTPUT>")
        .arg(
            paths.num_args(1..).action(ArgAction::Append).required(true).value_parser(value_parser!(PathBuf)),
        )
        .args(reading_flags(&["overwrite", "markers"]))
        .after_help(examples(
            "convert",
            &["v.csv.gz v.nmfstore", "parts/ v.nmfstore --normalize l1 --memory 1GiB"],
        ))
}

/// Runs `inspect`, and returns the text to print.
pub fn inspect(matches: &ArgMatches, console: &Console) -> Result<String> {
    let inspection = job::inspect(&flags::settings(matches)?, &Source::files(), console)?;
    if !matches.get_flag("json") {
        return Ok(inspection.to_string());
    }
    Ok(serde_json::to_string_pretty(&inspection).map_err(Error::system)? + "\n")
}

pub fn convert(matches: &ArgMatches, console: &Console) -> Result<()> {
    let mut inputs = flags::paths(matches);
    let has_input = inputs.len() > 1 || matches.contains_id("input");
    let (Some(output), true) = (inputs.pop(), has_input) else {
        return Err(Error::settings(
            "`convert` needs an input and an output.\nName the block store last, as in v.csv v.nmfstore.",
        ));
    };
    job::convert(&flags::settings_for(inputs, matches)?, &Source::files(), &output, console)?;
    console.finish(&format!("Wrote {}.", output.display()), serde_json::Value::Null);
    Ok(())
}
