import io
import os
import pickle
import subprocess
import sys
from pathlib import Path

import anndata
import dask.array
import dask.dataframe
import duckdb
import h5py
import nbclient
import nbformat
import nmfstream
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
import scipy.sparse as sp
import zarr
from nmfstream import NMF

RNG = np.random.default_rng(0)
X = RNG.poisson(RNG.random((600, 3)) @ RNG.random((3, 30))).astype("f4")
GENES, CELLS = [f"g{j}" for j in range(30)], [f"c{i}" for i in range(600)]
OBS = pd.DataFrame({"tissue": pd.Categorical(["lung", "blood", None] * 200), "age": range(600)}, CELLS)
FRAME = pd.DataFrame(X, columns=GENES)
JOB = {"n_components": 3, "solver": "hals", "max_iter": 5}

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cells(form=sp.csr_matrix):
    return anndata.AnnData(form(X), OBS.copy(), pd.DataFrame(index=GENES), layers={"twice": form(2 * X)})


def backed(form):
    cells(form).write_h5ad("cells.h5ad")
    return anndata.read_h5ad("cells.h5ad", backed="r")


def parquet():
    FRAME.to_parquet("v.parquet", row_group_size=70)
    return "v.parquet"


STREAMS = {
    "duckdb": lambda: duckdb.connect().read_parquet(parquet()),
    "reader": lambda: pa.Table.from_pandas(FRAME).to_reader(50),
    "vectors": lambda: pa.table({"v": list(X)}).to_reader(50),
    "dataset": lambda: pyarrow.dataset.dataset(parquet()),
    "table": lambda: pa.Table.from_pandas(FRAME),
    "polars": lambda: pl.from_pandas(FRAME),
    "lazy": lambda: pl.scan_parquet(parquet()),
    "dask frame": lambda: dask.dataframe.from_pandas(FRAME, 4),
    "dask rows": lambda: dask.array.from_array(X, (70, 11)),
    "dask columns": lambda: dask.array.from_array(X, (600, 2)),
    "dask sparse": lambda: dask.array.from_array(X, (70, 30)).map_blocks(sp.csr_matrix),
    "zarr": lambda: zarr.create_array({}, data=X, chunks=(70, 11)),
    "h5py": lambda: h5py.File(io.BytesIO(), "w").create_dataset("v", data=X.astype(">f4"), chunks=(600, 1)),
    "masked": lambda: np.ma.array(X.astype(int)),
    "anndata": cells,
    "backed csr": lambda: backed(sp.csr_matrix),
    "backed csc": lambda: backed(sp.csc_matrix),
    "backed dense": lambda: backed(np.asarray),
}


@pytest.mark.filterwarnings("error:.*loaded whole")
@pytest.mark.parametrize("name", STREAMS)
def test_each_stream_gives_the_bits_of_its_array(name):
    plain, model = NMF(**JOB), NMF(**JOB)
    assert np.array_equal(model.fit_transform(STREAMS[name]()), plain.fit_transform(X))
    assert np.array_equal(model.components_, plain.components_)
    Path("cells.h5ad").unlink(missing_ok=True)
    assert np.array_equal(model.transform(STREAMS[name]()), plain.transform(X))


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.csc_matrix, np.asarray])
def test_a_view_of_a_backed_anndata(form):
    rows, columns = RNG.permutation(600)[:200], RNG.permutation(30)[:20]
    model = NMF(**JOB)
    assert np.array_equal(
        model.fit_transform(backed(form)[rows, columns]), NMF(**JOB).fit_transform(X[rows][:, columns])
    )
    assert list(model.labels_["sample"]) == [CELLS[row] for row in rows]


def test_an_anndata_is_fitted_as_its_file_is_and_annotated_by_name():
    adata = backed(sp.csr_matrix)
    flags = (
        "--rank 3 --recipe single-cell --restarts 3 --variable-features 20 --dataset twice --where age>=100"
    )
    subprocess.run(
        [sys.executable, "-m", "nmfstream", "fit", "cells.h5ad", *flags.split(), "--out=out"], check=True
    )
    command = nmfstream.load("out")
    model = NMF(
        3, recipe="single-cell", restarts=3, variable_features=20, dataset="twice", where="age >= 100"
    ).fit(adata)
    pd.testing.assert_frame_equal(model.labels_, command.labels)
    assert list(command.labels) == ["sample", "tissue"] and list(command.labels["sample"]) == CELLS[100:]
    pickle.loads(pickle.dumps(model)).annotate(adata)
    assert np.isnan(adata.obsm["X_nmf"][:100]).all() and np.array_equal(adata.obsm["X_nmf"][100:], command.H)
    assert np.array_equal(adata.varm["nmf"][model.kept_features_], command.W)
    assert (adata.varm["nmf"].sum(axis=1) == 0).sum() == 10
    turned = cells()[::-1, ::-1].copy()
    model.annotate(turned)
    turned.write_h5ad("again.h5ad")
    again = anndata.read_h5ad("again.h5ad")
    assert np.array_equal(again.obsm["X_nmf"][::-1], adata.obsm["X_nmf"], equal_nan=True)
    assert np.array_equal(again.varm["nmf"][::-1], adata.varm["nmf"]) and again.uns["nmf"]["rank"] == 3
    turned.obs_names = [f"new{name}" for name in CELLS]
    with pytest.raises(ValueError, match="transform"):
        model.annotate(turned)
    with pytest.raises(ValueError, match="twice"):
        NMF(3, dataset="counts").fit(adata)


