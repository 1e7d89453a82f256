"""What a table's own metadata say of its files and its columns is believed."""

import datetime
import decimal
import json
import uuid
from pathlib import Path

import datasets
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import FEATURES, SAMPLES, reads, refuses
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog


def arrow(X):
    return pa.Table.from_pandas(X.reset_index(names="name"), preserve_index=False).replace_schema_metadata()


def test_delta_after_deletes_a_checkpoint_and_a_cleaned_log(X):
    parts = X.assign(site=["a/b", "c d", None] * 4)
    write_deltalake("t", arrow(parts.assign(g0=999.0)), partition_by=["site"])
    write_deltalake("t", arrow(parts[:6]), mode="overwrite")
    DeltaTable("t").create_checkpoint()
    write_deltalake("t", arrow(parts[6:]), mode="append")
    DeltaTable("t").delete("name = 's3'")
    Path("t/_delta_log", "0" * 20 + ".json").unlink()
    kept = parts.drop("s3")
    reads(
        "t",
        kept[FEATURES],
        FEATURES,
        [site if isinstance(site, str) else None for site in kept.site],
        in_order=False,
    )


def test_a_glob_into_a_delta_table(X):
    write_deltalake("t", arrow(X + 1))
    write_deltalake("t", arrow(X), mode="overwrite")
    reads("t/*.parquet", X, FEATURES, SAMPLES)
    reads(" ".join(map(str, Path("t").glob("*.parquet"))), X, says="does not list")


def test_delta_that_cannot_be_followed(X):
    for _ in range(3):
        write_deltalake("t", arrow(X), mode="append")
    add = {"path": next(Path("t").glob("*.parquet")).name, "deletionVector": {"storageType": "u"}}
    Path("t/_delta_log", f"{3:020}.json").write_text(json.dumps({"add": add}))
    refuses("t", "deletion vectors")
    Path("t/_delta_log", f"{1:020}.json").unlink()
    refuses("t", "lacks commit 1")


def test_delta_that_gained_columns(X):
    write_deltalake("t", arrow(X[:6].drop(columns="g3")))
    write_deltalake("t", arrow(X[6:].assign(site="a")), mode="append", schema_mode="merge")
    X.loc[:"s5", "g3"] = 0
    reads("t --missing zero", X, FEATURES, [None] * 6 + ["a"] * 6)
    Path("t/_delta_log/_last_checkpoint").write_text('{"version": 2}')
    refuses("t", "lacks version 2")


def test_encodings_and_extensions_of_pyarrow(X):
    table = arrow(X).set_column(1, "g0", pa.array(X.g0).dictionary_encode())
    pq.write_table(table.set_column(2, "g1", pa.array(X.g1, pa.int8()).view(pa.bool8())), "t.parquet")
    reads("t.parquet", X.assign(g1=1), FEATURES)
    vectors = [{"type": 1, "size": None, "indices": None, "values": row} for row in X.to_numpy().tolist()]
    table = pa.table({"vector": vectors})
    with pa.ipc.new_stream("t.arrows", table.schema) as stream:
        stream.write(table)
    reads("t.arrows", X)
    Path("t.arrows").write_bytes(2 * Path("t.arrows").read_bytes())
    refuses("t.arrows", "goes on after")


def test_iceberg(X):
    catalog = SqlCatalog("c", uri="sqlite:///c.db", warehouse=Path.cwd().as_uri())
    catalog.create_namespace("n")
    table = catalog.create_table("n.t", arrow(X).schema)
    table.append(arrow(X + 1))
    table.overwrite(arrow(X))
    folder = table.location().removeprefix("file://")
    for path in (folder, folder + "/data", folder + "/data/*.parquet"):
        refuses(path, "Iceberg")


def test_saved_datasets(X):
    dataset = datasets.Dataset.from_pandas(X.assign(kind=["a", "b"] * 6), preserve_index=False)
    dataset = dataset.class_encode_column("kind")
    datasets.DatasetDict(train=dataset, test=dataset).save_to_disk("d")
    datasets.load_from_disk("d/train").map(lambda row: {"g0": 0.0})
    reads("d/train", X, FEATURES, [0, 1] * 6)
    refuses("d", "d/train d/test")


def test_datasets_array2d(X):
    features = datasets.Features(image=datasets.Array2D((2, 2), "float32"), digit=datasets.Value("int64"))
    columns = {"image": X.to_numpy().reshape(12, 2, 2), "digit": range(12)}
    datasets.Dataset.from_dict(columns, features).to_parquet("t.parquet")
    reads("t.parquet", X, labels=range(12))


@pytest.mark.parametrize("engine", ["pyarrow", "fastparquet"])
def test_pandas_categories_of_numbers_and_a_falling_range(X, engine):
    frame = X.assign(dose=pd.Categorical([10, 20] * 6)).set_axis(pd.RangeIndex(50, 26, -2, name="depth"))
    frame.to_parquet("t.parquet", engine=engine)
    reads("t.parquet", X, FEATURES, range(50, 26, -2))


