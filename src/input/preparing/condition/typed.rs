//! The ways to interpret a label and a condition's value, and how the two are compared.
//!
//! A label from a typed column, such as a date column, is read only as that type. CSV files and partition
//! keys give only text, and a text label is interpreted as the type of the value that it is compared with.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::{DataType, TimeUnit};

use super::parser::Value;
use super::times::{DAY, Moment, NoMoment, SECOND, parse_clock, parse_duration, parse_offset};

/// A number in a label or a condition. Integers are kept exactly, since identifiers can have more digits than a float
/// holds.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Number {
    Whole(i128),
    FloatBits(u64),
}

impl Number {
    fn parse(text: &str) -> Option<Self> {
        if let Ok(whole) = text.parse() {
            return Some(Self::Whole(whole));
        }
        match text.parse::<f64>().ok()? {
            float if float.is_nan() => None,
            float if float.fract() == 0.0 && float.abs() < 1e38 => Some(Self::Whole(float as i128)),
            float => Some(Self::FloatBits(float.to_bits())),
        }
    }

    fn compare(self, other: Self) -> Ordering {
        let float = |number| match number {
            Self::Whole(whole) => whole as f64,
            Self::FloatBits(bits) => f64::from_bits(bits),
        };
        match (self, other) {
            (Self::Whole(own), Self::Whole(other)) => own.cmp(&other),
            _ => float(self).total_cmp(&float(other)),
        }
    }
}

/// The type of a column of labels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Text,
    Number,
    Truth,
    Date,
    Timestamp,
    TimeOfDay,
    Duration,
}

impl Kind {
    pub fn of(data_type: &DataType) -> Self {
        match data_type {
            DataType::Boolean => Self::Truth,
            DataType::Date32 | DataType::Date64 => Self::Date,
            DataType::Timestamp(..) => Self::Timestamp,
            DataType::Time32(_) | DataType::Time64(_) => Self::TimeOfDay,
            DataType::Duration(_) => Self::Duration,
            other if other.is_numeric() => Self::Number,
            _ => Self::Text,
        }
    }

    /// If labels of this kind cannot be compared with `value`, returns a description of the labels and advice on
    /// writing the value.
    pub fn objection(self, value: &Value, meanings: &Meanings) -> Option<(&'static str, &'static str)> {
        match self {
            Self::Number if meanings.number.is_none() => Some(("numbers", "Compare numbers with numbers.")),
            Self::Truth if meanings.truth.is_none() => Some(("booleans", "Write true or false.")),
            Self::Date | Self::Timestamp if meanings.moment.is_none() => {
                let remedy = match Moment::parse(&value.text) {
                    Err(NoMoment::UnknownZone) => {
                        "Name the zone as in Europe/Paris, or give its offset, as in +01:00."
                    }
                    Err(NoMoment::AtChangeOfClocks) => {
                        "That zone's clocks skip this time or show it twice. Give an offset, as in +01:00."
                    }
                    _ => {
                        "Write a day of the calendar in quotes, the year first, as in '2024-03-01' or '2024-03-01 14:30'."
                    }
                };
                Some(("dates", remedy))
            }
            Self::TimeOfDay if meanings.clock.is_none_or(|time| time > DAY) => {
                Some(("times of day", "Write one as in '14:30' or '14:30:05.25'."))
            }
            Self::Duration if meanings.duration.is_none() => {
                Some(("durations", "Write one as in '1h 30m', '2 days' or '01:30:00'."))
            }
            _ => None,
        }
    }
}

/// Each way in which a label or a value can be read, other than as text.
#[derive(Clone, Copy, Default)]
pub struct Meanings {
    pub number: Option<Number>,
    /// The number to use when a text label is compared with a value. A text label has one if it spells a
    /// number, and a value has one if it is a number without quotes. So the text "007" equals 7, but does not
    /// equal '7'.
    pub numeral: Option<Number>,
    pub truth: Option<bool>,
    pub moment: Option<Moment>,
    pub clock: Option<i128>,
    pub duration: Option<i128>,
}

/// One way to read a label or a condition's value, such as a number or a time, in hashable form. A label
/// equals a value if they have a `Key` in common or have the same text.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Key {
    Number(Number),
    Numeral(Number),
    Truth(bool),
    Local(i128),
    Utc(i128),
    /// The start of a year or a month that a condition names without a day, such as `2024-03`. A timestamp
    /// label at that instant equals it. A date label does not, since the user did not mean the period's first
    /// day.
    Start(i128),
    Clock(i128),
    Duration(i128),
}

fn parse_truth(text: &str) -> Option<bool> {
    ["false", "true"].iter().position(|word| text.eq_ignore_ascii_case(word)).map(|at| at == 1)
}

