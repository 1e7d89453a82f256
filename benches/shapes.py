"""The budget on shapes that strain it: millions of features or keys, many row groups, and at random."""

import json
import re
import shutil
import subprocess
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import scipy.io
import scipy.sparse as sp
from harness import MIB, Bench, duration, table

JOBS = 300
LONG = "--triples sample,feature,value"


def scattered(rng: np.random.Generator, shape: tuple[int, int], entries: int, used: int) -> Any:
    """Counts in only `used` of the columns."""
    columns = rng.choice(shape[1], used, replace=False)[rng.integers(used, size=entries)]
    values = rng.integers(1, 9, entries).astype(np.float32)
    return sp.csr_matrix((values, (rng.integers(shape[0], size=entries), columns)), shape=shape)


def dense(matrix: Any) -> Any:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}:{number * 1000}-{number * 1000 + 500}" for number in range(count)]


def write_h5ad(path: Path, matrix: Any) -> None:
    obs, var = (pd.DataFrame(index=names(*axis)) for axis in zip(("cell", "chr1"), matrix.shape, strict=True))
    anndata.AnnData(matrix, obs, var).write_h5ad(path)


def write_chunked(path: Path, matrix: Any) -> None:
    with h5py.File(path, "w") as file:
        file.create_dataset("v", data=dense(matrix), compression="lzf")


def write_long(path: Path, matrix: Any, as_text: bool = False) -> None:
    entries = sp.coo_matrix(matrix)
    keys = [entries.row, entries.col]
    if as_text:
        keys = [pa.array(names("key", side)).take(key) for side, key in zip(matrix.shape, keys, strict=True)]
    pq.write_table(pa.table({"sample": keys[0], "feature": keys[1], "value": entries.data}), path)


def vectors(matrix: Any) -> Any:
    return pa.table({"v": pa.FixedSizeListArray.from_arrays(dense(matrix).ravel(), matrix.shape[1])})


def columns(matrix: Any) -> Any:
    return pa.table(dict(zip(names("c", matrix.shape[1]), dense(matrix).T, strict=True)))


def write_parts(path: Path, matrix: Any) -> None:
    path.mkdir()
    for number, rows in enumerate(np.array_split(np.arange(matrix.shape[0]), 3)):
        write_h5ad(path / f"{number}.h5ad", matrix[rows])


