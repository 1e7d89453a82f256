"""Cubes, movies and pictures, as real writers save them."""

import json
import os
import struct
import subprocess
import zlib
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import spectral.io.envi as envi
import tifffile
import xarray as xr
import zarr
from PIL import Image

PROGRAM = os.environ.get("NMFSTREAM_TEST_PROGRAM", "nmfstream")
QUICK = "--rank 2 --solver hals --init random --max-iterations 3 --precision f32"
CUBE = np.random.default_rng(0).integers(1, 60_000, (21, 37, 6)).astype("u2")
BANDS_FIRST = CUBE.transpose(2, 0, 1)


def command(line):
    return subprocess.run([PROGRAM, *line.split()], capture_output=True, text=True)


def factors(arguments, job="fit", names=("W", "H"), options=QUICK):
    done = command(f"{job} {arguments} {options} --out out --overwrite")
    assert done.returncode == 0, done.stderr
    return [pd.read_parquet(f"out/{name}.parquet").filter(regex="^component_").to_numpy() for name in names]


def refusal(arguments):
    done = command(f"fit {arguments} {QUICK} --out out --overwrite")
    assert done.returncode in (2, 3), done.stderr
    return " ".join(done.stderr.split())


def agrees(arguments, array, sample_axes=(0,), flags=""):
    """The input gives the very factors that `array` gives once NumPy has flattened it."""
    moved = np.moveaxis(array, sample_axes, range(len(sample_axes)))
    np.save("flat.npy", np.ascontiguousarray(moved.reshape(np.prod(moved.shape[: len(sample_axes)]), -1)))
    expected = factors(f"flat.npy {flags}")
    for found, wanted in zip(factors(f"{arguments} {flags}"), expected, strict=True):
        np.testing.assert_array_equal(found, wanted)


def with_h5py(**options):
    def write(name):
        with h5py.File(name, "w") as file:
            file.create_dataset("cube", data=CUBE, **options)

    return write


def with_zarr(**options):
    return lambda name: zarr.create_array(name, data=CUBE, **options)


def with_tifffile(**options):
    return lambda name: tifffile.imwrite(name, CUBE, **{"photometric": "minisblack"} | options)


def with_pillow(**options):
    pages = [Image.fromarray(page) for page in CUBE]
    return lambda name: pages[0].save(name, save_all=True, append_images=pages[1:], **options)


def with_spectral(**options):
    return lambda name: envi.save_image(name, CUBE, **options)


