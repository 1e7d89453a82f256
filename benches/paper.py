"""The experiments of Jyothi, Babu and Bahl (arXiv 1905.04529), from the jobs in configs/paper."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from datasets import factor
from harness import COLOURS, MIB, ROOT, Bench, duration, table
from numpy.lib.format import open_memmap
from scipy.optimize import linear_sum_assignment
from scipy.stats import norm

JOBS = ROOT / "configs" / "paper"


def _matrix(bench: Bench, samples: int, features: int, dense: bool) -> Path:
    """Uniform on [100, 200], or normal with the lowest 70% pushed to zero."""
    path, generator = bench.work / "paper.npy", np.random.default_rng(0)
    matrix = open_memmap(path, "w+", np.float32, (samples, features))
    for block in np.array_split(matrix, 1 + matrix.size // 2**24):
        if dense:
            block[:] = 100 + 100 * generator.random(block.shape, np.float32)
        else:
            block[:] = np.maximum(0, generator.standard_normal(block.shape, np.float32) - norm.ppf(0.7))
    matrix.flush()
    return path


def _race(bench: Bench, job: str, path: Path, rank: int, label: str) -> dict[str, object]:
    """For each solver, the time to 70% of the starting objective, and to within 1% of the best."""
    runs = bench.run(f"compare {JOBS / job} --input {path} --rank {rank}").summary["solvers"]
    best = min(run["objective"] for run in runs)

    def time_to(run: Any, objective: float) -> str:
        reached = (step for step in run["trace"] if step["objective"] <= objective)
        return next((f"{duration(step['seconds'])} ({step['iteration']})" for step in reached), "–")

    finishes = (0.7 * runs[0]["trace"][0]["objective"], 1.01 * best)
    times = {f"`{run['solver']}`": "<br>".join(time_to(run, line) for line in finishes) for run in runs}
    return {"samples × features, rank": f"{label}, {rank}", **times}


def _convergence(bench: Bench) -> None:
    path = _matrix(bench, 200, 100, True)
    table([_race(bench, "convergence.toml", path, 1, "200 × 100")])
    figure, axes = plt.subplots(figsize=(7, 3.6))
    for run, colour in zip(
        bench.run(f"compare {JOBS / 'convergence.toml'} --input {path}").summary["solvers"],
        COLOURS,
        strict=False,
    ):
        trace = run["trace"][1:]
        axes.loglog(
            [1e3 * step["seconds"] for step in trace],
            [step["objective"] for step in trace],
            ".-",
            color=colour,
            label=run["solver"],
        )
    axes.set(xlabel="milliseconds", ylabel="objective")
    axes.legend(frameon=False)
    bench.save(figure, "paper-convergence.png")


def _sweeps(bench: Bench, dense: bool) -> Iterator[dict[str, object]]:
    kind = "dense" if dense else "70% zeros"
    samples, features, ranks = (
        (50_000, 10_000, range(500, 5001, 500)) if bench.full else (5000, 1000, [50, 250])
    )
    path = _matrix(bench, samples, features, dense)
    for rank in ranks:
        yield _race(bench, "rank-sweep.toml", path, rank, f"{samples:,} × {features:,} {kind}")
    for samples in range(100_000, 1_000_001, 100_000) if bench.full else [5000, 10_000]:
        yield _race(
            bench, "size-sweep.toml", _matrix(bench, samples, 1000, dense), 100, f"{samples:,} × 1,000 {kind}"
        )


def _separation(bench: Bench, noise: float) -> dict[str, object]:
    path = bench.generate(
        "sources", f"sources-{noise}.parquet", 2000, 200, f"--noise {noise} --truth truth-{noise}"
    )
    signals, row = {"sources": factor(bench.work / f"truth-{noise}", "H")}, {}
    for solver in ("inom", "hals", "auto", "mu"):
        found = factor(bench.run(f"fit {JOBS / 'sources.toml'} --input {path} --solver {solver}").folder, "H")
        correlations = np.nan_to_num(np.corrcoef(signals["sources"].T, found.T)[:5, 5:])
        sources, partners = linear_sum_assignment(correlations, maximize=True)
        signals[solver], row[f"`{solver}`"] = (
            found[:, partners],
            f"{correlations[sources, partners].min():.4f}",
        )
    if noise:
        figure, plots = plt.subplots(5, 5, figsize=(11, 5), sharex=True, sharey=True, layout="constrained")
        for column, (name, values), colour in zip(
            plots.T, signals.items(), [COLOURS[6], *COLOURS], strict=False
        ):
            for axes, signal in zip(column, values.T, strict=True):
                axes.plot(np.arange(400) / 200, signal[:400] / signal.max(), color=colour, linewidth=0.7)
            column[0].set_title(name)
            column[-1].set_xlabel("seconds")
        figure.supylabel("signal, over its peak")
        bench.save(figure, "paper-sources.png")
    return {"noise variance": noise, **row}


def experiments(bench: Bench) -> None:
    _convergence(bench)
    table(row for dense in (True, False) for row in _sweeps(bench, dense))
    table([_separation(bench, noise) for noise in (0, 0.01)])


def largest(bench: Bench) -> None:
    """The two largest matrices at full size, in a small budget."""

    def row(job: str, samples: int, features: int, rank: int) -> dict[str, object]:
        path = _matrix(bench, samples, features, True)
        run = bench.run(
            f"fit {JOBS / job} --input {path} --rank {rank} --solver inom --max-iterations 3 --memory 1GiB"
        )
        path.unlink()
        return {
            "samples × features, rank": f"{samples:,} × {features:,}, {rank}",
            "an `inom` iteration": duration(run.iteration),
            "whole run of 3 iterations": duration(run.seconds),
            "peak memory": f"{run.peak / MIB:.0f} MiB",
        }

    table(
        row(*case)
        for case in [("rank-sweep.toml", 50_000, 10_000, 500), ("size-sweep.toml", 1_000_000, 1000, 100)]
    )
