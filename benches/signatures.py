"""Refits of tumours, against SigProfilerAssignment and in a small budget, and the choice of a rank."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from harness import MIB, Bench, duration, python_of, table

# It is timed without its imports, and with neither plots nor probabilities.
IN_SIGPROFILER = """
import sys, time
from SigProfilerAssignment import Analyzer
began = time.perf_counter()
Analyzer.cosmic_fit(sys.argv[1], sys.argv[2], cosmic_version=3, make_plots=False, export_probabilities=False)
print("\\n", time.perf_counter() - began)
"""
# SigProfilerAssignment is slow, so it gets one tumour in this many.
THINNING = {"synthetic_sbs96": 6, "pcawg_sbs96": 28}


def _table(name: str) -> Any:
    return pd.read_csv(datasets.real(f"signatures/{name}.tsv.gz"), sep="\t", index_col=0)


def _refit(bench: Bench, catalogue: Path, tumours: Path, flags: str = "") -> tuple[Any, float]:
    ran = bench.run(f"transform {catalogue} {tumours} --recipe signatures {flags}")
    return pd.read_parquet(ran.folder / "H.parquet").set_index("sample"), ran.seconds


def _in_sigprofiler(python: Path, tumours: Path) -> tuple[Any, float]:
    with tempfile.TemporaryDirectory() as folder:
        ran = subprocess.run([python, "-c", IN_SIGPROFILER, tumours, folder], capture_output=True, check=True)
        exposures = next(Path(folder).rglob("Assignment_Solution_Activities.txt"))
        return pd.read_csv(exposures, sep="\t", index_col=0), float(ran.stdout.split()[-1])


def _called(exposures: Any) -> Any:
    """A signature is called at 1% of a tumour's mutations."""
    return exposures.div(exposures.sum(axis=1), axis=0) >= 0.01


def refits(bench: Bench) -> None:
    python = python_of("SigProfilerAssignment")
    catalogue, genomes = (
        datasets.real(f"signatures/{name}.tsv.gz") for name in ("cosmic_v3_sbs96", "pcawg_sbs96")
    )
    if not (catalogue and genomes):
        return
    thinned = {name: bench.work / f"{name}.tsv" for name in THINNING}
    for name, step in THINNING.items():
        _table(name).iloc[:, ::step].to_csv(thinned[name], sep="\t")
    truth = _table("synthetic_true_exposures")

    def row(tool: str, simulated: Any, real: Any, seconds: float) -> dict[str, object]:
        called = _called(simulated)
        present = truth.reindex_like(called).fillna(0) > 0
        right = (called & present).sum().sum()
        not_skin = real[~real.index.str.startswith("Skin")]
        ultraviolet = _called(not_skin).filter(like="SBS7").any(axis=1)
        return {
            "tool": tool,
            "precision": f"{right / called.sum().sum():.2f}",
            "recall": f"{right / present.sum().sum():.2f}",
            "a PCAWG genome": duration(seconds / len(real)),
            "SBS7 outside the skin": f"{ultraviolet.sum():,} of {len(not_skin):,}",
        }

    rows = [
        row(
            tool,
            _refit(bench, catalogue, thinned["synthetic_sbs96"], flags)[0],
            *_refit(bench, catalogue, genomes, flags),
        )
        for tool, flags in (("the recipe", ""), ('with `assignment = "all"`', "--assignment all"))
    ]
    if python:
        simulated, real = (_in_sigprofiler(python, path) for path in thinned.values())
        rows.append(row("SigProfilerAssignment", simulated[0], *real))
    table(rows)


def million_tumours(bench: Bench) -> None:
    if not (catalogue := datasets.real("signatures/cosmic_v3_sbs96.tsv.gz")):
        return
    generator, path = np.random.default_rng(0), bench.work / "tumours.parquet"
    means = _table("synthetic_sbs96")
    schema = pa.schema([(name, pa.uint32()) for name in means.index])
    with pq.ParquetWriter(path, schema) as writer:
        for _ in range(20):
            counts = generator.poisson(means.to_numpy()[:, generator.choice(means.shape[1], 50_000)])
            writer.write_table(pa.table(list(counts), schema=schema))
    ran = bench.run(f"transform {catalogue} {path} --recipe signatures --memory 128MiB")
    path.unlink()
    figures = {"time": duration(ran.seconds), "peak": f"{ran.peak / MIB:.0f} MiB"}
    table([{"tumours refitted in 128 MiB": f"{ran.summary['samples']:,}"} | figures])


def steady_ranks(bench: Bench) -> None:
    def row(name: str, job: str) -> dict[str, object]:
        runs = [bench.run(f"rank {job} --seed {seed}") for seed in range(5)]
        return {
            "data": name,
            "suggested, by seed": ", ".join(str(run.summary["suggested_rank"]) for run in runs),
            "time": duration(float(np.median([run.seconds for run in runs]))),
        }

    jobs = {}
    for rank in (4, 9, 15):
        path = bench.generate("planted", f"rank-{rank}.npy", 1000, 200, f"--rank {rank} --noise 0.2")
        jobs[f"planted rank {rank}, with noise"] = f"{path} --ranks {max(rank - 4, 1)}..{rank + 4}"
    if cells := datasets.real("pbmc3k/pbmc3k.h5ad"):
        jobs["pbmc3k, under its recipe"] = f"{cells} --recipe single-cell --ranks 4..14"
    if datasets.real("signatures/synthetic_sbs96.tsv.gz"):
        _table("synthetic_sbs96").filter(like="Breast").to_csv(bench.work / "breast.tsv", sep="\t")
        jobs["100 simulated breast tumours"] = "breast.tsv --recipe signatures --ranks 3..12"
    table(row(*job) for job in jobs.items())
