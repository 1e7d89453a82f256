"""The single-cell recipe from the raw file to its programmes, against cNMF and across seeds."""

import contextlib
import io
import itertools
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import anndata
import datasets
import numpy as np
import pyarrow.parquet as pq
from cnmf import cNMF
from harness import Bench, duration, table, timed
from sklearn.metrics import normalized_mutual_info_score

RANK, STARTS = 10, 20


def in_cnmf(path: Path, found: dict[str, Any]) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        job = cNMF(output_dir=folder, name="job")
        job.prepare(str(path), components=[RANK], n_iter=STARTS, seed=0, num_highvar_genes=2000)
        job.factorize()
        job.combine()
        job.consensus(RANK, density_threshold=0.5, show_clustering=False)
        usage, scores, *_ = job.load_results(RANK, 0.5)
    found["cNMF"] = usage.to_numpy(), scores.to_numpy(), list(scores.index)


def against_cnmf(bench: Bench, path: Path) -> None:
    found: dict[str, Any] = {}

    def ours() -> float:
        ran = bench.run(f"fit {path} --recipe single-cell --rank {RANK}")
        genes = pq.read_table(ran.folder / "markers.parquet")["feature"].to_pylist()
        found["nmfstream"] = datasets.factor(ran.folder, "H"), datasets.factor(ran.folder, "markers"), genes
        return ran.seconds

    times = bench.side_by_side(lambda: timed(lambda: in_cnmf(path, found)), ours)
    types = anndata.read_h5ad(path).obs["cell_type"]

    def row(name: str, seconds: float) -> dict[str, object]:
        usage, markers, genes = found[name]
        top = np.argsort(-markers, axis=0)[:10].ravel()
        return {
            f"pbmc3k, rank {RANK}": name,
            "time": duration(seconds),
            "speed": f"{times[0] / seconds:.1f}×",
            "NMI with the cell types": f"{normalized_mutual_info_score(types, usage.argmax(axis=1)):.3f}",
            "RPL, RPS, MT- or MALAT1 in 100 markers": sum(
                bool(re.match("RPL|RPS|MT-|MALAT1", genes[at])) for at in top
            ),
        }

    table(map(row, ("cNMF", "nmfstream"), times))


def across_seeds(bench: Bench, path: Path) -> None:
    def row(name: str, program: Bench) -> dict[str, object]:
        found, times, starts = [], [], []
        for seed in range(16):
            ran = program.run(f"fit {path} --recipe single-cell --rank {RANK} --seed {seed}")
            found.append(datasets.factor(ran.folder, "W"))
            times.append(ran.seconds)
            starts.append(len(ran.summary["restarts"]["objectives"]))
        least = min(datasets.matched_cosines(*pair).min() for pair in itertools.combinations(found, 2))
        return {
            "pbmc3k, seeds 0 to 15": name,
            "least cosine between two seeds' programmes": f"{least:.3f}",
            "starts": f"{min(starts)} to {max(starts)}",
            "time": f"{duration(min(times))} to {duration(max(times))}",
        }

    table(map(row, ("now", "before"), bench.programs))


def run(bench: Bench) -> None:
    if path := datasets.real("pbmc3k/pbmc3k.h5ad"):
        against_cnmf(bench, path)
        across_seeds(bench, path)


def stopping_a_consensus(bench: Bench) -> None:
    """How soon SIGTERM ends a job that is clustering the components of 1,000 starts."""
    bench.generate("uniform", "100x30.npy", 100, 30)
    shutil.rmtree(bench.work / "out", ignore_errors=True)
    starts = "--restarts 1000 --consensus --max-iterations 2 --init random"
    flags = f"fit 100x30.npy --rank 6 {starts} --quiet --out out"
    with subprocess.Popen([bench.program, *flags.split()], cwd=bench.work, stderr=subprocess.DEVNULL) as job:
        # The checkpoint is written when the runs end, just before the clustering begins.
        while job.poll() is None and not (bench.work / "out" / "checkpoint.nmf").exists():
            time.sleep(0.01)
        time.sleep(0.3)
        job.terminate()
        seconds = timed(job.wait)
    table([{"from SIGTERM to the exit": duration(seconds), "exit code": job.returncode}])
