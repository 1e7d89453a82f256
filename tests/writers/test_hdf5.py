"""The file conventions that are built on HDF5, and HDF5's compression filters."""

import subprocess
import sys

import anndata
import biom
import h5py
import hdf5plugin
import hdf5storage
import loompy
import mudata
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray
from conftest import FEATURES, SAMPLES, reads, refuses

COMPRESSIONS = {
    **{
        f"blosc-{name}-{shuffle}": hdf5plugin.Blosc(name, 9, shuffle)
        for name in ("blosclz", "lz4", "snappy", "zlib", "zstd")
        for shuffle in range(3)
    },
    **{f"bitshuffle-{name}": hdf5plugin.Bitshuffle(cname=name) for name in ("none", "lz4", "zstd")},
    "blosc-none": hdf5plugin.Blosc(clevel=0),
    "zstd": hdf5plugin.Zstd(),
    "lz4": hdf5plugin.LZ4(nbytes=5000),
    "lzf": {"compression": "lzf", "shuffle": True},
    "gzip": {"compression": "gzip", "shuffle": True, "fletcher32": True},
    "scaleoffset": {"scaleoffset": 0, **hdf5plugin.Zstd()},
    "scaleoffset-alone": {"scaleoffset": 0},
    "szip": {"compression": "szip"},
    "zstd-between-shuffle-and-checksum": {"shuffle": True, "fletcher32": True, **hdf5plugin.Zstd()},
}


@pytest.mark.parametrize("name", COMPRESSIONS)
def test_compression(name):
    # The values mix noise, constant runs and distant repeats, to exercise each codec's kinds of match.
    # The larger chunks span several of a codec's blocks, and end in a partial one.
    noise = np.random.default_rng(0).integers(0, 250, (170, 101))
    values = np.concatenate([noise, np.full((500, 101), 7), noise, noise[:, ::-1], noise])
    for dtype, chunks in (("u1", (1180, 101)), ("u2", (64, 32)), ("i8", (1001, 101))):
        with h5py.File("t.h5", "w") as file:
            file.create_dataset("X", data=values.astype(dtype), chunks=chunks, **COMPRESSIONS[name])
        reads("t.h5", values)


def test_compression_that_is_not_read(X):
    with h5py.File("t.h5", "w") as file:
        file.create_dataset("X", data=X, **hdf5plugin.Blosc2())
    refuses("t.h5", "Blosc2")


def test_loompy_with_a_layer(X):
    names = ["é", *FEATURES[1:]]
    cells = {"CellID": SAMPLES, "Kind": ["a", "b"] * 6, "umap": np.ones((12, 2))}
    loompy.create(
        "t.loom",
        {"": X.T.to_numpy(), "spliced": 2 * X.T.to_numpy()},
        {"Accession": list("wxyz"), "Gene": names},
        cells,
    )
    reads("t.loom", X, names, SAMPLES)
    reads("t.loom --dataset spliced", 2 * X, names, ["a", "b"] * 6)


def test_biom(X):
    table = biom.Table(
        X.T.to_numpy(), FEATURES, SAMPLES, [{"taxonomy": ["a", "b"]}] * 4, [{"site": "gut"}] * 12
    )
    with h5py.File("t.biom", "w") as file:
        table.to_hdf5(file, "a test")
    reads("t.biom", X, FEATURES, SAMPLES)
    reads("t.biom --dataset observation/matrix", X, FEATURES, ["gut"] * 12)


def test_mudata(X):
    rna = anndata.AnnData(X)
    mudata.MuData({"rna": rna}).write("t.h5mu")
    reads("t.h5mu", X, FEATURES, SAMPLES)
    mudata.MuData({"rna": rna, "adt": anndata.AnnData(2 * X.add_prefix("p"))}).write("t.h5mu")
    refuses("t.h5mu", '"mod/adt/X", "mod/rna/X"')
    reads("t.h5mu --dataset adt", 2 * X, labels=SAMPLES)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_array])
