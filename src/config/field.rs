//! How each type of setting is read from text and written as TOML.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::value::StrDeserializer;

use super::choices::*;

/// The result of parsing a value. The error says what is wrong with the value, and the caller adds where it was
/// given.
pub type Parsed<T> = Result<T, String>;

/// A value as the user gave it.
#[derive(Clone)]
pub enum RawValue {
    One(String),
    List(Vec<String>),
}

/// Whether a setting is a switch, a single value or a list, which decides how its flag is parsed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Switch,
    Single,
    List,
}

/// A field of [`Settings`](super::Settings), which can be set from text and written as TOML.
pub trait Field {
    fn assign(&mut self, given: RawValue) -> Parsed<()>;

    /// The value as TOML, or `None` if the setting is unset.
    fn to_toml(&self) -> Option<String>;

    /// Whether the setting is a switch, a single value or a list, and the names of its allowed values if it is a
    /// choice.
    fn describe(&self) -> (Form, &'static [&'static str]);

    fn map_paths(&mut self, change: &dyn Fn(&Path) -> PathBuf);
}

/// A type whose value is parsed from one piece of text.
pub trait Scalar: Sized {
    const NAMES: &'static [&'static str] = &[];
    const FORM: Form = Form::Single;

    fn parse(text: &str) -> Parsed<Self>;

    fn toml(&self) -> String;

    /// Parses a list that was typed as one piece of text, with commas between its items.
    fn parse_list(text: &str) -> Parsed<Vec<Self>> {
        text.split(',').map(|item| Self::parse(item.trim())).collect()
    }

    fn map_path(&mut self, _change: &dyn Fn(&Path) -> PathBuf) {}
}

fn single(given: RawValue) -> Parsed<String> {
    match given {
        RawValue::One(text) => Ok(text),
        RawValue::List(_) => Err("it takes one value, not a list.".into()),
    }
}

impl<T: Scalar> Field for T {
    fn assign(&mut self, given: RawValue) -> Parsed<()> {
        T::parse(&single(given)?).map(|value| *self = value)
    }

    fn to_toml(&self) -> Option<String> {
        Some(self.toml())
    }

    fn describe(&self) -> (Form, &'static [&'static str]) {
        (T::FORM, T::NAMES)
    }

    fn map_paths(&mut self, change: &dyn Fn(&Path) -> PathBuf) {
        self.map_path(change);
    }
}

impl<T: Scalar> Field for Option<T> {
    fn assign(&mut self, given: RawValue) -> Parsed<()> {
        let text = single(given)?;
        *self = if text.is_empty() { None } else { Some(T::parse(&text)?) };
        Ok(())
    }

    fn to_toml(&self) -> Option<String> {
        self.as_ref().map(T::toml)
    }

    fn describe(&self) -> (Form, &'static [&'static str]) {
        (T::FORM, T::NAMES)
    }

    fn map_paths(&mut self, change: &dyn Fn(&Path) -> PathBuf) {
        self.iter_mut().for_each(|value| value.map_path(change));
    }
}

impl<T: Scalar> Field for Vec<T> {
    fn assign(&mut self, given: RawValue) -> Parsed<()> {
        *self = match given {
            RawValue::One(text) if text.is_empty() => Vec::new(),
            RawValue::One(text) => T::parse_list(&text)?,
            RawValue::List(items) => items.iter().map(|item| T::parse(item)).collect::<Parsed<_>>()?,
        };
        Ok(())
    }

    fn to_toml(&self) -> Option<String> {
        (!self.is_empty()).then(|| format!("[{}]", self.iter().map(T::toml).collect::<Vec<_>>().join(", ")))
    }

    fn describe(&self) -> (Form, &'static [&'static str]) {
        (Form::List, T::NAMES)
    }

    fn map_paths(&mut self, change: &dyn Fn(&Path) -> PathBuf) {
        self.iter_mut().for_each(|value| value.map_path(change));
    }
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

/// The one of `names` that is most like `typed`.
pub fn nearest<'n>(typed: &str, names: impl IntoIterator<Item = &'n str>) -> &'n str {
    let typed = typed.to_lowercase().replace('-', "_");
    let likeness = |name: &&str| {
        let name = name.to_lowercase().replace('-', "_");
        strsim::jaro_winkler(&typed, &name) + strsim::normalized_damerau_levenshtein(&typed, &name)
    };
    names.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}

