"""Puts data and settings in the forms that the compiled module takes."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

Pairs = list[tuple[str, str | list[str]]]


def paths_of(data: object) -> list[str] | None:
    """Returns the paths if `data` is a path or a list of paths, and otherwise `None`."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    paths = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    return paths if paths and len(paths) == len(items) else None


def borrowed(matrix: Any) -> object:
    """Returns an array, or the parts of a CSR matrix, in a form that Rust can borrow.

    It copies only if it must.
    """
    if not scipy.sparse.issparse(matrix):
        return _native(matrix)
    index = np.promote_types(matrix.indptr.dtype, matrix.indices.dtype)
    offsets, indices = (np.ascontiguousarray(part, index) for part in (matrix.indptr, matrix.indices))
    return matrix.shape, offsets, indices, np.ascontiguousarray(_native(matrix.data))


def with_repeats(matrix: Any) -> Any:
    """Converts a COO or CSC matrix to CSR and keeps repeated entries, which SciPy would sum."""
    if not scipy.sparse.issparse(matrix) or matrix.format not in ("coo", "csc") or matrix.ndim != 2:
        return matrix
    entries = matrix.tocoo()
    order = np.argsort(entries.row, kind="stable")
    offsets = np.append(0, np.cumsum(np.bincount(entries.row, minlength=matrix.shape[0])))
    return scipy.sparse.csr_array((entries.data[order], entries.col[order], offsets), matrix.shape)


def lined_up(uncertainties: Any, values: Any) -> Any:
    """Puts the rows and columns of one pandas frame in the order of another's, matching them by name."""
    for axis, noun in enumerate(("rows", "columns")):
        own, wanted = uncertainties.axes[axis], values.axes[axis]
        shared = wanted[wanted.isin(own)]
        if own.equals(wanted) or shared.empty or not (own.is_unique and wanted.is_unique):
            continue
        if len(shared) < len(own) or (axis == 0 and len(shared) < len(wanted)):
            odd = list(own.symmetric_difference(wanted, sort=False)[:5])
            raise ValueError(
                f"`uncertainty` and the data differ in their {noun}, such as {odd}. "
                "Give one uncertainty for each value."
            )
        uncertainties = uncertainties.reindex(shared, axis=axis)
    return uncertainties


def _native(array: Any) -> Any:
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "f":
        dtype = np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.require(array, dtype, ["ALIGNED"])


def as_text(settings: Mapping[str, object]) -> Pairs:
    """Converts the settings that are not `None` to pairs of a name and text."""
    return [
        (name, [_text(item) for item in value] if isinstance(value, list | tuple) else _text(value))
        for name, value in settings.items()
        if value is not None
    ]


def _text(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)
