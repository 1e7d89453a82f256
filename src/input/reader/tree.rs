//! An interface to containers of groups and arrays, such as HDF5 files and Zarr stores. It also converts between the
//! names that AnnData shows and those that it stores.

use std::fmt::Display;
use std::ops::Range;
use std::path::Path;

use arrow::array::ArrayRef;
use serde_json::Value;

use super::limits;
use crate::dataset::text::label_text;
use crate::error::{Error, Result};
use crate::runtime::{Budget, Use};

/// Roughly the bytes that one label takes in memory.
pub const LABEL_BYTES: usize = 64;

/// A container of groups and arrays, each named by its path from the root.
pub trait Tree {
    fn path(&self) -> &Path;
    fn budget(&self) -> Budget;
    fn has(&self, name: &str) -> bool;
    fn is_group(&self, name: &str) -> bool;
    /// The attribute `key` of a group, which is a text or a number, or null if it is absent. A Zarr attribute may
    /// also be a list.
    fn attribute(&self, group: &str, key: &str) -> Value;
    /// The names of the columns of an AnnData table that stores them by name. The index comes first.
    fn column_names(&self, table: &str) -> Result<Vec<String>>;
    /// Opens the one-dimensional array `name`. If it is an array of records, `member` selects one field of each
    /// record.
    fn list<'t>(&'t self, name: &str, member: Option<&str>) -> Result<Box<dyn List + 't>>;

    /// An error about the object `name`. `finding` continues a sentence that begins with the object's name and file.
    fn fault(&self, name: &str, finding: &dyn Display) -> Error {
        let object = if name.is_empty() { String::new() } else { format!("`{name}` in ") };
        Error::data(format!("{object}{} {finding}", self.path().display()))
    }

    /// Fails if the budget has no room for a buffer of `bytes`, which reading the object `name` needs. `piece` says
    /// what the buffer would hold, for the error.
    fn require_room(&self, name: &str, piece: &str, bytes: u64) -> Result<()> {
        let room = limits::largest_buffer_in(self.budget());
        if bytes <= room as u64 {
            return Ok(());
        }
        Err(Error::settings(format!(
            "`{name}` in {} has {piece} of {}, and the budget has room for {}.\nRaise `memory` to {}MiB, or save the file in smaller chunks.",
            self.path().display(),
            indicatif::HumanBytes(bytes),
            indicatif::HumanBytes(room as u64),
            self.budget().giving(Use::Buffer, bytes as usize)
        )))
    }
}

pub trait List {
    fn rows(&self) -> usize;
    fn row_bytes(&self) -> usize;
    /// The most bytes that the list keeps in memory while it is read a few rows at a time.
    fn held_bytes(&self) -> usize;
    fn is_text(&self) -> bool;
    fn is_integer(&self) -> bool;
    fn read(&mut self, rows: Range<usize>) -> Result<ArrayRef>;
}

/// Reads the whole of a short list, such as a column's categories. `piece` says what the list is, for the error if it
/// is too large.
pub fn read_whole(tree: &dyn Tree, name: &str, piece: &str) -> Result<ArrayRef> {
    let mut list =
        tree.list(&if tree.is_group(name) { format!("{name}/values") } else { name.into() }, None)?;
    tree.require_room(name, piece, list.rows().saturating_mul(LABEL_BYTES.max(list.row_bytes())) as u64)?;
    list.read(0..list.rows())
}

/// The members of a group that stores them under numbered keys, such as `column_0`. AnnData does that from
/// version 0.14, so that a member's name may contain any character. Each member is given as its name and the
/// key that it is stored under. Any other group gives `None`.
pub fn numbered_members(tree: &dyn Tree, group: &str) -> Result<Option<Vec<(String, String)>>> {
    let encoding = ["encoding-type", "encoding-version"].map(|key| tree.attribute(group, key));
    let (attribute, array, prefix) = match encoding.each_ref().map(Value::as_str) {
        [Some("dataframe"), Some("0.3.0")] => ("df:columns", "columns", "column"),
        [Some("dict"), Some("0.2.0")] => ("dict:keys", "keys", "item"),
        _ => return Ok(None),
    };
    let names: Vec<String> = match tree.attribute(group, attribute) {
        Value::Array(names) => names.iter().map(|name| name.as_str().unwrap_or_default().into()).collect(),
        _ => {
            let names = read_whole(tree, &inside(group, array), "a list of names")?;
            (0..names.len()).map(label_text(&names)).collect()
        }
    };
    Ok(Some(names.into_iter().enumerate().map(|(at, name)| (name, format!("{prefix}_{at}"))).collect()))
}

pub fn inside(group: &str, member: &str) -> String {
    if group.is_empty() { member.into() } else { format!("{group}/{member}") }
}

/// The stored path of an object, given the path that AnnData shows. For example, `layers/counts` may be stored as
/// `layers/item_0`.
pub fn stored_name(tree: &dyn Tree, shown: &str) -> String {
    let mut stored = String::new();
    let mut rest = shown;
    while !rest.is_empty() {
        let members = numbered_members(tree, &stored).ok().flatten().unwrap_or_default();
        let (step, below) = rest.split_once('/').unwrap_or((rest, ""));
        let key_of =
            |name: &str| members.iter().find(|member| member.0 == name).map(|member| member.1.as_str());
        // A member that is stored under a numbered key may have a slash in its name, so the whole remaining
        // path is tried as a name first.
        if let Some(key) = key_of(rest) {
            return inside(&stored, key);
        }
        stored = inside(&stored, key_of(step).unwrap_or(step));
        rest = below;
    }
    stored
}

/// The path that AnnData shows for an object, given its stored path. This is the inverse of [`stored_name`].
pub fn shown_name(tree: &dyn Tree, stored: &str) -> String {
    let mut group = String::new();
    let mut shown = String::new();
    for step in stored.split('/') {
        let members = numbered_members(tree, &group).ok().flatten().unwrap_or_default();
        let member = members.iter().find(|member| member.1 == step);
        shown = inside(&shown, member.map_or(step, |member| &member.0));
        group = inside(&group, step);
    }
    shown
}
