//! Makes a flag for each setting, and turns a command line into settings.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use clap::builder::{PossibleValue, StringValueParser, TypedValueParser};
use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint, value_parser};

use super::help;
use crate::config::Settings;
use crate::config::keys::{Form, Key, RawValue};
use crate::error::{Error, Result};

pub fn switch(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).help(help).action(ArgAction::SetTrue)
}

pub fn inputs() -> Arg {
    Arg::new("inputs")
        .value_name("INPUT")
        .help("A .toml job file, or the data: files, a folder or a glob")
        .num_args(1..)
        .required_unless_present("input")
        .value_parser(value_parser!(PathBuf))
}

pub fn of_settings(wanted: impl Fn(&Key) -> bool) -> Vec<Arg> {
    let mut keys: Vec<&Key> = Key::all().filter(|key| wanted(key)).collect();
    keys.sort_by_key(|key| help::group_of(key));
    keys.into_iter().map(flag).collect()
}

fn flag(key: &Key) -> Arg {
    let default = if key.form() == Form::Switch { None } else { key.value(&Settings::default()) };
    let default = default.map(|value| format!(" [default: {}]", value.trim_matches('"'))).unwrap_or_default();
    let flag = Arg::new(key.flat_name())
        .long(key.flag())
        .help(format!("{}{default}", key.help))
        .help_heading(help::GROUPS[help::group_of(key)].0);
    let flag = if key.flat_name().contains('_') { flag.alias(key.flat_name()) } else { flag };
    let flag = match key.flat_name() {
        "input" | "out" | "init_w" | "init_h" | "fixed_w" | "match_to" | "scratch" | "feature_names"
        | "sample_names" | "uncertainty" => flag.value_name("PATH").value_hint(ValueHint::AnyPath),
        "cap_total" => flag.value_name("N|auto"),
        "memory" => flag.value_name("SIZE"),
        "where" => flag.value_name("CONDITION"),
        _ if key.form() == Form::List => flag.value_name("LIST"),
        _ if key.example.parse::<f64>().is_ok() => flag.value_name("N").allow_hyphen_values(true),
        _ => flag.value_name("NAME"),
    };
    match key.form() {
        Form::Switch => {
            flag.value_name("BOOL").num_args(0..=1).require_equals(true).default_missing_value("true")
        }
        Form::Single => flag.value_parser(Suggested(key.names())),
        Form::List => flag.value_parser(Suggested(key.names())).action(ArgAction::Append),
    }
}

/// A value parser that accepts any text, but lists a choice's names in the help and in completions. The setting
/// itself validates the value, as it does in a job file.
#[derive(Clone)]
struct Suggested(&'static [&'static str]);

impl TypedValueParser for Suggested {
    type Value = String;

    fn parse_ref(&self, command: &Command, flag: Option<&Arg>, value: &OsStr) -> Result<String, clap::Error> {
        StringValueParser::new().parse_ref(command, flag, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        (!self.0.is_empty()).then(|| Box::new(self.0.iter().map(PossibleValue::new)) as _)
    }
}

/// Joins `--header false` into `--header=false`. Only true, false, yes and no are joined, since any other word
/// after a switch may be the input.
pub fn join_switch_values(arguments: impl IntoIterator<Item = OsString>) -> Vec<OsString> {
    let is_switch = |word: &OsString| {
        let name = word.to_str().and_then(|word| word.strip_prefix("--"));
        name.is_some_and(|name| Key::find(name).is_ok_and(|key| key.form() == Form::Switch))
    };
    let mut words: Vec<OsString> = Vec::new();
    for word in arguments {
        let is_truth = ["true", "false", "yes", "no"].iter().any(|truth| word.eq_ignore_ascii_case(truth));
        match words.last_mut().filter(|last| is_truth && is_switch(last)) {
            Some(last) => last.extend([OsStr::new("="), &word]),
            None => words.push(word),
        }
    }
    words
}

pub fn paths(matches: &ArgMatches) -> Vec<PathBuf> {
    matches.get_many("inputs").into_iter().flatten().cloned().collect()
}

pub fn settings(matches: &ArgMatches) -> Result<Settings> {
    settings_for(paths(matches), matches)
}

/// Builds the settings from the job file, if `inputs` is one, and then applies the flags on top.
pub fn settings_for(inputs: Vec<PathBuf>, matches: &ArgMatches) -> Result<Settings> {
    let is_job =
        |path: &PathBuf| path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"));
    let mut settings = match &inputs[..] {
        [job] if is_job(job) => Settings::from_file(job)?,
        _ if inputs.iter().any(is_job) => {
            return Err(Error::settings(
                "a job file stands alone.\nTo run it on other data, add --input PATH.",
            ));
        }
        [first, ..] if matches.contains_id("input") => {
            let first = first.display();
            return Err(Error::settings(format!(
                "the input is given twice: as {first} and with --input.\nGive one of them."
            )));
        }
        _ => {
            let mut settings = Settings::default();
            settings.input.path = inputs;
            settings
        }
    };
    for key in Key::all() {
        // A command has flags for only some of the settings.
        let Ok(Some(values)) = matches.try_get_many::<String>(key.flat_name()) else { continue };
        let values: Vec<String> = values.cloned().collect();
        let given =
            if key.flat_name() == "input" { RawValue::List(values) } else { RawValue::One(values.join(",")) };
        key.assign(&mut settings, &given, &format!("--{}", key.flag()))?;
    }
    if settings.input.path.is_empty() {
        return Err(Error::settings(
            "the job names no input.\nSet `path` under [input], or add --input PATH.",
        ));
    }
    settings.check()?;
    Ok(settings)
}

pub fn examples(command: &str, samples: &[&str]) -> String {
    samples.iter().fold("Examples:".into(), |text, sample| format!("{text}\n  nmfstream {command} {sample}"))
}
