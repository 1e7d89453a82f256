//! The crate's errors. Each has a message for the user, and a class that decides the command's exit code.

use std::fmt::Display;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::secrets::without_secrets;

/// The usual result of a call in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The system failed, for example with a full disk or a denied permission. Exit code 1.
    System,
    /// A setting is wrong, or the settings do not go together. Exit code 2.
    Settings,
    /// The input or a stored file is bad. Exit code 3.
    Data,
    /// The observer asked the job to stop.
    Interrupted,
    /// An object changed on its server while it was being read. Another try may succeed. Exit code 4.
    Changed,
}

/// The cause of an [`Error`]. Only a few errors have one: those after which a caller in this crate tries again, or
/// changes the advice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Fault {
    FullDisk,
    NegativeValue,
    InfiniteValue,
    /// The first row of a text table may be a header or data.
    UnclearHeader,
    /// A number in a text table may have a decimal mark or a thousands separator.
    UnclearDecimal,
}

/// An error with a class and a message for the user. The message says what is wrong and, where it can, how to mend it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    fault: Option<Fault>,
    message: String,
}

impl Error {
    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, fault: None, message: escaped(&message.to_string()) }
    }

    pub(crate) fn fault(&self) -> Option<Fault> {
        self.fault
    }

    pub(crate) fn with_fault(self, fault: impl Into<Option<Fault>>) -> Self {
        Self { fault: fault.into(), ..self }
    }

    /// An error of the same class and fault, with another message.
    pub(crate) fn reworded(&self, message: impl Display) -> Self {
        Self::new(self.kind, message).with_fault(self.fault)
    }

    /// The first line of the message, which says what was found, and the rest, which says how to mend it.
    pub(crate) fn finding_and_remedy(&self) -> (&str, &str) {
        self.message.split_once('\n').unwrap_or((&self.message, ""))
    }

    pub(crate) fn system(message: impl Display) -> Self {
        Self::new(ErrorKind::System, message)
    }

    pub(crate) fn settings(message: impl Display) -> Self {
        Self::new(ErrorKind::Settings, message)
    }

    pub(crate) fn data(message: impl Display) -> Self {
        Self::new(ErrorKind::Data, message)
    }

    pub(crate) fn interrupted() -> Self {
        Self::new(ErrorKind::Interrupted, "interrupted")
    }

    /// The error for a failed file operation. `action` completes the phrase "cannot …".
    pub(crate) fn io(action: &str, path: &Path, cause: &std::io::Error) -> Self {
        use std::io::ErrorKind::{QuotaExceeded, StorageFull};
        let finding = format!("cannot {action} {}: {cause}", path.display());
        match cause.kind() {
            StorageFull | QuotaExceeded => Self::system(format!(
                "{finding}\nFree some space, or point `scratch` or the output folder at a larger disk."
            ))
            .with_fault(Fault::FullDisk),
            _ => Self::system(finding),
        }
    }
}

/// Makes text safe to show: control characters are made [`visible`], and secrets are removed.
pub fn escaped(text: &str) -> String {
    visible(&without_secrets(text))
}

/// Replaces with `\u{…}` escapes the characters that would steer a terminal, or hide or reorder the text around them.
/// Newlines and tabs are kept.
pub fn visible(text: &str) -> String {
    let is_unsafe = |letter: char| {
        (letter.is_control() && !matches!(letter, '\n' | '\t'))
            || matches!(letter, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
    };
    text.chars().fold(String::new(), |mut shown, letter| {
        if is_unsafe(letter) {
            shown.extend(letter.escape_unicode())
        } else {
            shown.push(letter)
        }
        shown
    })
}

/// Names the file and the action in an I/O error.
pub(crate) trait IoContext<T> {
    fn during(self, action: &str, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for std::io::Result<T> {
    fn during(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::io(action, path, &cause))
    }
}
