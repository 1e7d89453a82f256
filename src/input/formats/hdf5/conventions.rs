//! Where each kind of HDF5 file (AnnData, 10x, loom, BIOM, Seurat, GCTX, netCDF) keeps its matrix and the names of its
//! rows and columns.

use super::file::Hdf5;
use crate::config::Samples;
use crate::error::{Error, Result};
use crate::input::reader::frames::{self, Description};
use crate::input::reader::tree::{shown_name, stored_name};

pub enum Convention {
    /// Any file but 10x's. The fields say which axis holds the samples by default, and where the labels of the rows and
    /// of the columns are.
    Described(Samples, [Option<Description>; 2]),
    /// A 10x Genomics file, with the name of the group that holds the matrix, its barcodes and its features.
    TenX(String),
}

pub fn is_biom(file: &Hdf5) -> bool {
    file.has("observation/ids") && file.has("sample/ids")
}

/// False if MATLAB's attributes mark `name` as text, a cell array or an object, and true otherwise. The stored type is
/// not checked, since MATLAB stores text and objects as numbers too.
pub fn is_numeric(file: &Hdf5, name: &str) -> bool {
    let is_text =
        file.text_attribute(name, "MATLAB_class").is_some_and(|class| class == "char" || class == "cell");
    !is_text && file.attribute(name, "MATLAB_object_decode").is_none()
}

fn is_loom(file: &Hdf5) -> bool {
    file.has("row_attrs") && file.has("col_attrs")
}

/// Where a GCTX file keeps its matrix.
const GCTX: &str = "0/DATA/0/matrix";

impl Convention {
    pub fn of(file: &Hdf5, matrix: &str) -> Self {
        if file.has(&format!("{matrix}/barcodes")) {
            return Self::TenX(matrix.into());
        }
        let lists = |group: &str, names: &[&str], others: &str| named_lists(file, group, names, Some(others));
        match matrix.split('/').collect::<Vec<_>>().as_slice() {
            ["matrix"] | ["layers", _] if is_loom(file) => {
                let genes = lists(
                    "row_attrs",
                    &["Gene", "var_names", "gene_names", "GeneName", "gene_name", "Accession"],
                    "",
                );
                let cells = lists(
                    "col_attrs",
                    &["CellID", "obs_names", "cell_names", "Cell", "cell_id", "Barcode"],
                    "",
                );
                Self::Described(Samples::Columns, [genes, cells])
            }
            [_, "matrix"] if is_biom(file) => Self::Described(
                Samples::Columns,
                ["observation", "sample"].map(|axis| lists(axis, &["ids"], "metadata/")),
            ),
            ["assays", assay, layer] if file.has("cell.names") => {
                let genes = if *layer == "scale.data" { "scaled.features" } else { "features" };
                let genes = named_lists(file, &format!("assays/{assay}"), &[genes], None);
                Self::Described(Samples::Columns, [genes, named_lists(file, "", &["cell.names"], None)])
            }
            _ if matrix == GCTX => Self::Described(
                Samples::Rows,
                ["0/META/COL", "0/META/ROW"].map(|axis| lists(axis, &["id"], "")),
            ),
            _ if !file.numbers(matrix, "_Netcdf4Coordinates").is_empty() => {
                Self::Described(Samples::Rows, [0, 1].map(|axis| coordinate(file, matrix, axis)))
            }
            _ => Self::Described(Samples::Rows, frames::tables_of(file, matrix)),
        }
    }
}

/// Finds the one-dimensional datasets under `group` that label one axis of a matrix. `others` says where to look for
/// label datasets: `""` for `group` itself, a subgroup's name with a trailing slash, or `None` for nowhere. The axis is
/// named by the first of `names` that exists, or else by the first label dataset of text. Returns `None` if there is
/// neither.
fn named_lists(file: &Hdf5, group: &str, names: &[&str], others: Option<&str>) -> Option<Description> {
    let is_list = |name: &String| file.shape(format!("{group}/{name}").trim_start_matches('/')).len() == 1;
    let others = others.into_iter().flat_map(|inner| {
        let members = file.members(format!("{group}/{inner}").trim_end_matches('/'));
        members.into_iter().map(move |name| format!("{inner}{name}"))
    });
    let mut lists: Vec<_> = others.filter(is_list).collect();
    let is_text = |name: &&String| file.holds_text(&format!("{group}/{name}"));
    let first = names
        .iter()
        .map(|&name| name.to_owned())
        .find(is_list)
        .or_else(|| lists.iter().find(is_text).cloned())?;
    lists.retain(|name| *name != first);
    lists.insert(0, first);
    Some(Description::Lists(group.into(), lists))
}

/// The netCDF coordinate variable that labels one `axis` of `variable`. It is looked for in the variable's own group
/// and then in each group above.
pub fn coordinate(file: &Hdf5, variable: &str, axis: usize) -> Option<Description> {
    let dimension = *file.numbers(variable, "_Netcdf4Coordinates").get(axis)?;
    let length = *file.shape(variable).get(axis)?;
    let groups = variable.rmatch_indices('/').map(|(at, _)| &variable[..at]).chain([""]);
    groups.into_iter().find_map(|group| {
        let name = file.members(group).into_iter().find(|name| {
            let path = format!("{group}/{name}");
            let path = path.trim_start_matches('/');
            let has_values = file
                .text_attribute(path, "NAME")
                .is_some_and(|title| !title.starts_with("This is a netCDF dimension"));
            has_values
                && file.numbers(path, "_Netcdf4Dimid") == [dimension]
                && matches!(file.shape(path)[..], [own] if own >= length)
        })?;
        Some(Description::Coordinate(group.into(), name))
    })
}

