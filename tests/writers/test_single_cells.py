"""The tables that describe genes, and the matrices beside X, in AnnData's files and in those like them."""

import inspect
import json
import os
import subprocess
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from conftest import FEATURES, SAMPLES, reads, refuses, run

IDS = [f"ENSG{number}" for number in range(4)]
TYPES = ["Expression", "Antibody", "Expression", "Expression"]
FILES = ["v.h5ad", "v.zarr"]
FORMS = [np.asarray, sp.csr_matrix, sp.csc_matrix]
RECIPE = "--recipe single-cell --restarts 1"


def write(data, name, **options):
    (data.write_h5ad if name.endswith(".h5ad") else data.write_zarr)(name, **options)
    return name


def cells(values, form=np.asarray, index=IDS, **var):
    obs = pd.DataFrame({"age": range(12)}, SAMPLES)
    return anndata.AnnData(form(np.asarray(values)), obs, pd.DataFrame(var, index))


def transform(arguments):
    program = os.environ.get("NMFSTREAM_TEST_PROGRAM", "nmfstream")
    subprocess.run([program, "transform", "out", *arguments.split(), "--out=new", "--overwrite"], check=True)
    return json.loads(Path("new/summary.json").read_text())["warnings"], pd.read_parquet("new/H.parquet")


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("form", FORMS)
def test_var_names_and_chooses_the_features(X, name, form):
    symbols = pd.Categorical(["MT-1", "CD4", None, "MT-1"])
    write(cells(X, form, feature_name=symbols, feature_types=TYPES), name)
    reads(name, X, IDS)
    reads(f"{name} --feature-column feature_name", X, ["MT-1", "CD4", "ENSG2", "MT-1-1"])
    reads(f"{name} --feature-types Expression", X.iloc[:, [0, 2, 3]], ["ENSG0", "ENSG2", "ENSG3"], SAMPLES)
    reads(f"{name} --feature-types Antibody --feature-column feature_name", X[["g1"]], ["CD4"])
    reads(f"{name} --drop-features MT-*", X, IDS, says='feature_column = "feature_name"')
    reads(f"{name} --drop-features MT-* --feature-column feature_name", X[["g1", "g2"]], ["CD4", "ENSG2"])
    refuses(f"{name} --feature-column symbol", "feature_name, feature_types")


@pytest.mark.parametrize("form", FORMS)
def test_types_choose_among_so_many_features_that_the_matrix_is_transposed(form):
    values = np.random.default_rng(0).integers(1, 9, (12, 80_000), "u1")
    is_kept = np.arange(80_000) % 10 > 0
    types = pd.Categorical(np.where(is_kept, "Peaks", "Expression"))
    write(cells(values, form, [f"f{at}" for at in range(80_000)], feature_types=types), "v.h5ad")
    reads("v.h5ad --feature-types Peaks", values[:, is_kept], labels=SAMPLES)


@pytest.mark.parametrize("name", FILES)
def test_what_has_no_var_refuses_the_settings(X, name):
    data = cells(X, symbol=FEATURES)
    data.obsm["embedding"] = X.to_numpy()
    write(data, name)
    refuses(f"{name} --dataset obsm/embedding --feature-column symbol", "has none")
    refuses(f"{name} --feature-types Antibody", "does not give the features' types")


def test_new_cells_are_named_by_the_column_that_has_the_model_s_names(X):
    by_id = write(cells(X, feature_name=FEATURES), "by_id.h5ad")
    by_symbol = write(cells(X.iloc[:, ::-1], index=FEATURES[::-1], gene_ids=IDS[::-1]), "by_symbol.zarr")
    for model in (f"{by_id} --feature-column feature_name", by_id, by_symbol):
        assert run(model).returncode == 0
        fitted = pd.read_parquet("out/H.parquet")["component_1"].to_numpy()
        for new in (by_id, by_symbol):
            warnings, H = transform(new)
            assert not warnings and H["component_1"].to_numpy() == pytest.approx(fitted, rel=1e-3)


def test_names_that_scanpy_made_unique_are_joined_by_id(X):
    write(cells(X, index=["A", "B", "TWIN", "TWIN-1"], gene_ids=IDS), "both.h5ad")
    later = X.iloc[:, [0, 1, 3]]
    write(cells(later, index=["A", "B", "TWIN"], gene_ids=["ENSG0", "ENSG1", "ENSG3.7"]), "later.h5ad")
    reads("later.h5ad both.h5ad --join intersection", pd.concat([later, later]), ["A", "B", "TWIN-1"])


def write_tenx(values, lists):
    matrix = sp.csc_matrix(values.T)
    with h5py.File("t.h5", "w") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = getattr(matrix, name)
        for name, texts in (lists | {"barcodes": SAMPLES}).items():
            file[f"matrix/{name}"] = np.array(texts, "S")


