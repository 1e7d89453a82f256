"""The real data: as a file for nmfstream, and in memory for its peers."""

import gzip
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.io
import scipy.sparse
from harness import Bench
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize

FASHION = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


@dataclass
class Data:
    name: str
    rank: int
    # The file, and the flags that prepare it.
    arguments: str
    matrix: Any


def _absent(name: str, remedy: str) -> Iterator[Data]:
    print(f"\nLeft out: {name}. {remedy}")
    return iter(())


def fashion(bench: Bench) -> Iterator[Data]:
    if not FASHION.exists():
        return _absent("Fashion-MNIST", "Install dataset-fashion-mnist, or set FASHION_MNIST.")
    parts = [
        gzip.decompress((FASHION / f"{part}-images-idx3-ubyte.gz").read_bytes()) for part in ("train", "t10k")
    ]
    pixels = np.concatenate([np.frombuffer(part, np.uint8, offset=16) for part in parts]).reshape(-1, 784)
    if not (bench.work / "fashion.parquet").exists():
        columns = {f"px{at}": column for at, column in enumerate(np.ascontiguousarray(pixels.T))}
        pq.write_table(pa.table(columns), bench.work / "fashion.parquet")
    return iter([Data("Fashion-MNIST", 32, "fashion.parquet", pixels.astype(np.float32))])


def scaled_fashion(bench: Bench) -> Iterator[Data]:
    """Pixels from 0 to 1. scikit-learn's start and its stopping rule both depend on the scale."""
    for data in fashion(bench):
        yield Data(f"{data.name} ÷ 255", data.rank, f"{data.arguments} --scale {1 / 255}", data.matrix / 255)


def real(name: str) -> Path | None:
    folder = os.environ.get("NMFSTREAM_TEST_DATA")
    return Path(folder, name).resolve() if folder and Path(folder, name).exists() else None


def news(bench: Bench) -> Iterator[Data]:
    if not (counts := real("news/docs_by_terms.mtx.gz")):
        return _absent("20 Newsgroups", "Put news/docs_by_terms.mtx.gz under NMFSTREAM_TEST_DATA.")
    weights = TfidfTransformer().fit_transform(scipy.io.mmread(counts)).astype(np.float32).tocsr()
    scipy.sparse.save_npz(bench.work / "news.npz", weights, compressed=False)
    return iter([Data("20 Newsgroups", 20, "news.npz", weights)])


def news_counts() -> Iterator[Data]:
    if counts := real("news/docs_by_terms.mtx.gz"):
        yield Data("20 Newsgroups", 20, f"{counts} --precision f32", scipy.io.mmread(counts).tocsr())


def million(bench: Bench) -> Iterator[Path]:
    """Each image of Fashion-MNIST, moved by up to one pixel up or down and two to either side."""
    path = bench.work / "million.npy"
    for data in () if path.exists() else fashion(bench):
        squares = data.matrix.astype(np.uint8).reshape(-1, 28, 28)
        moved = [np.roll(squares, (at // 5 - 1, at % 5 - 2), (1, 2)) for at in range(15)]
        np.save(path, np.reshape(moved, (-1, 784)))
    return iter([path] if path.exists() else [])


def pbmc(prepared: bool) -> Iterator[Data]:
    if not (path := real("pbmc3k/pbmc3k.h5ad")):
        return _absent("pbmc3k", "Put pbmc3k/pbmc3k.h5ad under NMFSTREAM_TEST_DATA.")
    counts = scipy.sparse.csr_matrix(anndata.read_h5ad(path).X, dtype=np.float32)
    if not prepared:
        return iter([Data("pbmc3k", 20, f"{path} --precision f32", counts)])
    flags = "--precision f32 --normalize l1 --scale 1e4 --log1p"
    return iter([Data("pbmc3k", 20, f"{path} {flags}", (normalize(counts, "l1") * 1e4).log1p())])


def atlas(bench: Bench) -> Iterator[Path]:
    """200,000 cells, each a third of the reads of three cells of pbmc3k that lie near one another."""
    path = bench.work / "atlas.npz"
    for raw, prepared in () if path.exists() else zip(pbmc(False), pbmc(True), strict=True):
        generator, embedded = (
            np.random.default_rng(0),
            TruncatedSVD(30, random_state=0).fit_transform(prepared.matrix),
        )
        near = kneighbors_graph(embedded, 30).indices.reshape(-1, 30)
        blocks = []
        for _ in range(20):
            trios = generator.choice(30, (10_000, 3))
            members = np.take_along_axis(generator.choice(near, 10_000), trios, axis=1)
            block = raw.matrix[members[:, 0]] + raw.matrix[members[:, 1]] + raw.matrix[members[:, 2]]
            block.data = generator.binomial(block.data.astype(int), 1 / 3).astype(np.float32)
            block.eliminate_zeros()
            blocks.append(block)
        scipy.sparse.save_npz(path, scipy.sparse.vstack(blocks, "csr"), compressed=False)
    return iter([path] if path.exists() else [])


def matched_cosines(wanted: Any, found: Any) -> Any:
    """For each column of `wanted`, its cosine with a partner of its own among the columns of `found`."""
    cosines = normalize(wanted.T) @ normalize(found.T).T
    return cosines[linear_sum_assignment(-cosines)]


def relative_error(matrix: Any, h: Any, w: Any) -> float:
    """‖X − h wᵀ‖ / ‖X‖, in f64."""
    h, w = np.asarray(h, np.float64), np.asarray(w, np.float64)
    squares = overlap = 0.0
    for first in range(0, len(h), 8192):
        block = matrix[first : first + 8192].astype(np.float64)
        squares += np.square(block.data if scipy.sparse.issparse(block) else block).sum()
        overlap += np.vdot(block @ w, h[first : first + 8192])
    return float(np.sqrt(1 + (np.vdot(h.T @ h, w.T @ w) - 2 * overlap) / squares))


def factor(folder: Path, name: str) -> Any:
    written = pq.read_table(folder / f"{name}.parquet")
    return np.column_stack(
        [written[column] for column in written.column_names if column.startswith("component_")]
    )
