"""Whole jobs on the atlas: the single-cell recipe, KL, and a small group of cells with genes of its own."""

import statistics
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import scale
import scipy.sparse
from harness import MIB, Bench, Run, duration, table

RECIPE = "--recipe single-cell --rank 20 --memory 512MiB"
SEEDS = range(3)


def recipe(bench: Bench) -> None:
    for path in datasets.atlas(bench):
        table([scale.fits(bench, "`atlas`, the recipe in 512 MiB", path, RECIPE, seeds=SEEDS)])


def kl(bench: Bench) -> None:
    for path in datasets.atlas(bench):
        table([scale.fits(bench, "`atlas` under KL", path, "--rank 20 --loss kl", seeds=SEEDS)])


def more_cells(bench: Bench) -> None:
    def row(copies: int, runs: tuple[Run, ...]) -> dict[str, object]:
        return {
            "cells under the recipe": f"{200_000 * copies:,}",
            "time": duration(statistics.median(run.seconds for run in runs)),
            "reads": f"{statistics.median(run.summary['reads'] for run in runs):.0f}",
            "peak": f"{max(run.peak for run in runs) / MIB:.0f} MiB",
        }

    for path in datasets.atlas(bench):
        jobs = [f"fit {f'{path} ' * copies} {RECIPE}" for copies in (1, 5)]
        rounds = [[bench.run(f"{job} --seed {seed}") for job in jobs] for seed in SEEDS]
        table(map(row, (1, 5), zip(*rounds, strict=True)))


def _with_rare_cells(bench: Bench, atlas: Path) -> tuple[Path, range]:
    """120,000 cells with 25 more genes, of which 150 cells have about 8 counts each and the rest none."""
    generator = np.random.default_rng(0)
    common = scipy.sparse.load_npz(atlas)[:120_000]
    own = np.zeros((common.shape[0], 25), np.float32)
    own[generator.choice(len(own), 150, replace=False)] = generator.poisson(8, (150, 25))
    path = bench.work / "rare-cells.npz"
    scipy.sparse.save_npz(path, scipy.sparse.hstack([common, scipy.sparse.csr_matrix(own)], "csr"), False)
    return path, range(common.shape[1], common.shape[1] + 25)


def rare_cells(bench: Bench) -> None:
    for atlas in datasets.atlas(bench):
        path, genes = _with_rare_cells(bench, atlas)
        cosines = []
        for seed in SEEDS:
            folder = bench.run(f"fit {path} {RECIPE} --seed {seed}").folder
            is_own = pd.read_parquet(folder / "W.parquet")["feature"].isin(genes).to_numpy(float)
            cosines.append(datasets.matched_cosines(is_own[:, None], datasets.factor(folder, "W"))[0])
        path.unlink()
        table(
            [
                {
                    "150 cells in 120,000: their programme's cosine, by seed": " ".join(
                        f"{c:.3f}" for c in cosines
                    )
                }
            ]
        )