def write_long_labels(path: Path, matrix: Any) -> None:
    """Up to 200 MB of labels. The long ones are in the second half, so the first rows give no warning."""
    samples = matrix.shape[0]
    length = min(400_000_000 // samples, 1_000_000)
    labels = pa.array(f"s{row}".ljust(length if 2 * row > samples else 0, "x") for row in range(samples))
    table = vectors(matrix).add_column(0, "label", labels)
    pq.write_table(table, path, compression="zstd", row_group_size=max(1, 4_000_000 // length))


@dataclass
class Format:
    file: str
    write: Callable[[Path, Any], object]
    flags: str = ""
    is_sparse: bool = False
    # The most samples and features that anyone would write so.
    most: tuple[float, float] = (np.inf, np.inf)


FORMATS = [
    Format("c.npy", lambda path, v: np.save(path, dense(v))),
    Format("fortran.npy", lambda path, v: np.save(path, np.asfortranarray(dense(v)))),
    Format("swapped.npy", lambda path, v: np.save(path, dense(v).astype(">f4"))),
    Format("dense.npz", lambda path, v: np.savez(path, v=dense(v))),
    Format("csr.npz", lambda path, v: sp.save_npz(path, sp.csr_matrix(v), compressed=False), is_sparse=True),
    Format("csc.npz", lambda path, v: sp.save_npz(path, sp.csc_matrix(v), compressed=False), is_sparse=True),
    Format("v.mtx", lambda path, v: scipy.io.mmwrite(path, sp.coo_matrix(v)), is_sparse=True),
    Format("csr.h5ad", lambda path, v: write_h5ad(path, sp.csr_matrix(v)), is_sparse=True),
    Format("dense.h5ad", lambda path, v: write_h5ad(path, dense(v))),
    Format("chunked.h5", write_chunked),
    Format("parts", write_parts, is_sparse=True),
    Format("joined", write_parts, "--join union", is_sparse=True),
    Format("long.parquet", write_long, LONG, is_sparse=True),
    Format("keys.parquet", lambda path, v: write_long(path, v, as_text=True), LONG, is_sparse=True),
    Format("vectors.parquet", lambda path, v: pq.write_table(vectors(v), path)),
    Format("labels.parquet", write_long_labels),
    Format("more-labels.parquet", write_long_labels, "--id-columns label", most=(2e3, np.inf)),
    Format("vectors.arrow", lambda path, v: pyarrow.feather.write_feather(vectors(v), path)),
    Format("columns.parquet", lambda path, v: pq.write_table(columns(v), path), most=(np.inf, 2e4)),
    Format(
        "tall.parquet",
        lambda path, v: pq.write_table(columns(v.T), path),
        "--samples columns",
        most=(2e4, np.inf),
    ),
    Format("v.csv", lambda path, v: columns(v).to_pandas().to_csv(path, index=False), most=(np.inf, 1e5)),
    Format(
        "tall.csv",
        lambda path, v: columns(v.T).to_pandas().to_csv(path, index=False),
        "--samples columns",
        most=(1e5, np.inf),
    ),
]
SOLVERS = ["auto", "auto", "auto", "inom", "parinom", "acc-parinom", "mu", "acc-mu", "hals", "anls", "admm"]
OPTIONS = [
    "",
    "",
    "",
    "--solver auto --loss kl",
    "--solver hals --l1-w 0.01 --l2-h 0.1",
    "--precision f64",
    "--restarts 3",
    "--restarts 3 --consensus",
    "--normalize l1 --log1p",
    "--min-samples 1 --weighting tfidf",
    "--variable-features 2000 --weighting unit-variance --markers",
    "--weighting unit-variance --output-format csv",
    "--cap-total auto --sample-fit",
    "--checkpoint-seconds 0 --output-format npy",
]


@dataclass
class Attempt:
    peak: float
    # In MiB, where it was refused for its budget.
    advice: int | None
    files: dict[str, Any]


def attempt(bench: Bench, arguments: str, memory: int, out: str = "out") -> Attempt:
    folder, peak = bench.work / out, bench.work / "peak"
    shutil.rmtree(folder, ignore_errors=True)
    flags = f"{arguments} --memory {memory}MiB --quiet --out {out}"
    command = ["/usr/bin/time", "-f%M", f"-o{peak}", str(bench.program), *flags.split()]
    ran = subprocess.run(command, cwd=bench.work, capture_output=True, text=True)
    advice = re.search(r"`memory` (?:of at least|to) (\d+)MiB", ran.stderr) if ran.returncode else None
    if ran.returncode and not advice:
        raise RuntimeError(f"nmfstream {flags}\n{ran.stderr}")
    files = {} if advice else json.loads((folder / "summary.json").read_text())["files"]
    factors = {name: seal for name, seal in files.items() if name.startswith(("W.", "H.", "markers."))}
    return Attempt(int(peak.read_text().split()[-1]) / 1024, int(advice[1]) if advice else None, factors)


def draw_size(rng: np.random.Generator) -> tuple[int, int, tuple[int, int] | None]:
    """A rank and a number of restarts. Where either is large, also a shape that keeps the job quick."""
    match rng.integers(5):
        case 0:
            rank = int(rng.integers(64, 501))
            return rank, 1, (int(rng.integers(2 * rank, 1500)), int(rng.integers(rank + 1, 1500)))
        case 1:
            shape = (int(10 ** rng.uniform(1.3, 3)), int(10 ** rng.uniform(1.3, 3)))
            return int(rng.integers(2, 6)), int(rng.choice([50, 300, 1000])), shape
        case _:
            return int(rng.integers(2, 33)), 1, None


def draw_input(
    rng: np.random.Generator, folder: Path, shape: tuple[int, int] | None
) -> tuple[str, tuple[int, int]]:
    """Writes an input of that shape, or of a random one. Returns its flags and its shape."""
    form = FORMATS[rng.integers(len(FORMATS))]
    while shape is None:
        samples, features = (int(10 ** rng.uniform(1.2, 6.5)) for _ in range(2))
        most = 2e10 if form.is_sparse else 5e6 if form.file.endswith("csv") else 5e7
        if most / 300 < samples * features < most and samples < form.most[0] and features < form.most[1]:
            shape = (samples, features)
    samples, features = shape
    if form.is_sparse:
        entries = int(min(samples * features / 4, 10 ** rng.uniform(5.5, 6.7)))
        matrix = scattered(
            rng, (samples, features), entries, min(features, max(40, int(features * rng.choice([0.02, 1]))))
        )
    else:
        matrix = rng.integers(0, 200, (samples, features), np.uint8).astype(rng.choice(["u1", "f4", "f8"]))
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    form.write(folder / form.file, matrix)
    return f"{folder.name}/{form.file} {form.flags}", (samples, features)


def at_random(bench: Bench, first: int = 0, jobs: int = JOBS) -> None:
    """Each input gets a fit, a transform by it, and another command. A refusal's advice is followed."""
    counts: Counter[str] = Counter()
    fullest, seed = 0.0, first
    while counts["jobs"] < jobs:
        rng, seed = np.random.default_rng(seed), seed + 1
        rank, restarts, small_shape = draw_size(rng)
        source, shape = draw_input(rng, bench.work / "drawn", small_shape)
        rank = min(rank, 11) if min(shape) < 64 else rank
        threads = rng.choice([2, 2, 4, 16, 64])
        options = f"{rng.choice(OPTIONS)}" + (f" --restarts {restarts} --init random" if restarts > 1 else "")
        solver = "" if "--solver" in options else f"--solver {rng.choice(SOLVERS)}"
        others = [
            f"fit {source} --rank {rank} --init-w model/W.parquet",
            f"fit {source} --rank {rank + 1} --fixed-w model/W.parquet",
            f"rank {source} --ranks 2,{rank} --restarts 2",
            f"compare {source} --rank {rank} --solvers inom,acc-mu",
        ]
        has_plain_w = "weighting" not in options and "output-format" not in options
        for arguments, out in [
            (f"fit {source} --rank {rank} {solver} {options}", "model"),
            (f"transform model {source}", "out"),
            (others[rng.integers(0 if has_plain_w else 2, len(others))], "out"),
        ]:
            job = f"{arguments} --max-iterations 3 --threads {threads}"
            memory = int(rng.choice([40, 48, 64, 96, 128, 256]))
            place = f"seed {seed - 1}, {shape}: {job}"
            counts["jobs"] += 1
            for tries in range(9):
                ran = attempt(bench, job, memory, out)
                fullest = max(fullest, ran.peak / memory)
                if ran.peak > memory:
                    counts["passed the budget"] += 1
                    print(f"{place} took {ran.peak:.0f} MiB of {memory}", flush=True)
                if ran.advice is None:
                    break
                counts["refused in the advised budget" if tries else "refused"] += 1
                if tries:
                    print(f"{place} was refused in the {memory} MiB advised, for {ran.advice}", flush=True)
                memory = ran.advice
            if seed % 3 == 0:
                counts["run again in 4 GiB on one thread"] += 1
                if attempt(bench, f"{job} --threads 1", 4096, "again").files != ran.files:
                    counts["other bits"] += 1
                    print(f"{place} gave other bits than in {memory} MiB", flush=True)
    titles = ["jobs", "passed the budget", "refused", "refused in the advised budget"]
    titles += ["run again in 4 GiB on one thread", "other bits"]
    table([{title: counts[title] for title in titles} | {"fullest": f"{fullest:.0%}"}])


def awkward_inputs(bench: Bench) -> Iterator[tuple[str, str, int, int]]:
    """Each with its description, flags, rank and budget."""
    rng, work = np.random.default_rng(0), bench.work
    bench.generate("planted", "10x5M.npy", 10, 5_000_000, "--rank 4 --noise 0.1")
    yield "10 × 5,000,000 `.npy`", "10x5M.npy", 4, 128
    sp.save_npz(work / "hashed.npz", scattered(rng, (20_000, 2**20), 2_000_000, 30_000))
    yield "20,000 × 2²⁰ hashed text, in 30,000 of the columns", "hashed.npz", 20, 128
    write_h5ad(work / "peaks.h5ad", scattered(rng, (2_000, 1_000_000), 10_000_000, 1_000_000))
    yield "2,000 × 1,000,000 `.h5ad`", "peaks.h5ad", 20, 64
    write_long(work / "keys.parquet", scattered(rng, (1_000_000, 500), 10_000_000, 500), as_text=True)
    yield "A long table with 1,000,000 text keys", f"keys.parquet {LONG}", 10, 256
    pq.write_table(
        columns(rng.random((100_000, 200), np.float32)), work / "groups.parquet", row_group_size=50
    )
    yield "200 columns in 2,000 row groups", "groups.parquet", 10, 64


def awkward(bench: Bench) -> None:
    def rows() -> Iterator[dict[str, object]]:
        for title, source, rank, memory in awkward_inputs(bench):
            fit = f"fit {source} --rank {rank} --max-iterations 10 --memory {memory}MiB"
            prepared = "--min-samples 1 --normalize l1 --weighting unit-variance --markers"
            runs = {
                "fit": bench.run(f"{fit} --checkpoint-seconds 0", out="model"),
                "`transform`": bench.run(f"transform model {source} --memory {memory}MiB"),
                "prepared, with markers": bench.run(f"{fit} {prepared}", out="model"),
                "its `transform`": bench.run(f"transform model {source} --memory {memory}MiB"),
            }
            cells = {name: f"{run.peak / MIB:.0f} MiB, {duration(run.seconds)}" for name, run in runs.items()}
            yield {"input": title, "rank": rank, "`memory`": f"{memory} MiB"} | cells

    table(rows())


def write_bytes(path: Path, samples: int, features: int, is_transposed: bool) -> None:
    """Sixteen components and noise as `u8`, a band of features at a time."""
    if path.exists():
        return
    rng = np.random.default_rng(0)
    out = np.lib.format.open_memmap(
        path, "w+", np.uint8, (features, samples) if is_transposed else (samples, features)
    )
    h = rng.random((samples, 16), np.float32) ** 3
    for first in range(0, features, 50_000):
        band = 60 * h @ rng.random((16, 50_000), np.float32) ** 3 + 20 * rng.random(
            (samples, 50_000), np.float32
        )
        (out.T if is_transposed else out)[:, first : first + 50_000] = band.clip(0, 255)
    out.flush()


def against_the_transpose(bench: Bench) -> None:
    shapes = {"1,000,000 × 1,000": (1_000_000, True), "1,000 × 1,000,000": (1_000_000, False)}
    shapes |= {"1,000 × 100,000": (100_000, False), "1,000 × 10,000,000": (10_000_000, False)}
    files = {
        title: bench.work / f"bytes-{features}-{is_transposed}.npy"
        for title, (features, is_transposed) in shapes.items()
    }
    for title, shape in shapes.items():
        write_bytes(files[title], 1000, *shape)
    rounds = [
        [bench.run(f"fit {file.name} --rank 16 --memory 128MiB") for file in files.values()]
        for _ in range(bench.repeats)
    ]
    table(
        {
            "`u8`, rank 16, 128 MiB": title,
            "time": duration(float(np.median([run.seconds for run in runs]))),
            "passes": f"{runs[0].summary['passes']:.1f}",
            "relative error": f"{runs[0].summary['relative_error']:.5f}",
            "peak": f"{max(run.peak for run in runs) / MIB:.0f} MiB",
        }
        for title, runs in zip(files, zip(*rounds, strict=True), strict=True)
    )


def wide_with_penalties(bench: Bench) -> None:
    bench.generate("planted", "36x500k.npy", 36, 500_000, "--rank 6 --noise 0.1")
    alphas = "--alpha-weights 1e-4 --alpha-components 1e-4"
    penalties = ["", "--l2-h 1e-12", alphas, f"{alphas} --restarts 3 --consensus"]
    runs = {flags: bench.run(f"fit 36x500k.npy --rank 6 --memory 96MiB {flags}") for flags in penalties}
    table(
        {
            "36 × 500,000, rank 6, 96 MiB": f"`{flags}`" if flags else "no penalty",
            "reads": run.summary["reads"],
            "time": duration(run.seconds),
            "peak": f"{run.peak / MIB:.0f} MiB",
        }
        for flags, run in runs.items()
    )
