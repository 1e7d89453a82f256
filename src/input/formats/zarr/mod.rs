//! Zarr 2 and 3 stores: a plain array, AnnData, or an xarray variable. The chunk reader and the codecs that
//! HDF5 needs can decode Zarr's chunks too, so the large `zarrs` crate is not used.

mod array;
mod chunks;
mod codec;
mod metadata;
mod packing;
mod store;
mod tree;

use std::ops::Range;

use self::array::Array;
use self::metadata::lengths;
use self::store::{Node, Store};
use crate::config::{InputSettings, Samples};
use crate::error::{Error, Result};
use crate::input::chunked::DenseSender;
use crate::input::cube::Cube;
use crate::input::locate::Part;
use crate::input::locate::location::{entries, name_of};
use crate::input::reader::arrays::{Group, Numbers};
use crate::input::reader::frames::{self, Described, Description};
use crate::input::reader::tree::{List, Tree, shown_name};
use crate::input::reader::{Compressed, Elements, Format, Header, Order, Sink, counts, roles};
use crate::runtime::Context;

pub const FORMAT: Format = Format { read, signatures: &[], extensions: &[], has_columns: true };

fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let store = &Store { root: part.name(), context };
    context.files.survey(store.root)?;
    let name = choose_matrix(store, settings.dataset.as_deref())?;
    let node = store.node(&name)?.unwrap_or_default();
    if let Some(shape) = node.shape().filter(|shape| shape.len() > 2) {
        roles::refuse_selections(settings, &[], &store.root.display())?;
        let mut array = Array::open(store, &name, shape.len())?;
        let encoding = array.encoding()?;
        let packing =
            packing::packing_of(&node, encoding.dtype).map_err(|finding| store.fault(&name, &finding))?;
        let labels = |axis: usize| coordinate(store, &name, &node, axis);
        let cube = Cube::of_chunks(store.root, &mut array.chunks, encoding);
        return cube.read_labelled((store, &labels), packing.as_ref(), settings, context, sink);
    }
    let mut descriptions = frames::tables_of(store, &name);
    if descriptions.iter().all(Option::is_none) {
        descriptions = [0, 1].map(|axis| coordinate(store, &name, &node, axis));
    }
    let has_labels = descriptions.iter().any(Option::is_some);
    roles::refuse_selections(
        settings,
        if has_labels { &["id_columns"] } else { &[] },
        &store.root.display(),
    )?;
    let described = |header| Described { header, descriptions: &descriptions, plain: |labels| labels };
    if !node.is_sparse_matrix() {
        let mut array = Array::open(store, &name, 2)?;
        let encoding = array.encoding()?;
        let packing =
            packing::packing_of(&node, encoding.dtype).map_err(|finding| store.fault(&name, &finding))?;
        let grid = &array.chunks.grid;
        let header =
            Header::of_shape((grid.shape[0], grid.row_elements()), Some(encoding.dtype), Order::Rows);
        return frames::read(store, &described(header), settings, context, sink, |sink| {
            DenseSender { sink, packing: packing.as_ref(), context }.chunks(&mut array.chunks, encoding)
        });
    }
    let [offsets, indices, values] = ["indptr", "indices", "data"]
        .map(|member| Array::open(store, format!("{name}/{member}").trim_start_matches('/'), 1));
    let [offsets, indices, values] = [offsets?, indices?, values?];
    let shape = lengths(&node.attributes["shape"]).and_then(|shape| <[usize; 2]>::try_from(shape).ok());
    let shape = shape
        .ok_or_else(|| store.fault(&name, &"has a shape that is not two numbers."))?
        .map(|length| length as u64);
    let group = Group::new(values.encoding()?.dtype, [offsets, indices, values]);
    let matrix = Compressed::open(
        store.root,
        group,
        shape,
        node.attributes["encoding-type"] == "csr_matrix",
        context,
    )?;
    let header = matrix.header(Samples::Rows);
    frames::read(store, &described(header), settings, context, sink, |sink| matrix.stream(context, sink))
}

