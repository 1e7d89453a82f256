"""The default solver on large inputs and under KL, the packed store, and listed entries.

With `--before`, an earlier program is run beside this one.
"""

import statistics
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import datasets
import disk
import iterations
import numpy as np
import scipy.sparse
from harness import MIB, Bench, Run, duration, table

SEEDS = range(5)
LOG = "--normalize l1 --scale 1e4 --log1p"


def fits(
    bench: Bench, name: str, path: Path, flags: str, cold: bool = False, rounds: int = 1, seeds: range = SEEDS
) -> dict[str, object]:
    def fit(program: Bench, seed: int) -> Run:
        job = f"fit {path} {flags} --seed {seed}"
        if not cold:
            return program.run(job)
        with disk.uncached(path) as launcher:
            return program.run(f"{job} --memory 128MiB", launcher)

    def cell(runs: tuple[Run, ...]) -> str:
        def median(key: str) -> float:
            return float(statistics.median(run.summary[key] for run in runs))

        end = f"{median('objective'):,.0f}" if "kl" in flags else f"{median('relative_error'):.5f}"
        reads = f"{median('reads'):.0f} reads, " if "reads" in runs[0].summary else ""
        seconds = statistics.median(run.seconds for run in runs)
        peak = f"; {max(run.peak for run in runs) / MIB:.0f} MiB" if "--memory" in flags else ""
        return f"{end}; {reads}{median('passes'):.1f} passes; {duration(seconds)}{peak}"

    if not cold:
        disk.read_rate(path)
    pairs = [[fit(program, seed) for program in bench.programs] for seed in [*seeds] * rounds]
    row: dict[str, object] = {"job": name}
    row |= dict(zip(("now", "before"), map(cell, zip(*pairs, strict=True)), strict=False))
    if bench.before:
        times = [statistics.median(run.seconds for run in runs) for runs in zip(*pairs, strict=True)]
        row["speed"] = f"{times[1] / times[0]:.2f}×"
    return row


def _large(bench: Bench) -> Iterator[tuple[str, Path, str]]:
    yield from (("`million`, rank 32", path, "--rank 32") for path in datasets.million(bench))
    yield from (("`atlas`, rank 20", path, f"--rank 20 {LOG}") for path in datasets.atlas(bench))


def large(bench: Bench) -> None:
    table(fits(bench, *job) for job in _large(bench))


def from_disk(bench: Bench) -> None:
    if disk.can_limit_cache():
        table(fits(bench, *job, cold=True) for job in _large(bench))


def small(bench: Bench) -> None:
    def row(data: datasets.Data, more: str = "") -> dict[str, object]:
        path, _, flags = data.arguments.partition(" ")
        name, flags = f"{data.name}, rank {data.rank}", f"{flags} --rank {data.rank} {more}"
        # Short runs are noisy, so each seed is run several times.
        return fits(bench, name, bench.work / path, flags, rounds=1 if more else 2 * bench.repeats)

    table(map(row, chain(datasets.fashion(bench), datasets.news(bench), datasets.pbmc(True))))
    table(row(data, "--loss kl") for data in chain(datasets.pbmc(False), datasets.news_counts()))


def rare_group(bench: Bench) -> None:
    """A million noisy samples of rank 8, of which 200 give way to a pattern on features of their own."""
    common = bench.generate("planted", "common.npy", 1_000_000, 90, "--rank 8 --noise 0.1")
    path, values = bench.work / "rare.npy", np.pad(np.load(common), ((0, 0), (0, 10)))
    group, level = np.random.default_rng(0).choice(len(values), 200, replace=False), 10 * values.mean()
    values[group, :90], values[group, 90:] = 0, level
    np.save(path, values)

    def finds(program: Bench, seed: int) -> bool:
        w = datasets.factor(program.run(f"fit {path} --rank 9 --seed {seed}").folder, "W")
        return bool((np.square(w[90:]).sum(axis=0) / np.square(w).sum(axis=0)).max() > 0.99)

    table(
        {
            "program": name,
            "seeds of 5 that give the group a component": sum(finds(program, seed) for seed in SEEDS),
        }
        for name, program in zip(("now", "before"), bench.programs, strict=False)
    )
    path.unlink()


