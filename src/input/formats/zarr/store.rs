//! An open Zarr store: its groups, its arrays and their attributes.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::metadata::lengths;
use crate::error::Result;
use crate::input::locate::location::{entries, name_of};
use crate::input::locate::{guarded, json, zarr};
use crate::runtime::Context;

pub struct Store<'s> {
    pub root: &'s Path,
    pub context: &'s Context<'s>,
}

/// The metadata and the attributes of an array or a group.
#[derive(Default)]
pub struct Node {
    pub json: Value,
    pub attributes: Value,
}

impl Node {
    pub fn shape(&self) -> Option<Vec<usize>> {
        lengths(&self.json["shape"])
    }

    pub fn is_sparse_matrix(&self) -> bool {
        matches!(self.attributes["encoding-type"].as_str(), Some("csr_matrix" | "csc_matrix"))
    }

    pub fn holds_matrix(&self) -> bool {
        self.is_sparse_matrix() || self.shape().is_some_and(|shape| shape.len() == 2)
    }
}

impl Store<'_> {
    pub fn folder(&self, name: &str) -> PathBuf {
        if name.is_empty() { self.root.into() } else { self.root.join(name) }
    }

    fn json(&self, path: &Path) -> Result<Value> {
        let text = json::read(path, &self.context.files)?;
        guarded(path, "Zarr", || {
            serde_json::from_slice(&text)
                .or_else(|_| serde_json::from_str(&quoted(&String::from_utf8_lossy(&text))))
        })
    }

    /// The path of the metadata file of the array or group `name`, if that file exists inside the store.
    pub fn metadata(&self, name: &str) -> Option<PathBuf> {
        let leads_out = name.split('/').any(|step| step == "..") || name.starts_with('/');
        if leads_out {
            return None;
        }
        zarr::metadata(&self.folder(name), &self.context.files)
    }

    pub fn node(&self, name: &str) -> Result<Option<Node>> {
        let Some(file) = self.metadata(name) else { return Ok(None) };
        let mut json = self.json(&file)?;
        let beside = file.with_file_name(".zattrs");
        let attributes = if self.context.files.is_file(&beside) {
            self.json(&beside)?
        } else {
            json.get_mut("attributes").map(Value::take).unwrap_or_default()
        };
        Ok(Some(Node { json, attributes }))
    }

    /// The names of the matrices in `group` and its subgroups, except in AnnData's data frames. Adds to `cubes` the
    /// names of the arrays there that have three or more dimensions.
    pub fn matrices(&self, group: &str, cubes: &mut Vec<String>) -> Result<Vec<String>> {
        let mut found = Vec::new();
        for entry in entries(&self.folder(group), &self.context.files)? {
            let name = format!("{group}/{}", name_of(&entry)).trim_start_matches('/').to_owned();
            match self.node(&name)? {
                Some(node) if node.holds_matrix() => found.push(name),
                Some(node) if node.shape().is_none() && node.attributes["encoding-type"] != "dataframe" => {
                    found.extend(self.matrices(&name, cubes)?)
                }
                Some(node) if node.shape().is_some_and(|shape| shape.len() > 2) => cubes.push(name),
                _ => {}
            }
        }
        Ok(found)
    }
}

/// Puts quotes around `NaN`, `Infinity` and `-Infinity`, which Python writes bare although JSON does not allow them.
fn quoted(json: &str) -> String {
    let mut out = String::new();
    let mut is_text = false;
    for piece in json.split_inclusive('"') {
        if is_text {
            out += piece;
        } else {
            out +=
                &piece.replace("NaN", "\"NaN\"").replace("Infinity", "\"Infinity\"").replace("-\"I", "\"-I");
        }
        let escapes = piece.bytes().rev().skip(1).take_while(|&byte| byte == b'\\').count();
        is_text ^= escapes % 2 == 0;
    }
    out
}