impl Scalar for bool {
    const FORM: Form = Form::Switch;

    fn parse(text: &str) -> Parsed<Self> {
        match text.trim().to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(format!("`{text}` is neither true nor false.")),
        }
    }

    fn toml(&self) -> String {
        self.to_string()
    }
}

impl Scalar for f64 {
    fn parse(text: &str) -> Parsed<Self> {
        let number = text.trim().replace('_', "").parse().ok().filter(|number: &f64| number.is_finite());
        number.ok_or_else(|| format!("`{text}` is not a finite number such as 0.5 or 1e-4."))
    }

    fn toml(&self) -> String {
        format!("{self:?}")
    }
}

impl Scalar for u64 {
    fn parse(text: &str) -> Parsed<Self> {
        const LARGEST_EXACT: f64 = (1u64 << 53) as f64;
        let whole = |number: &f64| number.fract() == 0.0 && (0.0..=LARGEST_EXACT).contains(number);
        let number = text.trim().replace('_', "").parse().ok();
        let number = number.or_else(|| f64::parse(text).ok().filter(whole).map(|number| number as u64));
        number.ok_or_else(|| format!("`{text}` is not a whole number from 0 up."))
    }

    fn toml(&self) -> String {
        // TOML's integers are signed, so a number beyond i64 is written as a string.
        if i64::try_from(*self).is_ok() { self.to_string() } else { quoted(&self.to_string()) }
    }
}

impl Scalar for usize {
    fn parse(text: &str) -> Parsed<Self> {
        u64::parse(text)?.try_into().map_err(|_| format!("`{text}` is too large."))
    }

    fn toml(&self) -> String {
        (*self as u64).toml()
    }

    /// Takes `28,28`, `28x28` and ranges such as `2..10`, which include both ends.
    fn parse_list(text: &str) -> Parsed<Vec<Self>> {
        const LONGEST_RANGE: usize = 10_000;
        let mut numbers = Vec::new();
        for item in text.trim().trim_matches(['[', ']', '(', ')']).split([',', 'x', 'X', '×']) {
            let ends = ["..=", "..", "-", ":"].iter().find_map(|mark| item.split_once(mark));
            let Some((first, last)) = ends.filter(|(first, _)| !first.trim().is_empty()) else {
                numbers.push(Self::parse(item)?);
                continue;
            };
            let first = Self::parse(first)?;
            let last = Self::parse(last)?;
            if last < first || last - first >= LONGEST_RANGE {
                return Err(format!("`{item}` must rise, by less than {LONGEST_RANGE}, as 2..10 does."));
            }
            numbers.extend(first..=last);
        }
        Ok(numbers)
    }
}

impl Scalar for String {
    fn parse(text: &str) -> Parsed<Self> {
        Ok(text.into())
    }

    fn toml(&self) -> String {
        quoted(self)
    }
}

impl Scalar for PathBuf {
    fn parse(text: &str) -> Parsed<Self> {
        // Expand `~/` here, since no shell does that for a job file.
        let at_home = text.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
        Ok(at_home.unwrap_or_else(|| text.into()))
    }

    fn toml(&self) -> String {
        quoted(&self.to_string_lossy())
    }

    /// Takes the whole text as one path, since a comma may be part of a file's name.
    fn parse_list(text: &str) -> Parsed<Vec<Self>> {
        Ok(vec![Self::parse(text)?])
    }

    fn map_path(&mut self, change: &dyn Fn(&Path) -> PathBuf) {
        *self = change(self);
    }
}

macro_rules! choices_are_scalars {
    ($($choice:ty),+) => {$(
        impl Scalar for $choice {
            const NAMES: &'static [&'static str] = <$choice>::NAMES;

            fn parse(text: &str) -> Parsed<Self> {
                let name = text.trim().to_lowercase().replace('_', "-");
                Self::deserialize(StrDeserializer::<serde::de::value::Error>::new(&name)).map_err(|_| {
                    let nearest = nearest(&name, Self::NAMES.iter().copied());
                    let all = Self::NAMES.join(", ");
                    format!("unknown value `{text}`. Did you mean `{nearest}`?\nIt takes: {all}.")
                })
            }

            fn toml(&self) -> String {
                quoted(&self.to_string())
            }
        }
    )+};
}
choices_are_scalars!(
    Solver,
    Init,
    Precision,
    Loss,
    InputFormat,
    Samples,
    Negative,
    Missing,
    Normalize,
    OutputFormat,
    Join,
    StopWords,
    Weighting,
    Baseline,
    Scaling,
    Order,
    IfChanged,
    Absent,
    Duplicates,
    Assignment,
    Recipe
);

