"""Runs benchmarks, and prints their tables as Markdown."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

import answers
import atlas
import batches
import cubes
import disk
import documents
import iterations
import losses
import memory
import paper
import peers
import preparation
import processes
import remote
import scale
import scenes
import searches
import shapes
import signatures
import streams
from harness import Bench

SPEED: dict[str, Callable[[Bench], None]] = {
    "peers": peers.whole_runs,
    "peer-iterations": peers.iterations,
    "tiny": peers.tiny,
    "large": scale.large,
    "large-from-disk": scale.from_disk,
    "small": scale.small,
    "rare": scale.rare_group,
    "store": scale.store,
    "sparse": scale.sparse_passes,
    "listed": scale.listed,
    "tensor": peers.tensor,
    "limits": iterations.limits,
    "iterations": iterations.against_numpy,
    "avx2": iterations.held_to_avx2,
    "threads": iterations.threads,
    "budget": disk.small_budget,
    "cold": disk.cold,
    "parquet": disk.decoding,
    "reading": disk.reading,
    "hdf5": disk.hdf5_filters,
    "checkpoints": disk.checkpoints,
    "memory": memory.peaks,
    "awkward": shapes.awkward,
    "wide": shapes.against_the_transpose,
    "wide-penalties": shapes.wide_with_penalties,
    "shapes": shapes.at_random,
    "admm": searches.admm,
    "starts": searches.starts,
    "listed-starts": searches.listed_entries,
    "streams": streams.memory,
    "buckets": remote.buckets,
    "nightly": remote.nightly,
    "preparation": preparation.run,
    "answers": answers.run,
    "atlas": atlas.recipe,
    "atlas-kl": atlas.kl,
    "more-cells": atlas.more_cells,
    "rare-cells": atlas.rare_cells,
    "batches": batches.against_liger,
    "new-batch": batches.new_batch,
    "many-batches": batches.many_batches,
    "refits": signatures.refits,
    "million-tumours": signatures.million_tumours,
    "ranks": signatures.steady_ranks,
    "text": documents.dictionary,
    "many-words": documents.many_words,
    "spectra": scenes.spectra,
    "neurons": scenes.neurons,
    "cubes": cubes.large,
    "tiff": cubes.reading,
    "apportionment": losses.apportionment,
    "uncertainties": losses.weighted_iteration,
    "betas": losses.betas,
    "stopping": answers.stopping_a_consensus,
    "huge": disk.larger_than_memory,
}
OTHERS: dict[str, Callable[[Bench], None]] = {
    "paper": paper.experiments,
    "paper-largest": paper.largest,
    "mpi": processes.speed,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default {', '.join(SPEED)}; also {', '.join(OTHERS)}")
    parser.add_argument("--work", type=Path, required=True, help="where data, results and plots go")
    parser.add_argument("--repeats", type=int, default=3, help="rounds of each comparison")
    parser.add_argument("--full", action="store_true", help="run the paper's sweeps at full size")
    parser.add_argument("--before", type=Path, help="an earlier nmfstream, to run beside this one")
    options = parser.parse_args()
    known = SPEED | OTHERS
    if unknown := set(options.names) - set(known):
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    options.work.mkdir(parents=True, exist_ok=True)
    program, before = Path(os.environ["NMFSTREAM_BIN"]).resolve(), options.before and options.before.resolve()
    bench = Bench(program, options.work.resolve(), options.repeats, options.full, before)
    for name in options.names or SPEED:
        print(f"\n## {name}", flush=True)
        known[name](bench)


if __name__ == "__main__":
    main()
