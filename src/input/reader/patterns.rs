//! Finds the features that `keep_features` or `drop_features` matches. Each of those settings holds patterns: names,
//! globs and `@file` lists.

use std::collections::HashMap;
use std::path::Path;

use super::text::list;
use crate::config::InputSettings;
use crate::error::{Error, Result};
use crate::input::locate::ByteSource;
use crate::runtime::Context;
use crate::store::{Names, Subset};

/// The number of lines of a list file that are matched against the names at once.
const LINES: usize = 1 << 14;

/// Patterns that match no feature. It describes either one pattern from the setting, or the unmatched lines of one
/// `@file` list.
struct Miss<'m> {
    /// The unmatched pattern, or the first unmatched line of the list file.
    pattern: String,
    list: Option<&'m Path>,
    count: usize,
}

/// The positions of the `names` that `patterns` match. A pattern is a name, a glob or an `@file` list of those, and one
/// that matches nothing causes a warning. `setting` names the setting that holds the patterns, for messages.
pub fn matching(
    setting: &str,
    patterns: &[String],
    names: &Names,
    settings: &InputSettings,
    context: &Context,
) -> Result<Subset> {
    Subset::build(names.count(), |add| {
        for Miss { pattern, list, count } in search(setting, patterns, names, add, settings, context)? {
            let finding = match list {
                Some(list) => {
                    format!(
                        "{count} of the lines of {} match no feature, such as {pattern:?}",
                        list.display()
                    )
                }
                None => format!("{pattern:?} in `{setting}` matches no feature"),
            };
            context.warn(format!(
                "{finding}. The nearest name is {:?}.",
                names.nearest(pattern.trim_matches('*'))
            ));
        }
        Ok(())
    })
}

/// The number of `patterns` that match none of `names`. An `@file` list counts once for each of its unmatched lines.
pub fn count_misses(
    setting: &str,
    patterns: &[String],
    names: &Names,
    settings: &InputSettings,
    context: &Context,
) -> Result<usize> {
    Ok(search(setting, patterns, names, &mut |_| (), settings, context)?.iter().map(|miss| miss.count).sum())
}

/// Calls `add` with the position of each name that the patterns or their list files match. Returns what matched
/// nothing.
fn search<'p>(
    setting: &str,
    patterns: &'p [String],
    names: &Names,
    add: &mut dyn FnMut(usize),
    settings: &InputSettings,
    context: &Context,
) -> Result<Vec<Miss<'p>>> {
    let mut misses = Vec::new();
    for pattern in unmatched(patterns, names, add)? {
        let Some(path) = pattern.strip_prefix('@').map(Path::new) else {
            misses.push(Miss { pattern: pattern.into(), list: None, count: 1 });
            continue;
        };
        if !context.files.is_file(path) {
            return Err(Error::settings(format!(
                "`{setting}` names the list {}, and there is no such file.",
                path.display()
            )));
        }
        let mut count = 0;
        let mut first = None;
        list::for_each_batch(
            &ByteSource::open(path, &context.files)?,
            settings,
            context,
            &mut |mut lines| {
                lines.retain(|line| !line.is_empty());
                for lines in lines.chunks(LINES) {
                    let left = unmatched(lines, names, add)?;
                    count += left.len();
                    first = first.take().or(left.first().map(|line| line.to_string()));
                }
                Ok(())
            },
        )?;
        misses.extend(first.map(|pattern| Miss { pattern, list: Some(path), count }));
    }
    Ok(misses)
}

/// Calls `add` with the position of each name that a pattern matches. Returns the patterns that matched no name.
fn unmatched<'p>(
    patterns: &'p [impl AsRef<str>],
    names: &Names,
    add: &mut dyn FnMut(usize),
) -> Result<Vec<&'p str>> {
    let mut found: HashMap<&str, bool> = patterns.iter().map(|pattern| (pattern.as_ref(), false)).collect();
    names.for_each(|at, name| {
        if let Some(found) = found.get_mut(name) {
            *found = true;
            add(at);
        }
    })?;
    // A pattern that equals a feature's name is never treated as a glob or as a list file.
    let open = found.iter_mut().filter(|(pattern, found)| !**found && pattern.contains(['*', '?', '[']));
    let mut globs: Vec<_> =
        open.filter_map(|(pattern, found)| Some((glob::Pattern::new(pattern).ok()?, found))).collect();
    if !globs.is_empty() {
        names.for_each(|at, name| {
            for (_, found) in globs.iter_mut().filter(|(glob, _)| glob.matches(name)) {
                **found = true;
                add(at);
            }
        })?;
    }
    Ok(patterns.iter().map(AsRef::as_ref).filter(|pattern| !found[pattern]).collect())
}
