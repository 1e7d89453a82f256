//! Splits a chunk of JSON Lines into objects, and an object into its keys and unparsed values.

use std::borrow::Cow;
use std::path::Path;

use serde::Deserializer;
use serde::de::{Deserialize, DeserializeSeed, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::error::Result;
use crate::input::reader::{Chunk, error_at, line_bounds};

/// A key of an object, and the JSON text of its value.
pub type Member<'t> = (Cow<'t, str>, &'t str);

/// Calls `see` with the keys and values of the object on each line that is not blank. If `see` fails, its message
/// becomes an error that names the line.
pub fn for_each_object<'t>(
    chunk: &'t Chunk,
    path: &Path,
    mut see: impl FnMut(&[Member<'t>]) -> Result<(), String>,
) -> Result<()> {
    let text = chunk.as_utf8(path)?;
    let mut members = Vec::new();
    let mut start = 0;
    while start < text.len() {
        let (end, next) = line_bounds(text.as_bytes(), start);
        // Files that were joined end to end may each have begun with a byte-order mark.
        let line = text[start..end].trim_start_matches('\u{feff}').trim_ascii();
        if !line.is_empty() {
            members.clear();
            let mut parser = serde_json::Deserializer::from_str(line);
            let parsed = Object(&mut members).deserialize(&mut parser).and_then(|()| parser.end());
            let seen = parsed.map_err(|cause| explained(&cause, line)).and_then(|()| see(&members));
            seen.map_err(|message| error_at(path, chunk.line_at(start), message))?;
        }
        start = next;
    }
    Ok(())
}

fn explained(cause: &serde_json::Error, line: &str) -> String {
    let rest = line.get(cause.column().saturating_sub(1)..).unwrap_or_default();
    let remedy = if rest.starts_with("NaN") || rest.starts_with("Infinity") {
        "JSON has no NaN and no Infinity: write null."
    } else {
        "Each line must be one whole object, such as {\"key\": 1}."
    };
    let whole = cause.to_string();
    let finding = whole.rsplit_once(" at line ").map_or(&*whole, |(finding, _)| finding);
    let finding: String = finding.chars().take(100).collect();
    format!("the JSON is broken at byte {}: {finding}.\n{remedy}", cause.column())
}

/// Decodes a JSON string, which is given with its quotes. Half of a surrogate pair becomes replacement characters, and
/// is not an error. Such halves are common where a text was cut short, and Python accepts them.
pub fn unquoted(json: &str) -> Cow<'_, str> {
    let inside = &json[1..json.len() - 1];
    if !inside.contains('\\') {
        return inside.into();
    }
    Text::deserialize(&mut serde_json::Deserializer::from_str(json)).map_or(inside.into(), |text| text.0)
}

struct Text<'t>(Cow<'t, str>);

impl<'t> Deserialize<'t> for Text<'t> {
    fn deserialize<D: Deserializer<'t>>(json: D) -> Result<Self, D::Error> {
        struct Bytes;
        impl<'t> Visitor<'t> for Bytes {
            type Value = Text<'t>;
            fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.write_str("a string")
            }
            fn visit_borrowed_bytes<E: Error>(self, bytes: &'t [u8]) -> Result<Text<'t>, E> {
                Ok(Text(lossy(bytes)))
            }
            fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<Text<'t>, E> {
                Ok(Text(lossy(bytes).into_owned().into()))
            }
        }
        json.deserialize_bytes(Bytes)
    }
}

/// Like `String::from_utf8_lossy`, but quicker on valid text.
fn lossy(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Into::into)
}

/// Parses an object into a list of members.
struct Object<'m, 't>(&'m mut Vec<Member<'t>>);

impl<'t> DeserializeSeed<'t> for Object<'_, 't> {
    type Value = ();

    fn deserialize<D: Deserializer<'t>>(self, json: D) -> Result<(), D::Error> {
        json.deserialize_map(self)
    }
}

impl<'t> Visitor<'t> for Object<'_, 't> {
    type Value = ();

    fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'t>>(self, mut members: A) -> Result<(), A::Error> {
        while let Some((key, value)) = members.next_entry::<Text<'t>, &'t RawValue>()? {
            self.0.push((key.0, value.get()));
        }
        Ok(())
    }
}
