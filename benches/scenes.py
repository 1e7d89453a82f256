"""The answers on spectral scenes and a calcium movie, against their references and other tools' answers."""

import contextlib
import io
from collections.abc import Callable
from typing import Any

import datasets
import numpy as np
import scipy.io
import spectral
import tifffile
from harness import Bench, duration, table, timed
from pymcr.constraints import ConstraintNonneg, ConstraintNorm
from pymcr.mcr import McrAR
from sklearn.decomposition import NMF

SEEDS = range(3)
# A component has found a neuron if its cosine with the neuron's footprint is above this.
LEAST_COSINE = 0.7

# A tool takes a matrix with a row for each sample, and a rank. It returns W.
Tool = Callable[[Any, int], Any]


def _smacc(pixels: Any, rank: int) -> Any:
    with contextlib.redirect_stdout(io.StringIO()):
        return spectral.smacc(pixels, min_endmembers=rank)[0].T


def _pymcr(pixels: Any, rank: int) -> Any:
    """Starts from SMACC's pixels, with amounts that sum to 1."""
    model = McrAR(max_iter=200, c_constraints=[ConstraintNonneg(), ConstraintNorm()])
    model.fit(pixels, ST=_smacc(pixels, rank).T)
    return model.ST_opt_.T


def _scikit(matrix: Any, rank: int) -> Any:
    return NMF(rank, random_state=0).fit(matrix).components_.T


def _scored(tool: Tool, matrix: Any, rank: int, score: Callable[[Any], float]) -> tuple[float, float]:
    found: list[Any] = []
    seconds = timed(lambda: found.append(tool(matrix, rank)))
    return score(found[0]), seconds


def _ours(bench: Bench, job: str, score: Callable[[Any], float]) -> tuple[float, float]:
    """The mean score and the mean time over the seeds."""
    runs = (bench.run(f"fit {job} --seed {seed}") for seed in SEEDS)
    mean = np.mean([(score(datasets.factor(run.folder, "W")), run.seconds) for run in runs], axis=0)
    return mean[0], mean[1]


def spectra(bench: Bench) -> None:
    def row(name: str) -> dict[str, object]:
        scene = scipy.io.loadmat(datasets.real(f"spectra/{name}.mat"))
        pixels, wanted = scene["Y"].T.astype(float), scene["GT"].T
        rank = wanted.shape[1]
        np.save(bench.work / "scene.npy", pixels.reshape(*scene["S_GT"].shape[:2], -1))

        def angle(w: Any) -> float:
            return float(np.degrees(np.arccos(datasets.matched_cosines(wanted, w).clip(max=1))).mean())

        peers: dict[str, Tool] = {"pyMCR": _pymcr, "SMACC": _smacc, "scikit-learn": _scikit}
        results = {"the `spectra` recipe": _ours(bench, f"scene.npy --recipe spectra --rank {rank}", angle)}
        results |= {peer: _scored(tool, pixels, rank, angle) for peer, tool in peers.items()}
        cells = {tool: f"{degrees:.1f}°, {duration(seconds)}" for tool, (degrees, seconds) in results.items()}
        return {"scene": name, **cells}

    if datasets.real("spectra"):
        table(map(row, ("Samson", "Jasper", "Moffett")))


def neurons(bench: Bench) -> None:
    if not (folder := datasets.real("movie")):
        return
    footprints = np.load(folder / "neurons.npz")["footprints"]
    frames = tifffile.imread(folder / "movie.tif").astype(np.float32)

    def count(w: Any) -> float:
        return float((datasets.matched_cosines(footprints, w) > LEAST_COSINE).sum())

    results = {
        "the `movie` recipe": _ours(bench, f"{folder}/movie.tif --recipe movie --rank 30", count),
        "scikit-learn": _scored(_scikit, frames.reshape(len(frames), -1), 30, count),
    }
    table(
        {
            "rank 30": tool,
            f"found, of CaImAn's {footprints.shape[1]}": f"{found:.3g}",
            "time": duration(seconds),
        }
        for tool, (found, seconds) in results.items()
    )
