//! What the program does on a signal.

use std::io::{self, Cursor, Write};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};
use std::time::Instant;

use libc::{SIGBUS, SIGINT, SIGTERM, SIGXFSZ, c_int};
use signal_hook::low_level;

use super::log::{self, Kind};
use crate::error::{Error, Result};
use crate::runtime::machine::claim_process;
use crate::store::allow_mapping;

/// A SIGINT or SIGTERM that arrives within this time of the first does not count as a second signal. `timeout` and some
/// schedulers signal a process and then its whole group, so one request can arrive twice.
const ECHO_MILLISECONDS: u64 = 100;

static RECEIVED: AtomicI32 = AtomicI32::new(0);
static FIRST_AT: AtomicU64 = AtomicU64::new(u64::MAX);

static WANTS_JSON: AtomicBool = AtomicBool::new(false);

/// Installs the signal handlers. The first SIGINT or SIGTERM asks the job to stop, and another that comes at least
/// [`ECHO_MILLISECONDS`] later ends the process. This function also allows files to be mapped, and tells the runtime
/// that it may manage the whole process's memory.
pub fn install(wants_json: bool) -> Result<()> {
    WANTS_JSON.store(wants_json, SeqCst);
    let began = Instant::now();
    for signal in [SIGINT, SIGTERM] {
        let action = move || {
            let now = began.elapsed().as_millis() as u64;
            RECEIVED.store(signal, SeqCst);
            if now.saturating_sub(FIRST_AT.fetch_min(now, SeqCst)) >= ECHO_MILLISECONDS {
                leave(128 + signal, Kind::Interrupted, "interrupted");
            }
        };
        // SAFETY: the action uses only atomics, the stack, `clock_gettime`, `write` and `_exit`, which are
        // async-signal-safe.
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
    const MESSAGE: &str = "a file shrank or became unreadable while it was being read. \
                           Let whatever writes the input finish, then run again.";
    leave(3, Kind::Error, MESSAGE);
}

/// Ends the process from within a signal's handler.
fn leave(code: c_int, kind: Kind, message: &str) -> ! {
    send(libc::STDERR_FILENO, |room| log::last_line(room, kind, message, code));
    if WANTS_JSON.load(SeqCst) {
        send(libc::STDOUT_FILENO, |room| {
            writeln!(room, r#"{{"error":{{"code":{code},"message":"{message}"}}}}"#)
        });
    }
    low_level::exit(code)
}

/// Writes what `fill` produces to a stream. The text is built on the stack, since a signal handler may not allocate.
fn send(stream: c_int, fill: impl FnOnce(&mut Cursor<[u8; 512]>) -> io::Result<()>) {
    let mut room = Cursor::new([0; 512]);
    if fill(&mut room).is_ok() {
        // SAFETY: `write` is async-signal-safe, and reads only the part of the buffer that was filled.
        unsafe { libc::write(stream, room.get_ref().as_ptr().cast(), room.position() as usize) };
    }
}

pub fn received() -> bool {
    RECEIVED.load(SeqCst) != 0
}

/// The exit code for a job that a signal has stopped: 128 plus the signal's number, as shells report it.
pub fn exit_code() -> u8 {
    128 + if RECEIVED.load(SeqCst) == SIGTERM { SIGTERM } else { SIGINT } as u8
}
