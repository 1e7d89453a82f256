//! Decodes paths as they are spelled in a table's log or in the name of a partition's folder.

use std::path::{Path, PathBuf};

use crate::config::is_url;

/// Decodes percent escapes, such as `%2F` for a slash.
pub fn unescape(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        let digits = piece.get(..2).filter(|digits| !digits.starts_with('+'));
        match digits.and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].iter().chain(&piece.as_bytes()[2..])),
            None => bytes.extend(b"%".iter().chain(piece.as_bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The path of the file that a table's log names by `uri`. Percent escapes are decoded, a leading `file:` is dropped,
/// and a relative path is taken from the folder `table`.
pub fn resolved(table: &Path, uri: &str) -> PathBuf {
    let path = PathBuf::from(unescape(uri.strip_prefix("file:").unwrap_or(uri)));
    if is_url(&path) { path } else { table.join(path) }
}
