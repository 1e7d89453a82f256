"""Speed when V is on disk: small budgets, cold files, Parquet and checkpoints."""

import contextlib
import functools
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import anndata
import datasets
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.io
from harness import MIB, Bench, duration, table, timed


def standard(bench: Bench) -> Path:
    return bench.generate("uniform", "standard.npy", 256_000, 1000)


def standard_parquet(bench: Bench) -> Path:
    """The same values, a column a feature, in one row group, with pyarrow's defaults."""
    path = bench.work / "standard.parquet"
    if not path.exists():
        columns = np.ascontiguousarray(np.load(standard(bench)).T)
        pq.write_table(pa.table({f"f{at}": column for at, column in enumerate(columns)}), path)
        os.sync()
    return path


def _evict(path: Path) -> None:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextlib.contextmanager
def _small_cache() -> Iterator[list[str]]:
    """A launcher that holds a program and its part of the page cache to 256 MiB, by a control group."""
    root = Path("/sys/fs/cgroup")
    is_old = (root / "memory").is_dir()
    group = (root / "memory" if is_old else root) / f"nmfstream-bench-{os.getpid()}"
    group.mkdir()
    try:
        (group / ("memory.limit_in_bytes" if is_old else "memory.max")).write_text(str(256 * MIB))
        yield ["sh", "-c", f'echo $$ > {group}/cgroup.procs && exec "$@"', "sh"]
    finally:
        group.rmdir()


@functools.cache
def can_limit_cache() -> bool:
    try:
        with _small_cache():
            return True
    except OSError as error:
        print(f"\nLeft out: jobs from disk. They need leave to make a control group ({error}).")
        return False


def uncached(path: Path) -> contextlib.AbstractContextManager[list[str]]:
    """A launcher under which every read of a large file comes from the disk."""
    os.sync()
    _evict(path)
    return _small_cache()


def read_rate(path: Path) -> float:
    """Bytes a second, reading a file that is not in the page cache from end to end."""

    def read() -> None:
        with path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_SEQUENTIAL)
            buffer = bytearray(4 * MIB)
            while file.readinto(buffer):
                pass

    _evict(path)
    return path.stat().st_size / timed(read)


def small_budget(bench: Bench) -> None:
    """The system caches a file in pages whose size depends on how the file came into the cache."""
    path = bench.generate("uniform", "written.npy", 256_000, 1000)
    job, eighth = f"{path} --rank 16 --solver inom", path.stat().st_size // 8

    def row(name: str, *steps: Callable[[Path], object]) -> dict[str, object]:
        for step in steps:
            step(path)
        tight, free = bench.side_by_side(
            lambda: bench.iterate(f"{job} --memory {eighth}").iteration, lambda: bench.iterate(job).iteration
        )
        return {
            "the file was cached": name,
            "no limit": duration(free),
            "one eighth of the file": duration(tight),
            "share of the speed": f"{free / tight:.0%}",
        }

    table([row("as it was written"), row("by a plain read", read_rate), row("by the job itself", _evict)])
    path.unlink()


def cold(bench: Bench) -> None:
    path = bench.generate("uniform", "cold.npy", 1_024_000, 1000)
    job = f"{path} --rank 8 --solver inom --memory 256MiB"

    def ours() -> float:
        # The job is held between its check of the input and its first pass, while the file is evicted.
        return path.stat().st_size / bench.first_pass(job, lambda: _evict(path))

    device, own = bench.side_by_side(lambda: read_rate(path), ours)
    table(
        [
            {
                "the disk": f"{device / 1e9:.2f} GB/s",
                "an iteration": f"{own / 1e9:.2f} GB/s",
                "share": f"{own / device:.0%}",
            }
        ]
    )
    path.unlink()


def _read_table(path: Path) -> float:
    """In a new process, as nmfstream is, so that it too must get its memory from the system."""
    timing = "began = time.perf_counter(); pq.read_table(sys.argv[1]); print(time.perf_counter() - began)"
    script = f"import sys, time, pyarrow.dataset, pyarrow.parquet as pq; {timing}"
    return float(subprocess.check_output([sys.executable, "-c", script, path]))


def decoding(bench: Bench) -> None:
    def row(name: str, path: Path, plain: Path) -> dict[str, object]:
        def start(file: Path) -> tuple[float, float]:
            run = bench.iterate(f"{file} --rank 16 --solver inom")
            return run.trace[0]["seconds"] - run.iteration, run.iteration

        peer, again, ours, later, from_npy = bench.side_by_side(
            lambda: _read_table(path),
            lambda: timed(lambda: pq.read_table(path)),
            lambda: start(path)[0],
            lambda: start(path)[1],
            lambda: start(plain)[1],
        )
        return {
            "file": name,
            "pyarrow": duration(peer),
            "pyarrow, reusing its memory": duration(again),
            "nmfstream": duration(ours),
            "times as long": f"{ours / peer:.2f}; {ours / again:.2f}",
            "a later pass": duration(later),
            "a pass from `.npy`": duration(from_npy),
        }

    cases = [("256,000 × 1,000 f32", standard_parquet(bench), standard(bench))]
    for data in datasets.fashion(bench):
        np.save(bench.work / "fashion.npy", data.matrix.astype(np.uint8))
        cases.append((data.name, bench.work / data.arguments, bench.work / "fashion.npy"))
    table(row(*case) for case in cases)


