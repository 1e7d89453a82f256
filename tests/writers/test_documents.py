"""Raw text, as real writers save it, against scikit-learn's vectorisers."""

import gzip
import json
import os
import random
import subprocess
import sys
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from deltalake import write_deltalake
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer

PROGRAM = os.environ.get("NMFSTREAM_TEST_PROGRAM", "nmfstream")
QUICK = "--rank 2 --solver hals --init random --max-iterations 3"


def command(line, stdin=None):
    return subprocess.run([PROGRAM, *line.split()], capture_output=True, input=stdin)


def fit(arguments, out="out", stdin=None):
    done = command(f"fit {arguments} {QUICK} --out {out} --overwrite", stdin)
    assert done.returncode == 0, done.stderr.decode()
    return pd.read_parquet(f"{out}/W.parquet"), pd.read_parquet(f"{out}/H.parquet")


def refusal(arguments):
    done = command(f"fit {arguments} {QUICK} --out out --overwrite")
    assert done.returncode in (2, 3), done.stderr.decode()
    return " ".join(done.stderr.decode().split())


def numbers(factor):
    return factor.filter(regex="^component_").to_numpy()


def agrees(arguments, vectoriser, texts, stdin=None):
    """The vectoriser's matrix gives the same factors, which it would not if one count differed."""
    matrix = vectoriser.fit_transform([text or "" for text in texts])
    scipy.sparse.save_npz("expected.npz", matrix)
    W, H = fit(f"{arguments} --precision f64", stdin=stdin)
    expected = fit("expected.npz --precision f64", "expected")
    assert list(W["feature"]) == list(vectoriser.get_feature_names_out())
    for found, wanted in zip((W, H), expected, strict=True):
        np.testing.assert_allclose(numbers(found), numbers(wanted), rtol=1e-9, atol=1e-12)
    return H


@pytest.fixture
def articles():
    generator = random.Random(0)
    subjects = ["Bank rate loan fund café", 'goal "match" team coach ΟΔΟΣ', "song, band;\ttour album naïve"]
    subjects = [subject.split(" ") for subject in subjects]
    common = ["the", "of", "and", "I", "don't", "2024", "#1", "\n", "\r\n"]
    bodies = [
        " ".join(generator.choices(subjects[at % 3] * 2 + common, k=25)) + f" w{at}" for at in range(60)
    ]
    bodies[7], bodies[11] = None, ""
    return pd.DataFrame({"id": range(60), "year": [1999 + at % 3 for at in range(60)], "body": bodies})


def zstd(path, data):
    with pa.CompressedOutputStream(path, "zstd") as file:
        file.write(data)


def lines(frame):
    return frame.to_json(orient="records", lines=True).encode()


WRITERS = {
    "a.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=16),
    "dictionary.parquet": lambda frame, path: frame.astype({"body": "category"}).to_parquet(path),
    "polars.arrow": lambda frame, path: polars.from_pandas(frame).write_ipc(path),
    "a.feather": lambda frame, path: pyarrow.feather.write_feather(frame, path),
    "delta": lambda frame, path: write_deltalake(path, frame),
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.tsv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "excel.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", encoding="utf-8-sig"),
    "utf16.csv": lambda frame, path: frame.to_csv(path, index=False, encoding="utf-16"),
    "a.csv.zst": lambda frame, path: zstd(path, frame.to_csv(index=False).encode()),
    "a.jsonl": lambda frame, path: Path(path).write_bytes(lines(frame)),
    "a.json.gz": lambda frame, path: Path(path).write_bytes(gzip.compress(lines(frame))),
    "a.jsonl.zst": lambda frame, path: zstd(path, lines(frame)),
    "polars.ndjson": lambda frame, path: polars.from_pandas(frame).write_ndjson(path),
}


@pytest.mark.parametrize("path", WRITERS)
def test_each_table_gives_the_counts_and_keeps_its_labels(articles, path):
    WRITERS[path](articles, path)
    H = agrees(f"{path} --text-column body", CountVectorizer(), articles.body.fillna(""))
    assert list(H.columns[:2]) == ["id", "year"] and list(map(int, H.year)) == list(articles.year)


@pytest.mark.parametrize("path", ["a.parquet", "a.csv", "a.jsonl"])
@pytest.mark.parametrize("ngrams", [1, 2])
def test_the_recipe_finds_the_column_and_weights_as_scikit_learn_does(articles, path, ngrams):
    WRITERS[path](articles, path)
    recipe = TfidfVectorizer(stop_words="english", min_df=5, max_df=0.5, ngram_range=(1, ngrams))
    agrees(f"{path} --recipe text --ngrams {ngrams}", recipe, articles.body.fillna(""))
    assert (
        'the documents are in the column "body"' in json.loads(Path("out/summary.json").read_text())["input"]
    )
    assert b"text_column" in command(f"fit {path} --rank 2 --out unasked").stderr


