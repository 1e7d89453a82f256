//! Decides whether a job is the same one that wrote an earlier checkpoint or result.
//!
//! An input is recognised in two ways. The names, sizes and times of its files are the quick test. Where those differ,
//! as they do after a copy, the content decides.

use crate::error::Error;

/// What identifies a job, as pairs of a name and a value. The pairs hold the command, the settings that define the job,
/// and the facts that this module's constants name. Only the names that two identities both have are compared, since a
/// later release may have added some.
pub type Identity = Vec<(String, String)>;

/// The name under which a job's [`Identity`] records the fingerprint of the input's files or array.
pub const INPUT: &str = "the input";
/// The name under which a job's [`Identity`] records a checksum of what else affects how the input is read: the
/// locations of its parts, the lists of names that come with it, and an array's layout and uncertainties.
pub const SURROUNDINGS: &str = "the input, or what lies around it,";
/// The name under which a job's [`Identity`] records a checksum of the data that was read from the input.
pub const CONTENT: &str = "the content";
/// The name under which a job's [`Identity`] records the checksums of the files that the job starts from: those in
/// `init_w` and `init_h`, or the W of an earlier result.
pub const START: &str = "the start in `init_w` or `init_h`";

/// The name under which a job's [`Identity`] records the checksum of the table in `fixed_w`.
pub const KNOWN: &str = "the table in `fixed_w`";

/// A job with many features records this name in its [`Identity`] if it may transpose its matrix and drop empty
/// features. A job that resumes a checkpoint without this name does neither, so that it keeps the checkpoint's layout.
pub const ARRANGED: &str = "the layout";
/// A job records this name in its [`Identity`] if it may transpose its matrix even in the cases that earlier releases
/// excluded: under MPI, with scikit-learn's penalties, and in `rank` with known components. A job that resumes a
/// checkpoint without this name still excludes those cases.
pub const ARRANGED_ALWAYS: &str = "the layout of any job";
/// A job records this name in its [`Identity`] if it began from an earlier result's W, and so keeps that W's order of
/// components.
pub const WARM: &str = "the warm start";
/// A fit records this name in its [`Identity`] if the starts of its consensus are fitted to a subsample. `rank` records
/// it whether or not it draws a subsample, to say that it does not use the larger subsample of earlier releases.
pub const STARTS_ON_SUBSAMPLE: &str = "the subsample of the starts";

pub fn value<'i>(identity: &'i Identity, name: &str) -> Option<&'i String> {
    identity.iter().find(|entry| entry.0 == name).map(|entry| &entry.1)
}

/// The names in an [`Identity`] whose values only say where the data came from. They may change if the data is the
/// same.
const OF_THE_INPUT: [&str; 5] = [INPUT, SURROUNDINGS, "input", "feature_names", "sample_names"];

/// A copy of `identity` without the pairs that say where the data came from.
pub fn but_for_input(identity: &Identity) -> Identity {
    identity.iter().filter(|entry| !OF_THE_INPUT.contains(&&*entry.0)).cloned().collect()
}

pub struct Change<'i> {
    name: &'i str,
    before: &'i str,
    now: &'i str,
}

/// The first difference that makes `now` a different job from `earlier`, or `None` if they are the same job. A changed
/// path or fingerprint does not count if a checksum shows that the content is the same.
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
