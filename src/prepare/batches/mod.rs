//! The correction of batches: a factor for each batch and feature, estimated between samples of the same kind.
//!
//! `clusters` finds the kinds in a way that mixes the batches, and `gains` fits the factors to them.
//! `input/preparing/batches/` makes the passes over the data.

pub mod clusters;
pub mod gains;

use std::io::Read;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::runtime::Context;
use crate::store::Sheet;

/// What a model keeps of its batches.
#[derive(Clone)]
pub struct Batches {
    pub outline: Arc<Outline>,
    /// What a value is multiplied by. It has a row for each batch, and a column for each feature of W.
    pub factors: Sheet,
    /// What a new batch is compared with, which is the rates of a [`gains::Reference`]. It has a row for each cluster
    /// and a column for each feature.
    pub reference: Sheet,
}

#[derive(Serialize, Deserialize)]
pub struct Outline {
    /// The labels whose values name a batch.
    pub labels: Vec<String>,
    /// Each batch's value of each label, in rising order.
    pub names: Vec<Vec<String>>,
    pub features: usize,
    pub clusters: usize,
    /// The value that stands for one count.
    pub unit: f64,
    /// The mean of the samples' totals, in that unit.
    pub mean_total: f64,
}

impl Batches {
    /// Hands the bytes of the outline and of the two tables to `put`, in the form that [`Self::read`] takes.
    pub fn write(&self, put: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let outline = serde_json::to_vec(&*self.outline).map_err(Error::system)?;
        put(&(outline.len() as u64).to_le_bytes())?;
        put(&outline)?;
        for sheet in [&self.factors, &self.reference] {
            sheet.bands().try_for_each(|rows| put(bytemuck::cast_slice(&sheet.read(rows)?)))?;
        }
        Ok(())
    }

    pub fn read(stream: &mut dyn Read, context: &Context) -> Result<Self> {
        let damaged = |cause: &dyn std::fmt::Display| {
            Error::data(format!("the factors of the batches cannot be read: {cause}"))
        };
        let mut length = [0; 8];
        stream.read_exact(&mut length).map_err(|cause| damaged(&cause))?;
        let outline: Outline =
            serde_json::from_reader(std::io::BufReader::new(stream.take(u64::from_le_bytes(length))))
                .map_err(|cause| damaged(&cause))?;
        let mut sheet = |rows: usize| {
            Sheet::build((rows, outline.features), context, &mut |rows| {
                let mut values = vec![0.0; rows.len() * outline.features];
                stream.read_exact(bytemuck::cast_slice_mut(&mut values)).map_err(|cause| damaged(&cause))?;
                Ok(values)
            })
        };
        Ok(Self {
            factors: sheet(outline.names.len())?,
            reference: sheet(outline.clusters)?,
            outline: outline.into(),
        })
    }
}
