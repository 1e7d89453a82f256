//! Zarr 2 and 3: an array, AnnData, or a variable of xarray's. It is decoded here with the codecs that HDF5 needs
//! anyway, since `zarrs` would take as long to build as the rest of the program.

mod array;
mod codec;
mod metadata;
mod store;

use std::ops::Range;
use std::path::Path;

use serde_json::Value;

use self::array::Array;
use self::metadata::lengths;
use self::store::{Node, Store};
use crate::config::{InputSettings, Samples};
use crate::error::{Error, Result};
use crate::input::locate::Part;
use crate::input::locate::location::{entries, name_of};
use crate::input::reader::arrays::{Group, Numbers};
use crate::input::reader::frames::{self, Described, Description};
use crate::input::reader::tree::{List, Tree, shown_name};
use crate::input::reader::{Compressed, Elements, Format, Header, Order, Sink, arrays, counts, roles};
use crate::runtime::{Budget, Context};
use crate::store::{Lines, Transposer, steps};

pub const FORMAT: Format = Format { read, signatures: &[], extensions: &[], has_columns: true };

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
        // An array of records is refused for its type.
        Ok(Box::new(Array::open((self, self), name, 1)?))
    }
}

fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let store = &Store { root: part.name(), context };
    context.files.survey(store.root)?;
    let name = choose_matrix(store, settings.dataset.as_deref())?;
    let node = store.node(&name)?.unwrap_or_default();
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
        let array = Array::open((store, store), &name, 2)?;
        let header =
            Header::of_shape(array.metadata.shape.into(), Some(array.encoding()?.dtype), Order::Rows);
        return frames::read(store, &described(header), settings, context, sink, |sink| {
            send_dense(array, context, sink)
        });
    }
    let [offsets, indices, values] = ["indptr", "indices", "data"]
        .map(|member| Array::open((store, store), format!("{name}/{member}").trim_start_matches('/'), 1));
    let (offsets, indices, values) = (offsets?, indices?, values?);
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

/// See [`counts::beside`].
pub fn counts_beside(part: &Part, settings: &InputSettings, context: &Context) -> Option<String> {
    let store = &Store { root: part.name(), context };
    let name = choose_matrix(store, settings.dataset.as_deref()).ok()?;
    let members = |group: &str| {
        let entries = entries(&store.folder(group), &context.files).unwrap_or_default();
        entries.iter().map(|entry| name_of(entry).into_owned()).collect()
    };
    let first_values = |name: &str| {
        if !store.is_group(name) {
            return Ok(Array::open((store, store), name, 2)?.chunks(&[[0, 0]])?.remove(0));
        }
        let mut values = Array::open((store, store), &format!("{name}/data"), 1)?;
        values.numbers(0..values.len().min(counts::FIRST_VALUES))
    };
    counts::beside(store, &name, &members, &first_values)
}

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
    // Beside a cube, a matrix is most often the bounds of its cells.
    let mut cubes = 0;
    let (found, path) = (
        if root.shape().is_none() { store.matrices("", &mut cubes)? } else { Vec::new() },
        store.root.display(),
    );
    let offer = match &found[..] {
        [only] if dataset.is_none() && cubes == 0 && !store.has("obs") => return Ok(only.clone()),
        [] => "It holds no array of two dimensions and no sparse matrix of AnnData's.".into(),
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

/// The array beside a variable that has the name of one of its dimensions.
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

fn send_dense(mut array: Array<'_>, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let ([rows, columns], [height, width], dtype) =
        (array.metadata.shape, array.metadata.chunk, array.encoding()?.dtype);
    let kept = sink.kept_lines().unwrap_or(0..rows);
    if columns == 0 || kept.is_empty() {
        return Ok(());
    }
    array.wanted = kept.start / height * height..kept.end.min(rows);
    sink.skip_lines(array.wanted.start)?;
    let (across, mut band) = (columns.div_ceil(width), None);
    let chunks = array.wanted.start / height * across..array.wanted.end.div_ceil(height) * across;
    for group in steps(chunks.clone(), array.at_once()) {
        let places: Vec<_> = group.clone().map(|at| [at / across, at % across]).collect();
        for (chunk, [down, along]) in array.chunks(&places)?.iter().zip(places) {
            // A chunk at an edge is as large as any.
            let (count, length) = (height.min(rows - down * height), width.min(columns - along * width));
            let (mut values, mut inside) = (
                chunk.values().slice(0..count * width),
                Elements::zeroed(dtype, if length < width { count * length } else { 0 }),
            );
            if length < width {
                let lines = inside
                    .bytes_mut()
                    .chunks_exact_mut(length * dtype.size())
                    .zip(values.bytes.chunks_exact(width * dtype.size()));
                lines.for_each(|(out, line)| out.copy_from_slice(&line[..out.len()]));
                values = inside.values();
            }
            if sink.wants_blocks() {
                sink.block((down * height, along * width), Lines::dense(count, values))?;
            } else if across == 1 {
                Lines::dense(count, values).pieces(1 << 18).try_for_each(|lines| sink.dense(lines.values))?;
            } else {
                band.get_or_insert_with(|| Transposer::new(context)).push_rows(
                    0,
                    along * width,
                    Lines::dense(count, values),
                )?;
                band.take_if(|_| along + 1 == across)
                    .map_or(Ok(()), |band| band.finish(&mut |lines| sink.dense(lines.values)))?;
            }
        }
        let values = |chunks: usize| (chunks * height * width) as u64;
        arrays::report_progress(context, dtype, values(group.end - chunks.start), values(chunks.len()))?;
    }

    Ok(())
}

impl Numbers for Array<'_> {
    fn len(&self) -> usize {
        self.metadata.shape[0]
    }

    fn numbers(&mut self, rows: Range<usize>) -> Result<Elements> {
        Array::numbers(self, rows)
    }

    fn narrow(&mut self, rows: Range<usize>) {
        self.wanted = rows;
    }
}
