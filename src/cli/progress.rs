//! Progress on stderr: a bar on a terminal, and a line now and then in a log.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};

use super::log::{self, Kind, tell};
use super::signals;
use crate::output::gauge::{Gauge, REDRAW};
use crate::runtime::{Event, Observer, locked};

const FIRST_LOG_LINE: Duration = Duration::from_secs(5);
const SHORTEST_SILENCE: Duration = Duration::from_secs(1);
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
const BAR_STEPS: u64 = 1000;

/// Whether this is process 0 of the job, the only one that shows progress, notes and warnings.
fn leads() -> bool {
    crate::runtime::cluster::share().index == 0
}

pub struct Console {
    quiet: bool,
    /// The progress bar. It is hidden if stderr is not a terminal, if the console is quiet, or if the log is JSON.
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
        let bar = if quiet || log::is_json() { ProgressBar::hidden() } else { ProgressBar::new(BAR_STEPS) };
        let bar = bar.with_style(style.progress_chars("=> ")).with_finish(ProgressFinish::AndClear);
        let now = Instant::now();
        let state = State {
            began: now,
            next_shown: now
                + if bar.is_hidden() && !log::is_json() { FIRST_LOG_LINE } else { Duration::ZERO },
            gauge: Gauge::default(),
        };
        Self { quiet, bar, state: Mutex::new(state) }
    }

    /// Clears the progress bar, and prints a command's last lines to stderr unless the console is quiet.
    /// `fields` are further keys for a log in JSON.
    pub fn finish(&self, lines: &str, fields: Value) {
        self.bar.finish_and_clear();
        if !self.quiet {
            tell(Kind::Finished, lines, fields);
        }
    }

    fn above_bar(&self, kind: Kind, line: &str) {
        self.bar.suspend(|| tell(kind, line, Value::Null));
    }

    fn show(&self, state: &mut State) {
        let now = Instant::now();
        if now < state.next_shown {
            return;
        }
        let (fraction, message) = state.gauge.reading();
        if self.bar.is_hidden() {
            let stage = &state.gauge.activity;
            let mut fields = json!({"stage": stage, "fraction": fraction});
            if let Some(step) = state.gauge.latest_step() {
                fields["iteration"] = step.iteration.into();
                fields["objective"] = step.objective.into();
                fields["relative_error"] = step.relative_error.into();
            }
            tell(Kind::Progress, &format!("{stage}: {message}"), fields);
            state.next_shown = now + (now - state.began).clamp(SHORTEST_SILENCE, LONGEST_SILENCE);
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
            Event::Warning(warning) => self.above_bar(Kind::Warning, warning),
            _ if self.quiet => {}
            Event::Note(line) => self.above_bar(Kind::Note, line),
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
