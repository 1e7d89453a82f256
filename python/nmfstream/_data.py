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
