"""Writes a fit into an AnnData."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from ._findings import Matrix
from ._labels import in_memory

_FIGURES = "version rank solver loss scaling iterations objective relative_error stop_reason".split()


@dataclass
class Fit:
    """The results of a fit that go into an AnnData, and the names needed to match them with it."""

    weights: Matrix
    labels: Any
    components: Matrix
    component_names: Any
    # The names of the input's features, before preparation dropped any.
    feature_names: list[str] | None
    kept_features: Any
    feature_column: str | None
    feature_types: Sequence[str] | str | None
    summary: Mapping[str, Any]


def _aligned(rows: Matrix, known: Sequence[str], wanted: Sequence[str], fill: float, axis: str) -> Matrix:
    """Returns a row for each `wanted` name, taken from `rows`, whose names are `known`.

    A name that is not known gets a row of `fill`. `axis` is "obs" or "var", for error messages.
    """
    if list(known) == list(wanted):
        return rows
    places = {name: place for place, name in enumerate(known)}
    found = np.array([places.get(name, -1) for name in wanted])
    if len(places) < len(known) or len(set(found[found >= 0])) < (found >= 0).sum():
        raise ValueError(f"the names in `{axis}` repeat. Call `{axis}_names_make_unique()`, and fit again.")
    if (found < 0).all():
        remedy = " For new samples, use `transform`." if axis == "obs" else ""
        raise ValueError(f"the model has none of the names in `{axis}`, such as {wanted[0]!r}.{remedy}")
    return np.where(found[:, None] >= 0, rows[found], rows.dtype.type(fill))


def _as_read(var: Any, fit: Fit) -> tuple[Any, list[str]]:
    """A mask of the rows of an AnnData's `var` that `fit`'s settings read, and the names that they get."""
    is_read = np.ones(len(var), bool)
    types = fit.feature_types.split(",") if isinstance(fit.feature_types, str) else fit.feature_types
    title = next((title for title in ("feature_types", "feature_type") if title in var), None)
    if types and title:
        is_read = var[title].isin(types).to_numpy()
    var = var[is_read]
    if fit.feature_column not in var:
        return is_read, list(map(str, var.index))
    column = var[fit.feature_column].astype("string").fillna("")
    names = type(var.index)([name or str(usual) for name, usual in zip(column, var.index, strict=True)])
    return is_read, list(import_module("anndata.utils").make_index_unique(names))


def annotate(adata: Any, fit: Fit) -> None:
    if fit.feature_names is None:
        raise ValueError("the model's features have no names to match. Fit it to the AnnData itself.")
    samples = list(map(str, fit.labels[next(iter(fit.labels))]))
    weights = _aligned(fit.weights, samples, list(adata.obs_names), np.nan, "obs")
    is_read, names = _as_read(in_memory(adata.var), fit)
    components = np.zeros((len(is_read), len(fit.components)), fit.components.dtype)
    if names == fit.feature_names:
        components[np.flatnonzero(is_read)[fit.kept_features]] = fit.components.T
    else:
        kept = [fit.feature_names[at] for at in fit.kept_features]
        components[is_read] = _aligned(fit.components.T, kept, names, 0, "var")
    adata.obsm["X_nmf"], adata.varm["nmf"] = np.array(weights), components
    counts = weights * fit.components.sum(axis=1)
    totals = counts.sum(axis=1, keepdims=True)
    adata.obsm["X_nmf_proportions"] = counts / np.where(totals == 0, 1, totals)
    adata.uns["nmf"] = {name: fit.summary[name] for name in _FIGURES if name in fit.summary} | {
        "names": fit.component_names,
        "shares": np.array([component["share"] for component in fit.summary["components"]]),
    }
