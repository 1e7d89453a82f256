"""Other libraries' data, given to the compiled module a piece at a time.

A library is looked for only among those that the user has imported, so none is a requirement.
"""

import fnmatch
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from . import _core
from ._cubes import Boxes, boxes_of
from ._data import borrowed
from ._documents import UNNAMED, array_rows, frame_rows, holds_text, may_hold_documents
from ._labels import Labels, in_memory

# The settings for table files that also apply to a table that is streamed from Python.
_OF_TABLES = ("samples", "columns", "id_columns", "triples", "text_column")


@dataclass
class Blocks:
    name: str
    shape: tuple[int, int]
    by_columns: bool
    # A function that takes the preferred size of a block in bytes, and yields the blocks.
    read: Callable[[int], Iterator[object]]
    labels: Labels = field(default_factory=Labels)
    # A function that looks for raw counts in another matrix of the same AnnData. It returns the value of
    # `dataset` that chooses that matrix, or `None`.
    counts_beside: Callable[[], str | None] = lambda: None


@dataclass
class Tables:
    name: str
    read: Callable[[int], Iterator[object]]


@dataclass
class Stream:
    content: Blocks | Boxes | Tables
    feature_names: list[str] | None = None
    # The settings that this stream adds to the usual ones for data in memory.
    settings: dict[str, Any] = field(default_factory=dict)


def is_a(data: object, module: str, *names: str) -> bool:
    return any(isinstance(data, getattr(sys.modules.get(module), name, ())) for name in names)


def is_cube(data: object) -> bool:
    """Whether `data` is a dense array of three or more axes."""
    return len(getattr(data, "shape", ())) > 2 and not scipy.sparse.issparse(data)


def stream_of(data: Any, settings: Mapping[str, Any], has_labels: bool) -> Stream | None:
    """Wraps `data` as a stream, or returns `None` if it is a plain matrix in memory or cannot be streamed.

    Without `has_labels`, the samples' labels are not read.
    """
    if is_a(data, "anndata", "AnnData"):
        return _of_anndata(data, settings, has_labels)
    if documents := _of_documents(data, settings):
        return documents
    if is_a(data, "pandas", "DataFrame"):
        return _of_frame(data, settings, has_labels)
    # Test for an array first. It may offer an Arrow stream too, but that lists its entries and is not the
    # matrix.
    is_array = hasattr(data, "dtype") and len(getattr(data, "shape", ())) > 1
    if (
        is_array
        and is_cube(data)
        and (isinstance(data, np.ma.MaskedArray) or not isinstance(data, np.ndarray))
    ):
        masks = isinstance(data, np.ma.MaskedArray) and settings["missing"] == "error"
        return Stream(boxes_of(data), settings={"missing": "mask"} if masks else {})
    if is_array and is_a(data, "xarray", "DataArray"):
        return _of_data_array(data, settings, has_labels)
    if not is_array and (read := _tables(data)):
        chosen = {name: settings[name] for name in _OF_TABLES}
        # A table in memory that has only numbers is a matrix, whatever its columns are called.
        if (names := _numeric_names(data)) and not any(chosen.values()):
            chosen |= {"columns": names, "rank": _rank(settings, data.shape)}
        return Stream(Tables(f"the {type(data).__name__}", read), settings=chosen)
    if isinstance(data, np.ma.MaskedArray):
        missing = "mask" if settings["missing"] == "error" else settings["missing"]
        return Stream(_blocks(data), settings={"missing": missing})
    if isinstance(data, np.ndarray | list | tuple) or scipy.sparse.issparse(data):
        return None
    if hasattr(data, "__getitem__") and hasattr(data, "dtype") and len(getattr(data, "shape", ())) == 2:
        return Stream(_blocks(data))
    if any(hasattr(data, name) for name in ("compute", "collect", "load", "toPandas", "__iter__")):
        _warn_of_loading(f"a {type(data).__name__}", "Save it as Parquet, and pass the path.")
    return None


