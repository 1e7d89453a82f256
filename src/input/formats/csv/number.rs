//! Parses numbers as people write them: with a decimal point or comma, and with or without thousands separators.

use crate::input::reader::text;

const MISSING: [&str; 15] = [
    "#NA", "#N/A N/A", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN", "", "NA", "N/A", "#N/A", "<NA>", "NaN",
    "null", "None", "\\N",
];

/// Characters that are always thousands separators and never decimal marks: apostrophes, and thin or no-break spaces.
const GROUPERS: [char; 5] = ['\'', '’', '\u{a0}', '\u{2009}', '\u{202f}'];

/// The longest cell, in bytes, that [`unusual`] tries to parse as a number. No f64 written out in full is so long.
const LONGEST_NUMBER: usize = 1100;

/// The decimal mark of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decimal {
    Point,
    Comma,
    /// No number in the file's first rows proves which decimal mark is used. A point is read as decimal, and
    /// a number with a comma is refused.
    LikelyPoint,
    /// The decimal mark is not known, and may be a point or a comma. A number is refused if it is valid with both marks
    /// and has a different value with each, as 1,234 does.
    Unknown,
}

/// The kind of content in a cell, judged without knowing the decimal mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Empty,
    /// A word that marks a missing value, such as NA.
    Missing,
    Number,
    Text,
}

impl Content {
    pub fn of(cell: &[u8]) -> Self {
        if cell.is_empty() {
            Self::Empty
        } else if is_missing(cell) {
            Self::Missing
        } else if with_point(cell).is_some() || (cell.contains(&b',') && with_comma(cell).is_some()) {
            Self::Number
        } else {
            Self::Text
        }
    }
}

impl Decimal {
    /// Parses a cell under this decimal mark. Returns NaN for a missing value, and `None` if the cell is not a number
    /// or is ambiguous.
    pub fn parse(self, cell: &[u8]) -> Option<f64> {
        let value = match self {
            Self::Point => with_point(cell),
            Self::Comma => with_comma(cell),
            Self::LikelyPoint if cell.contains(&b',') => None,
            Self::LikelyPoint => with_point(cell),
            Self::Unknown if is_ambiguous(cell) => None,
            Self::Unknown => with_point(cell).or_else(|| with_comma(cell)),
        };
        value.or_else(|| is_missing(cell).then_some(f64::NAN))
    }

    /// The decimal mark that one cell proves, or `Unknown`. For example, 1,5 proves a comma, and 1,500 proves nothing.
    pub fn shown_by(cell: &[u8]) -> Self {
        match (with_point(cell), with_comma(cell)) {
            (Some(_), None) => Self::Point,
            (None, Some(_)) if cell.contains(&b',') => Self::Comma,
            _ => Self::Unknown,
        }
    }

    /// Parses an unsigned number at the start of `text`, and returns its value and its length in bytes. A fraction or
    /// an exponent is included only if the decimal mark is `Point` or `LikelyPoint`.
    #[inline]
    pub fn parse_start(self, text: &[u8]) -> Option<(f64, usize)> {
        let mut whole = 0_i64;
        let mut length = 0;
        while length < 18
            && let Some(digit @ b'0'..=b'9') = text.get(length)
        {
            whole = whole * 10 + i64::from(digit - b'0');
            length += 1;
        }
        match text.get(length) {
            Some(b'.' | b'e' | b'E' | b'0'..=b'9') if matches!(self, Self::Point | Self::LikelyPoint) => {
                fast_float2::parse_partial(text).ok()
            }
            _ => (length > 0).then_some((whole as f64, length)),
        }
    }
}

/// Whether a cell's value depends on which decimal mark is used, as the value of 1,234 does.
pub fn is_ambiguous(cell: &[u8]) -> bool {
    matches!((with_point(cell), with_comma(cell)), (Some(one), Some(other)) if one.to_bits() != other.to_bits())
}

