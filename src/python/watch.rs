//! Runs a job without the GIL, while the calling thread shows its progress and listens for Ctrl-C.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use pyo3::prelude::*;

use crate::error::Result;
use crate::output::Outcome;
use crate::output::gauge::Gauge;
use crate::runtime::{Event, Observer, locked};

const POLL: Duration = Duration::from_millis(50);

/// How to show progress: whether to print a line for each iteration, and the Python function that draws the bar, if
/// any.
pub type Display = (bool, Option<Py<PyAny>>);

struct Relay<'a> {
    /// The channel for lines to print. The calling thread learns that the job has ended when this sender is
    /// dropped.
    lines: Sender<String>,
    verbose: bool,
    cancelled: &'a AtomicBool,
    gauge: &'a Mutex<Gauge>,
}

impl Observer for Relay<'_> {
    fn notify(&self, event: Event<'_>) {
        locked(self.gauge).hear(event);
        let line = match event {
            Event::Note(line) if self.verbose => line.into(),
            Event::Iteration { step, .. } if self.verbose => {
                format!(
                    "iteration {}: relative error {:.6} after {:.1} passes",
                    step.iteration, step.relative_error, step.passes
                )
            }
            _ => return,
        };
        // Sending cannot fail, since the receiver outlives the job.
        let _ = self.lines.send(line);
    }

    fn cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }
}

/// Runs `job` on another thread, and cancels it on Ctrl-C or if showing its progress raises an exception. If there is a
/// `bar`, it is called regularly with the current activity, the fraction of that activity that is done, and a line of
/// text.
pub fn watched(
    py: Python<'_>,
    (verbose, bar): &Display,
    job: &(dyn Fn(&dyn Observer) -> Result<Outcome> + Sync),
) -> PyResult<Outcome> {
    let cancelled = &AtomicBool::new(false);
    let (lines, heard) = channel::unbounded();
    let gauge = &Mutex::<Gauge>::default();
    let verbose = *verbose;
    std::thread::scope(|scope| {
        let worker = scope.spawn(move || job(&Relay { lines, verbose, cancelled, gauge }));
        let mut raised = Ok(());
        loop {
            let said = match py.detach(|| heard.recv_timeout(POLL)) {
                Ok(line) => py
                    .import("builtins")
                    .and_then(|builtins| builtins.call_method1("print", (line,)))
                    .map(drop),
                Err(RecvTimeoutError::Timeout) => bar.iter().try_for_each(|bar| {
                    let (activity, (share, words)) = {
                        let gauge = locked(gauge);
                        (gauge.activity.clone(), gauge.reading())
                    };
                    bar.call1(py, (activity, share, words)).map(drop)
                }),
                Err(RecvTimeoutError::Disconnected) => break,
            };
            raised = raised.and(said).and_then(|()| py.check_signals());
            cancelled.store(raised.is_err(), Relaxed);
        }
        let outcome = worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        raised.and_then(|()| Ok(outcome?))
    })
}
