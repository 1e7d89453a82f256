"""Dates in `where`, labels of long tables and repeated pairs, in files that real writers make."""

import deltalake
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from conftest import FEATURES, SAMPLES, reads, refuses

NOON = pd.date_range("2024-03-01 12:00", periods=12, freq="D")


def write_delta(frame: pd.DataFrame) -> str:
    deltalake.write_deltalake("t", frame, partition_by=["loaded"])
    return "t"


def write_hive(frame: pd.DataFrame) -> str:
    pq.write_to_dataset(pa.Table.from_pandas(frame), "t", partition_cols=["loaded"])
    return "t"


def write_csv(frame: pd.DataFrame) -> str:
    frame.to_csv("t.csv", index=False)
    return "t.csv"


def write_arrow(frame: pd.DataFrame) -> str:
    frame.to_feather("t.arrow")
    return "t.arrow"


@pytest.mark.parametrize("zone", [None, "UTC"])
@pytest.mark.parametrize("write", [write_delta, write_hive, write_csv, write_arrow])
def test_a_time_equals_its_label_however_that_is_written(X, write, zone):
    path = write(X.reset_index(names="name").assign(loaded=NOON.tz_localize(zone)))
    for condition in ("loaded<='2024-3-4T12:00'", "loaded<='2024-03-04T13:00[Europe/Paris]'"):
        reads(f"{path} --where {condition}", X[:4], FEATURES, SAMPLES[:4], in_order=False)
    refuses(f"{path} --where loaded<='04/03/2024'", "holds dates")


@pytest.mark.parametrize("writer", ["delta", "polars"])
def test_a_long_table_that_is_partitioned_by_day(X, writer):
    entries = X.stack().rename_axis(["sample", "gene"]).reset_index(name="count")
    entries["town"] = entries["sample"].str.upper()
    days = pd.concat([entries.assign(loaded=day.date()) for day in NOON[:3]], ignore_index=True)
    if writer == "delta":
        write_delta(days)
    else:
        pl.from_pandas(days).write_parquet("t", partition_by="loaded")
    long = "t --triples sample,gene,count"
    towns = [name.upper() for name in SAMPLES]
    reads(f"{long} --id-columns town --where loaded>='2024-03-02'", 2 * X, FEATURES, towns)
    reads(long, 3 * X, FEATURES, SAMPLES, says='"loaded" varies')
    refuses(f"{long} --id-columns loaded", '"loaded"')


def test_scipy_coordinates_that_repeat(X):
    once = scipy.sparse.coo_array(X.to_numpy())
    twice = (np.r_[once.data, 3 * once.data], (np.tile(once.row, 2), np.tile(once.col, 2)))
    scipy.sparse.save_npz("t.npz", scipy.sparse.coo_array(twice))
    for rule, factor in {"sum": 4, "mean": 2, "last": 3}.items():
        reads(f"t.npz --duplicates {rule}", factor * X)
    refuses("t.npz --duplicates error", "more than once")
