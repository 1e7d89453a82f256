"""Delta tables with the features that delta-rs reads and seldom writes. Their logs are written here."""

import datetime as dt
import json
import struct
import uuid
import zlib
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import FEATURES, SAMPLES, reads, refuses, run
from deltalake import DeltaTable, QueryBuilder, write_deltalake

Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
COLUMNS = {"name": "string"} | dict.fromkeys(FEATURES, "double")


def arrow(X, **more):
    return pa.table({"name": list(X.index), **{name: X[name].to_numpy() for name in X}, **more})


def commit(*actions):
    log = Path("t/_delta_log")
    log.mkdir(parents=True, exist_ok=True)
    (log / f"{len(list(log.glob('*.json'))):020}.json").write_text("\n".join(map(json.dumps, actions)))


def protocol(*features):
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    return {"protocol": versions | {"readerFeatures": features, "writerFeatures": features}}


def metadata(columns, stored=None, partitions=(), mode=None):
    """`stored` gives each column's id and physical name."""
    fields = [
        {"name": name, "type": kind, "nullable": True, "metadata": {}} for name, kind in columns.items()
    ]
    for field in fields if stored else []:
        keys = ["delta.columnMapping.id", "delta.columnMapping.physicalName"]
        field["metadata"] = dict(zip(keys, stored[field["name"]], strict=True))
    return {
        "metaData": {
            "id": str(uuid.UUID(int=1)),
            "format": {"provider": "parquet", "options": {}},
            "schemaString": json.dumps({"type": "struct", "fields": fields}),
            "partitionColumns": partitions,
            "configuration": {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "99"}
            if mode
            else {},
        }
    }


def add(name, table, partitions=None, **options):
    Path("t").mkdir(exist_ok=True)
    pq.write_table(table, f"t/{name}", **options)
    file = {"path": name, "size": Path("t", name).stat().st_size, "modificationTime": 1, "dataChange": True}
    return {
        "add": file | {"partitionValues": partitions or {}, "stats": json.dumps({"numRecords": len(table)})}
    }


def z85(data):
    words = np.frombuffer(data + bytes(-len(data) % 4), ">u4").tolist()
    return "".join(Z85[word // 85**place % 85] for word in words for place in range(4, -1, -1))


def deleting(file, rows, storage):
    """The actions that give a file a new deletion vector, which is one of Roaring's array containers."""
    data = struct.pack(f"<IQIIIHHI{len(rows)}H", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16, *rows)
    vector = {"storageType": storage, "sizeInBytes": len(data), "cardinality": len(rows)}
    if storage == "i":
        vector["pathOrInlineDv"] = z85(data)
    else:
        name = uuid.uuid4()
        path = Path(f"t/ab/deletion_vector_{name}.bin").absolute()
        path.parent.mkdir(exist_ok=True)
        framed = struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data))
        path.write_bytes(b"\1" + framed + framed)
        place = "ab" + z85(name.bytes) if storage == "u" else path.as_uri()
        vector |= {"pathOrInlineDv": place, "offset": 1 + len(framed)}
    return {"add": file["add"] | {"deletionVector": vector}}, {"remove": file["add"]}


def by_delta_rs():
    rows = QueryBuilder().register("t", DeltaTable("t")).execute("select * from t").read_all()
    return pa.table(rows).to_pandas().set_index("name").sort_index(key=lambda names: names.map(SAMPLES.index))


@pytest.mark.parametrize("storage", "iup")
def test_deleted_rows_are_left_out(X, storage):
    first, second = add("0", arrow(X[:8]), row_group_size=3), add("1", arrow(X[8:]))
    commit(protocol("deletionVectors"), metadata(COLUMNS), first, second)
    commit(*(earlier := deleting(first, [1], storage)))
    commit(*deleting(earlier[0], [1, 3, 4, 5], storage), *deleting(second, [3], storage))
    live = by_delta_rs()
    assert list(live.index) == ["s0", "s2", "s6", "s7", "s8", "s9", "s10"]
    reads("t", live, FEATURES, live.index)
    DeltaTable("t").create_checkpoint()
    reads("t", live, FEATURES, live.index)