@pytest.mark.parametrize("ngrams", [1, 2])
def test_words_are_found_alike_in_every_script(ngrams):
    generator = random.Random(ngrams)
    known = [
        chr(at) for at in range(sys.maxunicode) if unicodedata.category(chr(at)) not in ("Cn", "Cs", "Co")
    ]
    every = [f"{letter}{letter} a{letter}" for letter in known if not "\u3400" < letter < "\ud7a3"]
    odd = "ΣΣσİıǅẞK_'.· \u0301\u200d\u00ad"
    mixed = ["".join(generator.choices(generator.sample(known, 5) + list(odd), k=40)) for _ in range(2000)]
    texts = [" ".join(every[at : at + 500]) for at in range(0, len(every), 500 * ngrams**3)] + mixed
    pq.write_table(pa.table({"text": texts}), "a.parquet")
    arguments = f"a.parquet --text-column text --ngrams {ngrams}"
    agrees(arguments, CountVectorizer(ngram_range=(1, ngrams)), texts)


def test_a_vocabulary_that_spills_changes_no_bit():
    generator = np.random.default_rng(0)
    texts = [" ".join(f"w{word}" for word in generator.zipf(1.08, 60) % 10**9) for _ in range(8000)]
    pq.write_table(pa.table({"text": texts}), "a.parquet", row_group_size=500)
    arguments = "a.parquet --text-column text --ngrams 2 --min-samples 2"
    agrees(f"{arguments} --memory 48MiB", CountVectorizer(min_df=2, ngram_range=(1, 2)), texts)
    fit(f"{arguments} --precision f64 --threads 1", "ample")
    assert all(
        Path("out", name).read_bytes() == Path("ample", name).read_bytes()
        for name in ("W.parquet", "H.parquet")
    )


def test_max_features_keeps_the_largest_sums():
    texts = [
        " ".join(f"w{word}" for word in range(20) for _ in range((word + 1) * (at % 3))) for at in range(9)
    ]
    pd.DataFrame({"text": texts}).to_parquet("a.parquet")
    agrees("a.parquet --text-column text --max-features 7", CountVectorizer(max_features=7), texts)


def test_a_folder_of_prose_needs_only_the_recipe(articles):
    articles = articles.sort_values(["year", "id"])
    for row in articles.fillna("").itertuples():
        Path(f"news/{row.year}").mkdir(parents=True, exist_ok=True)
        Path(f"news/{row.year}/{row.id}.txt").write_bytes(row.body.replace("\t", " ").encode())
    recipe = TfidfVectorizer(stop_words="english", min_df=5, max_df=0.5)
    H = agrees("news --recipe text --group-by folder", recipe, articles.body.fillna(""))
    assert list(H.file) == [f"{at}.txt" for at in articles.id] and list(H.folder) == list(
        map(str, articles.year)
    )
    assert 'format = "documents"' in refusal("news")
    Path("news/1999/bad.txt").write_bytes(b"one line\ncaf\xe9 cr\xe8me")
    assert "bad.txt, line 2" in refusal("news --recipe text")


def test_parts_stdin_and_a_store_give_the_same_counts(articles):
    for part in range(3):
        Path(f"part-{part}.jsonl.gz").write_bytes(gzip.compress(lines(articles[20 * part : 20 * part + 20])))
    texts = articles.body.fillna("")
    agrees("part-*.jsonl.gz --text-column body", CountVectorizer(), texts)
    agrees("- --text-column body", CountVectorizer(), texts, stdin=lines(articles))
    assert command("convert part-*.jsonl.gz a.nmfstore --text-column body --ngrams 2").returncode == 0
    agrees("a.nmfstore", CountVectorizer(ngram_range=(1, 2)), texts)
    assert "<q>" in Path("out/report.html").read_text()


@pytest.mark.parametrize("path", ["a.csv", "a.jsonl"])
def test_numbers_beside_documents_choose_samples(articles, path):
    WRITERS[path](articles, path)
    kept = articles[articles.year >= 2000]
    arguments = f"{path} --text-column body --min-samples 2 --where year>=2000"
    assert list(map(int, agrees(arguments, CountVectorizer(min_df=2), kept.body.fillna("")).id)) == list(
        kept.id
    )


