//! Progress on stderr: a bar on a terminal, and a plain line now and then in a log.

use std::io::{self, Write};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::signals;
use crate::error::escaped;
use crate::output::gauge::{Gauge, REDRAW};
use crate::runtime::{Event, Observer, locked};

const FIRST_LOG_LINE: Duration = Duration::from_secs(5);
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
const BAR_STEPS: u64 = 1000;

/// Whether this is process 0 of the job, the only one that shows progress, notes and warnings.
fn leads() -> bool {
    crate::runtime::cluster::share().index == 0
}

pub struct Console {
    quiet: bool,
    /// The progress bar, which is hidden unless stderr is a terminal.
    bar: ProgressBar,
    state: Mutex<State>,
}

struct State {
    began: Instant,
    next_shown: Instant,
    gauge: Gauge,
}

impl Console {
    pub fn new(quiet: bool) -> Self {
        let style = ProgressStyle::with_template("{prefix:>9.bold} [{bar:10}] {wide_msg}")
            .expect("the template is fixed");
        let quiet = quiet || !leads();
        let bar = if quiet { ProgressBar::hidden() } else { ProgressBar::new(BAR_STEPS) };
        let bar = bar.with_style(style.progress_chars("=> ")).with_finish(ProgressFinish::AndClear);
        let now = Instant::now();
        let state = State {
            began: now,
            next_shown: now + if bar.is_hidden() { FIRST_LOG_LINE } else { Duration::ZERO },
            gauge: Gauge::default(),
        };
        Self { quiet, bar, state: Mutex::new(state) }
    }

    /// Clears the progress bar, and prints a command's last lines to stderr unless the console is quiet.
    pub fn say(&self, lines: &str) {
        self.bar.finish_and_clear();
        if !self.quiet {
            tell(lines);
        }
    }

    fn above_bar(&self, line: &str) {
        self.bar.suspend(|| tell(line));
    }

    fn show(&self, state: &mut State) {
        let now = Instant::now();
        if now < state.next_shown {
            return;
        }
        let (fraction, message) = state.gauge.reading();
        if self.bar.is_hidden() {
            tell(&format!("{}: {message}", state.gauge.activity));
            state.next_shown = now + (now - state.began).min(LONGEST_SILENCE);
        } else {
            self.bar.set_prefix(state.gauge.activity.clone());
            self.bar.set_position((fraction * BAR_STEPS as f64) as u64);
            self.bar.set_message(message);
            state.next_shown = now + REDRAW;
        }
    }
}

impl Observer for Console {
    fn notify(&self, event: Event<'_>) {
        if !leads() {
            return;
        }

        match event {
            Event::Warning(warning) => self.above_bar(&format!("warning: {warning}")),
            _ if self.quiet => {}
            Event::Note(line) => self.above_bar(line),
            _ => {
                let mut state = locked(&self.state);
                state.gauge.hear(event);
                self.show(&mut state);
            }
        }
    }

    fn cancelled(&self) -> bool {
        signals::received()
    }
}

/// Writes lines to stderr. Control characters are escaped, since the lines may quote names from a file.
pub fn tell(lines: &str) {
    // The job should go on even if stderr has been closed.
    let _ = io::stderr().write_all(format!("{}\n", escaped(lines)).as_bytes());
}
