"""What is not read is named, with the way out, and is never called damaged."""

import gzip
import sqlite3
import tarfile
from pathlib import Path

import biom
import duckdb
import numpy as np
import pyreadr
import pytest
import scipy.io
import scipy.sparse
import sklearn.datasets
import xarray
from conftest import reads, refuses


def gzipped_parquet(X, name):
    Path(name).write_bytes(gzip.compress(X.to_parquet()))


def tarred(X, name):
    X.to_csv("t.csv")
    with tarfile.open(name, "w:gz") as file:
        file.add("t.csv")


def in_duckdb(X, name):
    with duckdb.connect(name) as database:
        database.from_df(X).create("t")


WRITERS = {
    "t.xlsx": (lambda X, name: X.to_excel(name), "Excel"),
    "t.pkl": (lambda X, name: X.to_pickle(name), "pickle"),
    "t.dta": (lambda X, name: X.to_stata(name, version=118), "Stata"),
    "t.orc": (lambda X, name: X.reset_index().to_orc(name), "ORC"),
    "t.json": (lambda X, name: X.to_json(name), "JSON"),
    "t.csv.bz2": (lambda X, name: X.to_csv(name), "bzip2"),
    "t.csv.xz": (lambda X, name: X.to_csv(name), "xz"),
    "t.db": (lambda X, name: X.to_sql("t", sqlite3.connect(name)), "SQLite"),
    "t.duckdb": (in_duckdb, "DuckDB"),
    "t.rds": (lambda X, name: pyreadr.write_rds(name, X, compress="gzip"), "R object"),
    "t.RData": (lambda X, name: pyreadr.write_rdata(name, X), "R workspace"),
    "v4.mat": (lambda X, name: scipy.io.savemat(name, {"V": X.to_numpy()}, format="4"), "MATLAB"),
    "t.nc": (
        lambda X, name: xarray.DataArray(X.to_numpy()).to_netcdf(name, format="NETCDF3_64BIT"),
        "nccopy",
    ),
    "t.svm": (lambda X, name: sklearn.datasets.dump_svmlight_file(X, np.zeros(12), name), "svmlight"),
    "t.wav": (lambda X, name: scipy.io.wavfile.write(name, 8000, X.to_numpy("i2")), "WAV"),
    "t.biom": (
        lambda X, name: Path(name).write_text(biom.Table(X.to_numpy(), X.index, X.columns).to_json("a")),
        "biom convert",
    ),
    "t.parquet.gz": (gzipped_parquet, "gunzip"),
    "t.tar.gz": (tarred, "tar archive"),
    "text.parquet": (lambda X, name: X.to_csv(name), "holds text"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_it_is_named(X, name):
    write, words = WRITERS[name]
    write(X, name)
    refuses(name, words)


def test_numpy_archives(X):
    np.savez_compressed("t.npz", np.ascontiguousarray(X))
    reads("t.npz", X)
    np.savez("t.npz", X=np.asfortranarray(X), y=np.ones(12))
    refuses("t.npz", "`dataset`")
    reads("t.npz --dataset X", X)


def test_booleans_that_are_listed_twice():
    matrix = scipy.sparse.coo_array(([True] * 3, ([0, 0, 1], [0, 0, 0])), (2, 2))
    scipy.sparse.save_npz("t.npz", matrix)
    reads("t.npz", matrix.toarray())


def test_a_name_like_a_signature_is_a_name(X):
    X.rename(columns={"g0": "ORC1"}).to_csv("t.csv", index=False)
    reads("t.csv", X)
