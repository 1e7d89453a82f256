//! The one table of settings, from which job files, flags and their help are made.

use super::field::{Field, Size, nearest};
pub use super::field::{Form, Given};
use super::settings::Settings;
use crate::error::{Error, Result};

/// What it means for a run that is resumed when a setting has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It would be another job.
    Defining,
    /// The job goes on, to another end.
    Ending,
    /// The numbers are the same either way.
    Neutral,
}

type Visitor<'v> = &'v mut dyn FnMut(&mut dyn Field);

pub struct Key {
    /// The table of the job file, or "" for the top.
    pub table: &'static str,
    pub name: &'static str,
    pub role: Role,
    /// A valid value as TOML, shown where the setting is unset.
    pub example: &'static str,
    pub help: &'static str,
    visit: fn(&mut Settings, Visitor<'_>),
}

/// Each line is `place in Settings, role, example, help;`.
macro_rules! keys {
    ($($first:ident $(. $second:ident)? $(as $wrapper:ident)?, $role:ident, $example:literal, $help:literal;)+) => {
        &[$(Key {
            table: keys!(@table $first $($second)?),
            name: keys!(@name $first $($second)?),
            role: Role::$role,
            example: $example,
            help: $help,
            visit: |settings, visit| visit($(&mut $wrapper)?(&mut settings.$first$(.$second)?)),
        }),+]
    };
    (@table $name:ident) => { "" };
    (@table $table:ident $name:ident) => { stringify!($table) };
    (@name $name:ident) => { stringify!($name) };
    (@name $table:ident $name:ident) => { stringify!($name) };
}

pub const TABLES: [&str; 5] = ["", "input", "penalty", "output", "resources"];

pub const KEYS: &[Key] = keys! {
    rank, Defining, "16", "The number of components";
    solver, Defining, r#""hals""#, "The update rule";
    tolerance, Ending, "1e-4", "Stop when the objective's relative change is at most this; 0 turns it off";
    max_iterations, Ending, "100", "Stop after this many iterations";
    max_seconds, Ending, "3600", "Stop after this many seconds";
    target_error, Ending, "0.3", "Stop once ‖V − WH‖ / ‖V‖ is at most this";
    seed, Defining, "7", "Seeds every random choice";
    init, Defining, r#""nndsvd""#, "How the factors start";
    init_w, Defining, r#""W.npy""#, "Start from this W, one row a feature";
    init_h, Defining, r#""H.npy""#, "Start from this H, one row a sample; needs init_w";
    precision, Defining, r#""f64""#, "The arithmetic; auto is f64 where the input stores f64, else f32";
    loss, Defining, r#""kl""#, "What is minimised; kl suits counts";
    restarts, Defining, "10", "Starts that share each pass; the best is kept. By default 1, and 5 for `rank`";
    squarem_floor, Defining, "0.0", "SQUAREM keeps each entry above this share of its second iterate";
    ranks, Defining, r#""2..10""#, "The ranks that `rank` tries, such as 2..10 (both ends included) or 4,8,16";
    solvers, Defining, r#"["inom", "hals"]"#, "The solvers that `compare` runs; by default all that suit the job";

    input.path, Defining, r#""v.parquet""#, "A file, a folder, a glob or a list of them";
    input.format, Defining, r#""parquet""#, "The input's format; by default from the content, then the extension";
    input.samples, Defining, r#""columns""#, "Whether samples are the file's rows or columns; by default rows, except in 10x data";
    input.columns, Defining, r#"["px*"]"#, "Names or globs of the features; by default the one vector column, else all numeric ones";
    input.id_columns, Defining, r#"["id"]"#, "Labels to carry to H; by default the text columns and a pandas index";
    input.triples, Defining, r#"["doc", "term", "count"]"#, "The columns of a long table: sample, feature, value";
    input.dataset, Defining, r#""raw/X""#, "The matrix inside an HDF5 file";
    input.shape, Defining, "[70000, 784]", "The shape of a headerless binary file";
    input.dtype, Defining, r#""f32""#, "The element type of a headerless binary file";
    input.delimiter, Defining, r#"";""#, "What separates the cells of a text table; detected by default";
    input.decimal, Defining, r#"",""#, "The decimal mark of a text table; detected by default";
    input.header, Defining, "true", "Whether a text table has a header; detected by default";
    input.skip_lines, Defining, "2", "Lines to skip at the top of a text table; detected by default";
    input.encoding, Defining, r#""windows-1252""#, "The character encoding of a text table; detected by default";
    input.negative, Defining, r#""clip""#, "What to do with a negative value";
    input.missing, Defining, r#""mask""#, "What to do with a null, a NaN or an empty cell";
    input.normalize, Defining, r#""l1""#, "Scale each sample to unit norm";
    input.scale, Defining, "10000.0", "Then multiply by this";
    input.log1p, Defining, "true", "Then take ln(1 + v)";
    input.image_shape, Ending, "[28, 28]", "Height and width, for a report that draws components as pictures";

    penalty.l1_w, Defining, "0.1", "Makes W sparser";
    penalty.l1_h, Defining, "0.2", "Makes H sparser";
    penalty.l2_h, Defining, "0.3", "Shrinks H";

    output.dir, Neutral, r#""out""#, "The result folder";
    output.format, Ending, r#""npy""#, "The format of the factors";
    output.overwrite, Neutral, "true", "Replace an earlier result, once the new one is complete";

    resources.memory as Size, Neutral, r#""2GiB""#, "The bound on resident memory, such as 2GiB; by default half of what the machine allows";
    resources.threads, Neutral, "4", "Threads to compute on; 0 is all that the process may use";
    resources.scratch, Neutral, r#""/fast/disk""#, "Where large temporary files go; by default the result folder";
    resources.checkpoint_seconds, Neutral, "600", "Seconds between checkpoints; 0 is after every iteration";
};

impl Key {
    /// The name that is unique without its table: the flag's, with underscores.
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

