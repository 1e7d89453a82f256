"""Small files that declare or decode to a great deal are refused within the budget."""

import json
import os
import subprocess
import sys
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import zarr
from conftest import refuses
from deltalake import write_deltalake

MIB = 1 << 20
# A child's peak starts at its parent's size, so a small process stands between pytest and the command.
MEASURE = """
import resource, subprocess, sys
code = subprocess.run(sys.argv[1:]).returncode
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(code, peak * (1 if sys.platform == "darwin" else 1024))
"""
MANY_OBJECTS = '{"a":[' + '{"a":0},' * 400_000 + "0]}"


def ends_within_budget(name, words, codes=(2, 3), command="fit --rank 1 --init random --out out"):
    program = os.environ.get("NMFSTREAM_TEST_PROGRAM", "nmfstream")
    flags = "--threads 2 --memory 128MiB -q"
    done = subprocess.run(
        [sys.executable, "-S", "-c", MEASURE, program, *command.split(), name, *flags.split()],
        capture_output=True,
        text=True,
    )
    code, peak = map(int, done.stdout.split()[-2:])
    assert code in codes and words in done.stderr and peak <= 128 * MIB, (peak / MIB, done.stderr[:999])


def table(labels):
    return pa.table({"name": labels, "a": np.arange(1.0, len(labels) + 1), "b": np.ones(len(labels))})


def cells(labels):
    return anndata.AnnData(np.ones((len(labels), 2)), pd.DataFrame(index=labels))


TABLES = {
    "v.parquet": lambda table: pq.write_table(table, "v.parquet", compression="zstd", write_statistics=False),
    "plain.parquet": lambda table: pq.write_table(
        table, "plain.parquet", compression="zstd", use_dictionary=False
    ),
    "v.arrow": lambda table: pyarrow.feather.write_feather(table, "v.arrow", compression="zstd"),
}
LABELLED = {name: lambda labels, write=write: write(table(labels)) for name, write in TABLES.items()} | {
    "v.h5ad": lambda labels: cells(labels).write_h5ad("v.h5ad"),
    "v.zarr": lambda labels: cells(labels).write_zarr("v.zarr"),
    "v.csv": lambda labels: table(labels).to_pandas().to_csv("v.csv", index=False),
}


@pytest.mark.parametrize("mib", [10, 24, 100])
@pytest.mark.parametrize("name", LABELLED)
def test_one_huge_label(name, mib):
    LABELLED[name](["x" * (mib * MIB), "b"])
    ends_within_budget(name, "`memory`")


@pytest.mark.parametrize("name", LABELLED)
def test_a_long_label_below_the_limit_is_kept(name):
    labels = ["x" * (3 * MIB), "b"]
    LABELLED[name](labels)
    ends_within_budget(name, "", [0])
    assert pq.read_table("out/H.parquet")[0].to_pylist() == labels


def test_reading_a_dictionary_that_repeats_a_long_label():
    labels = pa.DictionaryArray.from_arrays([0] * 100 + [1] * 100, ["a", "x" * 2 * MIB])
    pq.write_table(table(labels), "v.parquet", compression="zstd", store_schema=False)
    ends_within_budget("v.parquet", "", [0], "inspect")


@pytest.mark.parametrize("name", TABLES)
def test_the_json_in_a_schema(name):
    TABLES[name](table(["a", "b"]).replace_schema_metadata({"pandas": MANY_OBJECTS}))
    ends_within_budget(name, "the metadata in")


@pytest.mark.parametrize("file", [".zattrs", ".zarray"])
def test_the_json_of_zarr(file):
    zarr.create_array("v.zarr", data=np.ones((4, 4)), zarr_format=2)
    Path("v.zarr", file).write_text(MANY_OBJECTS)
    ends_within_budget("v.zarr", f"the metadata in v.zarr/{file}")


@pytest.mark.parametrize("file", [f"{1:020}.json", "_last_checkpoint"])
@pytest.mark.parametrize("kind", ["objects", "text"])
def test_the_json_of_a_delta_log(file, kind):
    write_deltalake("t", table(["a", "b"]))
    content = MANY_OBJECTS if kind == "objects" else json.dumps("x" * 70 * MIB)
    Path("t/_delta_log", file).write_text(f'{{"commitInfo":{content}}}')
    ends_within_budget("t", f"the metadata in t/_delta_log/{file}")


@pytest.mark.parametrize("short_rows", [0, 999])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_one_huge_vector(short_rows, version):
    offsets = [*range(short_rows + 1), short_rows + 20_000_000]
    vectors = pa.ListArray.from_arrays(offsets, np.zeros(offsets[-1], "f4"))
    pq.write_table(pa.table({"v": vectors}), "v.parquet", data_page_version=version)
    ends_within_budget("v.parquet", "a vector of 20,000,000 values")


@pytest.mark.parametrize("shape, chunks", [((10, 4_000_000_000), (10, 100_000)), ((15_000, 15_000), (1, 1))])
def test_zarr_that_stores_almost_none_of_its_shape(shape, chunks):
    zarr.create_array("v.zarr", shape=shape, chunks=chunks, dtype="f4")[0, 0] = 1
    refuses("v.zarr", "stores almost none")


def test_hdf5_that_stores_almost_none_of_its_chunks():
    with h5py.File("v.h5", "w") as file:
        file.create_dataset("X", (15_000, 15_000), "f4", chunks=(1, 1))[0, 0] = 1
    refuses("v.h5", "stores almost none")