def _of_documents(data: Any, settings: Mapping[str, Any]) -> Stream | None:
    """Streams an array or a Series of documents, or a pandas frame of them. Returns `None` for other data.

    A frame counts only if `text_column` is set, or if the recipe is `text` and it seems to hold documents.
    """
    name = f"the {type(data).__name__}"
    if is_a(data, "pandas", "DataFrame"):
        is_sought = settings["recipe"] == "text" and not (settings["columns"] or settings["triples"])
        if not (settings["text_column"] or (is_sought and may_hold_documents(data))):
            return None
        chosen = {name: settings[name] for name in ("id_columns", "text_column")}
        return Stream(Tables(name, frame_rows(data)), settings=chosen)
    if is_a(data, "pyarrow", "Array", "ChunkedArray") and "string" in str(data.type):
        read = _tables(sys.modules["pyarrow"].table({UNNAMED: data}))
    elif is_a(data, "polars", "Series") and holds_text(data):
        read = _tables(data.to_frame(UNNAMED))
    elif is_a(data, "pandas", "Series") and holds_text(data):
        read = frame_rows(data.to_frame(UNNAMED))
    else:
        read = array_rows(data) if isinstance(data, np.ndarray) and holds_text(data) else None
    return None if read is None else Stream(Tables(name, read), settings={"text_column": UNNAMED})


def transposed(data: Any, settings: Mapping[str, Any], has_labels: bool) -> tuple[Any, Stream | None]:
    """Like `stream_of`, for data with a column for each sample.

    Returns the data, transposed if possible, and its stream. An AnnData always has a row for each sample, and
    is left as it is.
    """
    if is_cube(data):
        raise ValueError("`samples` is for a matrix. Say which axes index the samples with `sample_axes`.")
    if is_a(data, "pandas", "DataFrame"):
        texts = [at for at, (_, column) in enumerate(data.items()) if not _holds_numbers(column)]
        if len(texts) > 1:
            raise ValueError("with a column for each sample, name the features in the DataFrame's index.")
        data = (data.set_index(data.columns[texts[0]]) if texts else data).T
    elif is_a(data, "xarray", "DataArray"):
        data = data.T
    elif isinstance(data, np.ndarray | list | tuple) or scipy.sparse.issparse(data):
        data = data.T if hasattr(data, "T") else np.transpose(data)
    elif not is_a(data, "anndata", "AnnData"):
        stream = stream_of(data, {**settings, "samples": "columns"}, has_labels)
        if stream is None:
            return np.transpose(data), None
        if isinstance(blocks := stream.content, Blocks):
            blocks.shape, blocks.by_columns = blocks.shape[::-1], not blocks.by_columns
        return data, stream
    return data, stream_of(data, settings, has_labels)


def names_mutation_types(data: Any, axis: int) -> bool:
    """Whether the rows (0) or the columns (1) of a frame or a DataArray are named as types of mutation."""
    names: Any = None
    if is_a(data, "pandas", "DataFrame"):
        names = data.axes[axis]
    elif is_a(data, "xarray", "DataArray") and data.ndim == 2:
        names = data.indexes.get(data.dims[axis])
    elif axis == 1 and is_a(data, "polars", "DataFrame"):
        names = data.columns
    elif axis == 1 and is_a(data, "pyarrow", "Table"):
        names = data.column_names
    # The first hundred names are enough to tell.
    return names is not None and _core.are_mutation_types(list(map(str, names[:100])))


def _warn_of_loading(what: str, remedy: str) -> None:
    warnings.warn(
        f"{what} cannot be streamed, so it is loaded whole, outside `memory`. {remedy}", stacklevel=6
    )


def _rank(settings: Mapping[str, Any], shape: tuple[int, int]) -> Any:
    return min(shape) if settings["rank"] in (None, "auto") else settings["rank"]


