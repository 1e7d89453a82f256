//! Reads settings from a TOML job file, and writes them as one.

use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use super::field::{RawValue, nearest};
use super::keys::{Key, TABLES};
use super::recipe::is_of_a_recipe;
use super::settings::Settings;
use super::variables::{Variables, spelled};
use crate::error::{Error, Result};

/// The first words of the `job.toml` in a result folder. They are also used to recognise a file that nmfstream wrote.
pub const JOB_OPENING: &str = "# The job that made this result";
/// A comment line that is written in each result's `job.toml`. A result without it is from a release that had no
/// variables, so `${` in its file is read as plain text.
pub const VARIABLES_NOTE: &str =
    "# In text, ${NAME} is a variable of the environment, and $${ is a plain ${.";

impl Settings {
    /// Reads a job file. Its paths are taken as relative to the file, and `${NAME}` in its text values is replaced by
    /// that variable of the environment.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        Self::read(path.as_ref(), Variables::OF_ENVIRONMENT)
    }

    /// Reads a result's `job.toml` to learn what was done. The variables that stand for its secrets need not be set.
    pub(crate) fn of_result(path: impl AsRef<Path>) -> Result<Self> {
        Self::read(path.as_ref(), Variables::Kept)
    }

    fn read(path: &Path, variables: Variables) -> Result<Self> {
        if is_url(path) {
            return Err(Error::settings(format!(
                "the job file {} is a URL.\nDownload it first.",
                path.display()
            )));
        }
        let bytes = std::fs::read(path).map_err(|cause| {
            Error::settings(format!("cannot read the job file {}: {cause}", path.display()))
        })?;
        // Bytes that are not UTF-8 do no harm in a comment, so only values are checked for them.
        let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let predates_variables = text.starts_with(JOB_OPENING)
            && text.contains("\ndir = \".\"\n")
            && !text.contains(VARIABLES_NOTE);
        let variables = if predates_variables { Variables::Absent } else { variables };
        let mut settings = JobFile { path, text: &text, variables }.parse()?;
        let folder = path.parent().unwrap_or(Path::new(""));

        settings.map_paths(&|path| {
            if is_url(path) || is_stdin(path) {
                path.into()
            } else {
                folder.join(path).components().collect()
            }
        });
        Ok(settings)
    }

    pub(crate) fn map_paths(&mut self, change: &dyn Fn(&Path) -> PathBuf) {
        let has_column = self.input.names_uncertainty_column();
        let paths = Key::all().filter(|key| !(has_column && key.name == "uncertainty"));
        paths.for_each(|key| key.with_field(self, |field| field.map_paths(change)));
    }

    pub(crate) fn with_absolute_paths(&self) -> Self {
        let mut settings = self.clone();
        settings.map_paths(&absolute);
        settings
    }

    /// The text of a job file with every setting. Unset settings appear as comments.
    pub(crate) fn to_job_file(&self, with_help: bool) -> String {
        let mut text = String::new();
        for table in TABLES {
            if !table.is_empty() {
                text += &format!("\n[{table}]\n");
            }
            for key in Key::all().filter(|key| key.table == table) {
                if with_help {
                    let gap =
                        if text.is_empty() || text.ends_with(&format!("[{table}]\n")) { "" } else { "\n" };
                    text += &format!("{gap}# {}.\n", key.help);
                    if !key.names().is_empty() {
                        text += &format!("# Values: {}.\n", key.names().join(", "));
                    }
                }
                // In the example file, comment out a default that a recipe may set. Left in, it would override the
                // recipe.
                let is_spare =
                    with_help && is_of_a_recipe(key.name) && key.value(self) == key.value(&Self::default());
                text += &match key.value(self).as_deref().map(spelled) {
                    Some(value) if is_spare => format!("# {} = {value}\n", key.name),
                    Some(value) => format!("{} = {value}\n", key.name),
                    None if with_help => format!("# {} = {}\n", key.name, key.example),
                    None => format!("# {} is unset\n", key.name),
                };
            }
        }
        text
    }
}