@pytest.mark.parametrize("settings", ["--recipe text --ngrams 2", "--text-column body"])
def test_new_documents_are_counted_as_the_model_s_were(articles, settings):
    articles.to_parquet("a.parquet")
    fit(f"a.parquet {settings}", "model")
    texts = [articles.body[0], articles.body[0].upper() + " zebra", None, "zebra crossing"]
    pd.DataFrame({"body": texts}).to_json("new.jsonl", orient="records", lines=True)
    for path, out in (("a.parquet", "all"), ("new.jsonl", "new")):
        done = command(f"transform model {path} --out {out}")
        assert done.returncode == 0 and b"warning" not in done.stderr.lower(), done.stderr
    first = numbers(pd.read_parquet("all/H.parquet"))[0]
    assert first.any()
    np.testing.assert_allclose(
        numbers(pd.read_parquet("new/H.parquet")), [first, first, [0, 0], [0, 0]], 1e-4
    )


def test_the_report_shows_the_start_of_a_document_as_text():
    texts = ["<script>alert(1)</script> red apple", "red <b>apple</b> pie", "blue sky", "blue sea and sky"]
    pd.DataFrame({"text": texts}).to_parquet("a.parquet")
    assert list(fit("a.parquet --text-column text")[1].columns) == ["sample", "component_1", "component_2"]
    page = Path("out/report.html").read_text()
    assert "<q>&lt;script&gt;alert(1)" in page and "<script" not in page


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.jsonl", b'{"body": "aa bb"}\n\n{"body": "cc}\n', "a.jsonl, line 3: the JSON is broken"),
        ("a.jsonl", b'{"body": "aa bb"}\n{"body": "caf\xe9"}\n', "a.jsonl, line 2: the text is not UTF-8"),
        ("a.jsonl", b'{"body": "aa bb", "body": "cc"}\n', "line 1: the key"),
        ("a.jsonl", b'{"body": 3}\n{"body": 4}\n', "and not text"),
        ("a.jsonl", b'{"text": "aa bb"}\n', "has no such column"),
        ("a.csv", b'id,body\n1,"aa\nbb"\n2,cc, dd\n', "a.csv, line 4: the table is ragged"),
        ("a.csv", b'id,body\n1,"aa bb\n2,cc dd\n', "a.csv, line 2: the quote"),
        ("a.csv", b"id,body\n1,aa bb\n2,caf\xe9\n", "a.csv, line 3: the text is not UTF-8"),
        ("a.csv", b"id,body\n1,a b\n2,!\n", "the documents have no words"),
        ("a.csv", b"id,body\n1,aa\n2," + b"long " * 150_000 + b"\n", "the limit for a document is"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_refused_with_its_place(name, content, words):
    Path(name).write_bytes(content)
    assert words in refusal(f"{name} --text-column body --memory 48MiB")


@pytest.mark.parametrize(
    "settings", ["--text-column body", "--recipe text --min-samples 1 --max-share 1 --weighting none"]
)
@pytest.mark.parametrize(
    ("before", "end", "after", "warning"),
    [
        ("Report,,\n,,\n", "\n", "", "as a title"),
        ("# Exported today\n", ",\r\n", ",,\n  \n", ""),
        ("", "\n  \n", "", ""),
    ],
)
def test_a_spreadsheet_s_title_and_padding_are_not_documents(settings, before, end, after, warning):
    texts = ["red apple pie, red plum jam", "blue sky blue sea grey cloud", "red sky plum cloud apple sea"]
    rows = ["id,body", *(f'{at},"{text}"' for at, text in enumerate(texts))]
    Path("a.csv").write_text(before + end.join(rows) + end + after)
    assert list(agrees(f"a.csv {settings}", CountVectorizer(), texts).columns[:2]) == ["id", "component_1"]
    warnings = json.loads(Path("out/summary.json").read_text())["warnings"]
    assert [warning in own for own in warnings if "max_iterations" not in own] == [True] * bool(warning)


def test_json_lines_are_a_table_like_any_other():
    values = np.random.default_rng(0).integers(1, 9, (3000, 4)).astype(float)
    values[-1, 0] = 2.5
    np.save("a.npy", values)
    expected = numbers(fit("a.npy")[1])
    rows = {
        "": [
            {
                "name": f"s{at}",
                **{key: int(v) if v % 1 == 0 else v for key, v in zip("abcd", row, strict=True)},
            }
            for at, row in enumerate(values)
        ],
        "--id-columns name": [{"name": f"s{at}", "v": list(row)} for at, row in enumerate(values)],
        "--triples s,f,v": [{"s": s, "f": f, "v": v} for (s, f), v in np.ndenumerate(values)],
    }
    for arguments, objects in rows.items():
        objects[1] = dict(reversed(objects[1].items()))
        Path("a.jsonl").write_text("".join(json.dumps(one) + "\n" for one in objects))
        np.testing.assert_allclose(numbers(fit(f"a.jsonl {arguments}")[1]), expected, 1e-9, 1e-9)
