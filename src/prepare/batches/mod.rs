//! Batch correction. It finds a factor for each batch and feature, by comparing similar samples across batches.
//!
//! `clusters` groups similar samples so that each cluster mixes the batches, and `gains` fits the factors within those
//! clusters. `input/preparing/batches/` makes the passes over the data.

pub mod clusters;
pub mod gains;

use std::io::Read;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::runtime::Context;
use crate::store::Sheet;

/// The batch correction that a model stores, so that `transform` can correct new samples.
#[derive(Clone)]
pub struct Batches {
    pub outline: Arc<Outline>,
    /// The correction factors that values are multiplied by, with a row for each batch and a column for each feature of
    /// W.
    pub factors: Sheet,
    /// The rates of the [`gains::Reference`], which a new batch is compared with to estimate its factors. It has a row
    /// for each cluster and a column for each feature.
    pub reference: Sheet,
}

#[derive(Serialize, Deserialize)]
pub struct Outline {
    /// The names of the label columns that define the batches.
    pub labels: Vec<String>,
    /// For each batch, its value of each of the `labels`. The batches are sorted by these values.
    pub names: Vec<Vec<String>>,
    pub features: usize,
    pub clusters: usize,
    /// The value that one raw count has in the data, after any rescaling.
    pub unit: f64,
    /// The mean over the samples of the sum of a sample's values, divided by `unit`.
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
