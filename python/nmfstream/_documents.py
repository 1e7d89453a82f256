"""Gives documents in memory to the compiled module, as a table that is read a few rows at a time."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ._labels import kind_of, values_of

# The column name that is given to documents that arrive as a bare array or Series.
UNNAMED = "document"
# The number of cells at the top of a column that are examined to tell whether it holds text.
_TOP = 256
# A frame with more numeric columns than this is taken for a matrix, and is not searched for documents.
_MOST_NUMBERS = 32


def holds_text(values: Any) -> bool:
    """Whether a one-dimensional array or a Series has a string among its first values."""
    if len(getattr(values, "shape", ())) != 1:
        return False
    top = values.head(_TOP) if hasattr(values, "head") else values[:_TOP]
    return any(isinstance(value, str | bytes) for value in top)


def may_hold_documents(frame: Any) -> bool:
    """Whether a pandas frame has few numeric columns, and a column with several words in a cell."""
    texts = [column for _, column in frame.items() if holds_text(column)]
    has_words = any(len(str(cell).split()) > 1 for column in texts for cell in column.head(_TOP))
    return has_words and frame.shape[1] - len(texts) <= _MOST_NUMBERS


def frame_rows(frame: Any) -> Callable[[int], Iterator[object]]:
    """Returns a function that takes a size in bytes, and yields a pandas frame in batches aimed below it.

    The index is a column too, unless it only numbers the rows or a column has its name.
    """
    columns = {str(name): column.array for name, column in frame.items()}
    index = frame.index.to_flat_index()
    if index.name is not None or not index.equals(sys.modules["pandas"].RangeIndex(len(frame))):
        name = "index" if index.name is None else str(index.name)
        columns = ({} if name in columns else {name: index.array}) | columns
    kinds = {name: kind_of(values) for name, values in columns.items()}

    def batch(rows: slice) -> list[tuple[str, str, Any]]:
        return [(name, kinds[name], values_of(values[rows], kinds[name])) for name, values in columns.items()]

    return lambda room: _batches(len(frame), batch, room)


def array_rows(texts: Any) -> Callable[[int], Iterator[object]]:
    """Like `frame_rows`, for a NumPy array of strings."""

    def text(value: object) -> str | None:
        return value.decode() if isinstance(value, bytes) else str(value) if isinstance(value, str) else None

    return lambda room: _batches(
        len(texts), lambda rows: [(UNNAMED, "U", list(map(text, texts[rows])))], room
    )


def _batches(count: int, batch: Callable[[slice], list[tuple[str, str, Any]]], room: int) -> Iterator[object]:
    """Cuts `count` rows into consecutive slices, and yields the columns that `batch` gives for each.

    The size of each batch sets the number of rows in the next, which aims at a quarter of `room` bytes.
    """
    start, step = 0, 16
    while start < count:
        columns = batch(slice(start, start + step))
        size = sum(
            sum(64 + len(text or "") for text in values) if kind == "U" else np.size(values) * 8
            for _, kind, values in columns
        )
        yield columns
        start, step = start + step, min(max(step * room // (4 * size), 1), 4 * step)


def refuse_as_paths(paths: Sequence[str]) -> None:
    """Fails if a list of strings, which is read as paths, seems to hold documents."""
    first = paths[0]
    is_pattern = "://" in first or "/" in first and any(sign in first for sign in "*?[")
    if (len(first.split()) > 1 or not first) and not is_pattern and not os.path.exists(first):
        raise ValueError(
            f"a string is read as a path, and {first[:60]!r} does not exist. "
            "To pass documents, put them in a pandas Series or a NumPy array."
        )
