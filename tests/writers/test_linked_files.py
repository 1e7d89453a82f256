"""HDF5 files whose values lie in other files."""

import os
import subprocess

import h5py
import pytest
from conftest import reads, refuses

PROGRAM = os.environ.get("NMFSTREAM_TEST_PROGRAM", "nmfstream")


def save(name, values):
    with h5py.File(name, "w") as file:
        file["X"] = values


def virtual(name, source, shape):
    layout = h5py.VirtualLayout(shape, "f8")
    layout[:] = h5py.VirtualSource(source, "X", shape)
    with h5py.File(name, "w") as file:
        file.create_virtual_dataset("X", layout)


def link(name, target, shape):
    with h5py.File(name, "w") as file:
        file["group/far"] = h5py.ExternalLink(target, "/")
        file["X"] = h5py.SoftLink("/group/far/X")


def virtual_behind_a_link(name, source, shape):
    virtual("data/between.h5", source, shape)
    link(name, "between.h5", shape)


def virtual_of_virtual(name, source, shape):
    virtual("data/between.h5", source, shape)
    virtual(name, "between.h5", shape)


def fit(arguments, **more):
    line = [PROGRAM, "fit", *arguments.split(), "--rank", "1", "--out", "out"]
    return subprocess.run(line, capture_output=True, text=True, **more)


@pytest.mark.parametrize("make", [virtual, link, virtual_behind_a_link, virtual_of_virtual])
def test_the_source_is_part_of_the_input(X, make):
    os.mkdir("data")
    save("data/source.h5", X)
    make("data/v.h5", "source.h5", X.shape)
    reads("data/v.h5", X)
    assert "already finished" in fit("data/v.h5 --resume").stderr

    save("data/source.h5", X + 1)
    done = fit("data/v.h5 --resume")
    assert done.returncode == 3 and "has changed" in done.stderr, done.stderr

    # A file of that name in the working folder is no source of a file from elsewhere.
    save("source.h5", X)
    with open("data/v.h5", "rb") as file:
        done = fit("- --overwrite", stdin=file)
    assert done.returncode == 3 and "only from a file on a disk" in done.stderr, done.stderr
    os.remove("source.h5")

    h5py.File("data/source.h5", "w").close()
    assert fit("data/v.h5 --overwrite").returncode == 3
    os.remove("data/source.h5")
    refuses("data/v.h5", "source.h5, which is missing")


def test_raw_values_beside_the_file_are_part_of_the_input(X):
    with h5py.File("v.h5", "w") as file:
        file.create_dataset("X", data=X, external=[("v.bin", 0, X.size * 8)])
    reads("v.h5", X)
    (X + 1).to_numpy().tofile("v.bin")
    assert "has changed" in fit("v.h5 --resume").stderr
    os.truncate("v.bin", X.size * 4)
    refuses("v.h5", "v.bin, which is missing or too short")


def test_a_link_is_found_among_groups_that_hold_themselves(X):
    save("source.h5", X)
    with h5py.File("v.h5", "w") as file:
        file["group/inner/X"] = h5py.ExternalLink("source.h5", "X")
        for alias in "abcde":
            file[f"group/{alias}"] = file["group"]
    reads("v.h5 --dataset group/inner/X", X)
    save("source.h5", X + 1)
    assert "has changed" in fit("v.h5 --dataset group/inner/X --resume").stderr


def test_a_virtual_dataset_of_its_own_file_is_read_from_anywhere(X):
    layout = h5py.VirtualLayout(X.shape, "f8")
    layout[:] = h5py.VirtualSource(".", "stored", X.shape)
    with h5py.File("v.h5", "w") as file:
        file["stored"] = X
        file.create_virtual_dataset("X", layout)
    reads("v.h5 --dataset X", X)
    with open("v.h5", "rb") as file:
        assert fit("- --dataset X --overwrite", stdin=file).returncode == 0
