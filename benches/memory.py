"""Peak resident memory against the budget, as the system counts it."""

import datasets
import disk
import numpy as np
from harness import MIB, Bench, duration, table
from numpy.lib.format import open_memmap

BRIEF = "--max-iterations 5 --tolerance 0"


def _cube(bench: Bench) -> str:
    if not (bench.work / "cube.npy").exists():
        generator = np.random.default_rng(0)
        cube = open_memmap(bench.work / "cube.npy", "w+", np.float32, (800, 800, 800))
        for slab in cube:
            generator.random(out=slab, dtype=np.float32)
        cube.flush()
    return "cube.npy"


def peaks(bench: Bench) -> None:
    def row(name: str, job: str, budget: int) -> dict[str, object]:
        run = bench.run(f"{job} --memory {budget}MiB")
        return {
            "job": name,
            "budget": f"{budget} MiB",
            "peak": f"{run.peak / MIB:.0f} MiB" + (" **over**" if run.peak > budget * MIB else ""),
            "time": duration(run.seconds),
            "passes": f"{run.summary['passes']:.1f}",
        }

    made, inom = bench.generate, f"--rank 16 --solver inom {BRIEF}"
    large = [
        made("uniform", "tenfold.npy", 2_560_000, 1000),
        made("sparse", "long.parquet", 2_000_000, 20_000, "--density 0.0025 --layout long"),
    ]
    counts = made("sparse", "counts.parquet", 50_000, 20_000, "--density 0.001 --layout long")
    triples = "--triples sample,feature,value"
    cases = [
        ("256,000 × 1,000 `.npy`, `inom`", f"fit {disk.standard(bench)} {inom}", 128),
        ("the same as Parquet, one row group", f"fit {disk.standard_parquet(bench)} {inom}", 128),
        ("2,560,000 × 1,000 `.npy`, `inom`", f"fit {large[0]} {inom}", 128),
        ("400,000 × 24, `inom`", f"fit {made('uniform', 'short.npy', 400_000, 24)} {inom}", 128),
        ("4,000,000 × 24, `inom`", f"fit {made('uniform', 'tall.npy', 4_000_000, 24)} {inom}", 128),
        ("4,000,000 × 24, `acc-parinom`", f"fit tall.npy --rank 16 --solver acc-parinom {BRIEF}", 128),
        ("unsorted long table, 10⁸ nonzeros", f"fit {large[1]} {triples} --rank 16 {BRIEF}", 256),
        ("10⁶ nonzeros, KL, rank 200", f"fit {counts} {triples} --rank 200 --loss kl {BRIEF}", 256),
        (
            "`rank` on 500,000 × 4",
            f"rank {made('uniform', 'four.npy', 500_000, 4)} --ranks 1..3 {BRIEF}",
            128,
        ),
        ("`tensor`, 800 × 800 × 800 f32", f"tensor {_cube(bench)} --rank 16 {BRIEF}", 256),
    ]
    for data in datasets.fashion(bench):
        cases.append((f"{data.name} Parquet, rank 32", f"fit {data.arguments} --rank 32", 128))
    table(row(*case) for case in cases)
    for path in [*large, bench.work / "cube.npy"]:
        path.unlink()