@pytest.mark.parametrize("form", [lambda frame: frame, pl.from_pandas])
def test_a_frame_has_labels(form):
    frame = form(pd.concat([OBS.reset_index(drop=True), FRAME], axis=1))
    model = NMF(**JOB, id_columns=["age"], where="tissue == 'lung' and age < 300", group_by=["age"])
    assert np.array_equal(model.fit_transform(frame), NMF(**JOB).fit_transform(X[:300:3]))
    assert list(model.labels_["age"]) == list(range(0, 300, 3)) and len(model.usage_) == 100
    assert list(model.feature_names_in_) == GENES and model.transform(frame).shape == (600, 3)


def test_a_frame_of_numbers_is_a_matrix_and_keeps_its_index():
    frame = FRAME.set_axis(CELLS).rename(columns={"g0": "id"})
    model = NMF(**JOB, min_features=15, out="out", output_format="csv").fit(frame)
    kept = np.flatnonzero((X > 0).sum(axis=1) >= 15)
    assert model.n_features_in_ == 30 and 0 < len(kept) < 600
    assert list(pickle.loads(pickle.dumps(model)).labels_["sample"]) == [CELLS[row] for row in kept]
    assert NMF(**JOB).fit(pl.from_pandas(frame)).n_features_in_ == 30


@pytest.mark.parametrize("how", [{"samples": "columns"}, {"recipe": "signatures", "restarts": 2}])
def test_samples_may_be_columns(how):
    frame = FRAME.set_axis(CELLS).T
    upright = NMF(**JOB | how | {"solver": "mu", "samples": "rows"}).fit(frame.T)
    named = [frame, frame.reset_index(), pl.from_pandas(frame.reset_index())]
    forms = [*named, X.T, sp.csr_matrix(X.T), np.ma.array(X.T), dask.array.from_array(X.T, (7, 600))]
    for number, form in enumerate(forms):
        model = NMF(**JOB | how | {"solver": "mu", "init": "random"}).fit(form)
        assert model.components_.shape == upright.components_.shape == (3, 30)
        assert model.reconstruction_err_ == pytest.approx(upright.reconstruction_err_, rel=0.2)
        weights = model.transform(form)
        assert np.corrcoef((weights @ model.components_).sum(axis=1), X.sum(axis=1))[0, 1] > 0.9
        if number < len(named):
            assert list(model.feature_names_in_) == GENES and list(model.labels_.iloc[:, 0]) == CELLS


def test_a_mask_is_missing():
    mask = RNG.random(X.shape) < 0.1
    wanted = NMF(**JOB, missing="mask").fit_transform(np.where(mask, np.nan, X))
    assert np.array_equal(NMF(**JOB).fit_transform(np.ma.array(np.where(mask, 1e6, X), mask=mask)), wanted)


def test_components_may_be_arrays_and_frames():
    known = pd.DataFrame(RNG.random((30, 2)), GENES, ["SBS1", "SBS5"])
    np.save("known.npy", known)
    for name in ("fixed_w", "init_w"):
        job = JOB | {"n_components": 2}
        wanted = NMF(**job, **{name: "known.npy"}).fit_transform(FRAME)
        for table in (known.to_numpy(), known[::-1], pl.from_pandas(known[::-1].reset_index())):
            assert np.array_equal(NMF(**job, **{name: table}).fit_transform(FRAME), wanted)
    assert list(NMF(**JOB, fixed_w=known).fit(FRAME).get_feature_names_out()) == ["SBS1", "SBS5", "nmf2"]


def test_a_stream_is_resumed_by_its_content():
    def fit(values, iterations):
        job = JOB | {"max_iter": iterations, "tol": 0}
        return NMF(**job, out="out", resume=True).fit_transform(dask.array.from_array(values))

    fit(X, 2)
    assert np.array_equal(fit(X, 5), NMF(**JOB, tol=0).fit_transform(X))
    with pytest.raises(ValueError, match="changed"):
        fit(X + 1, 5)


def test_a_source_that_fails_or_cannot_stream_says_so():
    def fail(block):
        raise ZeroDivisionError

    class Lazy:
        def load(self): ...

        def __array__(self, dtype=None, copy=None):
            return X

    os.mkdir("scratch")
    with pytest.raises(ZeroDivisionError):
        NMF(3, scratch="scratch").fit(dask.array.from_array(X).map_blocks(fail, meta=X))
    model = NMF(**JOB, scratch="scratch").fit(reader := STREAMS["reader"]())
    with pytest.raises(ValueError, match="only once"):
        model.transform(reader)
    del model
    assert not os.listdir("scratch")
    with pytest.warns(UserWarning, match="loaded whole"):
        NMF(**JOB).fit(Lazy())


def test_no_other_library_is_needed():
    absent = "pandas pyarrow anndata polars dask duckdb zarr h5py IPython".split()
    script = f"import sys; sys.modules.update(dict.fromkeys({absent})); import nmfstream, numpy\n"
    script += "print(nmfstream.NMF(2).fit(numpy.ma.ones((5, 4))).labels_['sample'].tolist())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[0, 1, 2, 3, 4]\n"


def test_a_notebook_shows_a_bar_and_then_the_report():
    cell = """import nmfstream, numpy, IPython.display as shown
updates, update = [], shown.DisplayHandle.update
shown.DisplayHandle.update = lambda own, bar, **more: updates.append(bar) or update(own, bar, **more)
values = numpy.random.rand(900, 50)
nmfstream.NMF(9, solver="inom", tol=0, max_iter=10**9, max_seconds=2).fit(values)"""
    book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in (cell, "updates[0]")])
    nbclient.NotebookClient(book).execute()
    report, bar = (cell.outputs[-1]["data"] for cell in book.cells)
    assert report["text/html"].startswith("<iframe") and "&lt;svg" in report["text/html"]
    assert "<progress" in bar["text/plain"] and "iteration" in bar["text/plain"]