def store(bench: Bench) -> None:
    def passed(program: Bench, path: Path, cold: bool) -> float:
        job = f"{path} --rank 20 --solver hals"
        if not cold:
            disk.read_rate(path)
            return program.iterate(job, 5).iteration
        with disk.uncached(path) as launcher:
            return program.iterate(f"{job} --memory 128MiB", 4, launcher).iteration

    for atlas in datasets.atlas(bench):
        programs, nonzeros = bench.programs, int(np.load(atlas)["indptr"][-1])
        sizes = [program.convert(atlas, "counts.nmfstore").stat().st_size for program in programs]
        paths = [program.convert(atlas, f"log{at}.nmfstore", LOG) for at, program in enumerate(programs)]
        cached, cold = (
            bench.side_by_side(*(partial(passed, *pair, cold) for pair in zip(programs, paths, strict=True)))
            for cold in (False, disk.can_limit_cache())
        )
        limit = iterations.least_seconds(nonzeros, 20, paths[0].stat().st_size)
        table(
            {
                "the store of `atlas`": name,
                "bytes a nonzero, as counts": f"{sizes[at] / nonzeros:.2f}",
                "with the log": f"{path.stat().st_size / nonzeros:.2f}",
                "a pass from the page cache": duration(cached[at]),
                "share of the limit": f"{limit / cached[at]:.0%}",
                "from disk": duration(cold[at]) if disk.can_limit_cache() else "",
            }
            for at, (name, path) in enumerate(zip(("now", "before"), paths, strict=False))
        )
        for path in [*paths, bench.work / "counts.nmfstore"]:
            path.unlink()


def sparse_passes(bench: Bench) -> None:
    """One pass at rank 20 on one thread, with the matrix in memory."""

    def row(name: str, path: Path, nonzeros: int, flags: str) -> dict[str, object]:
        def one_pass(program: Bench) -> float:
            return program.iterate(f"{path} --rank 20 --precision f32 --threads 1 {flags}", count).iteration

        count = 4 if nonzeros > 1e7 else 30
        times = bench.side_by_side(*(partial(one_pass, program) for program in bench.programs))
        each = [f"{seconds / nonzeros * 1e9:.2f} ns" for seconds in times]
        speed = {"speed": f"{times[1] / times[0]:.2f}×"} if bench.before else {}
        cells = dict(zip(("a nonzero", "before"), each, strict=False))
        return {"data": name, "solver": f"`{flags}`", **cells, **speed}

    inputs = [("`atlas`", path, int(np.load(path)["indptr"][-1])) for path in datasets.atlas(bench)]
    inputs += [
        (news.name, Path(news.arguments.split()[0]), news.matrix.nnz) for news in datasets.news_counts()
    ]
    table(row(*one, flags) for one in inputs for flags in ("--solver hals", "--solver mu --loss kl"))


def listed(bench: Bench) -> None:
    generator = np.random.default_rng(0)
    # Half of each factor is zero. Without that, one component alone would come within 10%.
    h, w = (generator.uniform(-1, 1, (rows, 10)).clip(0) for rows in (100_000, 5000))
    known = scipy.sparse.random_array((len(h), len(w)), density=0.02, format="csr", rng=generator).tocoo()
    known.data = np.einsum("ik,ik->i", h[known.row], w[known.col]).astype(np.float32)
    scipy.sparse.save_npz(bench.work / "listed.npz", known.tocsr(), compressed=False)

    def error(seed: int) -> float:
        folder = bench.run(f"fit listed.npz --rank 10 --absent missing --seed {seed}").folder
        truth, unlisted = h[:2000] @ w.T, known.tocsr()[:2000].toarray() == 0
        fitted = datasets.factor(folder, "H")[:2000] @ datasets.factor(folder, "W").T
        return float(np.linalg.norm((fitted - truth)[unlisted]) / np.linalg.norm(truth[unlisted]))

    own, plain = bench.side_by_side(
        lambda: bench.iterate("listed.npz --rank 10 --absent missing").iteration,
        lambda: bench.iterate("listed.npz --rank 10 --solver hals").iteration,
    )
    row = {
        "100,000 × 5,000, rank 10, 2% listed": '`absent = "missing"`',
        "error of the unlisted entries": f"{statistics.median(map(error, SEEDS)):.3%}",
        "an iteration": duration(own),
        "in unmasked ones of `hals`": f"{own / plain:.1f}",
    }
    table([row])
