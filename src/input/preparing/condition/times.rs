//! Dates, times of day and durations, read from text. All are counted in nanoseconds.
//!
//! The accepted forms are those of ISO 8601 and those that databases write: a field need not be padded, and a space
//! may stand for the `T`. `jiff` parses only the strict forms, so it is used here for the calendar, time zones and
//! durations.

use std::cmp::Ordering;

use jiff::civil::{Date, DateTime};
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{Span, SpanRelativeTo};

pub const SECOND: i128 = 1_000_000_000;
const MINUTE: i128 = 60 * SECOND;
const HOUR: i128 = 60 * MINUTE;
pub const DAY: i128 = 24 * HOUR;

/// A date, or a date and a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    /// The time on a clock in the moment's own zone, in nanoseconds since 1970.
    pub local: i128,
    /// How far the moment's zone is ahead of UTC, in nanoseconds, if that is known.
    pub offset: Option<i128>,
    /// Whether only a year or a month was written. The moment is then the start of that period.
    pub lacks_day: bool,
}

/// Why a text could not be parsed as a [`Moment`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoMoment {
    Malformed,
    UnknownZone,
    /// The zone's clocks skip this time, or show it twice.
    AtChangeOfClocks,
}

impl Moment {
    /// Parses a value in a condition: a year, optionally followed by a month, a day, a time and a zone.
    pub fn parse(text: &str) -> Result<Self, NoMoment> {
        let mut rest = Rest(text.trim());
        let (date, lacks_day) = rest.date().ok_or(NoMoment::Malformed)?;
        let has_time = !lacks_day && rest.takes_before_digit(&['T', 't', ' ']);
        let time = if has_time { rest.time().filter(|&time| time < DAY) } else { Some(0) };
        let time = time.ok_or(NoMoment::Malformed)?;
        let start = date.duration_since(Date::constant(1970, 1, 1)).as_nanos();
        let mut moment = Self { local: start + time, offset: None, lacks_day };
        // Straight after a date, a suffix such as "-01" is more likely part of a name than a zone's offset.
        if !has_time && !rest.0.is_empty() && !rest.0.starts_with([' ', '[', 'Z']) {
            return Err(NoMoment::Malformed);
        }
        moment.offset = match rest.0.trim_start() {
            "" => None,
            "Z" | "z" | "UTC" => Some(0),
            zone if zone.starts_with(['+', '-']) => {
                // A zone's name in square brackets after an offset adds nothing, so it is ignored.
                let offset = zone.strip_suffix(']').and_then(|zone| zone.split_once('['));
                Some(parse_offset(offset.map_or(zone, |both| both.0)).ok_or(NoMoment::Malformed)?)
            }
            zone => Some(moment.offset_in(zone.trim_start_matches('[').trim_end_matches(']'))?),
        };
        Ok(moment)
    }

    /// Parses a text label as a moment. Names often start with a year or a date, so this is stricter than
    /// [`Self::parse`]. The label must be a whole date. Anything after the date must be a time, which may have a zone.
    pub fn of_label(text: &str) -> Option<Self> {
        if text.trim().len() > "2024-03-01".len() && !text.contains(':') {
            return None;
        }
        Self::parse(text).ok().filter(|moment| !moment.lacks_day)
    }

    /// The offset of a named zone when its clocks show this time.
    pub fn offset_in(self, zone: &str) -> Result<i128, NoMoment> {
        let zone = TimeZone::get(zone).map_err(|_| NoMoment::UnknownZone)?;
        let since = jiff::SignedDuration::from_secs(self.local.div_euclid(SECOND) as i64);
        let local = DateTime::constant(1970, 1, 1, 0, 0, 0, 0).checked_add(since);
        match zone.to_ambiguous_timestamp(local.map_err(|_| NoMoment::Malformed)?).offset() {
            AmbiguousOffset::Unambiguous { offset } => Ok(i128::from(offset.seconds()) * SECOND),
            _ => Err(NoMoment::AtChangeOfClocks),
        }
    }

    /// The moment in nanoseconds since 1970 in UTC. A moment without a zone is taken to be in UTC, as the
    /// partition values of a Delta Lake table are.
    pub fn in_utc(self) -> i128 {
        self.local - self.offset.unwrap_or(0)
    }

    /// Compares this moment, which is a label, with a condition's `value`. A value without a zone is read in
    /// the label's zone.
    pub fn compare(self, value: Self) -> Ordering {
        match value.offset {
            Some(_) => self.in_utc().cmp(&value.in_utc()),
            None => self.local.cmp(&value.local),
        }
    }
}

