//! The features that a list of names, globs and files stands for.

use std::collections::HashMap;
use std::path::Path;

use crate::config::{InputSettings, nearest};
use crate::error::{Error, Result};
use crate::input::locate::ByteSource;
use crate::input::reader::text::list;
use crate::runtime::Context;

/// Whether each of `names` is in `patterns`, the value of `setting`. What matches nothing is a warning.
pub fn matching(
    setting: &str,
    patterns: &[String],
    names: &[&str],
    settings: &InputSettings,
    context: &Context,
) -> Result<Vec<bool>> {
    let mut by_name = HashMap::<&str, Vec<usize>>::new();
    names.iter().enumerate().for_each(|(at, name)| by_name.entry(name).or_default().push(at));
    let mut matched = vec![false; names.len()];
    // A name that is a feature's is never taken for a glob, or for a file.
    let mut mark = |pattern: &str| {
        let glob = || glob::Pattern::new(pattern).ok().filter(|_| pattern.contains(['*', '?', '[']));
        let by_glob = || glob().map(|glob| (0..names.len()).filter(|&at| glob.matches(names[at])).collect());
        let found: Vec<usize> = by_name.get(pattern).cloned().or_else(by_glob).unwrap_or_default();
        found.iter().for_each(|&at| matched[at] = true);
        !found.is_empty()
    };
    let hint = |pattern: &str| {
        format!("The nearest name is {:?}.", nearest(pattern.trim_matches('*'), names.iter().copied()))
    };
    for pattern in patterns {
        if mark(pattern) {
            continue;
        }
        let Some(path) = pattern.strip_prefix('@').map(Path::new) else {
            context.warn(format!("{pattern:?} in `{setting}` matches no feature. {}", hint(pattern)));
            continue;
        };
        if !path.is_file() {
            return Err(Error::settings(format!(
                "`{setting}` names the list {}, and there is no such file.",
                path.display()
            )));
        }
        let (mut count, mut first) = (0, None);
        list::for_each_batch(&ByteSource::open(path)?, settings, context, &mut |lines| {
            for line in lines.into_iter().filter(|line| !line.is_empty() && !mark(line)) {
                count += 1;
                first.get_or_insert_with(|| line.to_owned());
            }
            Ok(())
        })?;
        if let Some(first) = first {
            context.warn(format!(
                "{count} of the lines of {} match no feature, such as {first:?}. {}",
                path.display(),
                hint(&first)
            ));
        }
    }
    Ok(matched)
}