pub fn is_url(path: &Path) -> bool {
    let is_scheme = |word: &str| word.len() > 1 && word.bytes().all(|byte| byte.is_ascii_alphanumeric());
    path.to_string_lossy().split_once("://").is_some_and(|(scheme, _)| is_scheme(scheme))
}

pub fn is_on_the_web(path: &Path) -> bool {
    is_url(path) && path.to_string_lossy().to_lowercase().starts_with("http")
}

pub fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Makes a path absolute and resolves the links among its folders, so that each place has one spelling. A link in
/// the last component is kept, since its own extension may tell the format.
pub fn absolute(path: &Path) -> PathBuf {
    if is_url(path) || is_stdin(path) {
        return path.into();
    }
    let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    let resolved = path
        .ancestors()
        .skip(1)
        .find_map(|folder| Some(folder.canonicalize().ok()?.join(path.strip_prefix(folder).ok()?)));
    resolved.unwrap_or(path)
}

struct JobFile<'f> {
    path: &'f Path,
    text: &'f str,
    variables: Variables,
}

impl JobFile<'_> {
    fn parse(&self) -> Result<Settings> {
        let top = DeTable::parse(self.text).map_err(|cause| {
            let span = cause.span().unwrap_or_default();
            let line = self.text.lines().nth(self.line(&span) - 1).unwrap_or_default();
            let hint =
                match line.chars().find(|&letter| letter == '\\' || !matches!(letter, '\t' | ' '..='~')) {
                    Some('\\') => "\nPut a path with backslashes in 'single quotes'.".into(),
                    Some('\0' | char::REPLACEMENT_CHARACTER) => "\nSave the file as UTF-8.".into(),
                    Some(odd) => format!(
                        "\nThe line holds U+{:04X}. Spaces and quotes must be the plain ones.",
                        odd as u32
                    ),
                    None => String::new(),
                };
            let line: String = line.trim().chars().take(200).collect();
            Error::settings(format!("{}: {}\n    {line}{hint}", self.place(&span), cause.message()))
        })?;
        let mut settings = Settings::default();
        for (name, value) in top.get_ref() {
            match (value.get_ref(), TABLES[1..].iter().find(|table| *table == name.get_ref())) {
                (DeValue::Table(entries), Some(table)) => {
                    entries
                        .iter()
                        .try_for_each(|(name, value)| self.assign(&mut settings, table, name, value))?;
                }
                (DeValue::Table(_), None) => {
                    let place = self.place(&name.span());
                    let name = name.get_ref();
                    let nearest = nearest(name, TABLES[1..].iter().copied());
                    return Err(Error::settings(format!(
                        "{place}: unknown table [{name}]. Did you mean [{nearest}]?"
                    )));
                }
                _ => self.assign(&mut settings, "", name, value)?,
            }
        }
        Ok(settings)
    }

    fn assign(
        &self,
        settings: &mut Settings,
        table: &str,
        name: &Spanned<DeString<'_>>,
        value: &Spanned<DeValue<'_>>,
    ) -> Result<()> {
        let place = self.place(&name.span());
        let name = name.get_ref();
        let Some(key) = Key::all().find(|key| key.table == table && key.name == name) else {
            return Err(Error::settings(format!("{place}: {}", unknown_key(table, name))));
        };
        let place = format!("{place}, `{name}`");
        if self.text.get(value.span()).is_some_and(|text| text.contains(char::REPLACEMENT_CHARACTER)) {
            return Err(Error::settings(format!("{place}: the text is not UTF-8.\nSave the file as UTF-8.")));
        }
        let text = |value: &DeValue<'_>| {
            let text = text_of(value).ok_or_else(|| format!("it takes a value such as {}.", key.example));
            text.and_then(|text| self.variables.expand(&text))
                .map_err(|problem| Error::settings(format!("{place}: {problem}")))
        };
        let given = match value.get_ref() {
            DeValue::Array(items) => {
                RawValue::List(items.iter().map(|item| text(item.get_ref())).collect::<Result<_>>()?)
            }
            single => RawValue::One(text(single)?),
        };
        key.assign(settings, &given, &place)
    }

    fn line(&self, span: &Range<usize>) -> usize {
        1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count()
    }

    fn place(&self, span: &Range<usize>) -> String {
        format!("{}, line {}", self.path.display(), self.line(span))
    }
}