    /// By its flag, or as `table.name`.
    pub fn find(name: &str) -> Result<&'static Self> {
        let flat = name.replace('-', "_");
        let matches =
            |key: &&Self| key.flat_name() == flat || flat.split_once('.') == Some((key.table, key.name));
        KEYS.iter().find(matches).ok_or_else(|| {
            let nearest = nearest(name, KEYS.iter().map(Self::flat_name));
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

    /// `place` says where the value stood, for the message.
    pub fn assign(&self, settings: &mut Settings, given: &Given, place: &str) -> Result<()> {
        let assigned = self.with_field(settings, |field| field.assign(given.clone()));
        assigned.map_err(|problem| Error::settings(format!("{place}: {problem}")))
    }

    /// The value as TOML, or `None` where it is unset.
    pub fn value(&self, settings: &Settings) -> Option<String> {
        self.with_field(&mut settings.clone(), |field| field.to_toml())
    }

    pub fn form(&self) -> Form {
        self.with_field(&mut Settings::default(), |field| field.form())
    }

    /// The names that the setting takes, if it is a choice.
    pub fn names(&self) -> &'static [&'static str] {
        self.with_field(&mut Settings::default(), |field| field.names())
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
        Key::find(name)?.assign(self, &Given::One(text.into()), &format!("`{name}`"))
    }

    /// The settings that have `role`, as pairs of name and value, with absolute paths.
    pub(crate) fn values_of(&self, role: Role) -> Vec<(String, String)> {
        let settings = self.with_absolute_paths();
        let pair =
            |key: &Key| (key.flat_name().into(), key.value(&settings).unwrap_or_else(|| "unset".into()));
        KEYS.iter().filter(|key| key.role == role).map(pair).collect()
    }
}

/// Words for the first change between two results of [`Settings::values_of`].
pub fn first_change(earlier: &[(String, String)], now: &[(String, String)]) -> Option<String> {
    now.iter().find_map(|(name, value)| {
        let (_, old) = earlier.iter().find(|(old_name, old)| old_name == name && old != value)?;
        Some(format!("`{name}` was {old} and is now {value}"))
    })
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
        assert_eq!(fields, KEYS.iter().map(|key| (key.table, key.name)).collect::<Vec<_>>());
    }

    #[test]
    fn only_a_defining_change_makes_another_job() {
        let (earlier, mut now) = (Settings::default(), Settings::default());
        let change =
            |now: &Settings| first_change(&earlier.values_of(Role::Defining), &now.values_of(Role::Defining));
        now.set("max-iterations", "9").unwrap();
        now.set("resources.memory", "1GB").unwrap();
        assert_eq!(change(&now), None);
        now.set("seed", "3").unwrap();
        assert_eq!(change(&now).unwrap(), "`seed` was 0 and is now 3");
    }
}
