//! What the program does on a signal.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};
use std::time::Instant;

use libc::{SIGBUS, SIGINT, SIGTERM, SIGXFSZ, c_int};
use signal_hook::low_level;

use crate::error::{Error, Result};
use crate::runtime::machine::claim_process;
use crate::store::allow_mapping;

/// Signals that arrive within this time of the first count as one. `timeout` and some schedulers signal a process
/// and then its whole group.
const ECHO_MILLISECONDS: u64 = 100;

/// The error that `--json` prints, as a constant, since a signal handler may not allocate.
macro_rules! failure {
    ($code:literal, $message:literal) => {
        concat!("{\"error\":{\"code\":", $code, ",\"message\":\"", $message, "\"}}\n")
    };
}

static RECEIVED: AtomicI32 = AtomicI32::new(0);
static FIRST_AT: AtomicU64 = AtomicU64::new(u64::MAX);

static WANTS_JSON: AtomicBool = AtomicBool::new(false);

/// Installs the signal handlers. The first SIGINT or SIGTERM asks the job to stop, and another that comes at least
/// [`ECHO_MILLISECONDS`] later ends the process. It also allows files to be mapped, and declares that this process is
/// the command.
pub fn install(wants_json: bool) -> Result<()> {
    WANTS_JSON.store(wants_json, SeqCst);
    let began = Instant::now();
    for signal in [SIGINT, SIGTERM] {
        let action = move || {
            let now = began.elapsed().as_millis() as u64;
            RECEIVED.store(signal, SeqCst);
            if now.saturating_sub(FIRST_AT.fetch_min(now, SeqCst)) >= ECHO_MILLISECONDS {
                let json = if signal == SIGINT {
                    failure!(130, "interrupted")
                } else {
                    failure!(143, "interrupted")
                };
                leave(128 + signal, "", json);
            }
        };
        // SAFETY: the action uses only atomics, `clock_gettime`, `write` and `_exit`, which are async-signal-safe.
        unsafe { low_level::register(signal, action) }
            .map_err(|cause| Error::system(format!("cannot handle signals: {cause}")))?;
    }
    // SAFETY: the handler is async-signal-safe and never returns. With SIGXFSZ ignored, a write past
    // the limit on file size fails like any other.
    unsafe {
        libc::signal(SIGBUS, on_bus_error as extern "C" fn(c_int) as libc::sighandler_t);
        libc::signal(SIGXFSZ, libc::SIG_IGN);
    }
    allow_mapping();
    claim_process();
    Ok(())
}

extern "C" fn on_bus_error(_signal: c_int) {
    const MESSAGE: &str = "\nerror: a file shrank or became unreadable while it was being read.\n\
                           Let whatever writes the input finish, then run again.\n";
    leave(3, MESSAGE, failure!(3, "a file shrank or became unreadable while it was being read."));
}

/// Ends the process from within a signal's handler.
fn leave(code: c_int, message: &str, json: &str) -> ! {
    for (stream, text) in [
        (libc::STDERR_FILENO, message),
        (libc::STDOUT_FILENO, if WANTS_JSON.load(SeqCst) { json } else { "" }),
    ] {
        // SAFETY: `write` is async-signal-safe, and reads only the text.
        unsafe { libc::write(stream, text.as_ptr().cast(), text.len()) };
    }
    low_level::exit(code)
}

pub fn received() -> bool {
    RECEIVED.load(SeqCst) != 0
}

/// The exit code for a job that a signal has stopped: 128 plus the signal's number, as shells report it.
pub fn exit_code() -> u8 {
    128 + if RECEIVED.load(SeqCst) == SIGTERM { SIGTERM } else { SIGINT } as u8
}
