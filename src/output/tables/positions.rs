//! Finds out whether a factor's labels place its rows along an axis, as wavelengths and dates do.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

/// Where some rows lie along an axis.
#[derive(Debug, PartialEq)]
pub enum Positions {
    /// A number for each row, and the unit that all the labels end with, such as `nm`. The unit may be empty.
    Numbers(Vec<f64>, String),
    /// A time for each row, in seconds since 1970.
    Times(Vec<f64>),
}

impl Positions {
    /// The positions that `labels` give. It is `None` unless there are at least three labels, all are numbers or all
    /// are dates, and they are in rising or falling order and not all equal.
    pub fn of(labels: &[String]) -> Option<Self> {
        let is_ordered = |values: &Vec<f64>| {
            let has_a_span = values.len() > 2 && values[0] != values[values.len() - 1];
            has_a_span && (values.is_sorted() || values.iter().rev().is_sorted())
        };
        if let Some(times) = labels.iter().map(|label| seconds(label)).collect::<Option<Vec<_>>>() {
            return is_ordered(&times).then_some(Self::Times(times));
        }
        let unit = unit_of(labels.first()?);
        let number = |label: &String| {
            label.strip_suffix(unit)?.trim().parse::<f64>().ok().filter(|number| number.is_finite())
        };
        let numbers = labels.iter().map(number).collect::<Option<Vec<_>>>()?;
        is_ordered(&numbers).then(|| Self::Numbers(numbers, unit.into()))
    }
}

/// The unit at the end of `label`, or "" if it has none. Only known units count, so no text of the user's reaches a
/// chart.
fn unit_of(label: &str) -> &'static str {
    ["nm", "µm", "um", "cm-1", "kHz", "Hz", "ppm", "keV", "eV"]
        .into_iter()
        .find(|unit| label.ends_with(unit))
        .unwrap_or("")
}

/// The time in a label such as 2024-03-01 or 2024-03-01 14:00, as seconds since 1970. A time with no zone is taken to
/// be in UTC.
fn seconds(label: &str) -> Option<f64> {
    if label.as_bytes().get(4) != Some(&b'-') {
        return None;
    }
    let time = label
        .parse::<Timestamp>()
        .ok()
        .or_else(|| Offset::UTC.to_timestamp(label.parse::<DateTime>().ok()?).ok())?;
    Some(time.as_duration().as_secs_f64())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(labels: &str) -> Option<Positions> {
        Positions::of(&labels.split(',').map(String::from).collect::<Vec<_>>())
    }

    #[test]
    fn only_ordered_numbers_and_dates_are_positions() {
        assert_eq!(
            of("900 nm,450.5 nm,400 nm"),
            Some(Positions::Numbers(vec![900.0, 450.5, 400.0], "nm".into()))
        );
        assert_eq!(
            of("1970-01-01,1970-01-01 01:00,1970-01-02T02:00:00+02:00"),
            Some(Positions::Times(vec![0.0, 3600.0, 86400.0]))
        );
        for labels in ["1,3,2", "5,5,5", "g1,g2,g3", "1,2,inf", "2024-01-02,2024-01-01,2024-01-03"] {
            assert_eq!(of(labels), None, "{labels}");
        }
    }
}
