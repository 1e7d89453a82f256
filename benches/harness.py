"""Runs the program, times things side by side, and prints tables."""

import csv
import json
import os
import shutil
import signal
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
THREADS = len(os.sched_getaffinity(0))
MIB = 2**20
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999"]


@dataclass
class Run:
    """A finished job. `seconds` and `peak` are those of its whole process, measured from outside."""

    seconds: float
    peak: int
    summary: dict[str, Any]
    trace: list[dict[str, float]]
    folder: Path

    @property
    def iteration(self) -> float:
        """The median time of an iteration, after the first."""
        # An iteration that took no pass is counted with the one before it.
        ends = list({step["passes"]: step["seconds"] for step in self.trace[1:]}.values())
        return statistics.median(later - earlier for earlier, later in zip(ends, ends[1:], strict=False))


@dataclass
class Bench:
    program: Path
    work: Path
    repeats: int
    full: bool
    # An earlier program, to compare with.
    before: Path | None = None

    def run(self, arguments: str, launcher: Sequence[str] = (), out: str = "out", clears: bool = True) -> Run:
        folder, peak = self.work / out, self.work / "peak"
        if clears:
            shutil.rmtree(folder, ignore_errors=True)
        # A child's own count of its peak would include the arrays of this process.
        command = ["/usr/bin/time", "-f%M", f"-o{peak}", *launcher, str(self.program), *arguments.split()]
        began = time.perf_counter()
        ran = subprocess.run(
            [*command, "--quiet", "--out", folder], cwd=self.work, capture_output=True, text=True
        )
        seconds = time.perf_counter() - began
        if ran.returncode:
            raise RuntimeError(f"nmfstream {arguments}\n{ran.stderr}")
        with (folder / "trace.csv").open() as lines:
            trace = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(lines)]
        summary = json.loads((folder / "summary.json").read_text())
        return Run(seconds, int(peak.read_text()) * 1024, summary, trace, folder)

    @property
    def programs(self) -> list["Bench"]:
        """This program, and then the earlier one if there is one."""
        return [self, replace(self, program=self.before)] if self.before else [self]

    def iterate(self, arguments: str, count: int = 8, launcher: Sequence[str] = ()) -> Run:
        return self.run(f"fit {arguments} --init random --tolerance 0 --max-iterations {count}", launcher)

    def first_pass(self, arguments: str, before: Callable[[], None]) -> float:
        """The time of a job's first iteration. The job is paused for `before` once it has its input."""
        flags = f"fit {arguments} --init random --max-iterations 1 --out out --overwrite"
        with subprocess.Popen(
            [self.program, *flags.split()], cwd=self.work, stderr=subprocess.PIPE, text=True
        ) as job:
            began = time.perf_counter()
            next(line for line in job.stderr or () if "samples ×" in line)
            job.send_signal(signal.SIGSTOP)
            before()
            resumed = time.perf_counter() - began
            job.send_signal(signal.SIGCONT)
            job.communicate()
        with (self.work / "out" / "trace.csv").open() as lines:
            return float(next(csv.DictReader(lines))["seconds"]) - resumed

    def generate(self, kind: str, name: str, samples: int, features: int, more: str = "") -> Path:
        """Makes the file, unless it is there."""
        if not (self.work / name).exists():
            flags = f"generate {kind} {name} --samples {samples} --features {features} --quiet {more}"
            subprocess.run([self.program, *flags.split()], cwd=self.work, check=True)
            os.sync()
        return self.work / name

    def convert(self, source: Path, name: str, flags: str = "") -> Path:
        command = [str(self.program), "convert", str(source), name, "--overwrite", "--quiet", *flags.split()]
        subprocess.run(command, cwd=self.work, check=True)
        return self.work / name

    def side_by_side(self, *measures: Callable[[], float]) -> list[float]:
        """The median of each measure, taken in turn so that noise falls on all alike."""
        rounds = [[measure() for measure in measures] for _ in range(self.repeats)]
        return [statistics.median(values) for values in zip(*rounds, strict=True)]

    def save(self, figure: Any, name: str) -> None:
        figure.savefig(self.work / name, dpi=90, bbox_inches="tight")
        plt.close(figure)
        print(f"\nPlot: {self.work / name}")


def python_of(peer: str) -> Path | None:
    """The Python of the environment that `benches/run` made for a peer alone, if it could be installed."""
    python = Path(os.environ.get("NMFSTREAM_BENCH_PEERS", "")).absolute() / peer / "bin/python"
    if python.exists():
        return python
    print(f"\nLeft out: {peer}, which is not installed.")
    return None


def timed(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def typical(action: Callable[[], object], times: int = 3) -> float:
    """The median time, with BLAS's threads then left to fall asleep."""
    seconds = statistics.median(timed(action) for _ in range(times))
    time.sleep(0.2)
    return seconds


def table(rows: Iterable[Mapping[str, object]]) -> None:
    """Prints each row as soon as it is measured."""
    for index, row in enumerate(rows):
        if index == 0:
            print(f"\n| {' | '.join(row)} |\n|{'---|' * len(row)}")
        print(f"| {' | '.join(map(str, row.values()))} |", flush=True)


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"
