"""Inputs that name their own features: AnnData, xarray, and frames with categories."""

import ast
import graphlib
from pathlib import Path

import anndata
import nmfstream
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray
from nmfstream import NMF

RNG = np.random.default_rng(0)
X = RNG.poisson(4 * RNG.random((40, 3)) @ RNG.random((3, 12))).astype("f4")
CELLS = [f"c{number}" for number in range(40)]
IDS = [f"ENSG{number}" for number in range(12)]
SYMBOLS = [f"g{number}" for number in range(12)]
JOB = {"n_components": 3, "solver": "hals", "max_iter": 5}

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning", "ignore:.*(zarr|Zarr|consolidated)"
)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cells(values=X):
    obs = pd.DataFrame({"tissue": pd.Categorical(["lung", "blood"] * 20)}, CELLS)
    var = pd.DataFrame({"symbol": SYMBOLS, "feature_types": ["Gene", "Gene", "Probe"] * 4}, IDS)
    return anndata.AnnData(values, obs, var)


def weights_of(values):
    return NMF(**JOB).fit_transform(np.ascontiguousarray(values))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, sp.csc_matrix])
def test_var_names_and_chooses_the_features(form):
    data = cells(form(X))
    data.var.loc["ENSG4", "symbol"] = "g0"
    is_gene = np.arange(12) % 3 < 2
    model = NMF(**JOB, feature_column="symbol", feature_types=["Gene"])
    assert np.array_equal(model.fit_transform(data), weights_of(X[:, is_gene]))
    assert list(model.feature_names_in_) == ["g0", "g1", "g3", "g0-1", "g6", "g7", "g9", "g10"]

    wanted = model.transform(pd.DataFrame(X[:, is_gene], columns=model.feature_names_in_))
    assert np.allclose(model.transform(data[:, ::-1].copy()), wanted, atol=1e-3)
    model.annotate(data)
    assert np.array_equal(data.varm["nmf"][is_gene], model.components_.T)
    assert not data.varm["nmf"][~is_gene].any()


def test_what_has_no_var_refuses_the_settings():
    for data in (X, np.ma.array(X), pd.DataFrame(X)):
        with pytest.raises(ValueError, match="feature_column"):
            NMF(**JOB, feature_column="symbol").fit(data)
    with pytest.warns(UserWarning) as given:
        NMF(**JOB, drop_features=["g1*"]).fit(cells())
    assert 'feature_column = "symbol"' in str(given[0].message)


def test_the_counts_beside_logarithms_are_named():
    data = cells(np.log1p(X))
    data.layers["counts"] = sp.csr_matrix(X)
    with pytest.warns(UserWarning, match='was fitted to counts.*dataset = "layers/counts"'):
        NMF(**JOB).fit(cells()).transform(data)
    with pytest.warns(UserWarning, match='is for raw counts.*dataset = "layers/counts"'):
        NMF(**JOB, recipe="single-cell", consensus=False, restarts=2).fit(data)
    data.X -= 1
    with pytest.raises(ValueError, match='dataset = "layers/counts"'):
        NMF(**JOB).fit(data)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, sp.csc_matrix])
def test_an_anndata_that_is_read_lazily(form):
    cells(form(X)).write_h5ad("cells.h5ad")
    cells(form(X)).write_zarr("cells.zarr")
    for file in ("cells.h5ad", "cells.zarr"):
        data = anndata.experimental.read_lazy(file)
        model = NMF(**JOB, feature_column="symbol", where="tissue == 'lung'")
        assert np.array_equal(model.fit_transform(data), weights_of(X[::2]))
        assert list(model.labels_["sample"]) == CELLS[::2] and list(model.feature_names_in_) == SYMBOLS
        assert np.array_equal(NMF(**JOB).fit_transform(data[:30, 2:]), weights_of(X[:30, 2:]))
        model.annotate(data)
        assert np.array_equal(data.varm["nmf"], model.components_.T)


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.csc_array, lambda values: pd.DataFrame(values, CELLS)])
def test_an_entry_of_obsm(form):
    data = cells()
    data.obsm["peaks"] = form(X[:, :7])
    assert np.array_equal(NMF(**JOB, dataset="obsm/peaks").fit_transform(data), weights_of(X[:, :7]))


def test_a_data_array_is_a_matrix_with_names():
    coordinates = {"cell": CELLS, "gene": SYMBOLS, "tissue": ("cell", ["lung", "blood"] * 20)}
    named = xarray.DataArray(X, coordinates, ("cell", "gene"))
    for array in (xarray.DataArray(X), named, named.chunk(cell=7)):
        assert np.array_equal(NMF(**JOB).fit_transform(array), weights_of(X))
    model = NMF(**JOB, samples="columns", where="tissue == 'lung'")
    assert np.array_equal(model.fit_transform(named.T), weights_of(X[::2]))
    assert list(model.feature_names_in_) == SYMBOLS and list(model.labels_["cell"]) == CELLS[::2]
    assert np.allclose(model.transform(named.T[::-1]), model.transform(named.T), atol=1e-3)
    assert np.array_equal(
        NMF(**JOB, sample_axes=[0, 1]).fit_transform(named.expand_dims("batch")), weights_of(X)
    )


@pytest.mark.parametrize("categories", [["0", "1"], [0, 1], [0.5, 1.5], [False, True]])
def test_a_category_is_a_label_whatever_it_spells(categories):
    frame = pd.DataFrame(X, columns=SYMBOLS).assign(cluster=pd.Categorical(categories * 20))
    model = NMF(**JOB)
    assert np.array_equal(model.fit_transform(frame), weights_of(X))
    assert list(model.labels_["cluster"]) == categories * 20
    assert np.array_equal(model.transform(frame), model.transform(frame[SYMBOLS]))


def test_types_of_mutation_show_which_way_a_frame_lies():
    types = [f"{base}[{change}]A" for base in "ACGT" for change in ("C>A", "C>T", "T>G")]
    tumours = pd.DataFrame(X, CELLS, types)
    job = JOB | {"recipe": "signatures", "solver": "mu", "restarts": 2, "consensus": False}
    job["sample_fit"] = False
    wanted = NMF(**job).fit_transform(tumours.T)
    assert wanted.shape == (40, 3)
    for data in (tumours, xarray.DataArray(tumours)):
        assert np.allclose(NMF(**job).fit_transform(data), wanted, rtol=1e-3, atol=1e-3)
    with pytest.warns(UserWarning, match='samples="rows"'):
        NMF(**job, samples="columns").fit(tumours)
    with pytest.warns(UserWarning, match='samples="columns"'):
        NMF(**JOB).fit(tumours.T)


def test_no_modules_import_one_another_in_a_circle():
    imports = {
        file.stem: {
            node.module
            for node in ast.walk(ast.parse(file.read_text()))
            if isinstance(node, ast.ImportFrom) and node.level and node.module
        }
        for file in Path(nmfstream.__file__).parent.glob("*.py")
    }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("_estimator") < order.index("_result")