def test_the_lists_of_10x_hdf5(X):
    write_tenx(X.to_numpy(), {"features/name": FEATURES, "features/id": IDS, "features/feature_type": TYPES})
    reads("t.h5", X, FEATURES, SAMPLES, says="`feature_types`")
    reads("t.h5 --feature-types Antibody --feature-column id", X[["g1"]], ["ENSG1"], SAMPLES)
    write_tenx(X.to_numpy(), {"gene_names": FEATURES, "genes": IDS})
    reads("t.h5", X, FEATURES)
    reads("t.h5 --feature-column id", X, IDS)
    # As a download of spatial data is laid out.
    Path("visium/spatial").mkdir(parents=True)
    Path("visium/spatial/scalefactors_json.json").write_text("{}")
    Path("t.h5").rename("visium/Lymph_Node_filtered_feature_bc_matrix.h5")
    reads("visium", X, FEATURES, SAMPLES)


def test_the_row_attributes_of_loom(X):
    import loompy

    genes = {"Accession": IDS, "Gene": FEATURES, "feature_types": TYPES}
    loompy.create("t.loom", X.T.to_numpy(), genes, {"CellID": SAMPLES})
    kept = ["ENSG0", "ENSG2", "ENSG3"]
    reads("t.loom --feature-column Accession --feature-types Expression", X.iloc[:, [0, 2, 3]], kept, SAMPLES)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("form", FORMS[:2])
def test_the_counts_beside_logarithms_are_named(X, name, form):
    data = cells(np.log1p(X), form)
    data.raw = cells(X, form)
    assert 'dataset = "raw/X"' in run(f"{write(data, name)} {RECIPE}").stderr
    assert "warning" not in run(f"{name} --dataset raw/X {RECIPE}").stderr
    assert 'dataset = "raw/X"' in transform(name)[0][0]

    # As scanpy's tutorials leave it: logarithms in `raw`, and X shifted below zero.
    data = cells(X - 10.5, form)
    data.raw = cells(np.log1p(X), form)
    data.layers["umis"] = form(X.to_numpy())
    refuses(f"{write(data, name)} {RECIPE}", 'dataset = "layers/umis"')
    assert 'dataset = "layers/umis"' in run(f"{name} --negative clip {RECIPE}").stderr


def number_members(group, names, layout):
    """Rewrites a group as AnnData 0.14 stores it."""
    version, attribute, array, prefix = layout
    for number, name in enumerate(names):
        if isinstance(group, h5py.Group):
            group.move(name, f"{prefix}_{number}")
        else:
            folder = Path(group.store.root, group.path)
            (folder / name).rename(folder / f"{prefix}_{number}")
    names = ["" if name == "_index" else name for name in names]
    if isinstance(group, h5py.Group):
        anndata.io.write_elem(group, array, np.array(names, object))
    else:
        group.attrs[attribute] = names
    group.attrs["encoding-version"] = version


def write_numbered(data, name):
    """With anndata's own writer, where the installed version has one."""
    if "compat" in inspect.signature(data.write_h5ad).parameters:
        return write(data, name, compat="0.14")
    write(data, name)
    root = h5py.File(name, "r+") if name.endswith(".h5ad") else zarr.open_group(name, use_consolidated=False)
    for table in (root["obs"], root["var"]):
        columns = [table.attrs.pop("_index"), *table.attrs.pop("column-order")]
        number_members(table, columns, ("0.3.0", "df:columns", "columns", "column"))
        table.attrs["df:index"] = 0
    for key in ("layers", "obsm"):
        number_members(root[key], list(root[key]), ("0.2.0", "dict:keys", "keys", "item"))
    if isinstance(root, h5py.File):
        root.close()
    return name


@pytest.mark.parametrize("name", FILES)
def test_anndata_that_stores_its_members_under_numbers(X, name):
    data = cells(np.log1p(X), sp.csr_matrix, symbol=FEATURES)
    data.obs["kind"] = pd.Categorical(["a", "b", None] * 4)
    data.layers["halves"] = X.to_numpy() / 2 + 0.25
    data.layers["counts"] = sp.csr_matrix(X.to_numpy())
    data.obsm["embedding"] = X.to_numpy()[:, :2]
    write_numbered(data, name)
    reads(name, np.log1p(X), IDS, SAMPLES)
    reads(f"{name} --dataset counts --feature-column symbol", X, FEATURES, ["a", "b", None] * 4)
    reads(f"{name} --dataset layers/halves --where age>=6", X[6:] / 2 + 0.25, IDS, SAMPLES[6:])
    reads(f"{name} --dataset obsm/embedding", X.iloc[:, :2], labels=SAMPLES)
    refuses(f"{name} --dataset none", '"layers/counts"')
    assert 'dataset = "layers/counts"' in run(f"{name} {RECIPE}").stderr