/// The stored name of the matrix to read. The `dataset` setting decides if it is given. Otherwise the usual place for
/// the kind of file is tried, such as AnnData's `X`, then the file's only matrix, and then its only array of three or
/// more dimensions. Fails if there is no candidate, or no clear choice.
pub fn choose_matrix(file: &Hdf5, dataset: Option<&str>) -> Result<String> {
    let path = file.path.display();
    if let Some(name) = dataset.map(|name| name.trim_matches('/')) {
        return frames::spellings(file, name).find(|name| file.holds_matrix(name) || file.shape(name).len() > 2).ok_or_else(|| {
            let stored = &stored_name(file, name);
            match &file.shape(stored)[..] {
                [] if file
                    .text_attribute(stored, "encoding-type")
                    .is_some_and(|kind| kind == "dataframe") =>
                {
                    file.error(
                        name,
                        "is a data frame.\nSave its values as an array, or the frame as Parquet.",
                    )
                }
                [] => Error::settings(format!(
                    "`dataset` is {name:?}, and {path} has no such matrix.\n{}",
                    offer(file, &file.matrices())
                )),
                shape => file.error(
                    name,
                    format!("has the shape {shape:?}, and a matrix has two dimensions.\nReshape it to samples × features."),
                ),
            }
        });
    }
    let modalities: Vec<_> = file.members("mod").iter().map(|name| format!("mod/{name}/X")).collect();
    let assays = file.members("assays").into_iter().map(|name| format!("assays/{name}/counts"));
    let usual = [(is_loom(file), "matrix"), (is_biom(file), "sample/matrix"), (true, GCTX)];
    let usual = usual.into_iter().filter(|kind| kind.0).map(|kind| kind.1.to_owned());
    let mut found: Vec<_> =
        usual.chain(modalities).chain(assays).filter(|name| file.holds_matrix(name)).collect();
    if found.is_empty() && file.has("obs") && file.has("var") {
        if file.holds_matrix("X") {
            return Ok("X".into());
        }
        return Err(Error::data(format!(
            "{path} is an AnnData file with no matrix in `X`.\n{}",
            offer(file, &file.matrices())
        )));
    }
    if found.is_empty() {
        if file.members("").iter().any(|name| file.attribute(name, "pandas_type").is_some()) {
            let numbers: Vec<_> =
                file.matrices().into_iter().filter(|name| name.ends_with("_values")).collect();
            return Err(Error::data(format!(
                "{path} is a pandas HDFStore, which splits a table into blocks by type.\nSave it with `to_parquet`, or set `dataset` to one block of {numbers:?}."
            )));
        }
        found = file.matrices();
        // Two kinds of dataset are not chosen by default: the edges of a netCDF coordinate's intervals, which its
        // `bounds` attribute names, and MATLAB's text, cells and objects.
        let edges: Vec<_> =
            file.members("").iter().filter_map(|name| file.text_attribute(name, "bounds")).collect();
        found.retain(|name| !edges.contains(name) && is_numeric(file, name));
    }
    let is_tenx = |name: &String| matches!(Convention::of(file, name), Convention::TenX(_));
    if found.iter().any(is_tenx) {
        found.retain(is_tenx);
    }
    let cubes: Vec<_> = file.cubes().into_iter().filter(|name| is_numeric(file, name)).collect();
    if found.is_empty() {
        found.clone_from(&cubes);
    }
    match found.as_slice() {
        // A lone matrix is chosen, unless it is in a netCDF file that also has a variable of three or more dimensions.
        // Such a matrix is more often a grid of latitudes than the data, so the user must choose.
        [only]
            if cubes.iter().all(|cube| cube == only)
                || is_tenx(only)
                || file.text_attribute("", "_NCProperties").is_none() =>
        {
            Ok(only.clone())
        }
        [] => Err(Error::data(format!("{path} has no matrix.\n{}", offer(file, &found)))),
        _ => Err(Error::data(format!(
            "{path} has {} matrices to choose from.\n{}",
            found.len() + usize::from(found.len() == 1),
            offer(file, &found)
        ))),
    }
}

/// The advice for an error, which lists what the `dataset` setting could name: `matrices`, and the file's datasets of
/// three or more dimensions.
fn offer(file: &Hdf5, matrices: &[String]) -> String {
    const SHOWN: usize = 12;
    let cubes = file.cubes();
    let all: Vec<_> = matrices.iter().chain(cubes.iter().filter(|cube| !matrices.contains(cube))).collect();
    if all.is_empty() {
        return "It holds no dataset of two or more dimensions and no CSR or CSC group.".into();
    }
    let names: Vec<String> =
        all.iter().take(SHOWN).map(|name| format!("{:?}", shown_name(file, name))).collect();
    format!("Set `dataset` to one of {}{}.", names.join(", "), if all.len() > SHOWN { ", …" } else { "" })
}
