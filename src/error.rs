//! The crate's errors, classed by who can mend them.

use std::fmt::Display;
use std::path::Path;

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

/// An error with a class and a message for the user. The message says what is wrong and, where it can, how to mend it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: escaped(&message.to_string()) }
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
        let remedy = match cause.kind() {
            StorageFull | QuotaExceeded => {
                "\nFree some space, or point `scratch` or the output folder at a larger disk."
            }
            _ => "",
        };
        Self::system(format!("cannot {action} {}: {cause}{remedy}", path.display()))
    }
}

/// Makes text safe to show: control characters are made [`visible`], and secrets are removed from URLs.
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

/// Applies [`bare_url`] to each URL in some text, which removes its password and any query that may be a secret.
pub fn without_secrets(mut text: &str) -> String {
    let mut shown = String::new();
    while let Some(at) = text.find("://") {
        let start = text[..at].trim_end_matches(|letter: char| letter.is_ascii_alphanumeric()).len();
        let line = text[at + 3..].split(['\n', '"', '`']).next().unwrap_or_default();
        // A URL's path may contain spaces but its query cannot, so the URL ends at the first space after the `?`.
        let query = line.find('?').unwrap_or(line.len());
        let end = match line.find("://") {
            Some(next) if next < query => line[..next].rfind(' ').unwrap_or(next),
            _ => query + line[query..].find(' ').unwrap_or(line.len() - query),
        };
        shown += &text[..start];
        shown += &bare_url(&text[start..at + 3 + end]);
        text = &text[at + 3 + end..];
    }
    shown + text
}

/// Removes any user name and password from one URL, and a query that may be a secret. A web URL loses any query. In a
/// bucket's URL a `?` may be a wildcard, so what follows it is removed only if it looks like a signature, a token or a
/// version.
pub fn bare_url(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.into() };
    let (place, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
    let is_web = scheme.to_lowercase().starts_with("http");
    let words = query.to_lowercase();
    let is_secret = match &*scheme.to_lowercase() {
        "s3" | "s3a" | "gs" => ["x-amz-", "x-goog-", "signature=", "versionid=", "generation="]
            .iter()
            .any(|key| words.contains(key)),
        _ => is_web || query.split_once('=').is_some_and(|(key, _)| !key.contains('/')),
    };
    let host = place.find(['/', ' ']).unwrap_or(place.len());
    // A bucket's name has no port, so a colon there starts a secret key, which may contain slashes.
    let user = match place[..host].contains(':') {
        true if !is_web => place.find('@'),
        _ if is_web => place[..host].rfind('@'),
        _ => None,
    };
    format!("{scheme}://{}{}", &place[user.map_or(0, |at| at + 1)..], if is_secret { "" } else { query })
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_loses_its_secrets_and_keeps_its_globs() {
        for (given, shown) in [
            (
                "cannot read https://me:pw@host/v.npy?X-Amz-Signature=a/b&c=d today",
                "cannot read https://host/v.npy today",
            ),
            (
                "path = \"az://box/my data?sv=1&sig=x\" and http://h/a?token",
                "path = \"az://box/my data\" and http://h/a",
            ),
            ("s3://b/part-?/year=2020/?.npy", "s3://b/part-?/year=2020/?.npy"),
            ("abfs://box@account.dfs.core.windows.net/v", "abfs://box@account.dfs.core.windows.net/v"),
            ("s3://key:secret@b/v", "s3://b/v"),
            ("s3://key:se/cret@b/v", "s3://b/v"),
            ("s3://b/run?_k=3/*.npy", "s3://b/run?_k=3/*.npy"),
            ("s3://b/v?X-Amz-Signature=1", "s3://b/v"),
            ("https://h/get?url=https://x/y&token=S, again", "https://h/get again"),
            ("from s3://a/é to https://me:pw@h/v?k", "from s3://a/é to https://h/v"),
        ] {
            assert_eq!(without_secrets(given), shown);
        }
    }
}