/// Parses a zone's offset, such as `+02:00`, `+0200` or `+02`, into nanoseconds.
pub fn parse_offset(text: &str) -> Option<i128> {
    let mut rest = Rest(text.strip_prefix(['+', '-'])?);
    let hours = rest.number(1, 2).filter(|&hours| hours < 24)?;
    let has_minutes = rest.takes_before_digit(&[':']) || !rest.0.is_empty();
    let minutes = if has_minutes { rest.number(2, 2).filter(|&minutes| minutes < 60)? } else { 0 };
    let sign = if text.starts_with('-') { -1 } else { 1 };
    rest.0.is_empty().then_some(sign * (hours * HOUR + minutes * MINUTE))
}

/// Parses `H:MM` or `H:MM:SS` into nanoseconds. The hours may exceed 24, as in an elapsed time.
pub fn parse_clock(text: &str) -> Option<i128> {
    let mut rest = Rest(text.trim());
    let time = rest.time()?;
    if rest.0.is_empty() && text.contains(':') { Some(time) } else { None }
}

/// Parses a duration, such as `1h 30m`, `2 days`, `PT90M` or `01:30`, into nanoseconds.
pub fn parse_duration(text: &str) -> Option<i128> {
    parse_clock(text).or_else(|| {
        let span: Span = text.trim().parse().ok()?;
        Some(span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?.as_nanos())
    })
}

/// The text that is still to be read.
struct Rest<'t>(&'t str);

impl Rest<'_> {
    /// Consumes one of the `separators` and returns true, if a digit follows that separator.
    fn takes_before_digit(&mut self, separators: &[char]) -> bool {
        match self.0.strip_prefix(separators) {
            Some(after) if after.starts_with(|letter: char| letter.is_ascii_digit()) => {
                self.0 = after;
                true
            }
            _ => false,
        }
    }

    fn number(&mut self, fewest_digits: usize, most_digits: usize) -> Option<i128> {
        let length = self.0.bytes().take(most_digits).take_while(u8::is_ascii_digit).count();
        if length < fewest_digits {
            return None;
        }
        let (digits, after) = self.0.split_at(length);
        self.0 = after;
        digits.parse().ok()
    }

    /// Consumes a date. Returns the date, and whether the text left out its day.
    fn date(&mut self) -> Option<(Date, bool)> {
        let year = self.number(4, 4)?;
        let mut next = || if self.takes_before_digit(&['-', '/']) { self.number(1, 2) } else { None };
        let month = next();
        let day = next();
        let date = Date::new(year as i16, month.unwrap_or(1) as i8, day.unwrap_or(1) as i8).ok()?;
        Some((date, day.is_none()))
    }

    fn time(&mut self) -> Option<i128> {
        let mut time = self.number(1, 3)? * HOUR;
        for unit in [MINUTE, SECOND] {
            if !self.takes_before_digit(&[':']) {
                return Some(time);
            }
            time += self.number(2, 2).filter(|&count| count < 60)? * unit;
        }
        if self.takes_before_digit(&['.']) {
            let before = self.0.len();
            let fraction = self.number(1, 9)?;
            time += fraction * SECOND / 10i128.pow((before - self.0.len()) as u32);
        }
        Some(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_instant_has_many_spellings() {
        for text in [
            "2024-07-01T10:00:00Z",
            "2024-7-1 10",
            "2024/07/01 10:00:00.000000 UTC",
            "2024-07-01 12:00+02",
            "2024-07-01 15:30 +0530",
            "2024-06-30T23:00-11:00",
            "2024-07-01 12:00 Europe/Berlin",
            "2024-07-01T06:00[America/New_York]",
            "2024-07-01T12:00+02:00[Europe/Berlin]",
        ] {
            assert_eq!(Moment::parse(text).map(Moment::in_utc), Ok(1_719_828_000 * SECOND), "{text}");
        }
        assert_eq!(Moment::parse("1969-12-31 23:59:59.25").unwrap().local, -SECOND * 3 / 4);
        assert_eq!(Moment::parse("1970-01-02 Europe/Berlin").unwrap().in_utc(), 23 * HOUR);
    }

    #[test]
    fn what_is_no_one_moment_is_refused() {
        for text in
            ["", "2023-02-29", "2024-13", "01/03/2024", "20240301", "2024-03-01 24:00", "2024-03-01-01"]
        {
            assert_eq!(Moment::parse(text), Err(NoMoment::Malformed), "{text}");
        }
        assert_eq!(Moment::parse("2024-03-01 12:00 Europe/Bonn"), Err(NoMoment::UnknownZone));
        for text in ["2024-03-31 02:30 Europe/Berlin", "2024-10-27 02:30 Europe/Berlin"] {
            assert_eq!(Moment::parse(text), Err(NoMoment::AtChangeOfClocks), "{text}");
        }
        assert_eq!(["2024", "2024-03", "2024-03-01 Japan"].map(Moment::of_label), [None; 3]);
    }
}
