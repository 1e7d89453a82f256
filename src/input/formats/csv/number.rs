//! Numbers as people write them: with either decimal mark, and with thousands set apart.

use crate::input::reader::text;

const MISSING: [&str; 15] = [
    "#NA", "#N/A N/A", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN", "", "NA", "N/A", "#N/A", "<NA>", "NaN",
    "null", "None", "\\N",
];

/// Characters that can only set thousands apart: apostrophes and the no-break spaces.
const GROUPERS: [char; 5] = ['\'', '’', '\u{a0}', '\u{2009}', '\u{202f}'];

/// Longer than any f64 written out in full.
const LONGEST_NUMBER: usize = 1100;

/// The decimal mark of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decimal {
    Point,
    Comma,
    /// The top of the file did not tell, so a point is decimal and a comma is refused.
    LikelyPoint,
    /// The top of the file left it in doubt, so only a number with one reading is accepted.
    Unknown,
}

/// What a cell holds, before the decimal mark is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Empty,
    /// A word such as NA.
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
    /// The value of a cell, NaN if it is missing, or `None` if it has no single reading.
    pub fn parse(self, cell: &[u8]) -> Option<f64> {
        let value = match self {
            Self::Point => with_point(cell),
            Self::Comma => with_comma(cell),
            Self::LikelyPoint => with_point(cell).filter(|_| !cell.contains(&b',')),
            Self::Unknown if is_ambiguous(cell) => None,
            Self::Unknown => with_point(cell).or_else(|| with_comma(cell)),
        };
        value.or_else(|| is_missing(cell).then_some(f64::NAN))
    }

    /// The mark that a cell proves, as 1,5 does and 1,500 does not.
    pub fn shown_by(cell: &[u8]) -> Self {
        match (with_point(cell), with_comma(cell)) {
            (Some(_), None) => Self::Point,
            (None, Some(_)) if cell.contains(&b',') => Self::Comma,
            _ => Self::Unknown,
        }
    }

    /// The plain number at the start of `text`, and its length.
    #[inline]
    pub fn parse_start(self, text: &[u8]) -> Option<(f64, usize)> {
        let (mut whole, mut length) = (0_i64, 0);
        while length < 18
            && let Some(digit @ b'0'..=b'9') = text.get(length)
        {
            (whole, length) = (whole * 10 + i64::from(digit - b'0'), length + 1);
        }
        match text.get(length) {
            Some(b'.' | b'e' | b'E' | b'0'..=b'9') if matches!(self, Self::Point | Self::LikelyPoint) => {
                fast_float2::parse_partial(text).ok()
            }
            _ => (length > 0).then_some((whole as f64, length)),
        }
    }
}

/// Whether the value depends on the decimal mark, as that of 1,234 does.
pub fn is_ambiguous(cell: &[u8]) -> bool {
    matches!((with_point(cell), with_comma(cell)), (Some(one), Some(other)) if one.to_bits() != other.to_bits())
}

/// Whether a cell is a number but for a currency or percent sign.
pub fn is_decorated(cell: &[u8]) -> bool {
    let text = text::decode(cell);
    Content::of(text.trim_matches(['$', '€', '£', '¥', '%', ' ', '\u{a0}']).as_bytes()) == Content::Number
}

/// Whether a cell is a number and then a short word, as `12 kg` and `1.5mm` are.
pub fn has_unit(cell: &[u8]) -> bool {
    let text = text::decode(cell);
    let number = text.trim_end_matches(|letter: char| letter.is_alphabetic() || "°/²³".contains(letter));
    // Names such as 12A have neither a space nor a fraction.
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
    let plain = buffer.get_mut(..cell.len()).filter(|_| !cell.contains(&b'.')).and_then(|copy| {
        copy.iter_mut().zip(cell).for_each(|(to, &byte)| *to = if byte == b',' { b'.' } else { byte });
        text::parse_number(copy).filter(|_| !cell.ends_with(b","))
    });
    plain.or_else(|| unusual(cell, ',', '.'))
}

/// Booleans, the typographic minus, and thousands in groups of exactly three.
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