def reading(bench: Bench) -> None:
    """The whole of `inspect`, against a reading call alone."""

    def row(name: str, path: Path, read: Callable[[Path], object]) -> dict[str, object]:
        command = [str(bench.program), "inspect", str(path), "--quiet"]
        ours, theirs = bench.side_by_side(
            lambda: timed(lambda: subprocess.run(command, check=True, capture_output=True)),
            lambda: timed(lambda: read(path)),
        )
        peer = f"{duration(theirs)}, `{read.__name__}`"
        return {"file": name, "nmfstream": duration(ours), "Python": peer}

    text = bench.work / "decimals.csv"
    np.savetxt(text, np.random.default_rng(0).random((75_000, 200)), "%.4f", ",")
    cases = [
        ("pbmc3k, gzip `.h5ad`", datasets.real("pbmc3k/pbmc3k.h5ad"), anndata.read_h5ad),
        ("20 Newsgroups, `.mtx.gz`", datasets.real("news/docs_by_terms.mtx.gz"), scipy.io.mmread),
        ("105 MB of CSV, 75,000 × 200 decimals", text, pd.read_csv),
    ]
    table(row(name, path, read) for name, path, read in cases if path)


def hdf5_filters(bench: Bench) -> None:
    """Times all of `inspect` against h5py's read alone. The target is a ratio of 2 or less."""
    counts = np.random.default_rng(0).poisson(20, (50_000, 1000))
    cases: dict[str, tuple[str, dict[str, object]]] = {
        "scale-offset, i32": ("i4", {"scaleoffset": 0}),
        "scale-offset, f32": ("f4", {"scaleoffset": 2}),
        "szip, u16": ("u2", {"compression": "szip"}),
        "szip, f32": ("f4", {"compression": "szip"}),
        "shuffle, gzip and Fletcher-32, f32": (
            "f4",
            {"shuffle": True, "compression": "gzip", "fletcher32": True},
        ),
    }
    path = bench.work / "filtered.h5"
    command = [str(bench.program), "inspect", str(path), "--quiet"]

    def read_with_h5py() -> None:
        with h5py.File(path) as file:
            file["X"][:]

    def row(name: str, dtype: str, filters: dict[str, object]) -> dict[str, object]:
        with h5py.File(path, "w") as file:
            file.create_dataset("X", data=counts.astype(dtype), chunks=True, **filters)
        ours, theirs = bench.side_by_side(
            lambda: timed(lambda: subprocess.run(command, check=True, capture_output=True)),
            lambda: timed(read_with_h5py),
        )
        times = {"nmfstream": duration(ours), "h5py": duration(theirs), "ratio": f"{ours / theirs:.2f}"}
        return {"50,000 × 1,000 counts": name, **times}

    table(row(name, *case) for name, case in cases.items())


def checkpoints(bench: Bench) -> None:
    def row(path: Path, flags: str) -> dict[str, object]:
        job = f"{path} --rank 16 {flags}"
        without, each = bench.side_by_side(
            lambda: bench.iterate(job).iteration,
            lambda: bench.iterate(f"{job} --checkpoint-seconds 0").iteration,
        )
        size = (bench.work / "out" / "checkpoint.nmf").stat().st_size
        return {
            "job": f"`{path.name} {flags}`",
            "checkpoint": f"{size / MIB:.0f} MiB",
            "time to write": duration(each - without),
            "share of 60 s": f"{(each - without) / 60:.2%}",
        }

    tall = bench.generate("uniform", "tall.npy", 4_000_000, 24)
    table(
        row(*case) for case in [(standard(bench), "--solver auto"), (tall, "--solver inom --memory 128MiB")]
    )


def larger_than_memory(bench: Bench) -> None:
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    samples = int(1.1 * installed / 4000)
    if shutil.disk_usage(bench.work).free < 1.2 * 4000 * samples:
        print("\nLeft out: the disk has no room for a file larger than memory.")
        return
    path = bench.generate("planted", "huge.npy", samples, 1000, "--rank 8 --noise 0.1")
    try:
        device = read_rate(path)
        run, size = bench.run(f"fit {path} --rank 8 --tolerance 1e-3 --memory 512MiB"), path.stat().st_size
    finally:
        path.unlink()
    row = {
        "file": f"{samples:,} × 1,000 f32, {size / 1e9:.1f} GB",
        "machine's memory": f"{installed / 1e9:.1f} GB",
        "peak": f"{run.peak / MIB:.0f} MiB",
        "time": duration(run.seconds),
        "passes": f"{run.summary['passes']:.1f}",
        "stopped by": run.summary["stop_reason"],
        "an iteration": f"{size / run.iteration / 1e9:.2f} GB/s",
        "a plain read": f"{device / 1e9:.2f} GB/s",
    }
    table([row])
