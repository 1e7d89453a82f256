"""Topics from raw text, against scikit-learn's vectoriser and NMF."""

import gzip
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from harness import MIB, Bench, duration, table, timed
from sklearn.decomposition import NMF
from sklearn.feature_extraction.text import TfidfVectorizer

GCIDE = Path("/usr/share/dictd/gcide.dict.dz")
WORDS_PER_DOCUMENT = 400


def entries() -> list[str]:
    """The entries of the GNU Collaborative International Dictionary of English. Each begins at the margin."""
    text = gzip.decompress(GCIDE.read_bytes()).decode(errors="replace")
    return re.split(r"\n\n(?=\S)", text)


def gcide(bench: Bench) -> Iterator[tuple[Path, list[str]]]:
    if not GCIDE.exists():
        print("\nLeft out: GCIDE, which Debian's dict-gcide has.")
        return
    texts = entries()
    pq.write_table(pa.table({"text": texts}), path := bench.work / "gcide.parquet")
    yield path, texts


def dictionary(bench: Bench) -> None:
    for path, texts in gcide(bench):
        _against_scikit_learn(bench, path, texts)
        run = bench.run(f"fit {path} --recipe text --ngrams 2 --rank 20 --memory 96MiB")
        terms = f"{run.summary['features']:,}"
        table(
            [
                {
                    "`ngrams = 2` in 96 MiB, terms": terms,
                    "time": duration(run.seconds),
                    "peak": f"{run.peak / MIB:.0f} MiB",
                }
            ]
        )


def _against_scikit_learn(bench: Bench, path: Path, texts: list[str]) -> None:
    vectoriser = TfidfVectorizer(stop_words="english", min_df=5, max_df=0.5, dtype=np.float32)
    matrices: list[Any] = []
    prepared, vectorised, whole, fitted = bench.side_by_side(
        lambda: timed(lambda: bench.convert(path, "text.nmfstore", "--recipe text")),
        lambda: timed(lambda: matrices.append(vectoriser.fit_transform(texts))),
        lambda: bench.run(f"fit {path} --recipe text --rank 20").seconds,
        lambda: timed(lambda: NMF(20, random_state=0).fit(matrices.pop())),
    )
    megabytes = sum(len(text.encode()) for text in texts) / 1e6
    table(
        {
            f"GCIDE, {len(texts):,} entries, {megabytes:.0f} MB": name,
            "scikit-learn": duration(theirs),
            "nmfstream": duration(ours),
            "speed": f"{theirs / ours:.1f}×",
            "MB/s": f"{megabytes / ours:.0f}",
        }
        for name, ours, theirs in (
            ("preparation", prepared, vectorised),
            ("the whole job", whole, vectorised + fitted),
        )
    )


def _corpus(path: Path, groups: int) -> None:
    """Writes row groups of 10 MB. One word in 30 is new, and the rest follow Zipf's law over 100,000."""
    generator = np.random.default_rng(0)
    letters = np.frombuffer(b"abcdefghijklmnopqrstuvwxyz", "S1")
    common = pa.array(
        [b"".join(generator.choice(letters, generator.integers(3, 9))).decode() for _ in range(100_000)]
    )
    count = 3_750 * WORDS_PER_DOCUMENT
    offsets = pa.array(range(0, count + 1, WORDS_PER_DOCUMENT), pa.int32())
    with pq.ParquetWriter(path, pa.schema({"text": pa.string()}), use_dictionary=False) as writer:
        for group in range(groups):
            numbers = pa.array(np.arange(count // 30) + group * count).cast(pa.string())
            places = (100_000 ** generator.random(count)).astype(np.int32) - 1
            places[::30] = len(common) + np.arange(count // 30)
            words = pa.concat_arrays([common, numbers]).take(places)
            writer.write_table(
                pa.table({"text": pc.binary_join(pa.ListArray.from_arrays(offsets, words), " ")})
            )


def many_words(bench: Bench) -> None:
    def row(groups: int) -> dict[str, object]:
        _corpus(path := bench.work / "corpus.parquet", groups)
        metadata = pq.read_metadata(path)
        size = sum(metadata.row_group(group).total_byte_size for group in range(groups))
        run = bench.run(f"fit {path} --recipe text --rank 10 --max-iterations 5 --memory 256MiB")
        path.unlink()
        words = run.summary["features"] + sum(step["features"] for step in run.summary["dropped"])
        return {
            "text, in 256 MiB": f"{size / 1e9:.2f} GB",
            "different words": f"{words:,}",
            "time": duration(run.seconds),
            "peak": f"{run.peak / MIB:.0f} MiB",
        }

    table(map(row, (40, 400)))
