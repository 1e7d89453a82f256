"""Translates the estimator's parameters, including scikit-learn's, into a job's settings."""

import os
import warnings
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import check_array, check_random_state

from . import _core

# The parameters whose settings have different names.
RENAMED = {"n_components": "rank", "tol": "tolerance", "max_iter": "max_iterations", "random_state": "seed"}
ALPHAS = {"alpha_W": "alpha_weights", "alpha_H": "alpha_components"}
# Maps scikit-learn's names for solvers, starts and losses to ours.
_ALIASES = {"cd": "hals", "nndsvda": "nndsvd", "nndsvdar": "nndsvd", "kullback-leibler": "kl"}
_BETA_LOSSES: dict[object, str] = {0: "itakura-saito", 1: "kl", 2: "frobenius"}
FOR_FILES = "input_format samples columns id_columns triples text_column dataset shape dtype".split()
FOR_FILES += "delimiter decimal header header_rows skip_lines encoding anonymous".split()
FOR_FITTING = "solver init init_w init_h restarts image_shape out output_format overwrite".split()
FOR_FITTING += "sample_names source_label where min_features".split()
FOR_FITTING += "fixed_w consensus markers order group_by if_changed split_h cap_total match_to batch".split()
# The estimator's defaults that a recipe may override. A parameter with any other value is kept.
_DEFAULTS = {"loss": "frobenius", "restarts": 1}


def settings_of(parameters: Mapping[str, Any]) -> dict[str, Any]:
    settings = {(RENAMED | ALPHAS).get(name, name): value for name, value in parameters.items()}
    if settings["recipe"] is not None:
        settings |= {name: None for name, default in _DEFAULTS.items() if settings[name] == default}
    if (beta_loss := settings.pop("beta_loss")) is not None:
        settings["loss"] = _BETA_LOSSES.get(beta_loss, beta_loss)
        if not isinstance(settings["loss"], str):
            settings |= {"loss": "beta", "beta": beta_loss}
    # With "mu", `shuffle` is accepted and ignored, as it is in scikit-learn.
    if settings.pop("shuffle") and settings["solver"] != "mu":
        raise ValueError(
            "`shuffle` is not offered: coordinates go in order. For other optima, set `restarts`."
        )
    if settings["alpha_components"] == "same":
        settings["alpha_components"] = settings["alpha_weights"]
    if not (settings["alpha_weights"] or settings["alpha_components"]) and 0 <= settings["l1_ratio"] <= 1:
        settings["l1_ratio"] = None
    del settings["resume"], settings["verbose"], settings["progress"]
    for name in ("solver", "init", "loss"):
        settings[name] = _ALIASES.get(settings[name], settings[name])
    if not isinstance(settings["seed"], Integral | None):
        settings["seed"] = check_random_state(settings["seed"]).randint(2**31)
    return settings


def custom_start(settings: Mapping[str, Any], W: Any, H: Any) -> dict[str, Any]:
    """The settings for scikit-learn's `init="custom"`."""
    if settings["init"] != "custom":
        if W is not None or H is not None:
            message = (
                "When init!='custom', provided W or H are ignored. Set init='custom' to start from them."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        return {}
    if W is None or H is None:
        raise ValueError('`init="custom"` needs both W and H. To give only the components, set `init_w`.')
    W, H = check_array(W), check_array(H)
    rank = len(H) if settings["rank"] in (None, "auto") else settings["rank"]
    return {"init": None, "init_h": W, "init_w": H.T, "rank": rank, "order": settings["order"] or "given"}


def is_held(table: object) -> bool:
    return not isinstance(table, str | os.PathLike | None)


def saved(table: Any, path: Path) -> Path:
    """Writes an array or a frame of components to `path`.

    A frame's rows are named by its index if that is text, and otherwise by its first column of text.
    """
    names, titles = None, getattr(table, "column_names", None) or list(getattr(table, "columns", ()))
    if titles:
        columns = {title: np.asarray(table[title]) for title in titles}
        texts = [columns.pop(title) for title in titles if columns[title].dtype.kind in "OUS"]
        index = np.asarray(getattr(table, "index", ()))
        names = index if index.dtype.kind == "O" else texts[0] if texts else None
        titles, table = list(columns), np.column_stack(list(columns.values()))
    values = check_array(table, dtype=np.float64, ensure_2d=False, input_name=path.stem)
    _core.write_components(
        path,
        values.reshape(len(values), -1),
        None if names is None else list(map(str, names)),
        titles if titles and all(isinstance(title, str) for title in titles) else None,
    )
    return path
