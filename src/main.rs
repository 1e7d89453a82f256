//! The `nmfstream` command.

fn main() -> std::process::ExitCode {
    nmfstream::run_command_line(std::env::args_os()).into()
}
