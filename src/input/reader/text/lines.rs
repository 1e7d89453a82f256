//! Finds the lines in text, and parses numbers from it.

use std::borrow::Cow;
use std::fmt::Display;
use std::path::Path;

use crate::error::Error;

/// An error at a line of a file, counted from 1.
pub fn error_at(path: &Path, line: u64, message: impl Display) -> Error {
    Error::data(format!("{}, line {line}: {message}", path.display()))
}

/// Decodes UTF-8, reading any invalid byte as Windows-1252. The result is borrowed only if all the bytes were valid
/// UTF-8.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return Cow::Borrowed(text);
    }
    let mut text = String::new();
    for run in bytes.utf8_chunks() {
        text.push_str(run.valid());
        text.push_str(&encoding_rs::WINDOWS_1252.decode_without_bom_handling(run.invalid()).0);
    }
    Cow::Owned(text)
}

/// The start of `bytes` in quotes, safe to print in a message.
pub fn excerpt(bytes: &[u8]) -> String {
    const SHOWN: usize = 40;
    let text = decode(&bytes[..bytes.len().min(8 * SHOWN)]);
    let mut shown: String = text.chars().take(SHOWN).collect();
    if shown.len() < text.len() {
        shown.push('…');
    }
    format!("{shown:?}")
}

/// The offset at which the line that holds byte `start` ends, and the offset at which the next line begins.
pub fn line_bounds(text: &[u8], start: usize) -> (usize, usize) {
    match memchr::memchr2(b'\n', b'\r', &text[start..]).map(|length| start + length) {
        Some(end) if text[end..].starts_with(b"\r\n") => (end, end + 2),
        Some(end) => (end, end + 1),
        None => (text.len(), text.len()),
    }
}

/// Counts the line endings in `text`, which may be LF, CRLF or a lone CR.
pub(super) fn count_line_ends(text: &[u8]) -> u64 {
    let lone_returns = memchr::memchr_iter(b'\r', text).filter(|&at| text.get(at + 1) != Some(&b'\n'));
    (memchr::memchr_iter(b'\n', text).count() + lone_returns.count()) as u64
}

/// Parses a token of 1 to 18 digits as an integer, and gives `None` for any other token. Counts are mostly such tokens,
/// and this is quicker than parsing a float.
#[inline]
pub fn parse_digits(token: &[u8]) -> Option<u64> {
    if token.is_empty() || token.len() > 18 {
        return None;
    }
    token.iter().try_fold(0, |sum, byte| byte.is_ascii_digit().then(|| sum * 10 + u64::from(byte - b'0')))
}

/// Parses a number whose decimal mark is a point. The token must have no spaces or quotes around it.
#[inline]
pub fn parse_number(token: &[u8]) -> Option<f64> {
    parse_digits(token).map(|whole| whole as i64 as f64).or_else(|| fast_float2::parse(token).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stray_bytes_are_windows_1252() {
        assert_eq!(decode(b"caf\xc3\xa9 cr\xe8me \x80"), "café crème €");
    }

    #[test]
    fn every_kind_of_line_end_counts_once() {
        assert_eq!(count_line_ends(b"a\nb\r\nc\rd"), 3);
        assert_eq!(line_bounds(b"a\r\nb", 0), (1, 3));
    }

    #[test]
    fn long_integers_do_not_overflow() {
        assert_eq!(parse_number(b"100000000000000000000000"), Some(1e23));
        assert_eq!(parse_number(b"12x"), None);
    }
}
