"""Several processes against several threads. It needs a build with the `mpi` feature."""

import re
from functools import partial

import disk
from harness import Bench, duration, table

PAIR = ["mpiexec", "-n", "2"]


def speed(bench: Bench) -> None:
    def row(name: str, job: str, count: int) -> dict[str, object]:
        def iteration(threads: int, launcher: list[str]) -> float:
            return bench.iterate(f"{job} --solver inom --threads {threads}", count, launcher).iteration

        one, threads, processes = bench.side_by_side(
            partial(iteration, 1, []), partial(iteration, 2, []), partial(iteration, 1, PAIR)
        )
        return {
            "job": name,
            "1 thread": duration(one),
            "2 threads": duration(threads),
            "2 processes": duration(processes),
            "share of the threads' speed": f"{threads / processes:.0%}",
        }

    # With so few samples an iteration is little but the sum and W's update. With more features, the
    # matrix would be transposed.
    few = bench.generate("uniform", "sum.npy", 32, 60_000)
    cases = [
        ("256,000 × 1,000, rank 32", f"{disk.standard(bench)} --rank 32", 8),
        (
            "64,000 × 1,000, rank 32",
            f"{bench.generate('uniform', 'quarter.npy', 64_000, 1000)} --rank 32",
            20,
        ),
        ("32 × 60,000, rank 32", f"{few} --rank 32", 20),
    ]
    table(row(*case) for case in cases)
    _shares(bench)
    _writing(bench)


def _writing(bench: Bench) -> None:
    """From the last iteration to the end of the job."""
    tall = bench.generate("uniform", "long.npy", 4_000_000, 32)

    def seconds(more: str) -> float:
        run = bench.iterate(f"{tall} --rank 32 --solver inom --threads 1 {more}", 1, PAIR)
        return float(run.summary["seconds"] - run.trace[-1]["seconds"])

    whole, split = bench.side_by_side(partial(seconds, ""), partial(seconds, "--split-h"))
    table(
        [
            {
                "H": "512 MB, from 2 processes",
                "written by the first process": duration(whole),
                "with `--split-h`": duration(split),
            }
        ]
    )


def _shares(bench: Bench) -> None:
    """The bytes that each process reads, which a shell counts for its finished child."""
    (bench.work / "parts").mkdir(exist_ok=True)
    size = sum(
        bench.generate("uniform", f"parts/{part}.parquet", 20_000, 200, f"--seed {part}").stat().st_size
        for part in range(12)
    )

    def row(count: int) -> dict[str, object]:
        log = bench.work / "reads"
        log.unlink(missing_ok=True)
        counted = ["mpiexec", "-n", str(count), "sh", "-c", f'"$@" && grep rchar /proc/$$/io >> {log}', "sh"]
        bench.iterate("parts --rank 2 --threads 1", 1, counted)
        shares = [f"{int(read) / size:.0%}" for read in re.findall(r"\d+", log.read_text())]
        return {"processes": count, "share of 12 Parquet parts that each reads": ", ".join(shares)}

    table(row(count) for count in (1, 2, 3))
