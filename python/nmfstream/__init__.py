"""Nonnegative matrix factorisation of data far larger than memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._core import __version__

if TYPE_CHECKING:
    from ._estimator import NMF
    from ._function import non_negative_factorization
    from ._result import Result, load

__all__ = ["NMF", "Result", "__version__", "load", "non_negative_factorization"]

_HOMES = {
    "NMF": "._estimator",
    "Result": "._result",
    "load": "._result",
    "non_negative_factorization": "._function",
}


def __getattr__(name: str) -> Any:
    # Import on first use. Otherwise the command would spend a second and much memory on importing
    # scikit-learn.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