def _tables(data: Any) -> Callable[[int], Iterator[object]] | None:
    """Returns a function that yields `data` as Arrow streams, or `None` if it is not a table.

    The function takes the preferred size of a batch, in bytes.
    """

    def rows(room: int, columns: int) -> int:
        return max(room // (8 * columns), 256)

    if is_a(data, "polars", "LazyFrame"):
        if hasattr(data, "collect_batches"):
            return lambda room: iter(data.collect_batches(chunk_size=rows(room, len(data.collect_schema()))))
        _warn_of_loading("a LazyFrame of this Polars", "Upgrade Polars.")
        return lambda room: iter([data.collect()])
    if is_a(data, "pyarrow.dataset", "Dataset"):
        # With threads the scanner reads far ahead of a slow consumer, whatever its readahead settings are.
        scanner = partial(data.scanner, batch_readahead=1, fragment_readahead=1, use_threads=False)
        return lambda room: iter([scanner(batch_size=rows(room, len(data.schema))).to_reader()])
    if is_a(data, "pyarrow.dataset", "Scanner"):
        return lambda room: iter([data.to_reader()])
    if is_a(data, "dask.dataframe", "DataFrame"):
        return lambda room: (part.compute() for part in data.to_delayed())
    # Ask DuckDB for a reader, since a relation's own Arrow stream comes in batches of a million rows.
    if is_a(data, "duckdb", "DuckDBPyRelation") and find_spec("pyarrow"):
        reader = getattr(data, "to_arrow_reader", None) or data.fetch_arrow_reader
        return lambda room: iter([reader(rows(room, len(data.columns)))])
    return (lambda room: iter([data])) if hasattr(data, "__arrow_c_stream__") else None


def _numeric_names(data: Any) -> list[str] | None:
    if is_a(data, "polars", "DataFrame"):
        return data.columns if all(kind.is_numeric() for kind in data.dtypes) else None
    if is_a(data, "pyarrow", "Table", "RecordBatch"):
        types = sys.modules["pyarrow"].types
        is_numeric = all(types.is_integer(kind) or types.is_floating(kind) for kind in data.schema.types)
        return data.schema.names if is_numeric else None
    return None


def _block(values: Any) -> object:
    values = values.compute() if hasattr(values, "compute") else values
    if is_a(values, "xarray", "Variable"):
        values = values.data
    if scipy.sparse.issparse(values):
        return borrowed(values.tocsr())
    if isinstance(values, np.ma.MaskedArray):
        # Masked integers become f32, which can hold NaN and is the precision that integers are fitted in.
        values = np.ma.filled(values.astype(np.float32) if values.dtype.kind in "biu" else values, np.nan)
    return borrowed(np.ascontiguousarray(values))


def _blocks(matrix: Any, chosen: tuple[Any, Any] | None = None) -> Blocks:
    """Wraps a matrix to be read in bands of rows, or of columns if its chunks or its format favour those.

    To read only part of the matrix, `chosen` holds the indices of the rows and of the columns to read.
    """
    name, shape = f"the {type(matrix).__name__}", tuple(map(len, chosen)) if chosen else matrix.shape
    if len(shape) != 2 or not all(length > 0 for length in shape):
        remedy = " Call `compute_chunk_sizes()` on it." if np.isnan(shape).any() else ""
        raise ValueError(
            f"{name} has the shape {shape}, and a matrix with rows and columns is needed.{remedy}"
        )
    chunks = getattr(matrix, "chunks", None) or (1, shape[1])
    extents = [max(own) if isinstance(own, tuple) else own for own in chunks]
    axis = int(getattr(matrix, "format", None) == "csc" or extents[0] * shape[1] > 8 * extents[1] * shape[0])
    entries = (
        matrix.group["data"].size if hasattr(matrix, "group") else getattr(matrix, "nnz", np.prod(shape))
    )

    def band(start: int, stop: int) -> Any:
        lines: Any = slice(start, stop)
        if chosen:
            # HDF5 takes only rising indices.
            lines, order = np.unique(chosen[axis][start:stop], return_inverse=True)
        values = matrix[:, lines].T if axis else matrix[lines]
        return values[order][:, chosen[1 - axis]] if chosen else values

    def read(room: int) -> Iterator[object]:
        step = max(int(room * matrix.shape[axis] // (12 * entries + 1)), 1)
        if isinstance(chunks[axis], tuple):
            # Cut only at the edges of Dask's chunks, since part of a chunk costs as much to compute as all of
            # it.
            ends = np.cumsum(chunks[axis])
            edges = [0, *np.unique(ends[np.append(np.diff(ends // step) > 0, True)]).tolist()]
        else:
            step = step // extents[axis] * extents[axis] or min(extents[axis], 4 * step)
            edges = [*range(0, shape[axis], step), shape[axis]]
        return (_block(band(start, stop)) for start, stop in pairwise(edges) if stop > start)

    return Blocks(name, (int(shape[0]), int(shape[1])), bool(axis), read)


def _of_anndata(data: Any, settings: Mapping[str, Any], has_labels: bool) -> Stream:
    name = (settings["dataset"] or "X").removeprefix("layers/")
    var = data.var
    chosen = None
    if name in ("raw", "raw/X") and data.raw is not None:
        matrix, var = data.raw.X, data.raw.var
    elif name != "X" and name in data.layers:
        matrix = data.layers[name]
    elif name.startswith("obsm/") and name[5:] in data.obsm:
        matrix, var = in_memory(data.obsm[name[5:]]), None
        if not hasattr(matrix, "dtype"):
            matrix = np.asarray(matrix)
    elif name != "X":
        offered = ["X", *filter(None, data.layers), *["raw"] * (data.raw is not None)]
        raise ValueError(f"`dataset` is {name!r}, and the AnnData has no such matrix. It has {offered}.")
    elif data.isbacked and data.is_view and hasattr(data, "_oidx"):
        # Index the parent's X, since the view's own X would read the whole view into memory.
        matrix = data._adata_ref.X
        chosen = np.arange(matrix.shape[0])[data._oidx], np.arange(matrix.shape[1])[data._vidx]
    elif (matrix := data.X) is None:
        raise ValueError(f"the AnnData has no X. Set `dataset` to one of its layers, {list(data.layers)}.")
    blocks = _blocks(
        matrix.tocsr() if getattr(matrix, "format", "csr") not in ("csr", "csc") else matrix, chosen
    )
    blocks.name = "the AnnData"
    blocks.labels = Labels(data.obs if has_labels else None, var)
    blocks.counts_beside = partial(_counts_beside, data, name)
    return Stream(blocks, settings={"id_columns": settings["id_columns"] if has_labels else None})


def _counts_beside(data: Any, name: str) -> str | None:
    """Looks for raw counts in an AnnData's layers and `raw`, other than the matrix called `name`.

    Returns the value of `dataset` that chooses them, or `None`. Only the first 16 samples are examined.
    """
    others = {} if data.raw is None or name in ("raw", "raw/X") else {"raw/X": data.raw.X}
    others |= {f"layers/{layer}": data.layers[layer] for layer in data.layers if layer not in (None, name)}
    for other in sorted(others, key=lambda other: "count" not in other.lower()):
        first = others[other][:16]
        first = first.compute() if hasattr(first, "compute") else first
        values = first.data if scipy.sparse.issparse(first) else np.asarray(first)
        if values.any() and (values >= 0).all() and (values % 1 == 0).all():
            return other
    return None


def _of_data_array(array: Any, settings: Mapping[str, Any], has_labels: bool) -> Stream:
    """Streams an xarray DataArray. Its coordinates label the samples and name the features, as in a file."""
    # Use `variable` and not `data`: its slices leave the values in their file until they are read.
    blocks = _blocks(array.variable)
    blocks.name = "the DataArray"
    samples, features = (array.indexes.get(dimension) for dimension in array.dims)
    if has_labels and samples is not None:
        along = {name: own.values for name, own in array.coords.items() if own.dims == array.dims[:1]}
        along.pop(array.dims[0], None)
        blocks.labels = Labels(sys.modules["pandas"].DataFrame(along, samples))
    names = None if features is None else list(map(str, features.to_flat_index()))
    return Stream(blocks, names, {"id_columns": settings["id_columns"] if has_labels else None})


def _matches(name: object, patterns: Any) -> bool:
    patterns = patterns.split(",") if isinstance(patterns, str) else patterns or ()
    return any(
        str(name) == pattern or fnmatch.fnmatchcase(str(name), pattern) for pattern in map(str, patterns)
    )


def _respelled(patterns: Any, titles: Any) -> Any:
    """Changes each name in `patterns` to the letter case of its column, if exactly one column matches it."""
    if not patterns:
        return patterns
    fitting: dict[str, list[str]] = {}
    for title in map(str, titles):
        fitting.setdefault(title.lower(), []).append(title)
    names = patterns.split(",") if isinstance(patterns, str) else list(map(str, patterns))
    return [found[0] if len(found := fitting.get(name.lower(), [])) == 1 else name for name in names]


def _holds_numbers(column: Any) -> bool:
    kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    return not _is_category(column.dtype) and sys.modules["pandas"].api.types.infer_dtype(column) in kinds


def _is_category(kind: Any) -> bool:
    return bool(kind.name == "category")


def _is_a_matrix(frame: Any) -> bool:
    """Whether scikit-learn would read the whole frame as numbers.

    Text that spells numbers counts, but a categorical column is always a label.
    """
    if any(map(_is_category, frame.dtypes)):
        return False
    with suppress(ValueError, TypeError):
        for at, kind in enumerate(frame.dtypes):
            if kind.kind not in "biuf":
                frame.iloc[:, at].astype(float)
        return True
    return False


def _of_frame(frame: Any, settings: Mapping[str, Any], has_labels: bool) -> Stream | None:
    triples, ids, columns = (
        _respelled(settings[name], frame.columns) for name in ("triples", "id_columns", "columns")
    )
    if sum(_matches(name, triples) for name in frame.columns) >= 3:
        long = {"triples": triples, "id_columns": ids if has_labels else None}
        return Stream(Tables("the DataFrame", lambda room: iter([frame])), settings=long)
    wants_labels = has_labels and (settings["where"] or settings["group_by"] or settings["batch"])
    is_chosen = any(_matches(name, ids) or _matches(name, columns) for name in frame.columns)
    if not (wants_labels or is_chosen or (has_labels and ids)) and _is_a_matrix(frame):
        return None
    is_feature = np.array(
        [
            (not columns or _matches(name, columns)) and not _matches(name, ids) and _holds_numbers(column)
            for name, column in frame.items()
        ]
    )
    if not is_feature.any() or not len(frame):
        raise ValueError(
            "the DataFrame has no rows, or no numeric column that `columns` and `id_columns` leave. "
            "`text_column` names a column of documents."
        )
    kinds = [getattr(kind, "numpy_dtype", kind) for kind in frame.dtypes[is_feature]]
    is_double = any(kind.kind not in "biuf" or kind == np.float64 for kind in kinds)

    def read(room: int) -> Iterator[object]:
        step, dtype = max(room // (16 * frame.shape[1]), 1), np.float64 if is_double else np.float32
        for start in range(0, len(frame), step):
            yield _block(frame.iloc[start : start + step, is_feature].to_numpy(dtype, na_value=np.nan))

    labels = Labels(frame.iloc[:, ~is_feature] if has_labels else None)
    names = list(frame.columns[is_feature])
    blocks = Blocks("the DataFrame", (len(frame), len(names)), False, read, labels)
    own = {"id_columns": ids if has_labels else None}
    return Stream(blocks, names if all(isinstance(name, str) for name in names) else None, own)
