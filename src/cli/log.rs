//! Writes the lines of stderr, as plain text or as JSON Lines.

use std::ffi::OsString;
use std::io::{self, Write};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::error::escaped;

/// Whether the log is written as JSON Lines. This is a global, since signal handlers and the panic hook write lines
/// too.
static IS_JSON: AtomicBool = AtomicBool::new(false);

/// What a line reports.
#[derive(Clone, Copy)]
pub enum Kind {
    Note,
    Progress,
    Finished,
    Warning,
    Interrupted,
    Error,
}

impl Kind {
    /// The line's `level` and `event` in JSON.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Note => ("info", "note"),
            Self::Progress => ("info", "progress"),
            Self::Finished => ("info", "finished"),
            Self::Warning => ("warning", "warning"),
            Self::Interrupted => ("error", "interrupted"),
            Self::Error => ("error", "error"),
        }
    }

    /// What comes before the message in plain text.
    fn opening(self) -> &'static str {
        match self {
            Self::Warning => "warning: ",
            Self::Error => "error: ",
            _ => "",
        }
    }
}

/// Chooses the form of the log from `--log`. The arguments have not been parsed yet, since an error in them must be
/// logged too.
pub fn choose(arguments: &[OsString]) {
    let flags: Vec<_> =
        arguments.iter().take_while(|word| *word != "--").map(|word| word.to_string_lossy()).collect();
    let value_at = |at: usize| match flags[at].strip_prefix("--log")? {
        "" => flags.get(at + 1).map(|value| &**value),
        rest => rest.strip_prefix('='),
    };
    if (0..flags.len()).rev().find_map(value_at).is_some_and(|value| value.eq_ignore_ascii_case("json")) {
        IS_JSON.store(true, SeqCst);
        // A panic is logged only as a warning, since one in a library is often caught and reported as an ordinary
        // error.
        std::panic::set_hook(Box::new(|panic| tell(Kind::Warning, &panic.to_string(), Value::Null)));
    }
}

pub fn is_json() -> bool {
    IS_JSON.load(SeqCst)
}

/// Writes a message to stderr. `fields` is an object of further keys for JSON, or null. Control characters are escaped,
/// since the message may quote names from a file.
pub fn tell(kind: Kind, message: &str, fields: Value) {
    let message = escaped(message);
    let line = if is_json() {
        let (level, event) = kind.names();
        let mut line = json!({"time": format!("{:.3}", Timestamp::now()), "level": level, "event": event, "message": message});
        fields.as_object().into_iter().flatten().for_each(|(key, value)| line[key] = value.clone());
        format!("{line}\n")
    } else {
        format!("{}{message}\n", kind.opening())
    };
    // The job should go on even if stderr has been closed.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Writes the log's last line into `room`, with no allocation and no lock, so that a signal handler may call it. `code`
/// is the exit code, and `message` must need no escaping in JSON. A plain-text log gets no line for an interruption.
pub fn last_line(mut room: impl Write, kind: Kind, message: &str, code: i32) -> io::Result<()> {
    let (level, event) = kind.names();
    match (is_json(), kind) {
        (true, _) => writeln!(
            room,
            r#"{{"time":"{:.3}","level":"{level}","event":"{event}","message":"{message}","code":{code}}}"#,
            Timestamp::now()
        ),
        (false, Kind::Interrupted) => Ok(()),
        (false, _) => writeln!(room, "\n{}{message}", kind.opening()),
    }
}
