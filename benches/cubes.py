"""Movies and spectral scenes that are far larger than the budget."""

import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from harness import MIB, THREADS, Bench, duration, table, timed

SIDE = 512
CHUNK = 100


def _frames(count: int) -> Iterator[np.ndarray]:
    """Frames in which 20 round spots flash at random, over noise."""
    generator = np.random.default_rng(0)
    y, x = np.mgrid[:SIDE, :SIDE]
    centres = generator.integers(20, SIDE - 20, (20, 2))
    spots = np.array([np.exp(-((y - row) ** 2 + (x - column) ** 2) / 200) for row, column in centres], "f4")
    noise = generator.integers(500, 560, (CHUNK + 37, SIDE, SIDE), "u2")
    for start in range(0, count, CHUNK):
        flashes = (2000 * generator.random((CHUNK, len(spots))) ** 6).astype("f4")
        yield from np.tensordot(flashes, spots, 1).astype("u2") + noise[start % 37 :][:CHUNK]


def _movie(path: Path, frames: int, compression: str | None = None) -> Path:
    shape = (frames, SIDE, SIDE)
    tifffile.imwrite(path, _frames(frames), shape=shape, dtype="u2", bigtiff=True, compression=compression)
    return path


def _scene(header: Path, side: int = 3_000, bands: int = 224) -> Path:
    """Writes a scene in BSQ, in which each pixel mixes six materials."""
    generator = np.random.default_rng(0)
    spectra = np.abs(np.cumsum(generator.normal(size=(bands, 6)), axis=0)).astype("f4") * 100 + 100
    amounts = generator.random((6, side * side), "f4") ** 4
    noise = generator.integers(0, 20, side * side + bands, "u2")
    with header.with_suffix(".img").open("wb") as values:
        for band, spectrum in enumerate(spectra):
            ((spectrum @ amounts).astype("<u2") + noise[band:][: side * side]).tofile(values)
    sizes = f"samples = {side}\nlines = {side}\nbands = {bands}"
    header.write_text(f"ENVI\n{sizes}\ndata type = 12\ninterleave = bsq\nbyte order = 0\n")
    return header.with_suffix(".img")


def large(bench: Bench) -> None:
    def row(name: str, path: Path, flags: str) -> dict[str, object]:
        size = path.stat().st_size
        run = bench.run(f"fit {path} {flags} --memory 512MiB")
        path.unlink()
        return {
            "in 512 MiB": f"{name}, {size / 1e9:.1f} GB",
            "time": duration(run.seconds),
            "reads": run.summary["reads"],
            "peak": f"{run.peak / MIB:.0f} MiB",
        }

    def rows() -> Iterator[dict[str, object]]:
        scene = _scene(bench.work / "scene.hdr")
        yield row("ENVI in BSQ, 3,000 × 3,000 × 224", scene, "--recipe spectra --rank 6")
        movie = _movie(bench.work / "movie.tif", 20_000)
        yield row("TIFF, 20,000 × 512 × 512", movie, "--recipe movie --rank 20")

    table(rows())


def reading(bench: Bench) -> None:
    """The whole of `inspect`, which also checks every value, against tifffile's reading call alone."""

    def row(compression: str | None) -> dict[str, object]:
        path = _movie(bench.work / "movie.tif", 1_000, compression=compression)
        inspect = [str(bench.program), "inspect", str(path)]
        ours, theirs = bench.side_by_side(
            lambda: timed(lambda: subprocess.run(inspect, check=True, capture_output=True)),
            lambda: timed(lambda: tifffile.imread(path, maxworkers=THREADS)),
        )
        path.unlink()
        return {
            "1,000 × 512 × 512 `u16`": compression or "plain",
            "tifffile": duration(theirs),
            "nmfstream": duration(ours),
            "speed": f"{theirs / ours:.2f}×",
        }

    table(map(row, (None, "lzw", "zlib", "zstd")))
