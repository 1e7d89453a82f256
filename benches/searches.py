"""ADMM against HALS, and the searches for a start."""

import statistics

import datasets
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
from harness import ROOT, Bench, Run, duration, table
from sklearn.decomposition import NMF

DIGITS = ROOT / "data" / "digits.parquet"
STARTS = ["random", "nndsvd", "auto", "greedy", "anneal"]


def _time(runs: list[Run]) -> str:
    return duration(statistics.median(run.seconds for run in runs))


def admm(bench: Bench) -> None:
    def row(name: str, job: str) -> dict[str, object]:
        runs = {solver: bench.run(f"fit {job} --solver {solver}") for solver in ("hals", "admm", "auto")}
        return {"data": name} | {
            f"`{solver}`": "{relative_error:.5f}; {passes:.0f} passes; ".format_map(run.summary)
            + _time([run])
            for solver, run in runs.items()
        }

    jobs = [
        (f"{data.name}, rank {data.rank}", f"{data.arguments} --rank {data.rank}") for data in _larger(bench)
    ]
    table(row(*job) for job in [("digits, rank 12", f"{DIGITS} --rank 12"), *jobs])


def _larger(bench: Bench) -> list[datasets.Data]:
    return [*datasets.fashion(bench), *datasets.news(bench)]


def starts(bench: Bench) -> None:
    def row(name: str, job: str, seeds: int, is_exact: bool = False) -> dict[str, object]:
        def cell(init: str) -> str:
            runs = [bench.run(f"fit {job} --init {init} --seed {seed}") for seed in range(seeds)]
            errors = np.array([run.summary["relative_error"] for run in runs])
            found = (
                f"{(errors <= 1e-6).sum()} of {seeds}"
                if is_exact
                else f"{errors.min():.5f} to {errors.max():.5f}"
            )
            return f"{found}; {_time(runs)}"

        return {"data": name} | {f"`{init}`": cell(init) for init in STARTS}

    def exact(size: int, rank: int) -> dict[str, object]:
        np.save(bench.work / "distances.npy", np.subtract.outer(*[np.arange(size, dtype=float)] * 2) ** 2)
        return row(f"size {size}, rank {rank}", f"distances.npy --rank {rank}", 10, is_exact=True)

    table(exact(*shape) for shape in [(6, 5), (8, 6), (12, 7)])
    jobs = [
        (f"{data.name}, rank {data.rank}", f"{data.arguments} --rank {data.rank}") for data in _larger(bench)
    ]
    table(row(*job, 4) for job in [("digits, rank 12", f"{DIGITS} --rank 12"), *jobs])
    pixels = pd.read_parquet(DIGITS).select_dtypes("number").to_numpy(float)
    theirs = [
        NMF(12, random_state=seed).fit(pixels).reconstruction_err_ / np.linalg.norm(pixels)
        for seed in range(4)
    ]
    print(f"\nscikit-learn on the digits: {min(theirs):.5f} to {max(theirs):.5f}")


def listed_entries(bench: Bench) -> None:
    """A search should take about as long on listed entries as on a whole matrix."""
    rng = np.random.default_rng(0)
    values = rng.random((85, 4)) @ rng.random((4, 43)) + 0.1 * rng.random((85, 43))
    scipy.io.mmwrite(bench.work / "85x43.mtx", scipy.sparse.coo_matrix(values * (rng.random((85, 43)) < 0.8)))
    job = "fit 85x43.mtx --rank 4 --init anneal --absent"
    whole, listed = bench.side_by_side(
        lambda: bench.run(f"{job} zero").seconds, lambda: bench.run(f"{job} missing").seconds
    )
    table([{"`anneal` on 85 × 43, whole": duration(whole), "on its listed entries": duration(listed)}])
