"""Arrays of three or more axes that are not in memory, given to the compiled module a box at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass
class Boxes:
    name: str
    sides: list[int]
    chunk: list[int] | None
    descr: str
    # A function that takes a start and an end for each axis, and returns the bytes of that box.
    read_box: Callable[[list[tuple[int, int]]], bytes]
    # A function that takes an axis, and returns the axis's name and labels, or `None` if it has no labels.
    labels_of: Callable[[int], tuple[str, list[str]] | None]


def boxes_of(array: Any) -> Boxes:
    """Wraps anything that can be sliced as a NumPy array is, such as Dask's, xarray's, Zarr's or h5py's."""
    name = f"the {type(array).__name__}"
    if np.isnan(array.shape).any():
        raise ValueError(f"{name} has the shape {array.shape}. Call `compute_chunk_sizes()` on it.")
    # The slices of a DataArray's `variable` leave the values in their file until they are read.
    values = getattr(array, "variable", array)
    is_masked = isinstance(array, np.ma.MaskedArray)
    # Masked integers become f32, which can hold NaN and is the precision that integers are fitted in.
    dtype = np.dtype(np.float32 if is_masked and array.dtype.kind != "f" else array.dtype)
    chunks = getattr(array, "chunks", None) or getattr(array, "encoding", {}).get("chunksizes")

    def read_box(ends: list[tuple[int, int]]) -> bytes:
        box = values[tuple(slice(*span) for span in ends)]
        box = box.astype(dtype).filled(np.nan) if is_masked else box
        return np.asarray(box, dtype).tobytes()

    def labels_of(axis: int) -> tuple[str, list[str]] | None:
        index = array.indexes.get(array.dims[axis]) if hasattr(array, "indexes") else None
        return None if index is None else (str(array.dims[axis]), list(map(str, index.to_flat_index())))

    chunk = [max(*own, 1) if isinstance(own, tuple) else own for own in chunks] if chunks else None
    return Boxes(name, list(map(int, array.shape)), chunk, dtype.str, read_box, labels_of)