def test_anndata_layouts(X, form):
    obs = pd.DataFrame(
        {"note": pd.array(["x", None] * 6, "string"), "n": pd.array([1, None] * 6)},
        pd.Index(SAMPLES, dtype="string"),
    )
    data = anndata.AnnData(form(X.to_numpy()), obs, pd.DataFrame(index=FEATURES))
    data.raw = data
    data.layers["seen"], data.varm["load"] = form(X.to_numpy() > 20), X.T.to_numpy()
    data.obsm["frame"] = X.set_axis(data.obs_names)
    data.obsp["near"] = form(X.to_numpy() @ X.to_numpy().T)
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad("t.h5ad", compression=hdf5plugin.FILTERS["zstd"])
    reads("t.h5ad", X, FEATURES, SAMPLES)
    reads("t.h5ad --dataset raw", X, FEATURES, ["x", None] * 6)
    reads("t.h5ad --dataset seen --id-columns n", X > 20, FEATURES, [1, None] * 6)
    reads("t.h5ad --dataset obsp/near", X @ X.T, SAMPLES, SAMPLES)
    reads("t.h5ad --dataset varm/load", X.T, labels=FEATURES)
    refuses("t.h5ad --dataset obsm/frame", "data frame")


def test_xarray_packing_fill_and_coordinates(X):
    X.iloc[2, 1] = np.nan
    rain = xarray.DataArray(X.to_numpy(), {"day": range(100, 112), "station": FEATURES}, name="rain")
    encoding = {
        "dtype": "i2",
        "scale_factor": 0.25,
        "add_offset": 50,
        "_FillValue": -9999,
        "zlib": True,
        "fletcher32": True,
    }
    rain.to_netcdf("t.nc", encoding={"rain": encoding})
    refuses("t.nc", "missing")
    reads("t.nc --missing zero", X.fillna(0), FEATURES, range(100, 112))


def test_netcdf_default_fill_range_and_unsigned(X):
    with netCDF4.Dataset("t.nc", "w") as file:
        group = file.createGroup("g")
        axes = file.createDimension("time", 12), file.createDimension("station", 4)
        group.createVariable("part", "f4", axes)[:10] = X[:10]
        ranged, unsigned = (group.createVariable(name, "i1", axes) for name in ("ranged", "unsigned"))
        ranged.valid_range, ranged.missing_value, unsigned._Unsigned = (
            np.int8([5, 80]),
            np.int8(X.iloc[0, 0]),
            "true",
        )
        ranged[:], unsigned[:] = X, (X.to_numpy() + 100).astype("u1")
    with netCDF4.Dataset("t.nc") as file:
        for name in ("part", "ranged", "unsigned"):
            reads(f"t.nc --dataset g/{name} --missing zero", file["g"][name][:].filled(0))


def test_netcdf_big_endian_and_short_of_its_dimension(X):
    with netCDF4.Dataset("t.nc", "w") as file:
        axes = file.createDimension("time"), file.createDimension("station", 4)
        file.createVariable("time", "i4", axes[:1])[:] = range(20)
        rain = file.createVariable("rain", ">i2", axes, endian="big")
        rain.scale_factor, rain.valid_range = 0.5, np.int32([0, 100])
        rain[:12] = X
    reads("t.nc --missing zero", X.where(X <= 50, 0), labels=range(12), says="first 12 of the 20")


def test_a_netcdf_cube_is_not_mistaken_for_its_grid(X):
    grid = (("y", "x"), X.to_numpy())
    xarray.Dataset({"heat": (("time", "y", "x"), np.ones((3, 12, 4)))}, {"lat": grid}).to_netcdf("t.nc")
    refuses("t.nc", 'Set `dataset` to one of "lat", "heat"')


def test_matlab_7_3(X):
    hdf5storage.savemat("t.mat", {"V": X.to_numpy(), "title": "counts"})
    reads("t.mat", X)


def test_pandas_store(X):
    X.astype({"g0": int}).to_hdf("t.h5", key="frame")
    refuses("t.h5", "pandas")


def test_a_writer_that_died():
    script = "import h5py, os; f = h5py.File('t.h5', 'w', libver='latest')"
    script += "; f['X'] = [[1.0]]; f.flush(); os._exit(0)"
    subprocess.run([sys.executable, "-c", script], check=True)
    refuses("t.h5", "never closed")
