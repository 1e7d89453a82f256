//! Decides what becomes of the columns that a long table has beyond its keys and its value.

use arrow::datatypes::Schema;

use super::long_labels::Label;
use crate::config::{InputSettings, Settings, nearest};
use crate::error::Result;
use crate::input::preparing::condition::Condition;
use crate::input::reader::roles::is_named_by;
use crate::runtime::Context;

pub struct LongPlan {
    /// The positions of two of the table's columns: the samples' keys, and then the features' keys.
    pub key_columns: [usize; 2],
    /// The `where` condition, if it must be applied to single entries. If this is `None`, any condition is applied
    /// later to whole samples.
    pub condition: Option<Condition>,
    pub labels: Vec<Label>,
}

impl LongPlan {
    /// Makes the plan for a table's schema. `swapped` says that the second key column names the samples, and
    /// the first the features. `consulted` names the columns that were read only for `where` or `group_by`,
    /// and `unread` names those that were not read.
    pub fn new(
        schema: &Schema,
        swapped: bool,
        [consulted, unread]: &[Vec<String>; 2],
        settings: &Settings,
    ) -> Result<Self> {
        let input = &settings.input;
        let key_columns = if swapped { [1, 0] } else { [0, 1] };
        let condition = input.r#where.as_deref().map(Condition::parse).transpose()?;
        let named = condition.as_ref().map(Condition::labels).unwrap_or_default();
        let is_added_later = |name: &String| {
            input.source_label.as_ref() == Some(name) || (name == "sample" && input.sample_names.is_some())
        };
        let chooses_entries = !named.iter().any(is_added_later)
            && named.iter().any(|name| name != schema.field(key_columns[0]).name());
        let condition = if chooses_entries { condition } else { None };
        if let Some(condition) = &condition {
            let columns: Vec<String> = schema.fields().iter().map(|field| field.name().clone()).collect();
            condition.require_labels(&columns, |name| {
                let all: Vec<&str> = columns.iter().chain(unread).map(String::as_str).collect();
                let nearest = nearest(name, all.iter().copied());
                format!(
                    "The nearest is `{nearest}`. The columns are {}.",
                    all[..all.len().min(20)].join(", ")
                )
            })?;
        }
        let mut labels = Vec::new();
        for field in schema.fields().iter().skip(3) {
            let name = field.name();
            if settings.output.group_by.contains(name) {
                labels.push(Label::new(field, true));
            } else if !named.contains(name) {
                // This column is not for `where` or `group_by`. Unless `id_columns` asks for it, it is a
                // partition key, which may vary within a sample without an error.
                labels.push(Label::new(field, is_asked_for(name, input)));
            } else if !chooses_entries || !consulted.contains(name) {
                labels.push(Label::new(field, !chooses_entries));
            }
        }
        Ok(Self { key_columns, condition, labels })
    }
}

fn is_asked_for(label: &str, settings: &InputSettings) -> bool {
    is_named_by(&settings.id_columns, label)
        || settings.id_columns.iter().any(|asked| asked.to_lowercase() == label.to_lowercase())
}

/// Reports that a long table's label was left out because it varies within a sample. It warns if `id_columns` asks for
/// the label, or if `id_columns` is empty and no setting such as `where` names the label. Otherwise it only adds a line
/// to `remarks`.
pub fn report_varying(label: &str, settings: &InputSettings, remarks: &mut Vec<String>, context: &Context) {
    let finding = format!("{label:?} varies within a sample, so it is not carried to H");
    if is_asked_for(label, settings) {
        context.warn(format!("the label {finding}. `where` can use it without `id_columns`."));
    } else if settings.id_columns.is_empty() && !settings.consulted.iter().any(|name| name == label) {
        context
            .warn(format!("the partition key {finding}. Name the labels with `id_columns` to silence this."));
    } else {
        remarks.push(finding);
    }
}