impl Meanings {
    pub fn of_value(value: &Value) -> Self {
        let text = &value.text;
        let number = Number::parse(text);
        if value.is_number {
            return Self { number, numeral: number, ..Self::default() };
        }
        Self {
            number,
            numeral: None,
            truth: parse_truth(text),
            moment: Moment::parse(text).ok(),
            clock: parse_clock(text),
            duration: parse_duration(text),
        }
    }

    /// Each way in which a label can be read, given its text and the type of its column. Labels whose type is
    /// a date or a time use [`temporal`] instead.
    pub fn of_label(text: &str, kind: Kind) -> Self {
        match kind {
            Kind::Number => Self { number: Number::parse(text), ..Self::default() },
            Kind::Truth => Self { truth: parse_truth(text), ..Self::default() },
            _ => Self {
                numeral: Number::parse(text),
                truth: parse_truth(text),
                moment: Moment::of_label(text),
                clock: parse_clock(text),
                ..Self::default()
            },
        }
    }

    fn plain_keys(&self) -> impl Iterator<Item = Key> + use<> {
        let keys = [
            self.number.map(Key::Number),
            self.numeral.map(Key::Numeral),
            self.truth.map(Key::Truth),
            self.clock.map(Key::Clock),
            self.duration.map(Key::Duration),
        ];
        keys.into_iter().flatten()
    }

    pub fn keys_of_value(&self) -> impl Iterator<Item = Key> + use<> {
        self.plain_keys().chain(self.moment.map(|moment| match moment.offset {
            Some(_) => Key::Utc(moment.in_utc()),
            None if moment.lacks_day => Key::Start(moment.local),
            None => Key::Local(moment.local),
        }))
    }

    pub fn keys_of_label(&self, kind: Kind) -> impl Iterator<Item = Key> + use<> {
        let of_moment = move |moment: Moment| {
            let start = (kind == Kind::Timestamp).then_some(Key::Start(moment.local));
            [Key::Utc(moment.in_utc()), Key::Local(moment.local)].into_iter().chain(start)
        };
        self.plain_keys().chain(self.moment.into_iter().flat_map(of_moment))
    }

    /// Compares this label with a condition's `value`. Returns `None` if there is no type, such as number or
    /// date, that both can be read as.
    pub fn compare(&self, value: &Self) -> Option<Ordering> {
        fn both<T: Ord>(label: Option<T>, value: Option<T>) -> Option<Ordering> {
            Some(label?.cmp(&value?))
        }
        let numbers = self.number.zip(value.number).or(self.numeral.zip(value.numeral));
        numbers
            .map(|(label, value)| label.compare(value))
            .or_else(|| Some(self.moment?.compare(value.moment?)))
            .or_else(|| both(self.clock, value.clock))
            .or_else(|| both(self.duration, value.duration))
            .or_else(|| both(self.truth, value.truth))
    }

    /// Whether this value of a condition may be compared with `label` as plain text. This is asked when there
    /// is no type, such as number or date, that both can be read as.
    pub fn sorts_as_text_with(&self, label: &str) -> bool {
        if self.moment.is_some_and(|moment| !moment.lacks_day) {
            // Labels such as "2024-03" and "2024-03-01_b" sort as their dates do.
            let year = label.split('-').next().unwrap_or_default();
            return year.len() == 4 && year.bytes().all(|byte| byte.is_ascii_digit());
        }
        self.numeral.is_none() && self.clock.is_none()
    }
}

/// If `column` holds dates, times or durations, returns a function that gives a row's label in a form that
/// can be compared.
pub fn temporal(column: &ArrayRef) -> Option<impl Fn(usize) -> Meanings + use<>> {
    let nanoseconds = |unit: &TimeUnit| match unit {
        TimeUnit::Second => SECOND,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    };
    let (tick, offset) = match column.data_type() {
        DataType::Date32 => (DAY, None),
        DataType::Date64 => (nanoseconds(&TimeUnit::Millisecond), None),
        // Messages and CSV files show the times of a named zone in UTC, so such times are compared in UTC too.
        DataType::Timestamp(unit, zone) => (nanoseconds(unit), zone.as_deref().and_then(parse_offset)),
        DataType::Time32(unit) | DataType::Time64(unit) | DataType::Duration(unit) => {
            (nanoseconds(unit), None)
        }
        _ => return None,
    };
    let kind = Kind::of(column.data_type());
    let is_narrow = column.data_type().primitive_width() == Some(4);
    let data = column.to_data();
    Some(move |row: usize| {
        let ticks = if is_narrow { data.buffer::<i32>(0)[row].into() } else { data.buffer::<i64>(0)[row] };
        let time = i128::from(ticks) * tick;
        match kind {
            Kind::TimeOfDay => Meanings { clock: Some(time), ..Meanings::default() },
            Kind::Duration => Meanings { duration: Some(time), ..Meanings::default() },
            _ => {
                let moment = Moment { local: time + offset.unwrap_or(0), offset, lacks_day: false };
                Meanings { moment: Some(moment), ..Meanings::default() }
            }
        }
    })
}
