//! Finds a setting by its name, and reads and writes it as text.

use super::field::{Field, nearest};
pub use super::field::{Form, RawValue};
use super::settings::*;
pub use super::settings::{Key, Role};
use super::variables::masked;
use crate::error::{Error, Result};

/// The keys of the preparation steps that choose samples.
pub const SAMPLE_STEPS: [&str; 2] = ["where", "min_features"];
/// The keys of the preparation steps that change each sample's values independently of the other samples.
pub const VALUE_STEPS: [&str; 3] = ["normalize", "scale", "log1p"];
/// The keys of the preparation steps that choose features, correct them for batches or a baseline, or weight them.
pub const FEATURE_STEPS: [&str; 10] = [
    "keep_features",
    "drop_features",
    "stop_words",
    "min_samples",
    "max_share",
    "max_features",
    "variable_features",
    "batch",
    "baseline",
    "weighting",
];

/// The keys that control how the final factors are made and presented, and which tables are derived from them. The
/// `rank` command keeps no factors, so it ignores these keys.
pub const ANSWERS: [&str; 8] = [
    "markers",
    "scaling",
    "order",
    "group_by",
    "assignment",
    "assignment_threshold",
    "match_to",
    "sample_fit",
];

/// The keys that apply only to matrices, so the `tensor` command refuses them.
pub const MATRIX_ONLY: [&str; 14] = [
    "sample_axes",
    "uncertainty",
    "robust",
    "fixed_w",
    "consensus",
    "markers",
    "group_by",
    "absent",
    "batch",
    "assignment",
    "assignment_threshold",
    "cap_total",
    "match_to",
    "sample_fit",
];

pub const TABLES: [&str; 5] = ["", "input", "penalty", "output", "resources"];

impl Key {
    pub fn all() -> impl Iterator<Item = &'static Self> {
        let tables =
            [InputSettings::KEYS, PenaltySettings::KEYS, OutputSettings::KEYS, ResourceSettings::KEYS];
        Settings::KEYS.iter().chain(tables.into_iter().flatten())
    }

    /// A name for the setting that is unique without its table's name. It is the flag's name, with underscores for
    /// hyphens.
    pub fn flat_name(&self) -> &'static str {
        match (self.table, self.name) {
            ("input", "path") => "input",
            ("input", "format") => "input_format",
            ("output", "dir") => "out",
            ("output", "format") => "output_format",
            (_, name) => name,
        }
    }

    pub fn flag(&self) -> String {
        self.flat_name().replace('_', "-")
    }

    /// Finds a setting by the name of its flag, or by `table.name`.
    pub fn find(name: &str) -> Result<&'static Self> {
        let flat = name.replace('-', "_");
        let matches =
            |key: &&Self| key.flat_name() == flat || flat.split_once('.') == Some((key.table, key.name));
        Key::all().find(matches).ok_or_else(|| {
            let nearest = nearest(name, Key::all().map(Self::flat_name));
            Error::settings(format!("unknown setting `{name}`. Did you mean `{nearest}`?"))
        })
    }

    pub(super) fn with_field<R>(
        &self,
        settings: &mut Settings,
        mut act: impl FnMut(&mut dyn Field) -> R,
    ) -> R {
        let mut result = None;
        (self.visit)(settings, &mut |field| result = Some(act(field)));
        result.expect("every key visits its field")
    }

    /// Sets this setting to `given`. `place` says where the value was given, for an error message.
    pub fn assign(&self, settings: &mut Settings, given: &RawValue, place: &str) -> Result<()> {
        settings.assigned.0.push(self.flat_name());
        let assigned = self.with_field(settings, |field| field.assign(given.clone()));
        assigned.map_err(|problem| Error::settings(format!("{place}: {problem}")))
    }

    /// The value as TOML, or `None` where it is unset.
    pub fn value(&self, settings: &Settings) -> Option<String> {
        self.with_field(&mut settings.clone(), |field| field.to_toml())
    }

    pub fn form(&self) -> Form {
        self.with_field(&mut Settings::default(), |field| field.describe().0)
    }

    /// The names of the values that the setting allows, if it is a choice. Otherwise the list is empty.
    pub fn names(&self) -> &'static [&'static str] {
        self.with_field(&mut Settings::default(), |field| field.describe().1)
    }
}

impl Settings {
    /// Sets one setting from text, as its flag does. Empty text unsets an optional one.
    ///
    /// ```
    /// let mut settings = nmfstream::Settings::default();
    /// settings.set("memory", "2 GiB")?;
    /// settings.set("ranks", "2..4")?;
    /// assert_eq!(settings.resources.memory, Some(2 << 30));
    /// assert_eq!(settings.ranks, [2, 3, 4]);
    /// # Ok::<(), nmfstream::Error>(())
    /// ```
    pub fn set(&mut self, name: &str, text: &str) -> Result<()> {
        Key::find(name)?.assign(self, &RawValue::One(text.into()), &format!("`{name}`"))
    }

    /// Lines of the form `name = value` for the settings in `names` that differ from their defaults.
    pub(crate) fn changed(&self, names: &[&str]) -> Vec<String> {
        let keys = Key::all().filter(|key| names.contains(&key.flat_name()));
        let defaults = Self::default();
        let changed = keys.filter_map(|key| {
            Some((key.name, key.value(self).filter(|own| Some(own) != key.value(&defaults).as_ref())?))
        });
        changed.map(|(name, value)| format!("{name} = {value}")).collect()
    }

    /// Gives each of `names` the value that it has in `other`.
    pub(crate) fn adopt(&mut self, names: &[&str], other: &Self) {
        for key in Key::all().filter(|key| names.contains(&key.flat_name())) {
            let value = key.value(other).and_then(|text| text.parse::<toml::Value>().ok());
            let text = |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
            let given = match &value {
                Some(toml::Value::Array(items)) => RawValue::List(items.iter().map(text).collect()),
                other => RawValue::One(other.as_ref().map(text).unwrap_or_default()),
            };
            key.assign(self, &given, key.name).expect("a setting takes the value that it gives");
        }
    }

    /// The settings that have `role`, as pairs of name and value, with absolute paths and no secrets.
    pub(crate) fn values_of(&self, role: Role) -> Vec<(String, String)> {
        let settings = self.with_absolute_paths();
        let pair = |key: &Key| {
            (key.flat_name().into(), key.value(&settings).map_or("unset".into(), |value| masked(&value)))
        };
        Key::all().filter(|key| key.role == role).map(pair).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_of_the_settings_has_a_key() {
        let serde_json::Value::Object(top) = serde_json::to_value(Settings::default()).unwrap() else {
            panic!()
        };
        let mut fields = Vec::new();
        for (name, value) in &top {
            match value.as_object() {
                Some(table) => fields.extend(table.keys().map(|key| (name.as_str(), key.as_str()))),
                None => fields.push(("", name)),
            }
        }
        assert_eq!(fields, Key::all().map(|key| (key.table, key.name)).collect::<Vec<_>>());
    }

    #[test]
    fn only_a_defining_change_makes_another_job() {
        let earlier = Settings::default();
        let mut now = Settings::default();
        let change = |now: &Settings| {
            let mut pairs = earlier.values_of(Role::Defining).into_iter().zip(now.values_of(Role::Defining));
            pairs.find(|(before, now)| before != now).map(|(_, now)| now)
        };
        now.set("max-iterations", "9").unwrap();
        now.set("resources.memory", "1GB").unwrap();
        assert_eq!(change(&now), None);
        now.set("seed", "3").unwrap();
        assert_eq!(change(&now).unwrap(), ("seed".into(), "3".into()));
    }
}