/// Whether a cell would be a number if its currency or percent sign were removed.
pub fn is_decorated(cell: &[u8]) -> bool {
    let text = text::decode(cell);
    Content::of(text.trim_matches(['$', '€', '£', '¥', '%', ' ', '\u{a0}']).as_bytes()) == Content::Number
}

/// Whether a cell is a number followed by a short unit, such as `12 kg` or `1.5mm`.
pub fn has_unit(cell: &[u8]) -> bool {
    let text = text::decode(cell);
    let number = text.trim_end_matches(|letter: char| letter.is_alphabetic() || "°/²³".contains(letter));
    // A space or a decimal mark is required, so that a name such as 12A is not taken for a measurement.
    text.len() - number.len() <= 6
        && number.contains([' ', '\u{a0}', '.', ','])
        && Content::of(number.trim_end().as_bytes()) == Content::Number
}

fn is_missing(cell: &[u8]) -> bool {
    MISSING.iter().any(|word| cell.eq_ignore_ascii_case(word.as_bytes()))
}

fn with_point(cell: &[u8]) -> Option<f64> {
    text::parse_number(cell).or_else(|| unusual(cell, '.', ','))
}

fn with_comma(cell: &[u8]) -> Option<f64> {
    let mut buffer = [0; 32];
    if let Some(copy) = buffer.get_mut(..cell.len())
        && !cell.contains(&b'.')
        && !cell.ends_with(b",")
    {
        copy.iter_mut().zip(cell).for_each(|(to, &byte)| *to = if byte == b',' { b'.' } else { byte });
        if let Some(value) = text::parse_number(copy) {
            return Some(value);
        }
    }
    unusual(cell, ',', '.')
}

/// Parses the rarer forms of number: booleans, a typographic minus, and digits grouped in thousands. The first group
/// has one to three digits, and each later group has three. `mark` is the decimal mark, and `grouper` is the thousands
/// separator.
fn unusual(cell: &[u8], mark: char, grouper: char) -> Option<f64> {
    if let Some(value) = ["false", "true"].iter().position(|word| cell.eq_ignore_ascii_case(word.as_bytes()))
    {
        return Some(value as f64);
    }
    if cell.len() > LONGEST_NUMBER || cell.first()?.is_ascii_alphabetic() {
        return None;
    }
    let text = text::decode(cell);
    let text = text.trim();
    let (sign, text) = text.strip_prefix(['-', '−']).map_or(("", text), |rest| ("-", rest));
    let (whole, fraction) = text.split_once(mark).unwrap_or((text, "0"));
    let groups: Vec<&str> = whole.split(|letter| letter == grouper || GROUPERS.contains(&letter)).collect();
    let leads = (1..=3).contains(&groups[0].len()) && !groups[0].starts_with('0');
    let is_grouped = groups.len() == 1 || (leads && groups[1..].iter().all(|group| group.len() == 3));
    let is_whole = !whole.is_empty() && is_grouped && !fraction.is_empty();
    is_whole.then(|| format!("{sign}{}.{fraction}", groups.concat()).parse().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mark_has_its_own_reading() {
        let cases = [
            ("1,234", [Some(1234.0), Some(1.234), None]),
            ("1.234,5", [None, Some(1234.5), Some(1234.5)]),
            ("1,234.5", [Some(1234.5), None, Some(1234.5)]),
            ("0,125", [None, Some(0.125), Some(0.125)]),
            ("1\u{a0}234", [Some(1234.0); 3]),
            ("1,5E+3", [None, Some(1500.0), Some(1500.0)]),
            ("−2", [Some(-2.0); 3]),
            ("TRUE", [Some(1.0); 3]),
            ("1,2,3", [None; 3]),
            ("1,", [None; 3]),
            ("01.02.2020", [None; 3]),
            ("-", [None; 3]),
        ];
        for (cell, expected) in cases {
            let marks = [Decimal::Point, Decimal::Comma, Decimal::Unknown];
            assert_eq!(marks.map(|mark| mark.parse(cell.as_bytes())), expected, "{cell}");
        }
    }
}
