"""Numbers that are names are not data."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import FEATURES, SAMPLES, reads

IDS = [7157 + 31 * i for i in range(12)]


@pytest.mark.parametrize("name", ["userId", "Sample ID", "ENTREZID", "id_subject", "patient", "Lab No."])
def test_pandas_csv(X, name):
    X.set_axis(pd.Index(IDS, name=name)).to_csv("t.csv")
    reads("t.csv", X, FEATURES, IDS, says=f'"{name}" is taken for an identifier')


def test_polars_row_index(X):
    pl.from_pandas(X).with_row_index().write_ipc("t.arrow")
    reads("t.arrow", X, FEATURES, range(12), says="identifier")


def test_duckdb_customers_that_repeat_in_parts(X):
    frame = X.assign(customer_id=[50_001] * 5 + [50_002] * 7, part=[0] * 11 + [1])
    duckdb.from_df(frame).write_parquet("t", partition_by=["part"])
    reads("t", X, FEATURES, frame.customer_id, says="identifier")


def test_cbioportal_with_a_missing_number(X):
    frame = X.T.reset_index(names="Hugo_Symbol")
    frame.insert(1, "Entrez_Gene_Id", [7157, np.nan, 672, 675])
    frame.to_csv("t.txt", sep="\t", index=False)
    reads("t.txt --samples columns", X, labels=SAMPLES, says="identifier")


def test_peaks_with_their_places(X):
    places = pd.DataFrame({"chrom": "chr1", "start": [5, 90, 300, 700], "end": [50, 150, 400, 900]}, FEATURES)
    places.join(X.T).to_parquet("t.parquet", index=False)
    reads(
        "t.parquet --samples columns",
        X,
        ["chr1:5:50", "chr1:90:150", "chr1:300:400", "chr1:700:900"],
        says="ident",
    )


def test_one_sign_alone_is_a_warning(X):
    for frame in (X.assign(store_id=[1, 2] * 6), X.assign(visit=range(1, 13)), X.assign(label=[0, 1] * 6)):
        frame.to_parquet("t.parquet")
        reads("t.parquet", frame, frame.columns, says="--id-columns")


def test_columns_wins(X):
    frame = X.assign(user_id=range(1, 13))
    frame.to_csv("t.csv", index=False)
    reads("t.csv --columns *", frame, frame.columns)


def test_ordinary_names_stay_features(X):
    X.set_axis(["lipid", "ID1", "acid", "key"], axis=1).cumsum().to_csv("t.csv")
    reads("t.csv", X.cumsum(), ["lipid", "ID1", "acid", "key"])
