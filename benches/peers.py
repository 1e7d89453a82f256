"""nmfstream against other NMF tools, on real data."""

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.resources import files
from itertools import chain
from pathlib import Path
from typing import Any

import datasets
import matplotlib.pyplot as plt
import numpy as np
import tensorly
from datasets import Data, factor, relative_error
from gensim.matutils import Sparse2Corpus, corpus2dense
from gensim.models.nmf import Nmf
from harness import COLOURS, ROOT, Bench, duration, table, timed
from sklearn.decomposition import NMF, MiniBatchNMF
from sklearn.exceptions import ConvergenceWarning
from tensorly.decomposition import non_negative_parafac_hals

warnings.simplefilter("ignore", ConvergenceWarning)

DEFAULT = "scikit-learn NMF, default (cd)"
Factors = tuple[Any, Any]


def _scikit(model: Any, data: Data) -> Factors:
    return model.fit_transform(data.matrix), model.components_.T


def _gensim(data: Data) -> Factors:
    corpus = Sparse2Corpus(data.matrix.astype(np.float64), documents_columns=False)
    model = Nmf(corpus, num_topics=data.rank, normalize=False, minimum_probability=0, random_state=0)
    return corpus2dense((model[document] for document in corpus), data.rank).T, model.get_topics().T


def _has_rcppml() -> bool:
    probe = ["Rscript", "-e", "library(RcppML)"]
    found = bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    if not found:
        print("\nLeft out: RcppML. Install r-cran-rcppml from Debian, or r-rcppml from conda-forge.")
    return found


def _rcppml(data: Data) -> tuple[float, Factors]:
    """R times the fit alone. Our samples are its columns, so the arrays need no rearranging."""
    with tempfile.TemporaryDirectory() as name:
        folder, matrix = Path(name), data.matrix
        if not isinstance(matrix, np.ndarray):
            matrix = matrix.tocsr().sorted_indices()
            for part in ("indices", "indptr"):
                getattr(matrix, part).astype(np.int32).tofile(folder / part)
            matrix = matrix.data
        matrix.astype(np.float64).tofile(folder / "data")
        numbers = map(str, (*data.matrix.shape[::-1], data.rank))
        seconds = float(subprocess.check_output(["Rscript", ROOT / "benches" / "rcppml.R", folder, *numbers]))
        h, w = (np.fromfile(folder / part).reshape(-1, data.rank) for part in "hw")
    return seconds, (h, w)


class _Contest:
    """The times and errors of each tool on one set of data."""

    def __init__(self, bench: Bench, data: Data) -> None:
        self.bench, self.data = bench, data
        self.errors: dict[str, float] = {}
        self.seconds: dict[str, float] = {}
        self.passes: dict[str, str] = {}

    def peer(self, name: str, solve: Callable[[Data], Factors]) -> float:
        found: list[Factors] = []
        seconds = timed(lambda: found.append(solve(self.data)))
        self.errors[name] = relative_error(self.data.matrix, *found[0])
        return seconds

    def ours(self, name: str, to_target: bool) -> float:
        target = self.errors[DEFAULT]
        if "99%" in name:
            target = (1 - 0.99 * (1 - target**2)) ** 0.5
        flags = f"--target-error {target}" if to_target else ""
        run = self.bench.run(f"fit {self.data.arguments} --rank {self.data.rank} {flags}")
        self.errors[name] = relative_error(self.data.matrix, factor(run.folder, "H"), factor(run.folder, "W"))
        self.passes[name] = f"{run.summary['passes']:.1f}"
        return run.seconds

    def hold(self) -> None:
        rank, dense = self.data.rank, isinstance(self.data.matrix, np.ndarray)
        to_target = "nmfstream, to that error" if dense else "nmfstream, to 99% of that variance"
        measures: dict[str, Callable[[], float]] = {
            DEFAULT: partial(self.peer, DEFAULT, partial(_scikit, NMF(rank, random_state=0))),
            to_target: partial(self.ours, to_target, True),
            "nmfstream, default": partial(self.ours, "nmfstream, default", False),
        }
        self.seconds = dict(zip(measures, self.bench.side_by_side(*measures.values()), strict=True))
        others: dict[str, Callable[[Data], Factors]] = {
            "scikit-learn NMF (mu)": partial(_scikit, NMF(rank, solver="mu", random_state=0)),
            "scikit-learn MiniBatchNMF": partial(_scikit, MiniBatchNMF(rank, random_state=0)),
        }
        if "News" in self.data.name:
            others["gensim Nmf"] = _gensim
        self.seconds |= {name: self.peer(name, solve) for name, solve in others.items()}
        if _has_rcppml():
            self.seconds["RcppML"], factors = _rcppml(self.data)
            self.errors["RcppML"] = relative_error(self.data.matrix, *factors)

    def rows(self) -> Iterator[dict[str, object]]:
        for name, seconds in self.seconds.items():
            yield {
                "data": f"{self.data.name}, rank {self.data.rank}" if name == DEFAULT else "",
                "tool": name,
                "time": duration(seconds),
                "speed": f"{self.seconds[DEFAULT] / seconds:.1f}×",
                "relative error": f"{self.errors[name]:.5f}",
                "passes": self.passes.get(name, ""),
            }

    def draw(self, axes: Any) -> None:
        names = list(self.seconds)
        colours = [COLOURS[0] if name.startswith("nmfstream") else COLOURS[-1] for name in names]
        bars = axes.barh(names, list(self.seconds.values()), color=colours)
        labels = [f"{duration(self.seconds[name])}, error {self.errors[name]:.4f}" for name in names]
        axes.bar_label(bars, labels, padding=4)
        axes.set_title(f"{self.data.name}, rank {self.data.rank}", loc="left", fontweight="bold")
        axes.set_xlim(0, 1.45 * max(self.seconds.values()))
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)


