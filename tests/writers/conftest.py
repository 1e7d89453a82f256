"""Each test saves one small table with a real writer, and has the command read it.

The command is `nmfstream`, or the one that NMFSTREAM_TEST_PROGRAM names.
"""

import json
import os
import subprocess

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

os.environ["HF_HUB_OFFLINE"] = os.environ["HF_DATASETS_OFFLINE"] = "1"
SAMPLES, FEATURES = [f"s{i}" for i in range(12)], [f"g{j}" for j in range(4)]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def X():
    return pd.DataFrame(np.random.default_rng(1).integers(1, 90, (12, 4)).astype("f8"), SAMPLES, FEATURES)


def run(arguments):
    program = os.environ.get("NMFSTREAM_TEST_PROGRAM", "nmfstream")
    line = [program, "fit", *arguments.split(), "--rank", "1", "--out", "out", "--overwrite"]
    return subprocess.run(line, capture_output=True, text=True)


def reads(arguments, values, names=None, labels=None, says="", in_order=True):
    """The fit sees these values, and warns only if `says` is in a warning. `labels` is some column of H."""
    done, values = run(arguments), np.asarray(values, "f8")
    assert done.returncode == 0, done.stderr
    with open("out/summary.json") as file:
        summary = json.load(file)
    assert (summary["samples"], summary["features"]) == values.shape
    assert summary["input_norm"] == pytest.approx(np.linalg.norm(values), 1e-5)
    W, H = (pq.read_table(f"out/{name}.parquet").to_pydict() for name in "WH")
    arranged = list if in_order else sorted
    assert arranged(H["component_1"]) == pytest.approx(arranged(values @ W["component_1"]), 2e-2)
    assert says in done.stderr and (says or not summary["warnings"]), done.stderr
    assert names is None or W["feature"] == list(names)
    columns = [arranged(map(str, column)) for column in H.values()]
    assert labels is None or arranged(map(str, labels)) in columns, H


def refuses(arguments, words):
    done = run(arguments)
    assert done.returncode in (2, 3) and words in done.stderr and "damaged" not in done.stderr, done.stderr
