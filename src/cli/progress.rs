//! Progress on stderr: a bar on a terminal, and a plain line now and then in a log.

use std::io::{self, Write};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use indicatif::{HumanBytes, HumanDuration, ProgressBar, ProgressFinish, ProgressStyle};

use super::signals;
use crate::error::escaped;
use crate::output::words::figure;
use crate::runtime::{Event, Observer, Step, locked};

const REDRAW: Duration = Duration::from_millis(100);
const FIRST_LOG_LINE: Duration = Duration::from_secs(5);
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
const BAR_STEPS: u64 = 1000;
const FITTING: &str = "fitting";

/// Of several processes, only the first speaks.
fn leads() -> bool {
    crate::runtime::cluster::share().index == 0
}

pub struct Console {
    quiet: bool,
    /// It is hidden unless stderr is a terminal.
    bar: ProgressBar,
    state: Mutex<State>,
}

struct State {
    began: Instant,
    next_shown: Instant,
    activity: String,
    activity_began: Instant,
    /// Bytes done and in all, of the stage or of the pass.
    bytes: (u64, u64),
    /// The size of V. A pass over a sample of it is smaller.
    largest_pass: u64,
    /// The first and the latest iteration of the current run, and its limit.
    run: Option<(Step, Step, usize)>,
    /// The latest estimate of the iterations to come.
    remaining: Option<usize>,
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
            activity: String::new(),
            activity_began: now,
            bytes: (0, 0),
            largest_pass: 0,
            run: None,
            remaining: None,
        };
        Self { quiet, bar, state: Mutex::new(state) }
    }

    /// Clears the bar and prints a command's last lines.
    pub fn say(&self, lines: &str) {
        self.bar.finish_and_clear();
        if !self.quiet {
            tell(lines);
        }
    }

    fn above_bar(&self, line: &str) {
        self.bar.suspend(|| tell(line));
    }

    fn state_in(&self, activity: &str) -> MutexGuard<'_, State> {
        let mut state = locked(&self.state);
        if state.activity != activity {
            (state.activity, state.activity_began) = (activity.into(), Instant::now());
        }
        state
    }

    fn show(&self, state: &mut State) {
        let now = Instant::now();
        if now < state.next_shown {
            return;
        }
        let (fraction, message) =
            if state.activity == FITTING { state.fit_progress() } else { state.byte_progress() };
        if self.bar.is_hidden() {
            tell(&format!("{}: {message}", state.activity));
            state.next_shown = now + (now - state.began).min(LONGEST_SILENCE);
        } else {
            self.bar.set_prefix(state.activity.clone());
            self.bar.set_position((fraction * BAR_STEPS as f64) as u64);
            self.bar.set_message(message);
            state.next_shown = now + REDRAW;
        }
    }
}

impl State {
    fn byte_progress(&self) -> (f64, String) {
        let ((done, total), seconds) = (self.bytes, self.activity_began.elapsed().as_secs_f64());
        let known = total > 0;
        let mut parts = vec![HumanBytes(done).to_string()];
        if known {
            parts[0] += &format!(" of {}", HumanBytes(total));
        }
        if seconds >= REDRAW.as_secs_f64() && done > 0 {
            parts.push(rate(done as f64 / seconds));
            let left = seconds * total.saturating_sub(done) as f64 / done as f64;
            parts.extend(known.then(|| format!("{} left", duration(left))));
        }
        (if known { done as f64 / total as f64 } else { 0.0 }, parts.join(", "))
    }

    fn fit_progress(&self) -> (f64, String) {
        let Some((first, last, limit)) = self.run else { return self.byte_progress() };
        let mut parts =
            vec![format!("iteration {}/{limit}, error {}", last.iteration, figure(last.relative_error))];
        let seconds = last.seconds - first.seconds;
        let per_iteration = seconds / (last.iteration - first.iteration) as f64;
        if per_iteration.is_normal() {
            parts.push(rate((last.passes - first.passes) * self.largest_pass as f64 / seconds));
            parts.extend(
                self.remaining.map(|left| format!("about {} left", duration(per_iteration * left as f64))),
            );
        }
        if !(..1.0).contains(&per_iteration) && self.bytes.1 > 0 {
            parts.push(format!("pass {:.0}%", 100.0 * self.bytes.0 as f64 / self.bytes.1 as f64));
        }
        let expected = self.remaining.map_or(limit, |left| last.iteration + left);
        (last.iteration as f64 / expected.max(1) as f64, parts.join(", "))
    }
}

fn rate(bytes_a_second: f64) -> String {
    format!("{}/s", HumanBytes(bytes_a_second as u64))
}

fn duration(seconds: f64) -> String {
    format!("{:#}", HumanDuration(Duration::from_secs(seconds.ceil().min(u32::MAX.into()) as u64)))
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
            Event::Stage { name, done, total } => {
                let mut state = self.state_in(name);
                state.bytes = (done, total);
                self.show(&mut state);
            }
            Event::Pass { done, total } => {
                let mut state = self.state_in(FITTING);
                (state.bytes, state.largest_pass) = ((done, total), state.largest_pass.max(total));
                self.show(&mut state);
            }
            Event::Iteration { step, limit, remaining } => {
                let mut state = self.state_in(FITTING);
                let same_run = state.run.filter(|(_, last, _)| last.iteration <= step.iteration);
                state.remaining = remaining.or(same_run.and(state.remaining));
                state.run = Some((same_run.map_or(step, |(first, ..)| first), step, limit));
                self.show(&mut state);
            }
        }
    }

    fn cancelled(&self) -> bool {
        signals::received()
    }
}

/// Writes lines to stderr. Names from a file may be among them, and must not steer the terminal.
pub fn tell(lines: &str) {
    // A job outlives its log.
    let _ = io::stderr().write_all(format!("{}\n", escaped(lines)).as_bytes());
}