/// A setting that lists names and globs. An item `@file` stands for the lines of that file.
pub struct Patterns<'p>(pub &'p mut Vec<String>);

impl Field for Patterns<'_> {
    fn assign(&mut self, given: RawValue) -> Parsed<()> {
        self.0.assign(given)
    }

    fn to_toml(&self) -> Option<String> {
        self.0.to_toml()
    }

    fn describe(&self) -> (Form, &'static [&'static str]) {
        self.0.describe()
    }

    fn map_paths(&mut self, change: &dyn Fn(&Path) -> PathBuf) {
        for pattern in self.0.iter_mut() {
            if let Some(file) = pattern.strip_prefix('@') {
                *pattern = format!("@{}", change(Path::new(file)).display());
            }
        }
    }
}

/// A number of bytes, which is typed with a unit.
pub struct Size<'s>(pub &'s mut Option<u64>);

/// The spellings of each unit of size: binary, a bare letter, and decimal. A bare letter means the binary unit, as
/// in Slurm and Docker.
const UNITS: [(&str, &str, &str); 4] =
    [("KiB", "K", "kB"), ("MiB", "M", "MB"), ("GiB", "G", "GB"), ("TiB", "T", "TB")];

fn parse_size(text: &str) -> Option<u64> {
    let number = text.trim().trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let is = |name: &str| name.eq_ignore_ascii_case(&text.trim()[number.len()..]);
    let larger = UNITS.iter().zip(1..).find_map(|((binary, letter, decimal), power)| {
        let base = if is(binary) || is(letter) { 1024f64 } else { 1000f64 };
        (is(binary) || is(letter) || is(decimal)).then(|| base.powi(power))
    });
    let bytes = f64::parse(number).ok()? * larger.or((is("") || is("B")).then_some(1.0))?;
    (0.0..u64::MAX as f64).contains(&bytes).then_some(bytes as u64)
}

impl Field for Size<'_> {
    fn assign(&mut self, given: RawValue) -> Parsed<()> {
        let text = single(given)?;
        let refusal = || format!("`{text}` is not a size such as \"512MB\" or \"2 GiB\".");
        *self.0 = if text.is_empty() { None } else { Some(parse_size(&text).ok_or_else(refusal)?) };
        Ok(())
    }

    fn to_toml(&self) -> Option<String> {
        let bytes = (*self.0)?;
        let power = (bytes.trailing_zeros() as usize / 10).min(UNITS.len());
        let unit = power.checked_sub(1).map_or("B", |index| UNITS[index].0);
        Some(quoted(&format!("{}{unit}", bytes >> (10 * power))))
    }

    fn describe(&self) -> (Form, &'static [&'static str]) {
        (Form::Single, &[])
    }

    fn map_paths(&mut self, _change: &dyn Fn(&Path) -> PathBuf) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_decimal_and_binary_units() {
        assert_eq!(parse_size("512MB"), Some(512_000_000));
        assert_eq!(parse_size(" 2 gib "), Some(2 << 30));
        assert_eq!(parse_size("1.5G"), Some(3 << 29));
        assert_eq!(parse_size("1e9"), Some(1_000_000_000));
        for bad in ["lots", "-1GB", "2 GiBs", "1,5GB", "1e30", "GB"] {
            assert_eq!(parse_size(bad), None, "{bad}");
        }
    }

    #[test]
    fn lists_of_numbers_take_ranges_and_shapes() {
        assert_eq!(usize::parse_list("2..4, 8"), Ok(vec![2, 3, 4, 8]));
        assert_eq!(usize::parse_list("28x14"), Ok(vec![28, 14]));
        assert_eq!(usize::parse_list("[1e3, 2]"), Ok(vec![1000, 2]));
        for bad in ["4..2", "-1", "2..", "1.5", "1..99999999999"] {
            assert!(usize::parse_list(bad).is_err(), "{bad}");
        }
    }
}
