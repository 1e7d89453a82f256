"""Long tables, repeated pairs and dates, in objects that Python holds."""

from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from nmfstream import NMF

ENTRIES = pd.DataFrame(
    {
        "USER": [1, 1, 2, 2, 3],
        "ITEM": ["a", "b", "a", "b", "a"],
        "N": [1.0, 2, 3, 4, 5],
        "town": ["x", "x", "y", "y", "x"],
        "day": pd.to_datetime(["2024-03-01", "2024-02-01", "2024-03-02", "2024-03-03", "2024-02-02"]),
    }
)


@pytest.mark.parametrize("table", [ENTRIES, pl.from_pandas(ENTRIES)], ids=["pandas", "polars"])
def test_a_long_table_carries_its_labels_and_where_chooses_entries(table: Any) -> None:
    model = NMF(1, triples=["user", "item", "n"], id_columns=["town"], where="day >= '2024-3-1'").fit(table)
    assert "labels: USER, town" in model.summary_["input"]
    assert model.summary_["samples"] == 2
    assert model.summary_["input_norm"] == pytest.approx(np.sqrt(1 + 9 + 16))


@pytest.mark.parametrize("kind", ["naive", "date", "offset", "named"])
def test_where_compares_the_times_of_a_frame(kind: str) -> None:
    days = pd.date_range("2024-02-29", periods=3)
    labels, value = {
        "naive": (days, "2024-03-01 00:00"),
        "date": (days.date, "2024-03-01 00:00"),
        "offset": (days.tz_localize("+02:00"), "2024-03-01 02:00+04:00"),
        "named": (days.tz_localize("Asia/Tokyo"), "2024-03-01 Asia/Tokyo"),
    }[kind]
    frame = pd.DataFrame({"day": labels, "a": [1.0, 3, 4], "b": 0.0})
    assert NMF(1, where=f"day >= '{value}'").fit(frame).summary_["input_norm"] == pytest.approx(5)


@pytest.mark.parametrize("form", ["coo", "csc"])
def test_a_sparse_matrix_keeps_its_repeats_for_the_rule(form: str) -> None:
    values, rows = [5.0, 2, 1], [1, 0, 1]
    matrix = {
        "coo": scipy.sparse.coo_array((values, (rows, [0, 0, 0])), (2, 2)),
        "csc": scipy.sparse.csc_array((values, rows, [0, 3, 3]), (2, 2)),
    }[form]
    for rule, merged in {"sum": 6, "mean": 3, "last": 1}.items():
        norm = NMF(1, duplicates=rule).fit(matrix).summary_["input_norm"]
        assert norm == pytest.approx(np.hypot(merged, 2))
    with pytest.raises(ValueError, match="more than once"):
        NMF(1, duplicates="error").fit(matrix)
