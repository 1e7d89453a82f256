//! Decides whether a job is the same one that wrote an earlier checkpoint or result.
//!
//! An input is recognised in two ways. The names, sizes and times of its files are the quick test. Where those differ,
//! as they do after a copy, the content decides.

use crate::error::Error;

/// Pairs of a name and a value: the settings that define a job, and then entries named by this module's constants. Only
/// the entries that two identities both have are compared, since a later release may have added some.
pub type Identity = Vec<(String, String)>;

/// Names the entry that holds the fingerprint of the input's files or array.
pub const INPUT: &str = "the input";
/// Names the entry that holds a checksum of the locations of the input's parts, and of the lists of names beside them.
pub const SURROUNDINGS: &str = "the input, or what lies around it,";
/// Names the entry that holds a checksum of the data that was read from the input.
pub const CONTENT: &str = "the content";
/// Names the entry that holds the checksums of the files in `init_w` and `init_h`.
pub const START: &str = "the start in `init_w` or `init_h`";

/// Names the entry that holds the checksum of the table in `fixed_w`.
pub const KNOWN: &str = "the table in `fixed_w`";

/// An identity has this entry if the job was allowed to transpose its matrix and to drop empty features. A job that
/// resumes a checkpoint without the entry does neither.
pub const ARRANGED: &str = "the layout";
/// An identity has this entry if the job was allowed to transpose its matrix even in the cases that earlier releases
/// excluded: under MPI, with scikit-learn's penalties, and in `rank` with known components.
pub const ARRANGED_ALWAYS: &str = "the layout of any job";
/// An identity has this entry if the run began from an earlier result's W, and so keeps that W's order of components.
pub const WARM: &str = "the warm start";
/// An identity has this entry if the starts of a consensus, or the runs of `rank`, are fitted to a subsample of large
/// data.
pub const STARTS_ON_SUBSAMPLE: &str = "the subsample of the starts";

pub fn value<'i>(identity: &'i Identity, name: &str) -> Option<&'i String> {
    identity.iter().find(|entry| entry.0 == name).map(|entry| &entry.1)
}

/// The entries that only say where the content came from.
const OF_THE_INPUT: [&str; 5] = [INPUT, SURROUNDINGS, "input", "feature_names", "sample_names"];

/// The identity without the entries that describe the input.
pub fn but_for_input(identity: &Identity) -> Identity {
    identity.iter().filter(|entry| !OF_THE_INPUT.contains(&&*entry.0)).cloned().collect()
}

pub struct Change<'i> {
    name: &'i str,
    before: &'i str,
    now: &'i str,
}

/// The first difference that makes `now` another job.
pub fn first_change<'i>(earlier: &'i Identity, now: &'i Identity) -> Option<Change<'i>> {
    let is_same = |name| value(earlier, name).is_some_and(|before| value(now, name) == Some(before));
    let same_content = is_same(CONTENT);
    let same_start = is_same(START);
    let matters = |name: &str| match name {
        CONTENT => false,
        _ if OF_THE_INPUT.contains(&name) => !same_content,
        "init_w" | "init_h" => !same_start,
        "fixed_w" => !is_same(KNOWN),
        _ => true,
    };
    earlier.iter().filter(|entry| matters(&entry.0)).find_map(|(name, before)| {
        value(now, name).filter(|now| *now != before).map(|now| Change { name, before, now })
    })
}

impl Change<'_> {
    /// The error that refuses to resume because of this change. `opening` is the start of the message, `since` names
    /// the earlier checkpoint or result, and `afresh` tells the user how to start again.
    pub fn refusal(&self, opening: &str, since: &str, afresh: &str) -> Error {
        let Self { name, before, now } = self;
        if name.starts_with("the ") {
            return Error::data(format!(
                "{opening}: {name} has changed since {since}.\nRestore it, or {afresh}."
            ));
        }
        Error::settings(format!(
            "{opening}: `{name}` was {before} and is now {now}.\nSet it back, or {afresh}."
        ))
    }
}
