//! The command line: flags, progress, signals and exit codes. It turns arguments into `Settings`, runs a job and prints
//! the result. No other module may install a signal handler, and only `python/` may also print.

mod closing;
mod commands;
mod flags;
mod generate;
mod help;
mod inputs;
mod launcher;
mod log;
mod manual;
mod progress;
mod signals;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;

use clap::ArgMatches;
use serde_json::{Value, json};

use self::log::{Kind, tell};
use self::progress::Console;
use crate::config::Settings;
use crate::error::{Error, ErrorKind, Result, escaped};
use crate::input::Source;
use crate::job;
use crate::output::Outcome;
use crate::output::folder::summary::SUMMARY;
use crate::runtime::{Cluster, cluster};

/// Runs the `nmfstream` command and returns its exit code. The first argument is the program's name.
/// It takes over the process's signals, so it is for a program that does nothing else.
#[doc(hidden)]
pub fn run_command_line(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let arguments = flags::join_switch_values(arguments);
    let has = |flag: &str| arguments.iter().take_while(|word| *word != "--").any(|word| word == flag);
    let wants_json = has("--json");
    log::choose(&arguments);
    let commands = if has("-h") { help::shortened(commands::all()) } else { commands::all() };
    let matches = match commands.try_get_matches_from(arguments) {
        Ok(matches) => matches,
        Err(usage) => return report_usage(&usage, wants_json),
    };
    // With several processes, only process 0 prints. `agree` passes it the error of any other process.
    let joined = launcher::join(matches.subcommand_name());
    let Err(error) = joined
        .as_ref()
        .map_err(Error::clone)
        .and_then(|_| Cluster::of(cluster::share()).agree(run(&matches, wants_json)))
    else {
        return 0;
    };
    let (kind, code) = match error.kind() {
        ErrorKind::System => (Kind::Error, 1),
        ErrorKind::Settings => (Kind::Error, 2),
        ErrorKind::Data => (Kind::Error, 3),
        ErrorKind::Changed => (Kind::Error, 4),
        ErrorKind::Interrupted => (Kind::Interrupted, signals::exit_code()),
    };
    if cluster::share().index == 0 {
        tell(kind, &error.to_string(), json!({"code": code}));
        wants_json.then(|| print_failure(code, &error.to_string()));
    }
    code
}

/// Prints the help that was asked for, or a mistake in the flags. Returns the exit code.
fn report_usage(usage: &clap::Error, wants_json: bool) -> u8 {
    let text = usage.render().to_string();
    let mistake = text.trim_start_matches("error: ").split("\n\nUsage:").next().unwrap_or_default().trim();
    if usage.use_stderr() && log::is_json() {
        tell(Kind::Error, mistake, json!({"code": 2}));
    } else if !usage.use_stderr() || escaped(&text) == text {
        drop(usage.print());
    } else {
        tell(Kind::Note, text.trim_end(), Value::Null);
    }
    if wants_json && usage.use_stderr() {
        print_failure(2, &escaped(mistake));
    }
    usage.exit_code() as u8
}

fn print_failure(code: u8, message: &str) {
    // A failure to print is ignored, since the exit code reports the error too.
    let _ = print(&format!("{}\n", json!({"error": {"code": code, "message": message}})));
}

fn run(matches: &ArgMatches, wants_json: bool) -> Result<()> {
    let console = Console::new(matches.get_flag("quiet"));
    let Some((command, matches)) = matches.subcommand() else { return Ok(()) };
    signals::install(wants_json)?;
    match command {
        "inspect" => print(&inputs::inspect(matches, &console)?),
        "convert" => inputs::convert(matches, &console),
        "generate" => generate::run(matches, &console),
        "example" => print(&commands::example_job()),
        "completions" => print(&commands::completions(matches)),
        "man" => print(&manual::page(commands::all())),
        _ => run_job(command, matches, &console),
    }
}

/// Runs one of the commands that write a result folder.
fn run_job(command: &str, matches: &ArgMatches, console: &Console) -> Result<()> {
    let mut settings = flags::settings(matches)?;
    settings.resume |= matches.get_flag("resume");
    let Some(folder) = &settings.output.dir else {
        return Err(Error::settings(
            "there is no result folder.\nName one with --out, or with `dir` under [output].",
        ));
    };
    let outcome = dispatch(command, matches, &settings, console)?;
    if cluster::share().index > 0 {
        return Ok(());
    }
    let summary = outcome.summary();
    let folder = outcome.folder().unwrap_or(folder);
    let fields = json!({
        "out": escaped(&folder.to_string_lossy()),
        "relative_error": summary.relative_error,
        "iterations": summary.iterations,
        "seconds": summary.seconds,
    });
    console.finish(&closing::lines(summary, folder), fields);
    if matches.get_flag("json") { print(&summary.to_json()) } else { Ok(()) }
}

fn dispatch(command: &str, matches: &ArgMatches, settings: &Settings, console: &Console) -> Result<Outcome> {
    let source = &Source::files();
    match command {
        "fit" => job::fit(settings, source, console),
        "rank" => job::rank(settings, source, console),
        "compare" => job::compare(settings, source, console),
        "tensor" => job::tensor(settings, source, console),
        "transform" => {
            let model = matches.get_one::<PathBuf>("model").into_iter().collect::<PathBuf>();
            if model.is_file() && settings.input.path.iter().any(|path| path.join(SUMMARY).exists()) {
                let model = model.display();
                return Err(Error::data(format!(
                    "{model} is a file, and the input is a result folder.\nName the model first, and then the data."
                )));
            }
            job::transform::transform_with_file(&model, settings, source, console)
        }
        _ => Err(Error::settings(format!("unknown command `{command}`."))),
    }
}

/// Writes to stdout. A broken pipe is not an error, since a reader such as `head` may stop early.
fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::system(format!("cannot write to stdout: {cause}")))
        }
        _ => Ok(()),
    }
}
