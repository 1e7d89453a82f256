//! Variables of the environment in a job file's text values: `${NAME}` and `${NAME:-default}`.

use crate::secrets;

/// A variable holds a secret if its name, split at underscores, has one of these words in any letter case.
const SECRET_WORDS: [&str; 14] = [
    "APIKEY",
    "AUTH",
    "CREDENTIAL",
    "CREDENTIALS",
    "KEY",
    "PASS",
    "PASSWD",
    "PASSWORD",
    "PW",
    "SAS",
    "SECRET",
    "SIG",
    "SIGNATURE",
    "TOKEN",
];
/// The fewest bytes that a secret must have to be masked. A shorter value would also match ordinary words and numbers.
const SHORTEST_SECRET: usize = 6;

/// What becomes of the variables in a job file.
#[derive(Clone, Copy)]
pub enum Variables {
    /// Each variable is replaced by what this function gives for its name.
    From(fn(&str) -> Result<String, std::env::VarError>),
    /// Each variable stays as it is written. Only the escape `$${` is replaced, by `${`.
    Kept,
    /// The file is from a release that had no variables, so `${` and `$${` are plain text.
    Absent,
}

impl Variables {
    pub const OF_ENVIRONMENT: Self = Self::From(|name| std::env::var(name));

    /// Resolves the variables in one text value. The error says what is wrong and how to mend it.
    pub fn expand(self, mut text: &str) -> Result<String, String> {
        let mut expanded = String::new();
        while let Some((before, after)) = text.split_once("${").filter(|_| !matches!(self, Self::Absent)) {
            text = after;
            match (before.strip_suffix('$'), self) {
                (None, Self::From(look_up)) => {
                    expanded += before;
                    let (reference, rest) = after.split_once('}').ok_or_else(malformed)?;
                    expanded += &value_of(reference, look_up, is_password(&expanded, rest))?;
                    text = rest;
                }
                (unescaped, _) => expanded.extend([unescaped.unwrap_or(before), "${"]),
            }
        }
        Ok(expanded + text)
    }
}

fn malformed() -> String {
    "a variable is written ${NAME} or ${NAME:-default}.\nFor a plain `${`, write `$${`.".into()
}

/// The value of a variable. `reference` is the text between the braces: `NAME` or `NAME:-default`. If the value is a
/// secret, it is also recorded so that messages and files will mask it.
fn value_of(
    reference: &str,
    look_up: fn(&str) -> Result<String, std::env::VarError>,
    is_password: bool,
) -> Result<String, String> {
    let (name, default) =
        reference.split_once(":-").map_or((reference, None), |(name, rest)| (name, Some(rest)));
    let is_name = name.starts_with(|letter: char| !letter.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if !is_name || reference.contains("${") {
        return Err(malformed());
    }
    let value = match (look_up(name), default) {
        (Err(std::env::VarError::NotUnicode(_)), _) => {
            return Err(format!("the variable {name} is not UTF-8.\nSet it to plain text."));
        }
        (Err(_), None) => {
            return Err(format!(
                "the variable {name} is not set.\nSet it, or give a default: ${{{name}:-value}}."
            ));
        }
        (Ok(value), _) if !value.is_empty() => value,
        (_, default) => return Ok(default.unwrap_or_default().into()),
    };
    let is_secret = is_password || name.to_uppercase().split('_').any(|word| SECRET_WORDS.contains(&word));
    if is_secret && value.len() >= SHORTEST_SECRET {
        secrets::remember(name, &value);
    }
    Ok(value)
}

/// Whether a variable that stands between the texts `before` and `after` is the password of a URL.
fn is_password(before: &str, after: &str) -> bool {
    after.starts_with('@') && before.split_once("://").is_some_and(|(_, user)| user.ends_with(':'))
}

/// Prepares a TOML value to be written to a job file: a literal `${` becomes `$${`, and each secret becomes `${NAME}`.
pub fn spelled(toml: &str) -> String {
    masked(&toml.replace("${", "$${"))
}

/// Replaces each secret in a TOML value with `${NAME}`, where NAME is the variable that it came from.
pub fn masked(toml: &str) -> String {
    fn mask(value: &mut toml::Value) {
        match value {
            toml::Value::String(text) => *text = secrets::masked(text),
            toml::Value::Array(items) => items.iter_mut().for_each(mask),
            _ => {}
        }
    }
    // The value is parsed, since a secret with a quote or a backslash looks different in TOML.
    let Ok(plain) = toml.parse::<toml::Value>() else { return toml.into() };
    let mut value = plain.clone();
    mask(&mut value);
    if value == plain { toml.into() } else { value.to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KNOWN: Variables = Variables::From(|name| match name {
        "DAY" => Ok("monday".into()),
        "EMPTY" => Ok(String::new()),
        "NESTED" => Ok("${DAY}".into()),
        "LAKE_TOKEN" => Ok("t0\\ken\"of-a-test".into()),
        "WORD" => Ok("pass/word-of-a-test".into()),
        _ => Err(std::env::VarError::NotPresent),
    });

    #[test]
    fn variables_follow_the_shell() {
        for (text, expanded) in [
            ("runs/${DAY}/${DAY:-x}", "runs/monday/monday"),
            ("${UNSET:-a:-b}${EMPTY:-c}${EMPTY}${UNSET:-}", "a:-bc"),
            ("$${DAY} $DAY $$ {} $$${DAY}", "${DAY} $DAY $$ {} $${DAY}"),
            ("${NESTED}", "${DAY}"),
        ] {
            assert_eq!(KNOWN.expand(text).unwrap(), expanded);
        }
        assert!(KNOWN.expand("${UNSET}").unwrap_err().contains("UNSET is not set"));
        for text in ["${DAY", "${}", "${1}", "${DAY-x}", "${A:-${DAY}}"] {
            assert_eq!(KNOWN.expand(text), Err(malformed()), "{text}");
        }
        assert_eq!(Variables::Kept.expand("$${A}${B}").unwrap(), "${A}${B}");
        assert_eq!(Variables::Absent.expand("$${A}${B}").unwrap(), "$${A}${B}");
    }

    #[test]
    fn a_secret_is_written_as_its_variable() {
        let given = "https://me:${WORD}@host/${LAKE_TOKEN}/$${x}/";
        let toml = toml::Value::String(KNOWN.expand(&format!("{given}${{DAY}}")).unwrap()).to_string();
        assert_eq!(spelled(&toml), format!("\"{given}monday\""));
    }
}