def whole_runs(bench: Bench) -> None:
    contests = [
        _Contest(bench, data)
        for data in chain(
            datasets.scaled_fashion(bench), datasets.fashion(bench), datasets.news(bench), datasets.pbmc(True)
        )
    ]
    for contest in contests:
        contest.hold()
    table(row for contest in contests for row in contest.rows())
    if contests:
        figure, plots = plt.subplots(
            len(contests), figsize=(9, 2.1 * len(contests)), squeeze=False, layout="constrained"
        )
        for contest, axes in zip(contests, plots[:, 0], strict=True):
            contest.draw(axes)
        plots[-1, 0].set_xlabel("seconds (shorter is better)")
        bench.save(figure, "peers.png")


def tiny(bench: Bench) -> None:
    """A table so small that starting a process and writing its files take much of the time."""
    if not (path := datasets.real("golub/ALL_AML_data.txt")):
        return
    data = Data("leukaemia, 38 × 5,000", 3, f"{path} --samples columns", np.loadtxt(path).T.copy())
    contest = _Contest(bench, data)
    measures = {
        DEFAULT: partial(contest.peer, DEFAULT, partial(_scikit, NMF(data.rank, random_state=0))),
        "nmfstream, default": partial(contest.ours, "nmfstream, default", False),
    }
    contest.seconds = dict(zip(measures, bench.side_by_side(*measures.values()), strict=True))
    table(contest.rows())


def _iteration(bench: Bench, data: Data, ours: str, count: int, **theirs: Any) -> dict[str, object]:
    def fit(iterations: int) -> float:
        model = NMF(data.rank, init="random", tol=0, max_iter=iterations, random_state=0, **theirs)
        return timed(lambda: model.fit(data.matrix))

    peer, own = bench.side_by_side(
        # The difference leaves scikit-learn's start and its final error out.
        lambda: (fit(count + 1) - fit(1)) / count,
        lambda: bench.iterate(f"{data.arguments} --rank {data.rank} {ours}", 30).iteration,
    )
    return {
        "data": f"{data.name}, rank {data.rank}",
        "nmfstream": f"`{ours}`",
        "iteration": duration(own),
        "scikit-learn's": f"`{theirs['solver']}`: {duration(peer)}",
        "speed": f"{peer / own:.1f}×",
    }


def iterations(bench: Bench) -> None:
    hals = (_iteration(bench, data, "--solver hals", 30, solver="cd") for data in datasets.news(bench))
    counts = chain(datasets.pbmc(False), datasets.fashion(bench))
    kl = (_iteration(bench, data, "--solver mu --loss kl", 5, solver="mu", beta_loss=1) for data in counts)
    table(chain(hals, kl))


def tensor(bench: Bench) -> None:
    path = files("tensorly.datasets") / "data" / "Indian_pines_corrected.npy"
    cube, errors = np.load(str(path)).astype(np.float64), {}

    def error(weights: Any, factors: list[Any]) -> float:
        return float(np.linalg.norm(cube - tensorly.cp_to_tensor((weights, factors))) / np.linalg.norm(cube))

    def peer() -> float:
        found: list[Any] = []
        seconds = timed(lambda: found.append(non_negative_parafac_hals(cube, 10, random_state=0)))
        errors["tensorly `non_negative_parafac_hals`"] = error(*found[0])
        return seconds

    def ours(name: str, flags: str) -> float:
        run = bench.run(f"tensor {path} --rank 10 {flags}")
        errors[name] = error(None, [factor(run.folder, f"factor_{axis}").astype(float) for axis in (1, 2, 3)])
        return run.seconds

    seconds = bench.side_by_side(
        peer,
        lambda: ours("nmfstream, default", ""),
        lambda: ours(
            "nmfstream, to within 1% of that error", f"--target-error {1.01 * next(iter(errors.values()))}"
        ),
    )
    table(
        {
            "Indian Pines, rank 10": name,
            "time": duration(own),
            "speed": f"{seconds[0] / own:.1f}×",
            "relative error": f"{value:.4f}",
        }
        for (name, value), own in zip(errors.items(), seconds, strict=True)
    )
