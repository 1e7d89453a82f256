//! Tests labels against one comparison of a `where` condition, and records which of its values the labels matched.

use std::collections::HashMap;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;

use super::parser::{Comparison, Value, pointing};
use super::times::{NoMoment, parse_offset};
use super::typed::{Key, Kind, Meanings, temporal};
use crate::dataset::text::label_text;
use crate::error::{Error, Result};

/// The most characters of a label or a value that a message shows.
const SHOWN: usize = 60;

pub fn shortened(text: &str) -> String {
    match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

pub struct Check {
    pub written: Comparison,
    /// Each of the comparison's values, read as every type that it can be, such as a number or a date.
    meanings: Vec<Meanings>,
    /// The comparison's quoted values, each with whether any label has equalled it.
    texts: HashMap<String, bool>,
    /// The comparison's values as numbers, dates and other types, each with a flag for whether any label has equalled
    /// it.
    keys: HashMap<Key, bool>,
    /// Whether any of the comparison's values is an unquoted number, a date or a time. A date without a day counts only
    /// in a comparison of order, such as `<`. If this is true, a text label such as "NA" counts as missing, unless the
    /// comparison also lists that text.
    has_typed_value: bool,
    /// The label type that the values were last checked against, so that the check is not repeated for each Arrow
    /// batch.
    suited: Option<DataType>,
    found_in_text: FoundInText,
}

/// Which kinds of content the text labels have held so far: dates, times of day, or anything else.
#[derive(Clone, Copy, Default)]
struct FoundInText {
    moment: bool,
    clock: bool,
    other: bool,
}

fn spells_missing(label: &str) -> bool {
    ["", "na", "n/a", "nan", "nat", "null", "none"].iter().any(|word| label.eq_ignore_ascii_case(word))
}

impl Check {
    pub fn new(written: Comparison) -> Self {
        let meanings: Vec<_> = written.values.iter().map(Meanings::of_value).collect();
        let asks_order = written.passes[0] != written.passes[2];
        let quoted = written.values.iter().filter(|value| !value.is_number);
        Self {
            texts: quoted.map(|value| (value.text.clone(), false)).collect(),
            keys: meanings.iter().flat_map(Meanings::keys_of_value).map(|key| (key, false)).collect(),
            has_typed_value: meanings.iter().any(|value| {
                value.numeral.is_some()
                    || value.clock.is_some()
                    || value.moment.is_some_and(|moment| asks_order || !moment.lacks_day)
            }),
            suited: None,
            found_in_text: FoundInText::default(),
            meanings,
            written,
        }
    }

    /// Whether the comparison is `==`, `!=`, `in` or `not in`.
    fn asks_equality(&self) -> bool {
        self.written.passes[0] == self.written.passes[2]
    }

    fn values(&self) -> impl Iterator<Item = (&Value, &Meanings)> {
        self.written.values.iter().zip(&self.meanings)
    }

    fn require_suited(&self, kind: Kind, value: &Value, meanings: &Meanings, condition: &str) -> Result<()> {
        let Some((holds, remedy)) = kind.objection(value, meanings) else { return Ok(()) };
        let finding = format!(
            "compares `{}`, which holds {holds}, with {:?}",
            self.written.label,
            shortened(&value.text)
        );
        Err(pointing(condition, &value.place, &finding, remedy))
    }

    /// Whether each label in `column` passes the comparison. `condition` is the whole `where` text, for error
    /// messages.
    pub fn test(&mut self, column: &ArrayRef, condition: &str) -> Result<Vec<bool>> {
        let kind = Kind::of(column.data_type());
        if self.suited.as_ref() != Some(column.data_type()) {
            self.values()
                .try_for_each(|(value, meanings)| self.require_suited(kind, value, meanings, condition))?;
            self.suited = Some(column.data_type().clone());
        }
        let nulls = column.logical_nulls();
        let text_of = label_text(column);
        let time_of = temporal(column);
        let mut passed = Vec::with_capacity(column.len());
        // Equal labels are often consecutive, above all partition keys, so the previous label's result is reused.
        let mut previous: Option<(String, bool)> = None;
        for row in 0..column.len() {
            if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                passed.push(false);
            } else if let Some(time_of) = &time_of {
                passed.push(self.passes("", &time_of(row), kind) == Some(true));
            } else {
                let text = text_of(row);
                let passes = match &previous {
                    Some((same, passes)) if *same == text => *passes,
                    _ => self.test_text(&text, kind).ok_or_else(|| self.mismatch(&text, condition))?,
                };
                passed.push(passes);
                previous = Some((text, passes));
            }
        }
        Ok(passed)
    }

    fn test_text(&mut self, text: &str, kind: Kind) -> Option<bool> {
        let label = Meanings::of_label(text, kind);
        if !spells_missing(text) {
            self.found_in_text.moment |= label.moment.is_some();
            self.found_in_text.clock |= label.clock.is_some();
            self.found_in_text.other |= label.moment.is_none() && label.clock.is_none();
        } else if kind == Kind::Number || (self.has_typed_value && !self.texts.contains_key(text)) {
            return Some(false);
        }
        self.passes(text, &label, kind)
    }

    /// Whether one label passes the comparison, or `None` if the label and the value cannot be put in order.
    fn passes(&mut self, text: &str, label: &Meanings, kind: Kind) -> Option<bool> {
        if self.asks_equality() {
            let mut is_equal = false;
            let mut mark = |was_equalled: Option<&mut bool>| {
                if let Some(was_equalled) = was_equalled {
                    *was_equalled = true;
                    is_equal = true;
                }
            };
            if kind == Kind::Text {
                mark(self.texts.get_mut(text));
            }
            label.keys_of_label(kind).for_each(|key| mark(self.keys.get_mut(&key)));
            return Some(self.written.passes[usize::from(is_equal)]);
        }
        let value = &self.meanings[0];
        let as_text = || value.sorts_as_text_with(text).then(|| text.cmp(&self.written.values[0].text));
        let order = label.compare(value).or_else(as_text)?;
        Some(self.written.passes[(order as i8 + 1) as usize])
    }

    fn mismatch(&self, label: &str, condition: &str) -> Error {
        let value = &self.written.values[0];
        let finding = format!("compares {:?} with the label {:?}", shortened(&value.text), shortened(label));
        let remedy = if value.is_number {
            "Compare numbers with numbers, and put text in quotes."
        } else {
            "A date or a time is compared only with its like. Save the labels as in 2024-03-01 or 14:30."
        };
        pointing(condition, &self.written.place, &finding, remedy)
    }

    /// Flags for what this process has seen. The first three say whether text labels held dates, times of day
    /// and anything else. Then one flag for each value says whether a label equalled it. The processes
    /// combine their flags with OR.
    pub fn findings(&self) -> Vec<bool> {
        let FoundInText { moment, clock, other } = self.found_in_text;
        let was_equalled = |(value, meanings): (&Value, &Meanings)| {
            self.texts.get(&value.text) == Some(&true) || meanings.keys_of_value().any(|key| self.keys[&key])
        };
        [moment, clock, other].into_iter().chain(self.values().map(was_equalled)).collect()
    }

    /// Returns the values that no label equalled, given the combined [`Self::findings`] of all processes. A comparison
    /// of order, such as `<`, returns none. It fails if all the text labels were dates or times and a value is not. In
    /// a test of equality, a value that does not start with a digit never causes that failure.
    pub fn unmet(&self, findings: &mut dyn Iterator<Item = bool>, condition: &str) -> Result<Vec<&Value>> {
        let [moment, clock, other] = [(); 3].map(|()| findings.next() == Some(true));
        let kind = match (moment, clock, other) {
            (true, false, false) => Kind::Date,
            (false, true, false) => Kind::TimeOfDay,
            _ => Kind::Text,
        };
        let mut unmet = Vec::new();
        for ((value, meanings), was_equalled) in self.values().zip(findings) {
            // A word such as 'unknown' is not a malformed date. It is just a value that no label has.
            let is_word =
                self.asks_equality() && !value.text.starts_with(|first: char| first.is_ascii_digit());
            // A text label may be an elapsed time, so hours beyond 24 are allowed.
            let is_clock = kind == Kind::TimeOfDay && meanings.clock.is_some();
            if !is_word && !is_clock {
                self.require_suited(kind, value, meanings, condition)?;
            }
            if self.asks_equality() && !was_equalled {
                unmet.push(value);
            }
        }
        Ok(unmet)
    }

    /// A warning if the label's column has a named time zone, and a time that the condition gives without a zone was
    /// read as UTC.
    pub fn doubt_of_zone(&self) -> Option<String> {
        let Some(DataType::Timestamp(_, Some(zone))) = &self.suited else { return None };
        if parse_offset(zone).is_some() {
            return None;
        }
        let (value, _) = self.values().find(|(_, meanings)| {
            meanings.moment.is_some_and(|moment| {
                moment.offset.is_none()
                    && !matches!(moment.offset_in(zone), Ok(0) | Err(NoMoment::UnknownZone))
            })
        })?;
        let text = &value.text;
        Some(format!(
            "`{}` is in the zone {zone}, and '{text}' is read in UTC. Write '{text} {zone}' for the local time, or '{text} UTC'.",
            self.written.label
        ))
    }
}