def test_a_deletion_is_a_change_and_a_lost_vector_is_an_error(X):
    file = add("0", arrow(X))
    commit(protocol("deletionVectors"), metadata(COLUMNS), file)
    reads("t", X)
    commit(*deleting(file, [1], "u"))
    assert "has changed" in run("t --resume").stderr
    [vector] = Path("t/ab").iterdir()
    vector.write_bytes(vector.read_bytes()[:-6] + b"\2\0" + vector.read_bytes()[-4:])
    assert "deletion vector of t/0 is damaged" in run("t").stderr
    vector.unlink()
    refuses("t", f"it lacks {vector}")


@pytest.mark.parametrize("mode", ["name", "id"])
def test_mapped_columns_follow_renames_and_drops(X, mode):
    # g0 and g1 have swapped names, and g2 was dropped and then added again.
    stored = {"name": (1, "col-a"), "g1": (2, "g0"), "g0": (3, "g1"), "g2": (9, "col-b"), "g3": (5, "g3")}
    stored["site"] = (6, "col-c")

    def physical(rows, names):
        columns = {stored[name]: arrow(rows)[name] for name in names} | {
            (4, "g2"): pa.array([7.0] * len(rows))
        }
        fields = [
            pa.field(key[1], own.type, metadata={"PARQUET:field_id": str(key[0])})
            for key, own in columns.items()
        ]
        return pa.table(list(columns.values()), pa.schema(fields))

    commit(
        protocol("columnMapping"),
        metadata(COLUMNS | {"site": "string"}, stored, ["site"], mode),
        add("0", physical(X[:6], ["name", "g0", "g1", "g2", "g3"]), {"col-c": "a"}),
        add("1", physical(X[6:], ["name", "g0", "g1", "g3"]), {"col-c": "b"}),
    )
    X.loc["s6":, "g2"] = 0
    theirs = by_delta_rs()
    assert theirs[FEATURES].fillna(0).to_numpy().tolist() == X.to_numpy().tolist()
    reads("t --missing zero", X, FEATURES, theirs["site"])
    assert pq.read_table("out/H.parquet").column_names[:2] == ["name", "site"]


def test_a_name_in_another_letter_case_is_the_same_column(X):
    upper = arrow(X[:6]).rename_columns(["NAME", "G0", *FEATURES[1:]])
    commit(protocol(), metadata(COLUMNS), add("0", upper), add("1", arrow(X[6:])))
    reads("t", X, FEATURES, SAMPLES)


NOON = dt.datetime(2020, 1, 2, 12)
# The type now, a value from before it was widened, and one from after.
WIDENED = {
    "long": (pa.scalar(3, pa.int8()), pa.scalar(2**40)),
    "double": (pa.scalar(0.5, pa.float32()), pa.scalar(0.1)),
    "decimal(12,2)": (pa.scalar(3, pa.int32()), pa.scalar(Decimal("0.25"), pa.decimal128(12, 2))),
    "decimal(9,3)": (
        pa.scalar(Decimal("1.5"), pa.decimal128(4, 1)),
        pa.scalar(Decimal("0.125"), pa.decimal128(9, 3)),
    ),
    "timestamp_ntz": (pa.scalar(NOON.date()), pa.scalar(NOON)),
    "timestamp": (pa.scalar(NOON, pa.timestamp("ms")), pa.scalar(NOON, pa.timestamp("us", "UTC"))),
}


@pytest.mark.parametrize("kind", WIDENED)
@pytest.mark.parametrize("is_added", [False, True])
def test_a_label_that_was_widened_or_added_has_the_type_of_the_table(X, kind, is_added):
    before, after = (pa.repeat(value, 6) for value in WIDENED[kind])
    commit(
        protocol("typeWidening", "timestampNtz"),
        metadata(COLUMNS | {"mark": kind}),
        add("0", arrow(X[:6]) if is_added else arrow(X[:6], mark=before)),
        add("1", arrow(X[6:], mark=after)),
    )
    reads("t --id-columns name,mark", X, FEATURES, SAMPLES)
    before = pa.nulls(6, after.type) if is_added else before.cast(after.type)
    assert pq.read_table("out/H.parquet")["mark"].to_pylist() == before.to_pylist() + after.to_pylist()


def test_shredded_variants_and_an_empty_checkpoint_do_no_harm(X):
    write_deltalake("t", arrow(X[:6]))
    write_deltalake("t", arrow(X[6:]), mode="append")
    commit(protocol("variantType", "variantShredding"))
    Path(f"t/_delta_log/{1:020}.checkpoint.parquet").touch()
    reads("t", X, FEATURES, SAMPLES)
