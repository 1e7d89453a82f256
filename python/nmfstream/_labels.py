"""Converts the samples' labels and the features' names for the compiled module, and back."""

from collections.abc import Iterable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import numpy as np


def in_memory(frame: Any) -> Any:
    """Returns a pandas frame, loading it first if it is a table of an AnnData that was read lazily."""
    return frame.to_memory() if hasattr(frame, "to_memory") else frame


class Labels:
    """Presents frames as `obs` and `var` are laid out in AnnData's files, so that one reader serves both."""

    def __init__(self, obs: Any = None, var: Any = None) -> None:
        self._names: dict[str, list[str]] = {"obs": [], "var": []}
        self._lists: dict[str, Any] = {}
        for table, frame in (("obs", obs), ("var", var)):
            if frame is not None:
                self._add(table, in_memory(frame))

    def _add(self, table: str, frame: Any) -> None:
        titles = list(map(str, frame.columns))
        index = frame.index.to_flat_index()
        is_unnamed = index.name is None or str(index.name) in titles
        self._names[table] = names = ["_index" if is_unnamed else str(index.name), *titles]
        for name, column in zip(names, [index, *(column for _, column in frame.items())], strict=True):
            if column.dtype.name == "category":
                self._lists[f"{table}/{name}/codes"] = column.array.codes
                self._lists[f"{table}/{name}/categories"] = column.array.categories.array
            else:
                self._lists[f"{table}/{name}"] = column.array

    def names(self, table: str) -> list[str]:
        """The names of a table's columns, with its index first.

        The list is empty if the table was not given.
        """
        return self._names[table]

    def describe(self, name: str) -> tuple[int, str] | None:
        """The length and the `kind_of` of a column such as `obs/age`, or `None` if it does not exist."""
        values = self._lists.get(name)
        return None if values is None else (len(values), kind_of(values))

    def read(self, name: str, start: int, stop: int, kind: str) -> Any:
        return values_of(self._lists[name][start:stop], kind)


def kind_of(values: Any) -> str:
    """How a pandas array is read: `i` for integers, `f` for floats, `b` for booleans, or `U` for text.

    Integers and booleans are read as floats if any is missing.
    """
    kind: str = values.dtype.kind.replace("u", "i")
    if kind in "ib" and not isinstance(values, np.ndarray) and values.isna().any():
        kind = "f"
    return kind if kind in "ifb" else "U"


def values_of(values: Any, kind: str) -> Any:
    """Converts a pandas array of this `kind` to a NumPy array, or to a list of texts and `None`."""
    if kind == "U":
        pairs = zip(values, values.isna(), strict=True)
        return [None if is_missing else _text(value) for value, is_missing in pairs]
    if kind == "f":
        return values.to_numpy(np.float64, na_value=np.nan)
    return np.asarray(values, np.int64 if kind == "i" else bool)


def _text(value: object) -> str:
    if isinstance(value, bytes):
        with suppress(UnicodeDecodeError):
            return value.decode()
    return str(value)


def as_frame(columns: Iterable[tuple[str, Any]]) -> Any:
    """Builds a pandas frame from named columns, or a dict of arrays if pandas is not installed."""
    arrays = {
        name: np.array(values, object) if isinstance(values, list) else values for name, values in columns
    }
    if not find_spec("pandas"):
        return arrays
    import pandas

    return pandas.DataFrame(arrays)