fn text_of(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => {
            Some(i128::from_str_radix(number.as_str(), number.radix()).ok()?.to_string())
        }
        DeValue::Float(number) => Some(number.as_str().into()),
        DeValue::Boolean(truth) => Some(truth.to_string()),
        _ => None,
    }
}

fn unknown_key(table: &str, name: &str) -> String {
    // `nearest` picks the last of equally good names, so put this table's keys last to prefer them.
    let mut keys: Vec<&Key> = Key::all().collect();
    keys.sort_by_key(|key| key.table == table);
    let meant = nearest(name, keys.iter().flat_map(|key| [key.flat_name(), key.name]));
    let key = keys.iter().rfind(|key| key.name == meant || key.flat_name() == meant).unwrap_or(&keys[0]);
    let home = match key.table {
        same if same == table => String::new(),
        "" => " at the top, before any [table]".into(),
        other => format!(" under [{other}]"),
    };
    if key.name == name {
        return format!("`{name}` belongs{home}.");
    }
    format!("unknown key `{name}`. Did you mean `{}`{home}?", key.name)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Solver;

    fn parse(text: &str) -> Result<Settings> {
        JobFile { path: Path::new("job.toml"), text, variables: Variables::OF_ENVIRONMENT }.parse()
    }

    #[test]
    fn mistakes_get_their_line_and_the_nearest_name() {
        for (text, message) in [
            (
                "rank = 2\nmax_iter = 5",
                "job.toml, line 2: unknown key `max_iter`. Did you mean `max_iterations`?",
            ),
            ("\n\nsolver = 'halz'", "job.toml, line 3, `solver`: unknown value `halz`. Did you mean `hals`?"),
            ("[output]\nrank = 2", "line 2: `rank` belongs at the top, before any [table]."),
            ("input = 'v.npy'", "line 1: unknown key `input`. Did you mean `path` under [input]?"),
            ("[output]\nformt = 'csv'", "line 2: unknown key `formt`. Did you mean `format`?"),
            ("[resource]\nthreads = 1", "line 1: unknown table [resource]. Did you mean [resources]?"),
            ("rank =\u{a0}2", "U+00A0"),
            ("rank = 2 # caf\u{fffd}\ninit_w = 'caf\u{fffd}'", "line 2, `init_w`: the text is not UTF-8"),
            ("rank = -1", "line 1, `rank`: `-1` is not a whole number"),
            ("rank = [1, 2]", "it takes one value, not a list"),
            ("rank = 2\nsolver = hals", "job.toml, line 2: "),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }

    #[test]
    fn every_setting_survives_being_written() {
        let mut text = String::new();
        for key in Key::all() {
            let dot = if key.table.is_empty() { "" } else { "." };
            text += &format!("{}{dot}{} = {}\n", key.table, key.name, key.example);
        }
        let mut settings = parse(&text).unwrap();
        for key in Key::all() {
            assert_ne!(key.value(&settings), key.value(&Settings::default()), "{}", key.name);
        }
        settings.seed = u64::MAX;
        settings.resources.memory = Some(123_456_789);
        settings.input.columns = vec!["a,b".into(), "\"\\\n".into(), "${A}$${".into()];
        for with_help in [false, true] {
            assert_eq!(parse(&settings.to_job_file(with_help)).unwrap(), settings);
            assert_eq!(parse(&Settings::default().to_job_file(with_help)).unwrap(), Settings::default());
        }
    }

    #[test]
    fn files_from_windows_are_read_with_paths_beside_them() {
        let folder = tempfile::tempdir().unwrap();
        let text = "\u{feff}solver = \"ACC_MU\"\r\n[input]\r\npath = \"é.npy\"\r\n";
        for bytes in [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
            std::fs::write(folder.path().join("job.toml"), bytes).unwrap();
            let settings = Settings::from_file(folder.path().join("job.toml")).unwrap();
            assert_eq!(
                (settings.solver, settings.input.path),
                (Solver::AccMu, vec![folder.path().join("é.npy")])
            );
        }
    }
}