@pytest.mark.parametrize("frequency", ["Y", "Q", "M", "W", "W-WED", "D"])
def test_pandas_periods_in_feather(X, frequency):
    periods = pd.period_range("1968-03-01", periods=12, freq=frequency)
    X.assign(when=periods).reset_index(drop=True).to_feather("t.feather")
    reads("t.feather", X, FEATURES, [str(period).split("/")[0] for period in periods])


def test_duckdb_partitions_kept_in_the_files(X):
    table = duckdb.from_df(X.assign(run=[7] * 6 + [10] * 6, name=SAMPLES))
    table.write_parquet("t", partition_by=["run"], write_partition_columns=True)
    reads("t --id-columns name", X, FEATURES, [7] * 6 + [10] * 6)
    reads("t/run=7", X[:6], FEATURES)


def test_every_plain_type_of_duckdb(X):
    others = """DATE '9999-12-31' a, TIME '10:00' b, TIMESTAMPTZ '2020-01-01' c, INTERVAL 3 DAY d, uuid() e,
        'x'::BLOB f, 'x'::ENUM('x') h, TIMESTAMP_NS '2020-01-01' i, '1'::JSON j, TIMETZ '10:00' k"""
    numbers = "g0::HUGEINT g0, g1::DECIMAL(9, 2) g1, g2::UBIGINT g2, g3::DECIMAL(30, 5) g3"
    duckdb.from_df(X).select(f"{numbers}, {others}").write_parquet("t.parquet")
    reads("t.parquet", X, FEATURES, ["9999-12-31"] * 12)


@pytest.mark.parametrize("writer", ["write_parquet", "write_ipc", "write_ipc_stream"])
def test_every_plain_type_of_polars(X, writer):
    frame = pl.from_pandas(X).with_columns(
        g0=pl.col.g0.cast(pl.Decimal(12, 3)),
        name=pl.Series(SAMPLES).cast(pl.Categorical),
        enum=pl.lit("x").cast(pl.Enum(["x"])),
        wait=datetime.timedelta(1),
        time=datetime.time(10),
        blob=b"x",
        zoned=pl.lit(datetime.datetime(2020, 1, 1)).dt.replace_time_zone("Asia/Tokyo"),
    )
    name = "t.parquet" if writer == "write_parquet" else "t.arrow"
    getattr(frame, writer)(name)
    reads(name, X, FEATURES, SAMPLES)


def test_polars_arrays_of_two_axes_and_wide_integers(X):
    pl.DataFrame({"image": pl.Series(X.to_numpy().reshape(12, 2, 2))}).write_ipc(
        "t.arrow", compression="zstd"
    )
    reads("t.arrow", X)
    pl.from_pandas(X).cast({"g0": pl.Int128}).write_parquet("t.parquet")
    refuses("t.parquet", "64 bits")


def test_rare_types_of_pyarrow(X):
    columns = {
        "g0": pa.compute.run_end_encode(pa.array(X.g0)),
        "g1": pa.array([decimal.Decimal(value) for value in X.g1], pa.decimal256(50, 2)),
        "g2": pa.array([decimal.Decimal(value) for value in X.g2], pa.decimal32(8, 2)),
        "g3": pa.array(X.g3.astype("f2")),
        "name": pa.compute.run_end_encode(pa.array(SAMPLES)),
        "span": pa.array([pa.MonthDayNano([1, 2, 3])] * 12),
        "key": pa.array([uuid.UUID(int=i).bytes for i in range(12)], pa.uuid()),
    }
    table = pa.table(columns)
    with pa.ipc.new_file("t.arrow", table.schema) as file:
        file.write(table)
    reads("t.arrow", X, FEATURES, SAMPLES)
    table = pa.table({"vector": pa.array(X.to_numpy().tolist(), pa.list_view(pa.float64()))})
    with pa.ipc.new_file("t.arrow", table.schema) as file:
        file.write(table)
    reads("t.arrow", X)


def test_nested_columns_are_named(X):
    X.assign(band=pd.interval_range(0, 12)).to_parquet("t.parquet")
    reads("t.parquet", X, FEATURES, says='"band" is a Struct')
    pq.write_table(pa.table({"image": [[[1, 2], [3, 4]], [[1], [2, 3, 4]]]}), "t.parquet")
    refuses("t.parquet", "row 1")


def test_what_spark_records(X):
    fields = [{"name": "kind", "type": "double", "metadata": {"ml_attr": {"type": "nominal"}}}]
    metadata = {"org.apache.spark.sql.parquet.row.metadata": json.dumps({"fields": fields})}
    Path("t/_spark_metadata").mkdir(parents=True)
    for name in ("part-0.parquet", "part-failed.parquet"):
        pq.write_table(
            arrow(X.assign(kind=np.arange(12.0) % 3)).replace_schema_metadata(metadata), f"t/{name}"
        )
    Path("t/_spark_metadata/0").write_text('v1\n{"path":"file:///moved/part-0.parquet","action":"add"}')
    reads("t", X, FEATURES, SAMPLES)
    Path("t/_spark_metadata/2").write_text("v1")
    refuses("t", "lacks batch 1")
