"""Zarr stores and Delta tables, as zarr-python, anndata, xarray and deltalake write them."""

import itertools
from pathlib import Path

import anndata
import deltalake
import numcodecs
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray
import zarr
from conftest import FEATURES, SAMPLES, reads, refuses, run
from zarr import codecs

V2 = [None, numcodecs.Blosc(), numcodecs.Blosc("zstd", shuffle=2), numcodecs.GZip(), numcodecs.LZ4()]
V2 += [numcodecs.Zlib(), numcodecs.Zstd()]
V3 = [None, codecs.BloscCodec(), codecs.GzipCodec(), [codecs.ZstdCodec(checksum=True), codecs.Crc32cCodec()]]


@pytest.mark.parametrize("compressor, order", list(zip(V2, itertools.cycle("CF"))))
def test_version_2(X, compressor, order):
    keys = {"name": "v2", "separator": "./"[order == "F"]}
    filters = [numcodecs.Shuffle(4)] if order == "C" else None
    zarr.create_array(
        "v.zarr",
        data=X.to_numpy().astype(">i4"),
        chunks=(5, 3),
        zarr_format=2,
        compressors=compressor,
        filters=filters,
        order=order,
        chunk_key_encoding=keys,
    )
    reads("v.zarr", X)


@pytest.mark.parametrize("compressors, shards", list(itertools.product(V3, [None, (10, 3), (5, 6)])))
def test_version_3(X, compressors, shards):
    layout = {"shape": shards, "index_location": "start" if shards == (5, 6) else "end"} if shards else None
    zarr.create_array(
        "v.zarr",
        data=X.to_numpy(),
        chunks=(5, 3),
        shards=layout,
        compressors=compressors,
        filters=[codecs.TransposeCodec(order=(1, 0))] if compressors else None,
        serializer=codecs.BytesCodec(endian="big" if shards else "little"),
    )
    reads("v.zarr", X)
    reads("v.zarr --samples columns", X.T)


@pytest.mark.parametrize("dtype, fill", [("u1", 7), ("f2", 1.5), ("f4", np.nan), ("i8", 0), ("bool", True)])
@pytest.mark.parametrize("more", [{"zarr_format": 2}, {}, {"shards": (4, 4)}])
def test_a_chunk_that_was_never_written_holds_the_fill_value(X, dtype, fill, more):
    array = zarr.create_array("v.zarr", shape=X.shape, dtype=dtype, chunks=(2, 2), fill_value=fill, **more)
    array[2:7, :2] = X.to_numpy()[2:7, :2]
    reads("v.zarr --missing zero", np.nan_to_num(array[:]))


def test_many_features_in_chunks():
    values = np.random.default_rng(0).integers(1, 9, (12, 70_000), "u1")
    zarr.create_array("v.zarr", data=values, chunks=(5, 9000))
    reads("v.zarr", values)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, sp.csc_matrix])
@pytest.mark.parametrize("version, sharded", [(2, False), (3, False), (3, True)])
def test_anndata(X, form, version, sharded):
    obs = pd.DataFrame({"kind": pd.Categorical(["é", "b", None] * 4), "age": range(12)}, SAMPLES)
    data = anndata.AnnData(
        form(X.to_numpy()), obs, pd.DataFrame(index=FEATURES), layers={"twice": form(2 * X.to_numpy())}
    )
    with anndata.settings.override(auto_shard_zarr_v3=sharded):
        anndata.io.write_elem(zarr.open_group("v.zarr", mode="w", zarr_format=version), "/", data)
    assert Path("v.zarr/zarr.json").exists() == (version == 3)
    reads("v.zarr", X, FEATURES, SAMPLES)
    reads("v.zarr --dataset twice", 2 * X, FEATURES, ["é", "b", None] * 4)
    reads("v.zarr --where age>=6", X[6:], FEATURES, SAMPLES[6:])
    reads("v.zarr/X", X)
    refuses("v.zarr --dataset none", "layers/twice")


@pytest.mark.parametrize("version", [2, 3])
def test_xarray(X, version):
    cube = xarray.DataArray(X.to_numpy(), {"cell": SAMPLES, "gene": FEATURES}).to_dataset(name="counts")
    cube.to_zarr("v.zarr", zarr_format=version)
    reads("v.zarr", X, FEATURES, SAMPLES)
    packing = {"counts": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}
    cube.to_zarr("packed.zarr", zarr_format=version, encoding=packing)
    reads("packed.zarr", X, FEATURES, SAMPLES)


@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "scale_factor": 0.25, "add_offset": 40.0, "_FillValue": -999},
        {"dtype": "u2", "scale_factor": 0.5, "add_offset": 0.5, "_FillValue": 0},
        {"dtype": "i1", "scale_factor": 0.5, "_Unsigned": "true", "_FillValue": -1},
        {"dtype": "u2", "_FillValue": 65535},
        {"dtype": "f4", "_FillValue": 1e20},
        {"dtype": "f4", "_FillValue": None, "missing_value": 1e20},
    ],
)
@pytest.mark.parametrize("version", [2, 3])
def test_packed_values_are_unpacked_and_marked_ones_are_missing(X, version, encoding):
    X.iloc[3, 1] = np.nan
    data = xarray.DataArray(X.to_numpy(), {"cell": SAMPLES, "gene": FEATURES}).to_dataset(name="counts")
    data["counts"].encoding = {**encoding, "chunks": (5, 3)}
    data.to_zarr("v.zarr", zarr_format=version)
    assert not np.isnan(zarr.open_array("v.zarr/counts")[3, 1])
    reads("v.zarr --missing zero", X.fillna(0), FEATURES, SAMPLES)
    refuses("v.zarr", "missing")


