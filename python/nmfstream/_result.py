"""Opens a result folder from Python."""

import os
from functools import cached_property
from typing import TYPE_CHECKING

from . import _core
from ._findings import Findings

if TYPE_CHECKING:
    from ._estimator import NMF


class Result(Findings):
    """What a job found. Factors are read when first asked for, and ``X ≈ H @ W.T``.

    Attributes
    ----------
    summary : dict
        The content of ``summary.json``.
    """

    @cached_property
    def model(self) -> "NMF":
        """The fitted estimator, for new samples."""
        # Import late, so that a user who only reads the factors does not wait a second for scikit-learn.
        from ._estimator import NMF

        return NMF._from_result(self)


def load(folder: str | os.PathLike[str]) -> Result:
    """Opens a result folder. A damaged file raises ``ValueError``."""
    return Result(_core.Outcome(folder))
