"""The counterpart of scikit-learn's function `non_negative_factorization`."""

import warnings
from typing import Any

import numpy as np
from sklearn.utils import check_array

from ._estimator import NMF
from ._findings import Matrix


def non_negative_factorization(
    X: Any,
    W: Any = None,
    H: Any = None,
    n_components: int | str | None = "auto",
    *,
    update_H: bool = True,
    **parameters: Any,
) -> tuple[Matrix, Matrix, int]:
    """Factorises ``X ≈ W @ H``, and returns W, H and the number of iterations.

    The letters are scikit-learn's: here W holds the samples' weights, and H the components. With
    ``update_H=False``, H is held fixed and W is solved for. ``parameters`` are those of :class:`NMF`.
    """
    model = NMF(n_components, **parameters)
    if update_H:
        return model.fit_transform(X, W=W, H=H), model.components_, model.n_iter_
    if H is None:
        raise ValueError("`update_H=False` holds H fixed, and no H is given.")
    if W is not None:
        warnings.warn(
            "When update_H=False, the provided initial W is not used.", RuntimeWarning, stacklevel=2
        )
    model.components_ = H = check_array(H, dtype=[np.float64, np.float32])
    model.n_components_, model.n_features_in_ = H.shape
    if n_components not in (None, "auto", len(H)):
        raise ValueError(f"`n_components` is {n_components}, and H has {len(H)} rows.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X has feature names")
        return model.transform(X), H, 1
