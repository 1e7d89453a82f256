//! Flags, job files, help and exit codes.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use nmfstream::{Settings, Solver};

use crate::program::{Ran, Sandbox, in_repository};

fn job_files(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.flat_map(|path| if path.is_dir() { job_files(&path) } else { vec![path] });
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "toml")).collect()
}

#[test]
fn every_shipped_job_parses_and_checks() {
    let jobs = job_files(&in_repository("configs"));
    assert!(!jobs.is_empty());
    for job in jobs {
        Settings::from_file(&job)
            .and_then(|settings| settings.check())
            .unwrap_or_else(|error| panic!("{job:?}: {error}"));
    }
}

#[test]
fn the_example_is_a_valid_job_and_each_of_its_settings_is_documented() {
    let sandbox = Sandbox::new();
    let example = sandbox.succeed("example").stdout;
    sandbox.write("job.toml", &example);
    assert_eq!(Settings::from_file(sandbox.path("job.toml")).unwrap().rank, Some(16));
    let manual = std::fs::read_to_string(in_repository("docs/settings.md")).unwrap();
    let keys: Vec<_> =
        example.lines().filter_map(|line| Some(line.trim_start_matches("# ").split_once(" = ")?.0)).collect();
    assert!(keys.len() > 40);
    for key in keys {
        assert!(manual.contains(&format!("| `{key}` |")), "{key} is not in docs/settings.md");
    }
}

#[test]
fn the_example_leaves_a_recipe_its_keys() {
    let sandbox = Sandbox::new();
    sandbox.write("job.toml", sandbox.succeed("example").stdout);
    sandbox.write("notes.csv", std::fs::read(in_repository("data/notes.csv")).unwrap());
    let flags = "--triples note,word,count --recipe text --rank 4";
    sandbox.succeed(&format!("fit job.toml --input notes.csv {flags} --out edited"));
    sandbox.succeed(&format!("fit notes.csv {flags} --out plain"));
    let w = |folder: &str| std::fs::read(sandbox.path(folder).join("W.parquet")).unwrap();
    assert_eq!(w("edited"), w("plain"));
}

#[test]
fn every_command_has_help_with_examples() {
    let sandbox = Sandbox::new();
    for command in ["", "fit", "transform", "rank", "compare", "tensor", "generate", "example", "completions"]
    {
        let help = sandbox.succeed(&format!("{command} --help")).stdout;
        assert!(help.contains(&format!("Examples:\n  nmfstream {command}")), "{help}");
    }
    assert!(sandbox.succeed("completions bash").stdout.contains("--max-iterations"));
}

#[test]
fn short_help_fits_one_screen_and_the_manual_page_has_every_flag() {
    let sandbox = Sandbox::new();
    let manual = sandbox.succeed("man").stdout.replace("\\-", "-");
    for command in ["fit", "transform", "rank", "compare", "tensor", "inspect", "convert"] {
        let screen = sandbox.succeed(&format!("{command} -h")).stdout;
        assert!(screen.lines().count() <= 24 && screen.contains("--memory SIZE"), "{screen}");
        let help = sandbox.succeed(&format!("{command} --help")).stdout;
        for flag in help.lines().filter_map(|line| line.strip_prefix("      --")?.split([' ', '[']).next()) {
            assert!(manual.contains(&format!("--{flag}")), "{flag}");
        }
    }
}

#[test]
fn bad_flags_and_job_files_exit_with_2_and_say_where() {
    let sandbox = Sandbox::new();
    sandbox.write("job.toml", "rank = 2\ntolerence = 0.1\n");
    sandbox.refuse("fit job.toml", 2, &["job.toml, line 2", "`tolerance`"]);
    sandbox.refuse("fit absent.toml", 2, &["absent.toml"]);
    sandbox.refuse("fit v.npy --rank 2", 2, &["--out"]);
    for (flags, phrases) in [
        ("--solver inum", &["--solver", "`inom`"][..]),
        ("--max-iteration 3", &["--max-iterations"]),
        ("--memory lots", &["--memory", "2 GiB"]),
        ("--tolerance -1e-3", &["`tolerance`", "0 or more"]),
        ("--solver INOM --loss KL", &["`inom`", "\"auto\""]),
        ("--input w.npy", &["twice"]),
    ] {
        sandbox.refuse(&format!("fit v.npy --rank 2 --out out {flags}"), 2, phrases);
    }
    assert_eq!(sandbox.list("."), ["job.toml"]);
}

#[test]
fn a_closed_pipe_is_no_failure() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let sandbox = Sandbox::new();
    let ran = Ran::from(sandbox.command("example").stdout(writer).output().unwrap());
    assert_eq!((ran.code, ran.stderr.as_str()), (Some(0), ""));
}

#[test]
#[cfg(not(feature = "mpi"))]
fn a_build_without_mpi_refuses_to_be_one_of_several_processes() {
    let sandbox = Sandbox::new();
    let ran =
        Ran::from(sandbox.command("fit v.npy --rank 2 --out out").env("PMI_SIZE", "4").output().unwrap());
    assert_eq!(ran.code, Some(2));
    assert!(ran.stderr.contains("one of 4 processes"), "{}", ran.stderr);
}

#[test]
fn a_signal_saves_a_checkpoint_and_sets_the_exit_code() {
    for (signal, code) in [("INT", 130), ("TERM", 143)] {
        let sandbox = Sandbox::new();
        sandbox.succeed("generate uniform v.npy --samples 3000 --features 300");
        let endless = "fit v.npy --rank 30 --solver mu --tolerance 0 --max-iterations 1e9 --checkpoint-seconds 0 --out out";
        let mut child = sandbox.command(endless).stderr(Stdio::piped()).spawn().unwrap();
        while !sandbox.list("out").iter().any(|name| name.ends_with(".nmf"))
            && child.try_wait().unwrap().is_none()
        {
            std::thread::sleep(Duration::from_millis(5));
        }
        Command::new("sh").args(["-c", &format!("kill -{signal} {}", child.id())]).status().unwrap();
        let ran = Ran::from(child.wait_with_output().unwrap());
        assert!(ran.code == Some(code) && ran.stderr.contains("--resume"), "{ran:?}");
        assert!(!sandbox.path("out/summary.json").exists());
    }
}

#[test]
fn flags_win_over_the_job_file_whose_paths_are_relative_to_it() {
    let sandbox = Sandbox::new();
    sandbox.succeed("generate uniform jobs/v.npy --samples 20 --features 6");
    sandbox.write(
        "jobs/job.toml",
        "rank = 2\nsolver = 'MU'\n[input]\npath = 'v.npy'\nlog1p = true\n[output]\ndir = 'out'\n",
    );
    sandbox.succeed("fit jobs/job.toml --rank 3 --log1p false --sample-fit no --memory 64MiB");
    let job = Settings::from_file(sandbox.path("jobs/out/job.toml")).unwrap();
    assert_eq!((job.rank, job.solver, job.input.log1p), (Some(3), Solver::Mu, false));
    assert_eq!((job.resources.memory, job.restarts), (Some(64 << 20), Some(1)));
    assert_eq!(job.input.path, [sandbox.path("jobs/v.npy").canonicalize().unwrap()]);
}
