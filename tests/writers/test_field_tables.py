"""The usual tables of genomics and spectroscopy, laid out with pandas as their own tools write them."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import FEATURES, SAMPLES, reads, refuses

HTSEQ = ["no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique"]
STAR = ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"]


def counts(X, counters=()):
    return X.assign(**dict.fromkeys(counters, 9000)).T.astype(int)


@pytest.mark.parametrize("prefix", ["", "__"])
def test_htseq_without_a_header(X, prefix):
    counts(X, [prefix + name for name in HTSEQ]).to_csv("t.txt", sep="\t", header=False)
    reads("t.txt --samples columns", X, FEATURES, says="counters")


def test_star_counters_come_first(X):
    counts(X, STAR).loc[STAR + FEATURES].to_csv("t.csv", quoting=2)
    reads("t.csv --samples columns", X, FEATURES, SAMPLES, says="counters")


def test_counters_as_columns(X):
    counts(X, ["__" + name for name in HTSEQ]).T.to_parquet("t.parquet")
    reads("t.parquet", X, FEATURES, SAMPLES, says="counters")


def test_a_term_called_ambiguous_stays(X):
    X.rename(columns={"g2": "ambiguous"}).T.to_csv("t.csv")
    reads("t.csv --samples columns", X, ["g0", "g1", "ambiguous", "g3"])


@pytest.mark.parametrize("delimiter", ["\t", ","])
def test_feature_counts_with_numbers_for_genes(X, delimiter):
    places = pd.DataFrame(
        {"Chr": 1, "Start": 10, "End": 99, "Strand": "+", "Length": 90, "gene_name": list("abcd")}, FEATURES
    )
    places.join(counts(X)).set_axis([11, 12, 13, 14]).to_csv("t.txt", sep=delimiter, index_label="Geneid")
    reads("t.txt --samples columns", X, ["11", "12", "13", "14"], SAMPLES)


def test_geo_series_with_numbers_for_probes(X):
    table = counts(X).set_axis([3, 3, 4, 5]).to_csv(sep="\t", index_label="ID_REF", quoting=2)
    notes = '!Series_title\t"A 5" disc"\n' + "!Series_summary\t1\n" * 3000 + "!series_matrix_table_begin\n"
    Path("t.txt.gz").write_bytes(gzip.compress(f"{notes}{table}!series_matrix_table_end\n".encode()))
    reads("t.txt.gz --samples columns", X, ["3", "3", "4", "5"], SAMPLES)
    reads("t.txt.gz", X.T, says="--samples columns")
    Path("t.txt").write_text(notes + table)
    refuses("t.txt", "ends before its table does")
    Path("t.txt").write_text(notes + table.splitlines()[0] + "\n!series_matrix_table_end\n")
    refuses("t.txt", "supplementary")


def test_geo_soft_dataset(X):
    table = counts(X.rename(index="GSM{}".format)).assign(GI=10**6).reset_index(names="IDENTIFIER")
    table = table.to_csv(sep="\t", index_label="ID_REF")
    Path("t.soft").write_text(
        f"^DATASET = GDS1\n#ID_REF = probe\n!dataset_table_begin\n{table}!dataset_table_end\n"
    )
    reads("t.soft --samples columns", X, [f"{j}:g{j}" for j in range(4)])


def test_gct_with_numbers_for_descriptions(X):
    table = counts(X)
    table.insert(0, "Description", [5, 5, 6, 6])
    Path("t.gct").write_text("#1.2\t\t\n4\t12\t\n" + table.to_csv(sep="\t", index_label="Name"))
    reads("t.gct --samples columns", X, ["g0:5", "g1:5", "g2:6", "g3:6"], SAMPLES)


def test_gct_annotations_label_the_samples(X):
    notes = pd.DataFrame([["lung", "gut"] * 6, range(12)], ["tissue", "day"], SAMPLES)
    Path("t.gct").write_text(
        "#1.3\n4\t12\t0\t2\n" + pd.concat([notes, counts(X)]).to_csv(sep="\t", index_label="id")
    )
    reads("t.gct --samples columns", X, FEATURES, ["lung", "gut"] * 6)


@pytest.mark.parametrize("second", [["x", "y", "x", "y"], [400, 410, 400, 410]])
def test_pandas_columns_of_two_levels(X, second):
    columns = pd.MultiIndex.from_arrays([list("AABB"), second], names=["probe", "band"])
    X.set_axis(columns, axis=1).rename_axis("site").to_csv("t.csv")
    reads("t.csv", X, [f"{a}:{b}" for a, b in columns], SAMPLES, says="2 rows")


def test_a_row_of_units(X):
    X.set_axis(pd.MultiIndex.from_arrays([FEATURES, ["mV", "mV", "A", "K"]]), axis=1).to_csv(
        "t.csv", index=False
    )
    reads("t.csv", X, FEATURES, says="2 rows")


def test_falling_wavenumbers_with_decimal_commas(X):
    axis = pd.DataFrame([[4000.5, 3998.5, 3996.5, 3994.5]], ["Wavenumber"], FEATURES)
    pd.concat([axis, X]).to_csv("t.csv", sep=";", decimal=",", index_label="Sample")
    reads("t.csv", X, FEATURES, SAMPLES, says="2 rows")


def test_a_doubtful_row_is_settled_by_header_rows(X):
    frame = pd.concat([pd.DataFrame([[10, 10, 20, 20]], [""], FEATURES), X])
    frame.to_csv("t.csv", index_label="sample")
    reads("t.csv", frame, says="--header-rows")
    reads("t.csv --header-rows 1", frame)
    reads("t.csv --header-rows 2", X, FEATURES, SAMPLES, says="2 rows")


def test_a_first_sample_without_values_is_no_header(X):
    X.iloc[0] = np.nan
    X.to_csv("t.csv")
    reads("t.csv --missing zero", X.fillna(0), FEATURES, SAMPLES)
    X.to_csv("t.csv", index=False, na_rep="ND")
    refuses("t.csv", "line 2")
