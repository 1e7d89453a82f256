"""Uncertainties against ESAT, and the β-divergences against scikit-learn."""

import json
import os
import subprocess
import warnings
from pathlib import Path

import datasets
import numpy as np
from harness import MIB, Bench, duration, python_of, table, timed
from sklearn.decomposition import NMF

SITES = {
    "Baton Rouge": ("BatonRouge-{}.csv", 6),
    "St. Louis": ("StLouis-{}.csv", 6),
    "Baltimore": ("Baltimore_{}.txt", 7),
}
STARTS = 10
ESAT = """
import json, sys, time
import pandas as pd
from esat.model.batch_sa import BatchSA

tables = (pd.read_csv(path, sep=None, engine="python", index_col=0) for path in sys.argv[1:3])
V, U = (table.dropna().to_numpy(float) for table in tables)
rank, starts = map(int, sys.argv[3:])
began = time.perf_counter()
batch = BatchSA(V=V, U=U, factors=rank, models=starts, method="ls-nmf", cores=2, verbose=False)
batch.train()
seconds = time.perf_counter() - began
print(json.dumps([seconds, min(float((((V - model.WH) / U) ** 2).sum()) for model in batch.results)]))
"""


def apportionment(bench: Bench) -> None:
    folder = Path(os.environ.get("NMFSTREAM_TEST_DATA", ""), "apportionment")
    if not folder.exists() or not (python := python_of("esat")):
        return

    def row(site: str) -> dict[str, object]:
        pattern, rank = SITES[site]
        values, uncertainties = (folder / f"Dataset-{pattern.format(kind)}" for kind in ("con", "unc"))
        line = [str(python), "-c", ESAT, str(values), str(uncertainties), str(rank), str(STARTS)]
        seconds, q = json.loads(subprocess.run(line, capture_output=True, check=True).stdout.splitlines()[-1])
        ours = bench.run(f"fit {values} --uncertainty {uncertainties} --rank {rank} --restarts {STARTS}")
        return {
            f"{STARTS} starts": site,
            "ESAT's Q": f"{q:,.0f}",
            "our Q": f"{ours.summary['q']:,.0f}",
            "ESAT": duration(seconds),
            "nmfstream": duration(ours.seconds),
            "speed": f"{seconds / ours.seconds:.0f}×",
        }

    table(map(row, SITES))


def weighted_iteration(bench: Bench) -> None:
    values = bench.generate("uniform", "measured.npy", 1_000_000, 200)
    if not (uncertainties := bench.work / "uncertainties.npy").exists():
        np.save(uncertainties, 0.1 * np.load(values) + np.float32(0.05))
    job = f"{values} --rank 10 --memory 128MiB"
    rounds = [
        [bench.iterate(f"{job} {more}") for more in ("", f"--uncertainty {uncertainties}")]
        for _ in range(bench.repeats)
    ]
    plain, weighted = (np.median([run.iteration for run in runs]) for runs in zip(*rounds, strict=True))
    peak = max(runs[1].peak for runs in rounds)
    table(
        [
            {
                "1,000,000 × 200 in 128 MiB, an iteration": duration(plain),
                "with uncertainties": duration(weighted),
                "times as long": f"{weighted / plain:.1f}",
                "peak": f"{peak / MIB:.0f} MiB",
            }
        ]
    )


def divergence(X: np.ndarray, P: np.ndarray, beta: float) -> float:
    X, P = X.astype(float), P.astype(float)
    if beta == 0:
        return float((X / P - np.log(X / P) - 1).sum())
    return float((X**beta + (beta - 1) * P**beta - beta * X * P ** (beta - 1)).sum() / beta / (beta - 1))


def betas(bench: Bench) -> None:
    """The data are like a power spectrogram: a product of sparse factors, times noise."""
    generator = np.random.default_rng(0)
    clean = generator.gamma(0.5, 1, (4000, 10)) @ generator.gamma(0.5, 1, (10, 513)) + 0.01
    X = (clean * generator.gamma(4, 0.25, clean.shape)).astype(np.float32)
    np.save(path := bench.work / "spectrogram.npy", X)

    def row(beta: float) -> dict[str, object]:
        model, weights = NMF(10, solver="mu", beta_loss=beta, random_state=0), []
        with warnings.catch_warnings(action="ignore"):
            seconds = timed(lambda: weights.append(model.fit_transform(X)))
        ours = bench.run(f"fit {path} --rank 10 --loss beta --beta {beta}")
        found = datasets.factor(ours.folder, "H") @ datasets.factor(ours.folder, "W").T
        return {
            "4,000 × 513 at rank 10, β": beta,
            "scikit-learn's objective": f"{divergence(X, weights[0] @ model.components_, beta):,.0f}",
            "ours": f"{divergence(X, found, beta):,.0f}",
            "scikit-learn": duration(seconds),
            "nmfstream": duration(ours.seconds),
            "speed": f"{seconds / ours.seconds:.1f}×",
        }

    table(map(row, (0, 0.5, 1.5, 3)))
