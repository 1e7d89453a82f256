//! Lets the code that reads AnnData's tables and lists of labels read them from a Zarr store.

use std::path::Path;

use serde_json::Value;

use super::array::Array;
use super::store::Store;
use crate::error::Result;
use crate::input::reader::tree::{List, Tree};
use crate::runtime::Budget;

impl Tree for Store<'_> {
    fn path(&self) -> &Path {
        self.root
    }

    fn budget(&self) -> Budget {
        self.context.budget
    }

    fn has(&self, name: &str) -> bool {
        self.metadata(name).is_some()
    }

    fn is_group(&self, name: &str) -> bool {
        self.node(name).is_ok_and(|node| node.is_some_and(|node| node.json.get("shape").is_none()))
    }

    fn attribute(&self, group: &str, key: &str) -> Value {
        self.node(group).ok().flatten().map_or(Value::Null, |node| node.attributes[key].clone())
    }

    fn column_names(&self, table: &str) -> Result<Vec<String>> {
        let attributes = self.node(table)?.unwrap_or_default().attributes;
        let index = attributes["_index"].as_str().unwrap_or("_index");
        let others =
            attributes["column-order"].as_array().into_iter().flatten().filter_map(|name| name.as_str());
        Ok([index].into_iter().chain(others.filter(|&name| name != index)).map(Into::into).collect())
    }

    fn list<'t>(&'t self, name: &str, _member: Option<&str>) -> Result<Box<dyn List + 't>> {
        // `_member` would select a field of an array of records. It is unused, because `Array::open` refuses
        // Zarr arrays of records.
        let mut array = Array::open(self, name, 1)?;
        array.chunks.limit_read_ahead();
        Ok(Box::new(array))
    }
}
