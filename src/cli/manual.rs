//! The manual page, which is made from the commands' help.

use clap::{Arg, Command};
use roff::{Roff, bold, italic, roman};

use super::{flags, help};

const DESCRIPTION: &str = "nmfstream finds a few nonnegative components that add up to each sample of the input. A row of the \
    input is a sample. W has a row for each feature and H a row for each sample, so the input is about H times the transpose \
    of W. The input is streamed, so it need not fit in memory.";

const SETTINGS: &str = "Each of these is a flag, and also a key of a TOML job file. A command's --help lists those that it takes.";

const EXIT_CODES: [(&str, &str); 6] = [
    ("0", "The job finished."),
    ("1", "The machine failed, as with a full disk or a folder in use."),
    ("2", "A flag or a setting is wrong."),
    ("3", "The input or a stored file is bad."),
    ("4", "An object on a server changed while it was being read."),
    ("130, 143", "SIGINT or SIGTERM stopped the job. Continue it with --resume."),
];

pub fn page(mut program: Command) -> String {
    program.build();
    let mut page = Roff::new();
    page.control("TH", ["NMFSTREAM", "1", "\"\"", concat!("nmfstream ", env!("CARGO_PKG_VERSION"))]);
    page.control("SH", ["NAME"])
        .text([roman(format!("nmfstream - {}", program.get_about().unwrap_or_default()))]);
    page.control("SH", ["SYNOPSIS"]).text([bold("nmfstream "), italic("COMMAND"), roman(" [OPTIONS]")]);
    page.control("SH", ["DESCRIPTION"]).text([roman(DESCRIPTION)]);
    program.get_arguments().for_each(|flag| add_flag(&mut page, flag));

    page.control("SH", ["COMMANDS"]);
    for command in program.get_subcommands_mut().filter(|command| command.get_name() != "help") {
        let usage = command.render_usage().to_string();
        page.control("SS", [usage.trim_start_matches("Usage: ")]);
        page.text([roman(format!("{}.", command.get_about().unwrap_or_default()))]);
        let is_own = |flag: &&Arg| {
            flag.get_help_heading().is_none() && !flag.is_global_set() && flag.get_id() != "help"
        };
        command.get_arguments().filter(is_own).for_each(|flag| add_flag(&mut page, flag));
        let examples = command.get_after_help().unwrap_or_default().to_string();
        page.control("PP", []).control("nf", []).text([roman(examples)]).control("fi", []);
    }

    page.control("SH", ["SETTINGS"]).text([roman(SETTINGS)]);
    let mut settings = Command::new("settings").args(flags::of_settings(|_| true));
    settings.build();
    for (heading, _) in help::GROUPS {
        page.control("SS", [heading]);
        let members = settings.get_arguments().filter(|flag| flag.get_help_heading() == Some(heading));
        members.for_each(|flag| add_flag(&mut page, flag));
    }

    page.control("SH", ["EXIT STATUS"]);
    for (code, meaning) in EXIT_CODES {
        page.control("TP", []).text([bold(code)]).text([roman(meaning)]);
    }
    page.render()
}

fn add_flag(page: &mut Roff, flag: &Arg) {
    let values: Vec<_> = flag.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect();
    let values = if values.is_empty() { String::new() } else { format!(" [values: {}]", values.join(", ")) };
    let help = format!("{}{values}", flag.get_help().unwrap_or_default());
    page.control("TP", []).text([bold(flag.to_string())]).text([roman(help)]);
}
