//! The groups in which `--help` lists the flags, and the one screen that `-h` prints.

use clap::Command;

use crate::config::keys::{FEATURE_STEPS, Key, SAMPLE_STEPS, VALUE_STEPS};

/// The groups of flags in `--help`: each group's heading, and the settings in it. A setting that is not listed here
/// gets the group of its table in the job file.
pub const GROUPS: [(&str, &[&str]); 14] = [
    ("Factorisation", &[]),
    ("Finding and reading the input", &[]),
    ("Text tables", &["delimiter", "decimal", "header", "header_rows", "skip_lines", "encoding"]),
    ("Documents", &["text_column", "ngrams"]),
    (
        "Bad, missing and uncertain values",
        &["negative", "missing", "absent", "duplicates", "uncertainty", "robust"],
    ),
    ("Choosing samples", &SAMPLE_STEPS),
    ("Choosing, correcting and weighting features", &FEATURE_STEPS),
    ("Scaling samples", &VALUE_STEPS),
    ("Known components", &["fixed_w", "assignment", "assignment_threshold", "match_to", "cap_total"]),
    ("Penalties", &[]),
    (
        "The solver and its start",
        &["solver", "squarem_floor", "precision", "seed", "init", "init_w", "init_h"],
    ),
    ("When to stop", &["tolerance", "max_iterations", "max_seconds", "target_error"]),
    ("Output", &["markers", "image_shape"]),
    ("Resources", &[]),
];

/// The flags that most jobs need, each with a help that fits one line.
const USUAL: [(&str, &str); 14] = [
    ("rank", "The number of components"),
    ("ranks", "The ranks to try, such as 2..10"),
    ("solvers", "The solvers to run, such as inom,hals"),
    ("out", "The result folder, on a disk or in a bucket"),
    ("recipe", "single-cell, text, signatures, spectra or movie"),
    ("samples", "Whether samples are the file's rows or its columns"),
    ("where", "Keep only some samples, as in \"tissue == 'lung'\""),
    ("batch", "Correct for the batches that this label names"),
    ("uncertainty", "A table with the uncertainty of each value"),
    ("loss", "frobenius is squared error, and kl suits counts"),
    ("restarts", "Fit several starts, and keep the best"),
    ("memory", "The most memory to use, such as 2GiB"),
    ("overwrite", "Replace an earlier result"),
    ("resume", "Continue a job that was stopped"),
];

/// The index in [`GROUPS`] of the group that lists a setting's flag.
pub fn group_of(key: &Key) -> usize {
    let of_table = match key.table {
        "input" => "Finding and reading the input",
        "penalty" => "Penalties",
        "output" => "Output",
        "resources" => "Resources",
        _ => "Factorisation",
    };
    let listed = GROUPS.iter().position(|(_, names)| names.contains(&key.flat_name()));
    listed.or(GROUPS.iter().position(|&(heading, _)| heading == of_table)).unwrap_or(0)
}

/// Replaces the help of each subcommand that takes settings with a summary that fits one screen, for `-h`.
pub fn shortened(program: Command) -> Command {
    program.mut_subcommands(|command| {
        if command.get_arguments().all(|flag| flag.get_id() != "memory") {
            return command;
        }
        let screen = screen(command.clone());
        command.override_help(screen)
    })
}

fn screen(command: Command) -> String {
    let name = command.get_name().to_owned();
    let mut command = command.bin_name(format!("nmfstream {name}"));
    let usage = command.render_usage();
    let line = |(id, help): (&str, &str)| {
        let flag = command.get_arguments().find(|flag| flag.get_id() == id)?;
        let value = flag
            .get_value_names()
            .and_then(<[_]>::first)
            .filter(|value| !["BOOL", &id.to_uppercase()].contains(&value.as_str()));
        Some(format!("  {:<20}{help}\n", format!("--{id} {}", value.map_or("", |value| value.as_str()))))
    };
    let flags: String = USUAL.into_iter().filter_map(line).collect();
    let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let examples: Vec<_> = examples.lines().take(3).collect();
    format!(
        "{}\n\n{usage}\n\n{flags}\n{}\n\n`nmfstream {name} --help` lists every flag.\n",
        command.get_about().unwrap_or_default(),
        examples.join("\n")
    )
}
