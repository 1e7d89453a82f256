//! Turns a job's events into what a progress bar shows.

use std::time::{Duration, Instant};

use indicatif::{HumanBytes, HumanDuration};

use super::words::figure;
use crate::runtime::{Event, Step};

pub const REDRAW: Duration = Duration::from_millis(100);
const FITTING: &str = "fitting";
const SEARCHING: &str = "searching";

pub struct Gauge {
    pub activity: String,
    activity_began: Instant,
    /// The number of bytes done and the total number of bytes, for the current stage or pass.
    bytes: (u64, u64),
    /// The bytes in the largest pass so far, which is the size of V. A pass over a subsample is smaller.
    largest_pass: u64,
    /// The first and the latest iteration that were reported for the current run, and the run's limit on iterations.
    run: Option<(Step, Step, usize)>,
    /// The latest estimate of the iterations to come.
    remaining: Option<usize>,
    /// While a search for a start is under way: the trials done, the trials planned, and the lowest error so far.
    search: Option<(usize, usize, f64)>,
}

impl Default for Gauge {
    fn default() -> Self {
        Self {
            activity: String::new(),
            activity_began: Instant::now(),
            bytes: (0, 0),
            largest_pass: 0,
            run: None,
            remaining: None,
            search: None,
        }
    }
}

impl Gauge {
    fn enter(&mut self, activity: &str) {
        if self.activity != activity {
            self.activity = activity.into();
            self.activity_began = Instant::now();
        }
    }

    pub fn hear(&mut self, event: Event<'_>) {
        match event {
            Event::Note(_) | Event::Warning(_) => {}
            Event::Pass { .. } if self.search.is_some() => {}
            Event::Stage { name, done, total } => {
                self.enter(name);
                self.bytes = (done, total);
            }
            Event::Pass { done, total } => {
                self.enter(FITTING);
                self.bytes = (done, total);
                self.largest_pass = self.largest_pass.max(total);
            }
            Event::Search { done, total, relative_error } => {
                self.enter(if done < total { SEARCHING } else { FITTING });
                self.search = (done < total).then_some((done, total, relative_error));
            }
            Event::Iteration { step, limit, remaining } => {
                self.enter(FITTING);
                let same_run = self.run.filter(|(_, last, _)| last.iteration <= step.iteration);
                self.remaining = remaining.or(same_run.and(self.remaining));
                self.run = Some((same_run.map_or(step, |(first, ..)| first), step, limit));
            }
        }
    }

    pub fn latest_step(&self) -> Option<Step> {
        self.run.map(|(_, latest, _)| latest)
    }

    /// Returns the fraction of the current activity that is done, and the text to show beside the bar.
    pub fn reading(&self) -> (f64, String) {
        match self.search {
            Some((done, total, error)) => {
                (done as f64 / total as f64, format!("trial {done}/{total}, error {}", figure(error)))
            }
            None if self.activity == FITTING => self.fit_progress(),
            None => self.byte_progress(),
        }
    }

    fn byte_progress(&self) -> (f64, String) {
        let (done, total) = self.bytes;
        let seconds = self.activity_began.elapsed().as_secs_f64();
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
