"""Preparation from the raw file: the topics that it leads to, and its time and memory against scanpy's."""

import functools
import itertools
import os
import subprocess
from pathlib import Path
from typing import Any

import anndata
import datasets
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scanpy
import scipy.io
import scipy.sparse
from harness import MIB, Bench, duration, table, timed
from sklearn.decomposition import NMF
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS, TfidfTransformer


def coherence(present: Any, tops: list[list[int]]) -> float:
    """The mean NPMI of the pairs of each topic's top words, over documents."""
    scores = []
    for top in tops:
        together = (present[:, top].T @ present[:, top]).toarray() / present.shape[0]
        for a, b in itertools.combinations(range(len(top)), 2):
            both = together[a, b]
            scores.append(np.log(both / together[a, a] / together[b, b]) / -np.log(both) if both else -1)
    return float(np.mean(scores))


def topics(bench: Bench, matrix: Path, names: Path) -> None:
    counts, terms = scipy.io.mmread(matrix).tocsc(), np.array(names.read_text().splitlines())
    present = (counts > 0).astype(float)
    used, is_stop = np.ravel(present.sum(axis=0)), np.isin(np.char.lower(terms), list(ENGLISH_STOP_WORDS))
    kept = np.flatnonzero((used >= 5) & (used <= counts.shape[0] / 2) & ~is_stop)
    ours = bench.run(f"fit {matrix} --feature-names {names} --recipe text --rank 20")
    assert pq.read_table(ours.folder / "W.parquet")["feature"].to_pylist() == list(terms[kept])
    theirs = NMF(20, random_state=0).fit(TfidfTransformer().fit_transform(counts[:, kept]))

    def row(name: str, w: Any) -> dict[str, object]:
        tops = [list(kept[np.argsort(-topic)[:10]]) for topic in w.T]
        return {
            "20 Newsgroups, rank 20": name,
            "NPMI": f"{coherence(present, tops):.3f}",
            "stop words": is_stop[tops].sum(),
        }

    table(
        [row("`--recipe text`", datasets.factor(ours.folder, "W")), row("scikit-learn", theirs.components_.T)]
    )


def in_scanpy(path: Path) -> None:
    cells = anndata.AnnData(scipy.sparse.load_npz(path))
    scanpy.pp.filter_genes(cells, min_cells=3)
    scaled = scanpy.pp.normalize_total(cells, copy=True)
    scanpy.pp.log1p(scaled)
    variable = scanpy.pp.highly_variable_genes(scaled, n_top_genes=2000, inplace=False)
    scanpy.pp.scale(cells[:, variable.highly_variable.to_numpy()].copy(), zero_center=False)


def cells(bench: Bench, atlas: Path) -> None:
    peaks: dict[int, int] = {}

    def ours(copies: int) -> float:
        store, peak = bench.work / "prepared.nmfstore", bench.work / "peak"
        flags = "--recipe single-cell --markers=false --memory 256MiB --overwrite --quiet".split()
        command: list[str | Path] = ["/usr/bin/time", "-f%M", f"-o{peak}", bench.program, "convert"]
        seconds = timed(lambda: subprocess.run([*command, *[atlas] * copies, store, *flags], check=True))
        peaks[copies] = max(peaks.get(copies, 0), int(peak.read_text()) * 1024)
        store.unlink()
        return seconds

    once, theirs = bench.side_by_side(lambda: ours(1), lambda: timed(lambda: in_scanpy(atlas)))
    rows = [
        ("nmfstream", once, 1),
        ("scanpy, in RAM", theirs, 0),
        ("nmfstream, ten times the cells", ours(10), 10),
    ]
    table(
        {
            "the atlas, prepared": name,
            "time": duration(seconds),
            "peak": f"{peaks[copies] / MIB:.0f} MiB" if copies else "",
        }
        for name, seconds, copies in rows
    )


def store_size(bench: Bench, atlas: Path) -> None:
    """The recipe's store also keeps the raw counts, from which a fit finds the markers."""
    store = bench.convert(atlas, "prepared.nmfstore", "--recipe single-cell --memory 256MiB")
    table([{"the atlas's store, with the raw counts": f"{store.stat().st_size / 1e6:.0f} MB"}])
    store.unlink()


def lists(bench: Bench) -> None:
    """A list in `where` costs one look-up for each sample, so its length should hardly matter."""
    samples = 1_000_000
    values = np.random.default_rng(0).poisson(3, (4, samples)).astype("u1")
    columns = {f"f{at}": column for at, column in enumerate(values)}
    names = [f"s{sample}" for sample in range(samples)]
    pq.write_table(pa.table({"name": names, **columns}), bench.work / "named.parquet")

    def seconds(length: int) -> float:
        listed = ", ".join(f"'{name}'" for name in names[:: samples // length])
        (bench.work / "listed.toml").write_text(
            f'[input]\npath = "named.parquet"\nwhere = "name in ({listed})"\n'
        )
        ran = bench.run("fit listed.toml --rank 2 --init random --max-iterations 1")
        assert ran.summary["samples"] == length
        return ran.seconds

    lengths = (50, 5_000, 50_000)
    times = bench.side_by_side(*(functools.partial(seconds, length) for length in lengths))
    table(
        {"names in `where`, of a million": f"{length:,}", "time": duration(time)}
        for length, time in zip(lengths, times, strict=True)
    )


def run(bench: Bench) -> None:
    lists(bench)
    news = Path(os.environ.get("NMFSTREAM_TEST_DATA", ""), "news").resolve()
    if news.exists():
        topics(bench, news / "docs_by_terms.mtx.gz", news / "terms.txt")
    for atlas in datasets.atlas(bench):
        cells(bench, atlas)
        store_size(bench, atlas)