LABELLED = xr.DataArray(CUBE, {"band": np.arange(400, 460, 10)}, ("y", "x", "band"), name="scene")
WRITERS = {
    "c.npy": lambda name: np.save(name, CUBE),
    "fortran.npy": lambda name: np.save(name, np.asfortranarray(CUBE)),
    "big-endian.npy": lambda name: np.save(name, CUBE.astype(">f4")),
    "zipped.npz": lambda name: np.savez_compressed(name, np.asfortranarray(CUBE).astype(">u2")),
    "plain.h5": with_h5py(),
    "big-endian.h5": with_h5py(dtype=">u2"),
    "chunked.h5": with_h5py(chunks=(4, 5, 4), compression="gzip", dtype=">i4"),
    "scene.nc": LABELLED.to_netcdf,
    "xarray.zarr": lambda name: LABELLED.to_zarr(name, consolidated=False),
    "v2.zarr": with_zarr(chunks=(8, 3, 5), zarr_format=2, order="F"),
    "sharded.zarr": with_zarr(chunks=(2, 5, 3), shards=(4, 10, 6)),
    "v5.mat": lambda name: scipy.io.savemat(name, {"n": 3, "about": "text", "cube": CUBE}),
    "v7.mat": lambda name: scipy.io.savemat(
        name, {"cube": CUBE / 1, "axis": np.arange(6)}, do_compression=True
    ),
    "v73.mat": lambda name: hdf5storage.savemat(name, {"cube": CUBE}, store_python_metadata=False),
    "pages.tif": with_tifffile(),
    "big-endian.tif": with_tifffile(byteorder=">", bigtiff=True, rowsperstrip=5),
    "truncated.tif": with_tifffile(truncate=True),
    "imagej.tif": with_tifffile(imagej=True, truncate=True, byteorder=">", metadata={"axes": "TYX"}),
    "lzw.tif": with_tifffile(compression="lzw", predictor=True, rowsperstrip=8, byteorder=">"),
    "tiles.tif": with_tifffile(compression="zstd", tile=(16, 16)),
    "packbits.tif": with_tifffile(compression="packbits", metadata=None),
    "bands.tif": with_tifffile(planarconfig="contig"),
    "band-tiles.tif": with_tifffile(planarconfig="contig", compression="zlib", predictor=True, tile=(16, 32)),
    "planes.tif": with_tifffile(planarconfig="separate", rowsperstrip=7),
    "plane-strips.tif": with_tifffile(planarconfig="separate", compression="zlib", rowsperstrip=7),
    "plane-tiles.tif": with_tifffile(planarconfig="separate", compression="lzw", tile=(16, 16)),
    "floats.tif": lambda name: tifffile.imwrite(
        name, CUBE.astype("f4"), compression="zlib", predictor=3, tile=(16, 16)
    ),
    "white.tif": with_tifffile(photometric="miniswhite"),
    "white-zlib.tif": with_tifffile(photometric="miniswhite", compression="zlib"),
    "infrared.tif": with_tifffile(
        photometric="rgb", planarconfig="contig", extrasamples=[0] * 3, compression="lzw"
    ),
    "last-axis-of-1.tif": lambda name: tifffile.imwrite(name, CUBE[..., None], truncate=True),
    "pillow.tif": with_pillow(),
    "pillow-lzw.tif": with_pillow(compression="tiff_lzw"),
    "bsq.hdr": with_spectral(interleave="bsq"),
    "bil.hdr": with_spectral(interleave="bil", byteorder=1),
    "bip.hdr": with_spectral(interleave="bip", dtype="f4", ext=""),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_layout_gives_the_same_factors(name):
    WRITERS[name](name)
    for axes in ([0], [0, 1], [1], [0, 2], [2]):
        agrees(f"{name} --sample-axes {','.join(map(str, axes))}", CUBE, axes)
    agrees(name, CUBE, [0, 1] if name.endswith(".hdr") else [0])


@pytest.mark.parametrize("name", ["chunked.h5", "v2.zarr", "v7.mat", "tiles.tif", "bil.hdr"])
def test_tensor_reads_through_the_same_readers(name):
    WRITERS[name](name)
    np.save("cube.npy", CUBE)
    names = [f"factor_{axis}" for axis in (1, 2, 3)]
    for found, wanted in zip(
        factors(name, "tensor", names), factors("cube.npy", "tensor", names), strict=True
    ):
        np.testing.assert_array_equal(found, wanted)


def test_four_axes_headerless_binary_and_several_parts():
    array = CUBE.reshape(3, 7, 37, 6)
    array.tofile("cube.bin")
    agrees("cube.bin --shape 3,7,37,6 --dtype u16 --sample-axes 3,1", array, [1, 3])
    tifffile.imwrite("hyperstack.tif", array, imagej=True, metadata={"axes": "TCYX"})
    agrees("hyperstack.tif", array)
    Path("movie").mkdir()
    for number, part in zip((1, 2, 10), array, strict=True):
        tifffile.imwrite(f"movie/part{number}.tif", part, photometric="minisblack")
    agrees("movie", CUBE)


def test_an_array_larger_than_the_budget_in_an_awkward_order():
    array = np.random.default_rng(1).integers(0, 255, (40, 330, 310), "u1")
    np.save("fortran.npy", np.asfortranarray(array))
    with h5py.File("pixels.h5", "w") as file:
        file.create_dataset("movie", data=array, chunks=(40, 16, 16))
    tifffile.imwrite("movie.tif", array)
    for name in ("fortran.npy", "pixels.h5", "movie.tif"):
        agrees(name, array, flags="--memory 40MiB")


@pytest.mark.parametrize(
    ("mode", "ending"),
    [
        ("L", "png"),
        ("I;16", "png"),
        ("RGB", "png"),
        ("RGBA", "png"),
        ("P", "png"),
        ("L", "tif"),
        ("RGBA", "tif"),
        ("LA", "png"),
    ],
)
def test_a_folder_of_pictures_in_natural_order(mode, ending):
    Path("faces/a").mkdir(parents=True)
    expected = []
    for number, values in enumerate(np.random.default_rng(2).integers(1, 255, (12, 9, 14, 3), "u1")):
        picture = (
            Image.fromarray(values[..., 0] * np.uint16(200))
            if mode == "I;16"
            else Image.fromarray(values).convert(mode)
        )
        picture.save(f"faces/a/face{number}.{ending}")
        expected.append(np.asarray(picture.convert({"RGBA": "RGB", "P": "RGB", "LA": "L"}.get(mode, mode))))
    agrees("faces", np.array(expected))
    assert list(pd.read_parquet("out/H.parquet").file) == [f"face{number}.{ending}" for number in range(12)]
    assert tifffile.imread("out/maps.tif").shape == (2, *expected[0].shape)
    agrees("faces --samples columns", np.array(expected), range(1, expected[0].ndim + 1))


def test_jpeg_is_close_to_what_pillow_decodes():
    y, x = np.mgrid[:32, :48]
    values = np.stack([5 * x, 7 * y, 200 - 3 * x], 2).astype("u1")
    for name in ("one.jpg", "one.tif"):
        Path(name[4:]).mkdir()
        for number in range(3):
            if name == "one.jpg":
                Image.fromarray(values).save(f"jpg/{number}.jpg", quality=98, progressive=number == 1)
            else:
                tifffile.imwrite(
                    f"tif/{number}.tif", values, compression="jpeg", compressionargs={"level": 98}
                )
        W, H = factors(name[4:], options="--rank 1")
        assert np.abs((H @ W.T)[0].reshape(values.shape) - values).mean() < 2


@pytest.mark.parametrize("mode", ["RGBA", "LA"])
def test_alpha_is_dropped_from_pictures_that_take_several_reads(mode):
    Path("large").mkdir()
    values = np.random.default_rng(3).integers(1, 255, (3, 211, 301, len(mode)), "u1")
    for number, picture in enumerate(values):
        Image.fromarray(picture).save(f"large/{number}.tif")
    agrees("large", values[..., :-1].squeeze())


def test_lzw_tiles_that_reach_past_the_edge():
    for seed in range(6):
        values = np.random.default_rng(seed).integers(0, 3, (600, 700), "u1")
        tifffile.imwrite("tiles.tif", values, tile=(256, 256), compression="lzw")
        agrees("tiles.tif", values)


@pytest.mark.parametrize("no_data", [None, 9])
def test_a_tile_that_is_left_out_has_gdal_s_no_data_value(no_data):
    tags = [(42113, "s", 0, "9", True)] if no_data else []
    tiles = [np.full((16, 16), 5, "u2"), None, np.eye(16, dtype="u2"), np.full((16, 16), 9, "u2")]
    tifffile.imwrite("sparse.tif", iter(tiles), shape=(32, 32), dtype="u2", tile=(16, 16), extratags=tags)
    values = np.block([[tiles[0], np.full((16, 16), no_data or 0)], tiles[2:]])
    agrees("sparse.tif", np.where(values == no_data, np.nan, values).astype("f4"), flags="--missing mask")


def test_a_jpeg_tile_that_is_left_out_is_black():
    tiles = [np.full((16, 16, 3), 200, "u1"), None]
    tifffile.imwrite(
        "sparse.tif", iter(tiles), shape=(16, 32, 3), dtype="u1", tile=(16, 16), compression="jpeg"
    )
    W, H = factors("sparse.tif", options="--rank 1")
    np.testing.assert_allclose((H @ W.T).reshape(16, 32, 3), np.hstack([tiles[0], 0 * tiles[0]]), atol=1)


def test_envi_keeps_wavelengths_and_drops_bad_bands_and_ignored_values():
    values = CUBE.astype("i4")
    values[3, 4] = -9999
    metadata = {
        "wavelength": [400.5, 410, 420, 430, 440, 450],
        "bbl": [1, 0, 1, 1, 0, 1],
        "data ignore value": -9999,
    }
    envi.save_image("scene.hdr", values, interleave="bsq", metadata=metadata)
    assert "missing" in refusal("scene.hdr")
    expected = np.where(values < 0, np.nan, values)[..., [0, 2, 3, 5]].astype("f4")
    for name in ("scene.hdr", "scene.img", "scene.*"):
        agrees(name, expected, [0, 1], "--missing mask")
    assert list(pd.read_parquet("out/W.parquet").feature) == ["400.5", "420", "430", "450"]
    assert "450" in Path("out/report.html").read_text()


def test_an_envi_library_has_a_spectrum_on_each_line():
    header = {"wavelength": list(range(6)), "spectra names": [f"s{at}" for at in range(37)]}
    envi.SpectralLibrary(CUBE[0], header).save("library")
    agrees("library.hdr", CUBE[0])
    assert list(pd.read_parquet("out/H.parquet").spectrum) == header["spectra names"]


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_matrices_dense_and_sparse(compressed):
    matrix = CUBE[0] * (CUBE[1] % 3 == 0)
    variables = {
        "dense": matrix,
        "sparse": scipy.sparse.csc_array(matrix / 1),
        "marks": scipy.sparse.csc_array(matrix > 0),
    }
    scipy.io.savemat("v.mat", variables | {"z": matrix * 1j, "s": {"a": matrix}}, do_compression=compressed)
    for name, values in (("dense", matrix), ("sparse", matrix), ("marks", matrix > 0)):
        agrees(f"v.mat --dataset {name}", values)
    assert '"dense" (37 × 6), "sparse"' in refusal("v.mat")
    assert "complex numbers" in refusal("v.mat --dataset z")
    assert "a struct" in refusal("v.mat --dataset s")


def test_maps_have_the_scene_s_orientation_and_follow_a_model():
    np.save("scene.npy", CUBE)
    [H] = factors("scene.npy --recipe spectra", names="H")
    np.testing.assert_array_equal(tifffile.imread("out/maps.tif"), H.T.reshape(2, 21, 37))
    assert json.loads(Path("out/summary.json").read_text())["origin"]["axes"]["shape"] == [21, 37, 6]
    Path("out").rename("model")
    tifffile.imwrite("new.tif", BANDS_FIRST[:, :10], planarconfig="separate", photometric="minisblack")
    np.save("new.npy", CUBE[:10])
    [H] = factors("model new.npy", "transform", "H", options="")
    np.testing.assert_array_equal(tifffile.imread("out/maps.tif"), H.T.reshape(2, 10, 37))
    np.testing.assert_array_equal(factors("model new.tif", "transform", "H", options="")[0], H)
    assert command("convert scene.npy scene.nmfstore --recipe spectra").returncode == 0
    [H] = factors("scene.nmfstore", names="H")
    np.testing.assert_array_equal(tifffile.imread("out/maps.tif"), H.T.reshape(2, 21, 37))


def test_the_spectra_recipe_takes_the_bands_that_a_tiff_declares():
    tifffile.imwrite("planes.tif", BANDS_FIRST, planarconfig="separate", photometric="minisblack")
    tifffile.imwrite("channels.tif", BANDS_FIRST, imagej=True, metadata={"axes": "CYX"})
    for name in ("planes.tif", "channels.tif"):
        agrees(name, CUBE, [0, 1], "--recipe spectra")


@pytest.mark.parametrize("shape", [(21, 37, 6), (5, 260, 270)])
def test_the_baseline_is_subtracted_and_kept_by_the_model(shape):
    movie = np.random.default_rng(3).integers(0, 255, shape).astype("u1")
    tifffile.imwrite("movie.tif", movie, photometric="minisblack")
    frames = movie.reshape(len(movie), -1)
    np.save("clipped.npy", (frames - frames.mean(0)).clip(0).astype("f4"))
    expected = factors("clipped.npy")
    for found, wanted in zip(factors("movie.tif --recipe movie"), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-4 * wanted.max())
    np.testing.assert_array_equal(
        tifffile.imread("out/maps.tif").reshape(2, -1).T, factors("movie.tif --recipe movie")[0]
    )
    Path("out").rename("model")
    [all_frames] = factors("model movie.tif", "transform", "H", options="")
    np.save("few.npy", movie[:2])
    np.testing.assert_allclose(
        factors("model few.npy", "transform", "H", options="")[0], all_frames[:2], rtol=1e-3
    )


def test_dated_samples_are_drawn_against_time():
    days = pd.date_range("2024-01-01", periods=37, freq="D", name="day")
    pd.DataFrame(CUBE[0], days, list("abcdef")).to_parquet("dated.parquet")
    factors("dated.parquet")
    assert "\ntime\n" in Path("out/report.html").read_text()


def test_bad_files_get_an_error_that_names_them():
    Path("mixed").mkdir()
    for name, size in (("a.png", (4, 6)), ("b.png", (6, 4))):
        Image.new("L", size, 9).save(f"mixed/{name}")
    assert "b.png has a size of 4 × 6, and mixed/a.png has 6 × 4" in refusal("mixed")
    Path("mixed/b.png").write_text("notes")
    assert "b.png is no PNG" in refusal("mixed")

    png = bytearray(Path("mixed/a.png").read_bytes())
    png[16:24] = struct.pack(">II", 1 << 20, 1 << 20)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    Path("huge.png").write_bytes(png)
    assert "huge.png" in refusal("huge.png")

    with tifffile.TiffWriter("ragged.tif") as writer:
        writer.write(CUBE[0], metadata=None)
        writer.write(CUBE[0, :9], metadata=None)
    assert "page 2 of ragged.tif is 9 × 6" in refusal("ragged.tif")
    tifffile.imwrite("lzma.tif", CUBE[0], compression="lzma")
    assert "lzma.tif has the compression 34925" in refusal("lzma.tif")
    tifffile.imwrite("volume.tif", CUBE, photometric="minisblack", tile=(21, 16, 16), volumetric=True)
    assert "volume.tif has several planes" in refusal("volume.tif")
    frames = [Image.new("L", (4, 6), shade) for shade in (1, 2)]
    frames[0].save("moving.png", save_all=True, append_images=frames[1:])
    assert "moving.png is an animation" in refusal("moving.png")
    tifffile.imwrite("huge.tif", CUBE[0], compression="zlib")
    with tifffile.TiffFile("huge.tif", mode="r+b") as file:
        file.pages[0].tags["ImageWidth"].overwrite(2**31)
    assert "huge.tif is damaged" in refusal("huge.tif")

    for name, values in (("imagej.tif",) * 2, ("bsq.hdr", "bsq.img"), ("v7.mat",) * 2, ("v5.mat",) * 2):
        WRITERS[name](name)
        os.truncate(values, os.path.getsize(values) - 500)
        assert values in refusal(name)
    os.remove("bsq.img")
    assert "not beside it" in refusal("bsq.hdr")

    np.save("cube.npy", CUBE)
    for axes in ("0,1,2", "3", "1,1"):
        assert "cube.npy is 21 × 37 × 6" in refusal(f"cube.npy --sample-axes {axes}")
    pd.DataFrame(CUBE[0]).to_csv("table.csv", index=False, header=False)
    assert "`sample_axes` is for an array" in refusal("table.csv --sample-axes 1")