/// The `dataset` value of another matrix in this Zarr store that holds raw counts, if [`counts::beside`] finds one.
pub fn counts_beside(part: &Part, settings: &InputSettings, context: &Context) -> Option<String> {
    let store = &Store { root: part.name(), context };
    let name = choose_matrix(store, settings.dataset.as_deref()).ok()?;
    let members = |group: &str| {
        let entries = entries(&store.folder(group), &context.files).unwrap_or_default();
        entries.iter().map(|entry| name_of(entry).into_owned()).collect()
    };
    let first_values = |name: &str| {
        if !store.is_group(name) {
            return Array::open(store, name, 2)?.first_chunk();
        }
        let mut values = Array::open(store, &format!("{name}/data"), 1)?;
        values.numbers(0..values.len().min(counts::FIRST_VALUES))
    };
    counts::beside(store, &name, &members, &first_values)
}

/// The stored name of the matrix to read. The `dataset` setting decides if it is given. Otherwise the root is tried,
/// then AnnData's `X`, and then the store's only sparse matrix or array of two or more dimensions. That last choice is
/// not made in an AnnData store, which is recognised by its `obs`.
fn choose_matrix(store: &Store<'_>, dataset: Option<&str>) -> Result<String> {
    let root = store
        .node("")?
        .ok_or_else(|| store.fault("", &"is no Zarr store: it has no zarr.json, .zarray or .zgroup."))?;
    if dataset.is_none() && (root.is_sparse_matrix() || root.json.get("shape").is_some()) {
        return Ok(String::new());
    }
    for name in frames::spellings(store, dataset.unwrap_or("X").trim_matches('/')) {
        if store
            .node(&name)?
            .is_some_and(|node| node.holds_matrix() || (dataset.is_some() && node.shape().is_some()))
        {
            return Ok(name);
        }
    }
    let mut cubes = Vec::new();
    let mut found = if root.shape().is_none() { store.matrices("", &mut cubes)? } else { Vec::new() };
    let path = store.root.display();
    found.append(&mut cubes);
    let offer = match &found[..] {
        [only] if dataset.is_none() && !store.has("obs") => return Ok(only.clone()),
        [] => "It holds no array of two or more dimensions and no sparse matrix of AnnData's.".into(),
        _ => {
            let shown: Vec<_> = found.iter().take(12).map(|name| shown_name(store, name)).collect();
            format!("Set `dataset` to one of {shown:?}.")
        }
    };
    Err(match dataset {
        Some(name) => {
            Error::settings(format!("`dataset` is {name:?}, and {path} has no such matrix.\n{offer}"))
        }
        None => Error::data(format!("{path} has no matrix in `X`, and {} others.\n{offer}", found.len())),
    })
}

/// The xarray coordinate that labels one `axis` of `variable`. It is the array in the same group that is named after
/// that dimension. A coordinate that holds scaled numbers or counts of time is not used, and causes a warning.
fn coordinate(store: &Store<'_>, variable: &str, node: &Node, axis: usize) -> Option<Description> {
    let dimension =
        node.attributes["_ARRAY_DIMENSIONS"][axis].as_str().or(node.json["dimension_names"][axis].as_str())?;
    let group = variable.rsplit_once('/').map_or("", |(group, _)| group);
    let own = store.node(format!("{group}/{dimension}").trim_start_matches('/')).ok()??;
    let is_scaled = ["scale_factor", "add_offset"].iter().any(|key| own.attributes.get(key).is_some());
    if is_scaled || own.attributes["units"].as_str().is_some_and(|units| units.contains(" since ")) {
        store.context.warn(format!("the coordinate {dimension:?} is stored as scaled numbers or as a count of time, so it labels nothing. Save it as text, or give `sample_names` or `feature_names`."));
        return None;
    }
    (!variable.is_empty() && own.shape()? == [*node.shape()?.get(axis)?])
        .then(|| Description::Coordinate(group.into(), dimension.into()))
}

impl Numbers for Array<'_> {
    fn len(&self) -> usize {
        self.rows()
    }

    fn numbers(&mut self, rows: Range<usize>) -> Result<Elements> {
        Array::numbers(self, rows)
    }

    fn narrow(&mut self, rows: Range<usize>) {
        self.chunks.stop_at(rows.end);
    }
}
