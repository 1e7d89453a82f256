"""One iteration against NumPy's bare products, and against the machine's limits."""

import functools
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import disk
import numpy as np
from harness import THREADS, Bench, duration, table, typical
from threadpoolctl import threadpool_limits

# From this rank on, the products with H alone are a large part of an iteration, so NumPy computes them too.
FOUR_PRODUCTS = 500
SOLVERS = ("inom", "hals")


def _products(matrix: Any, rank: int) -> float:
    generator = np.random.default_rng(0)
    w, h = (generator.random((rows, rank), matrix.dtype) for rows in matrix.shape[::-1])
    if rank < FOUR_PRODUCTS:
        return typical(lambda: (matrix @ w, h.T @ matrix), 3 if rank < 100 else 1)
    gram = w.T @ w
    return typical(lambda: (matrix @ w, h @ gram, h.T @ matrix, h.T @ h), 1)


def _gemm(threads: int) -> float:
    """Floating-point operations a second, in f32."""
    square = np.random.default_rng(0).random((3000, 3000), np.float32)
    with threadpool_limits(threads):
        return 2 * 3000**3 / typical(lambda: square @ square)


def _memory_rate() -> float:
    parts = np.array_split(np.ones(2**28, np.int32), THREADS)
    with ThreadPoolExecutor(THREADS) as pool:
        return 2**30 / typical(lambda: list(pool.map(np.max, parts)))


@functools.cache
def _best_rates() -> tuple[float, float]:
    return max(_gemm(THREADS) for _ in range(3)), max(_memory_rate() for _ in range(3))


def least_seconds(entries: int, rank: int, size: int, value_bytes: int = 4) -> float:
    """This machine's limit for a pass: V's two products at the best rate of GEMM, or one read from memory."""
    gemm, memory = _best_rates()
    return max(entries * rank * value_bytes / gemm, size / memory)


def limits(bench: Bench) -> None:
    gemm, memory, device = bench.side_by_side(
        lambda: _gemm(THREADS), _memory_rate, lambda: disk.read_rate(disk.standard(bench))
    )
    rates = {
        "f32 GEMM": f"{gemm / 1e9:.0f} GFLOP/s",
        "memory": f"{memory / 1e9:.1f} GB/s",
        "disk": f"{device / 1e9:.2f} GB/s",
    }
    table([{"threads": THREADS} | rates])


def _compare(bench: Bench, path: Path, matrix: Any, label: str, rank: int) -> dict[str, object]:
    def ours(program: Bench, solver: str) -> float:
        return program.iterate(f"{path} --rank {rank} --solver {solver}", 8 if rank < 100 else 3).iteration

    runs = [functools.partial(ours, program, solver) for program in bench.programs for solver in SOLVERS]
    bare, inom, hals, *earlier = bench.side_by_side(lambda: _products(matrix, rank), *runs)
    least = least_seconds(matrix.size, rank, path.stat().st_size, matrix.itemsize)
    return {
        "samples × features": f"{matrix.shape[0]:,} × {matrix.shape[1]:,} {label}",
        "rank": rank,
        "NumPy": duration(bare),
        "`inom`": f"{duration(inom)}, **{bare / inom:.2f}×**",
        "`hals`": f"{duration(hals)}, **{bare / hals:.2f}×**",
        "share of the limit": f"{least / inom:.0%}",
        **{f"`{solver}` before": duration(time) for solver, time in zip(SOLVERS, earlier, strict=False)},
    }


def against_numpy(bench: Bench) -> None:
    standard, narrow = disk.standard(bench), bench.work / "u8.npy"
    if not narrow.exists():
        np.save(narrow, np.random.default_rng(0).integers(0, 256, (256_000, 1000), np.uint8))
    cases = [
        (standard, "f32", [16, 32, 128, 500, 3, 10, 20]),
        (bench.generate("uniform", "tall.npy", 4_000_000, 24), "f32", [16]),
        (bench.generate("uniform", "wide.npy", 5000, 50_000), "f32", [16]),
        (bench.generate("uniform", "f64.npy", 128_000, 1000, "--dtype f64"), "f64", [16]),
        (narrow, "u8", [16]),
    ]
    # NumPy gets integers already converted.
    loaded = (
        (path, np.load(path).astype("f8" if label == "f64" else "f4"), label, ranks)
        for path, label, ranks in cases
    )
    table(
        _compare(bench, path, matrix, label, rank) for path, matrix, label, ranks in loaded for rank in ranks
    )


def held_to_avx2(bench: Bench) -> None:
    path = disk.standard(bench)

    def bare() -> float:
        held = os.environ | {"OPENBLAS_CORETYPE": "Haswell"}
        return float(subprocess.check_output([sys.executable, "-B", __file__, path], env=held))

    peer, ours = bench.side_by_side(
        bare,
        lambda: (
            bench.iterate(
                f"{path} --rank 16 --solver inom", launcher=["env", "NMFSTREAM_KERNEL=avx2"]
            ).iteration
        ),
    )
    table(
        [
            {
                "NumPy, held to AVX2": duration(peer),
                "`inom`, AVX2 kernel": duration(ours),
                "speed": f"{peer / ours:.2f}×",
            }
        ]
    )


def threads(bench: Bench) -> None:
    def ours(count: int) -> float:
        return bench.iterate(f"{disk.standard(bench)} --rank 32 --solver hals --threads {count}").iteration

    def outside_the_pass() -> float:
        # What is left of an iteration when there are almost no samples: W's update, and all that is serial.
        few = bench.generate("uniform", "few.npy", 32, 1000)
        return bench.iterate(f"{few} --rank 32 --solver hals --threads 1", 200).iteration

    one, two, gemm_one, gemm_two, rest = bench.side_by_side(
        lambda: ours(1), lambda: ours(2), lambda: _gemm(1), lambda: _gemm(2), outside_the_pass
    )
    row = {
        "1 thread": duration(one),
        "2 threads": duration(two),
        "gain": f"{one / two:.2f}×",
        "NumPy's GEMM gains": f"{gemm_two / gemm_one:.2f}×",
        "outside the pass, at most": f"{duration(rest)}, {rest / one:.2%}",
    }
    table([row])


if __name__ == "__main__":
    print(_products(np.load(sys.argv[1]), 16))
