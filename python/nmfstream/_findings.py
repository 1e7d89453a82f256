"""Python's view of what a job found."""

import json
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _core
from ._labels import as_frame
from ._progress import framed

Matrix = NDArray[np.floating[Any]]


class Findings:
    """What a job found. `Result` adds `model` to this class, and a fitted estimator holds one."""

    def __init__(self, outcome: _core.Outcome) -> None:
        self._outcome = outcome
        self.summary: dict[str, Any] = json.loads(outcome.summary_json())

    def factor(self, name: str) -> Matrix:
        """The factor in the file of this name: ``W``, ``H``, or ``factor_1`` and on for a tensor."""
        dtype = np.float64 if self.summary["precision"] == "f64" else np.float32
        return self._outcome.factor(name).astype(dtype, copy=False)

    @cached_property
    def W(self) -> Matrix:
        """The components, with a row for each feature.

        The columns have unit length or unit sum, as ``scaling`` says.
        """
        return self.factor("W")

    @cached_property
    def H(self) -> Matrix:
        """The weights, with a row for each sample.

        ``X ≈ H @ W.T`` under every ``scaling``. If the file holds proportions, each row is multiplied by its
        sample's total.
        """
        return self.factor("H")

    @cached_property
    def labels(self) -> Any:
        """The samples' labels, in H's order: a pandas frame, or without pandas a dict of arrays."""
        return as_frame(self._outcome.labels() or [("sample", np.arange(self.summary["samples"]))])

    @cached_property
    def proportions(self) -> Matrix:
        """Each sample's use of the components as fractions of 1, with W's columns scaled to sum to 1."""
        is_unit_sum = self.summary["scaling"] != "unit-norm"
        counts = self.H if is_unit_sum else self.H * self.W.sum(axis=0)
        totals = counts.sum(axis=1, keepdims=True)
        return np.asarray(counts / np.where(totals > 0, totals, 1))

    @cached_property
    def component_names(self) -> list[str]:
        """The titles of the factors' columns."""
        components = enumerate(self.summary["components"], 1)
        return [component.get("name", f"component_{number}") for number, component in components]

    @cached_property
    def markers(self) -> Matrix:
        """With ``markers``: how far each component raises each of ``marker_features``."""
        return self._outcome.markers()[1]

    @cached_property
    def marker_features(self) -> list[str]:
        """The names of the rows of ``markers``."""
        return self._outcome.markers()[0]

    @cached_property
    def sample_fit(self) -> Any:
        """With ``sample_fit``: each sample's ``total``, ``relative_error`` and ``cosine``, in H's order."""
        figures = self._outcome.factor("samples").T
        return as_frame(list(zip(("total", "relative_error", "cosine"), figures, strict=True)))

    @cached_property
    def usage(self) -> list[dict[str, Any]]:
        """With ``group_by``: each group's ``label``, ``group``, ``samples`` and mean ``proportions``."""
        return list(json.loads(self._outcome.usage_json()))

    @cached_property
    def feature_names(self) -> list[str] | None:
        """The names of the rows of W, if the input had any."""
        return self._outcome.feature_names()

    @cached_property
    def trace(self) -> list[dict[str, float]]:
        """The lines of ``trace.csv``."""
        return list(json.loads(self._outcome.trace_json()))

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The job's settings, in the same tables as in ``job.toml``."""
        return dict(json.loads(self._outcome.settings_json()))

    def _repr_html_(self) -> str:
        return framed(self._outcome.report())

    def __repr__(self) -> str:
        return "<nmfstream.Result: {input}; rank {rank}, relative error {relative_error:.4g}>".format_map(
            self.summary
        )