def test_many_packed_features():
    stored = np.random.default_rng(0).integers(1, 9, (12, 70_000), "u1")
    zarr.create_array("v.zarr", data=stored, chunks=(5, 9000), attributes={"scale_factor": 0.5})
    reads("v.zarr", stored / 2)


def test_a_scale_that_is_no_number_is_refused(X):
    zarr.create_array("v.zarr", data=X.to_numpy(), attributes={"scale_factor": "half"})
    refuses("v.zarr", "scale_factor")


def test_an_absent_chunk_of_a_big_endian_array(X):
    array = zarr.create_array(
        "v.zarr", shape=X.shape, dtype=">i4", chunks=(5, 3), fill_value=7, zarr_format=2
    )
    array[:5, :3] = X.to_numpy()[:5, :3]
    reads("v.zarr", array[:])


def test_what_is_not_understood_is_refused_by_name(X):
    zarr.create_array("v.zarr", data=X.to_numpy(), zarr_format=2, filters=[numcodecs.Delta("f8")])
    refuses("v.zarr", "delta")
    zarr.create_array("cut.zarr", data=X.to_numpy(), chunks=(5, 4))
    Path("cut.zarr/c/1/0").write_bytes(Path("cut.zarr/c/1/0").read_bytes()[:-3])
    assert "the chunk at [1, 0]" in run("cut.zarr").stderr


@pytest.mark.parametrize("partitions", [None, ["kind"]])
def test_a_delta_table_is_what_its_log_leaves(X, partitions):
    frame = X.assign(id=SAMPLES, kind=["a/b", "c d", None] * 4).reset_index(drop=True)
    deltalake.write_deltalake("t", frame.assign(g0=1000.0), partition_by=partitions)
    deltalake.write_deltalake("t", frame[:8], mode="overwrite")
    deltalake.DeltaTable("t").delete("id = 's1'")
    deltalake.DeltaTable("t").create_checkpoint()
    deltalake.write_deltalake("t", frame[8:], mode="append")
    deltalake.DeltaTable("t").update({"g1": "g1 + 5"}, predicate="kind = 'c d'")
    left = deltalake.DeltaTable("t").to_pandas()
    assert len(left) == 11
    reads("t", left[FEATURES], FEATURES, left["id"], in_order=False)


@pytest.mark.parametrize("version", [2, 3])
def test_what_xarray_encodes_is_never_taken_as_it_is_stored(X, version):
    def saved(data, **encoding):
        data.to_zarr("v.zarr", mode="w", zarr_format=version, encoding=encoding)
        return "v.zarr"

    days = pd.date_range("2020-01-01", periods=12)
    data = xarray.DataArray(X.to_numpy(), {"day": days, "gene": FEATURES}).to_dataset(name="counts")
    data["counts"].attrs = {"comment": 'gaps are NaN \\" here', "valid_max": np.nan, "least": -np.inf}
    reads(saved(data), X, FEATURES, range(12), says='"day" is stored as')
    reads(saved(data, counts={"_FillValue": 1e20}), X, says='"day" is stored as')
    reads(saved(data, counts={"dtype": "u2", "_FillValue": 65535}), X, says='"day" is stored as')
    refuses(saved(data.assign(cube=data["counts"].expand_dims(level=2))), "dataset")


def test_a_delta_table_has_the_columns_and_the_types_of_its_schema(X):
    frame = X.assign(id=np.arange(12, dtype="i4")).reset_index(drop=True)
    deltalake.write_deltalake("t", frame[:6])
    deltalake.write_deltalake(
        "t", frame[6:].assign(key=2**53 + 1, raw=b"x"), mode="append", schema_mode="merge"
    )
    reads("t --id-columns id,key,raw", X, FEATURES, [None] * 6 + [2**53 + 1] * 6)
    # Add columns that the schema lacks to a data file, as Delta's row tracking and change feed do.
    file = max(Path("t").glob("*.parquet"), key=lambda file: file.stat().st_mtime_ns)
    pd.read_parquet(file).assign(_row=10**6, _change_type="insert").to_parquet(file, index=False)
    for log in Path("t/_delta_log").glob("*.json"):
        log.write_text(log.read_text().replace("integer", "long"))
    pd.read_parquet(file).assign(id=np.arange(6) + 2**40).to_parquet(file, index=False)
    reads("t --id-columns id,key", X, FEATURES, [*range(6), *range(2**40, 2**40 + 6)])
    deltalake.write_deltalake("u", frame[:6])
    deltalake.write_deltalake("u", frame[6:].assign(n=[[1.0] * 4] * 6), mode="append", schema_mode="merge")
    refuses("u", "beside the first part's features")
