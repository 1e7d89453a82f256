"""The scikit-learn estimator."""

import json
import math
import os
import tempfile
import warnings
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from . import _core
from ._annotate import Fit, annotate
from ._cubes import Boxes
from ._data import as_text, borrowed, lined_up, paths_of, with_repeats
from ._documents import refuse_as_paths
from ._findings import Findings, Matrix
from ._parameters import ALPHAS, FOR_FILES, FOR_FITTING, RENAMED, custom_start, is_held, saved, settings_of
from ._progress import bar, framed
from ._sources import Blocks, Tables, is_a, is_cube, names_mutation_types, stream_of, transposed

Place = str | os.PathLike[str]

_PREPARATION = "negative missing absent normalize scale log1p join feature_column feature_types batch".split()


class NMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Nonnegative matrix factorisation, ``X ≈ transform(X) @ components_``, within a memory budget.

    ``X`` has a row for each sample. It is an array, a sparse matrix, a data frame, an AnnData, an array of
    Dask, Zarr or h5py, an Arrow stream, a Series of documents, or a path (or list of paths) to anything that
    the command reads.

    Parameters
    ----------
    n_components : int or None
        The rank. ``None`` is the smaller side of the matrix, for an array or a frame in memory.
    tol, max_iter : float, int
        The settings ``tolerance`` and ``max_iterations``.
    random_state : int, RandomState or None
        The setting ``seed``. ``None`` is 0, so that results repeat.
    memory : str, int or None
        The budget, such as ``"2GiB"``. It comes on top of what Python itself holds.
    beta_loss : str, float or None
        scikit-learn's name for ``loss``. A number is the β of a β-divergence.
    uncertainty : path, array or frame
        The uncertainty of each value of ``X``. ``fit`` and ``transform`` also take it as a keyword.
    alpha_W, alpha_H, l1_ratio : float
        scikit-learn's penalties on the weights and on the components.
    shuffle : bool
        For compatibility with scikit-learn. ``True`` is ignored if ``solver="mu"``, and otherwise refused.
    init_w, fixed_w, init_h : path, array or frame
        Starting components, known components and starting weights. Each has a column for each component.
        ``init_h`` has a row for each sample, and the other two have a row for each feature.
    progress : bool or None
        Show a progress bar. ``None`` does so after a second, in a notebook or on a terminal.
    out : path or None
        A result folder for ``fit`` to write, with its checkpoints and report.
    verbose : bool
        Print a line for each iteration.

    Every other parameter is the setting of that name, which ``nmfstream fit --help`` describes.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The components, by default the heaviest first, with a column for each feature that was kept. Each
        row has unit norm or unit sum, as ``scaling`` says. With ``alpha_W``, the rows instead have the
        lengths that scikit-learn's objective gives them.
    labels_ : DataFrame
        The labels of the samples that were kept, in the order of their weights.
    markers_, marker_features_ : ndarray of shape (n_components, n_marker_features), ndarray of str
        With ``markers``: how far each component raises each feature, and the names of those features.
    sample_fit_ : DataFrame
        With ``sample_fit``: the ``total``, ``relative_error`` and ``cosine`` of each sample of the fit.
    usage_ : list of dict
        With ``group_by``: the lines of ``usage.csv``.
    kept_features_ : ndarray of int
        The column of ``X`` for each column of ``components_``.
    reconstruction_err_ : float
        ``‖X − transform(X) @ components_‖`` after the fit; under a divergence, ``sqrt(2 × objective)``.
    n_components_, n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of str
        The names of the features of ``X``. It is set only if they had names.
    summary_ : dict
        What ``summary.json`` holds.
    """

    # Whether the fit's `X` was a Python object, not a path, with a column for each sample. `transform` then
    # reads new data the same way.
    _is_turned = False

    def __init__(
        self,
        n_components: int | str | None = None,
        *,
        recipe: str | None = None,
        solver: str = "auto",
        init: str | None = "auto",
        loss: str = "frobenius",
        beta_loss: str | float | None = None,
        beta: float | None = None,
        uncertainty: Any = None,
        robust: float | None = None,
        tol: float = 1e-5,
        max_iter: int = 500,
        max_seconds: float | None = None,
        target_error: float | None = None,
        random_state: int | np.random.RandomState | None = None,
        restarts: int = 1,
        precision: str = "auto",
        init_w: Any = None,
        init_h: Any = None,
        fixed_w: Any = None,
        assignment: str | None = None,
        assignment_threshold: float | None = None,
        cap_total: float | str | None = None,
        match_to: Any = None,
        sample_fit: bool | None = None,
        consensus: bool | None = None,
        markers: bool | None = None,
        scaling: str | None = None,
        order: str | None = None,
        group_by: Sequence[str] | None = None,
        squarem_floor: float = 0.1,
        l1_w: float = 0.0,
        l1_h: float = 0.0,
        l2_h: float = 0.0,
        min_volume: float = 0.0,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        shuffle: bool = False,
        negative: str = "error",
        missing: str = "error",
        absent: str = "zero",
        normalize: str = "none",
        scale: float = 1.0,
        log1p: bool = False,
        where: str | None = None,
        min_features: int | None = None,
        keep_features: Sequence[str] | None = None,
        drop_features: Sequence[str] | None = None,
        stop_words: str | None = None,
        min_samples: int | None = None,
        max_share: float | None = None,
        max_features: int | None = None,
        variable_features: int | None = None,
        batch: Sequence[str] | str | None = None,
        baseline: str | None = None,
        weighting: str | None = None,
        join: str | None = None,
        source_label: str | None = None,
        input_format: str | None = None,
        samples: str | None = None,
        sample_axes: Sequence[int] | None = None,
        columns: Sequence[str] | None = None,
        id_columns: Sequence[str] | None = None,
        triples: Sequence[str] | None = None,
        text_column: str | None = None,
        ngrams: int | None = None,
        duplicates: str | None = None,
        feature_column: str | None = None,
        feature_types: Sequence[str] | None = None,
        feature_names: Place | None = None,
        sample_names: Place | None = None,
        dataset: str | None = None,
        shape: Sequence[int] | None = None,
        dtype: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        header_rows: int | None = None,
        skip_lines: int | None = None,
        encoding: str | None = None,
        image_shape: Sequence[int] | None = None,
        out: Place | None = None,
        output_format: str = "parquet",
        overwrite: bool = False,
        split_h: bool = False,
        if_changed: str | None = None,
        anonymous: bool = False,
        resume: bool = False,
        memory: str | int | None = None,
        threads: int = 0,
        scratch: Place | None = None,
        checkpoint_seconds: float = 60.0,
        verbose: bool = False,
        progress: bool | None = None,
    ) -> None:
        self.n_components = n_components
        self.recipe = recipe
        self.solver = solver
        self.init = init
        self.loss = loss
        self.beta_loss = beta_loss
        self.beta = beta
        self.uncertainty = uncertainty
        self.robust = robust
        self.tol = tol
        self.max_iter = max_iter
        self.max_seconds = max_seconds
        self.target_error = target_error
        self.random_state = random_state
        self.restarts = restarts
        self.precision = precision
        self.init_w = init_w
        self.init_h = init_h
        self.fixed_w = fixed_w
        self.assignment = assignment
        self.assignment_threshold = assignment_threshold
        self.cap_total = cap_total
        self.match_to = match_to
        self.sample_fit = sample_fit
        self.consensus = consensus
        self.markers = markers
        self.scaling = scaling
        self.order = order
        self.group_by = group_by
        self.squarem_floor = squarem_floor
        self.l1_w = l1_w
        self.l1_h = l1_h
        self.l2_h = l2_h
        self.min_volume = min_volume
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.shuffle = shuffle
        self.negative = negative
        self.missing = missing
        self.absent = absent
        self.normalize = normalize
        self.scale = scale
        self.log1p = log1p
        self.where = where
        self.min_features = min_features
        self.keep_features = keep_features
        self.drop_features = drop_features
        self.stop_words = stop_words
        self.min_samples = min_samples
        self.max_share = max_share
        self.max_features = max_features
        self.variable_features = variable_features
        self.batch = batch
        self.baseline = baseline
        self.weighting = weighting
        self.join = join
        self.source_label = source_label
        self.input_format = input_format
        self.samples = samples
        self.sample_axes = sample_axes
        self.columns = columns
        self.id_columns = id_columns
        self.triples = triples
        self.text_column = text_column
        self.ngrams = ngrams
        self.duplicates = duplicates
        self.feature_column = feature_column
        self.feature_types = feature_types
        self.feature_names = feature_names
        self.sample_names = sample_names
        self.dataset = dataset
        self.shape = shape
        self.dtype = dtype
        self.delimiter = delimiter
        self.decimal = decimal
        self.header = header
        self.header_rows = header_rows
        self.skip_lines = skip_lines
        self.encoding = encoding
        self.image_shape = image_shape
        self.out = out
        self.output_format = output_format
        self.overwrite = overwrite
        self.split_h = split_h
        self.if_changed = if_changed
        self.anonymous = anonymous
        self.resume = resume
        self.memory = memory
        self.threads = threads
        self.scratch = scratch
        self.checkpoint_seconds = checkpoint_seconds
        self.verbose = verbose
        self.progress = progress

    def fit(
        self, X: Any, y: object = None, W: Any = None, H: Any = None, *, uncertainty: Any = None
    ) -> "NMF":
        """Finds the components. For a path or a stream, the samples' weights go to disk, not into Python."""
        self._fit(X, W, H, uncertainty)
        return self

    def fit_transform(
        self, X: Any, y: object = None, W: Any = None, H: Any = None, *, uncertainty: Any = None
    ) -> Matrix:
        """Finds the components, and returns the weights on them of the samples that were kept.

        With ``init="custom"`` it starts from the weights ``W`` and the components ``H``.
        """
        self._fit(X, W, H, uncertainty)
        return self._weights()

    def transform(self, X: Any, *, uncertainty: Any = None) -> Matrix:
        """The nonnegative weights that fit each sample best, with the components fixed."""
        check_is_fitted(self)
        settings = settings_of(self.get_params())
        held = self._held_uncertainty(X, uncertainty, settings)
        settings, data, names = self._job(X, settings, reset=False)
        settings = {name: value for name, value in settings.items() if name not in FOR_FITTING}
        # In `transform`, "unit-norm" means that the components are not rescaled. So the weights go with
        # `components_`, whichever scaling the fit had.
        settings |= {"rank": self.n_components_, "scaling": "unit-norm"}
        w = np.asarray(self.components_.T, np.float64)
        summary = getattr(self, "summary_", {})
        origin = json.dumps(summary.get("origin", {}))
        learned = getattr(self, "_learned", None)
        fitted = summary.get("preparation"), learned, origin, summary.get("known_components")
        model = w, (self._names(), names), fitted
        with _in_scikit_learn_words(), bar(self.progress) as show:
            result = Findings(
                _core.transform(as_text(settings), (data, held), *model, (bool(self.verbose), show))
            )
        _repeat_warnings(result)
        return result.H

    def annotate(self, adata: Any) -> None:
        """Writes the weights to ``obsm["X_nmf"]``, the components to ``varm["nmf"]``, and ``uns["nmf"]``.

        ``obsm["X_nmf_proportions"]`` gets each sample's use of the components as fractions of 1. Cluster on
        those, since the weights also grow with each sample's total count.

        Samples and features are matched by name. A feature that the fit lacks gets zeros, and a sample that
        it lacks gets NaN.
        """
        check_is_fitted(self)
        fit = Fit(
            weights=self._weights(),
            labels=self.labels_,
            components=self.components_,
            component_names=self.get_feature_names_out(),
            feature_names=self._names(),
            kept_features=self.kept_features_,
            feature_column=self.feature_column,
            feature_types=self.feature_types,
            summary=self.summary_,
        )
        annotate(adata, fit)

    @property
    def labels_(self) -> Any:
        check_is_fitted(self)
        if "labels" in self._saved:
            return self._saved["labels"]
        labels = self._fitted("labels").labels
        if "index" in self._saved and self.sample_names is None:
            return labels.assign(sample=self._saved["index"][labels["sample"].astype(int)].to_flat_index())
        return labels

    def inverse_transform(self, X: Any) -> Matrix:
        """Reconstructs samples from their weights. The result is on the scale of the prepared data."""
        check_is_fitted(self)
        return np.asarray(check_array(X, accept_sparse=True) @ self.components_)

    def _fit(self, X: Any, W: Any, H: Any, uncertainty: Any) -> None:
        settings = settings_of(self.get_params())
        samples = _core.samples_are(as_text({"recipe": self.recipe, "samples": self.samples}))
        # A recipe's `samples` is overridden if the data contradict it, as it is for files. The user's own is
        # not.
        if samples == "columns" and self.samples is None and names_mutation_types(X, axis=1):
            samples = "rows"
        self._is_turned = samples == "columns" and not paths_of(X)
        held = self._held_uncertainty(X, uncertainty, settings)
        settings, data, names = self._job(X, settings | custom_start(settings, W, H), reset=True)
        is_streamed = isinstance(data, Blocks | Boxes | Tables | None)
        # Warn if the samples are named as mutation types. For files and streams, the compiled module sees the
        # labels and warns by itself.
        if not is_streamed and names_mutation_types(X, axis=int(self._is_turned)):
            other = "rows" if self._is_turned else "columns"
            remedy = f'To make the types the features, set `samples="{other}"`.'
            warnings.warn(f"the samples are named as types of mutation. {remedy}", stacklevel=3)
        tables = [name for name in ("init_w", "init_h", "fixed_w", "match_to") if is_held(settings[name])]
        folder = None
        if tables or (is_streamed and settings["out"] is None):
            scratch = Path(self.scratch or _core.system_scratch())
            scratch.mkdir(parents=True, exist_ok=True)
            folder = tempfile.TemporaryDirectory(dir=scratch)
            settings |= {name: saved(settings[name], Path(folder.name, f"{name}.parquet")) for name in tables}
            if is_streamed and settings["out"] is None:
                settings |= {"out": Path(folder.name, "out"), "output_format": None}
        try:
            with _in_scikit_learn_words(), bar(self.progress) as show:
                display = bool(self.verbose), show
                result = Findings(
                    _core.fit(as_text(settings), (data, held), names, bool(self.resume), display)
                )
        except BaseException:
            if folder:
                folder.cleanup()
            raise
        self._adopt(result)
        if folder:
            Path(folder.name, "out", "checkpoint.nmf").unlink(missing_ok=True)
            weakref.finalize(result, folder.cleanup)
        # A pickle keeps the labels of a DataFrame or an AnnData, and the weights too for an AnnData. The user
        # holds data of that size in memory anyway.
        self._keeps = ["labels", "weights"][
            : 2 if is_a(X, "anndata", "AnnData") else int(is_a(X, "pandas", "DataFrame"))
        ]
        if is_a(X, "pandas", "DataFrame") and not is_streamed:
            self._saved["index"] = X.select_dtypes("number").columns if self._is_turned else X.index
        _repeat_warnings(result)

    def _job(self, X: Any, settings: dict[str, Any], reset: bool) -> tuple[dict[str, Any], object, Any]:
        """Returns the job's settings, its data (`None` for files), and the names of the data's features."""
        if paths := paths_of(X):
            refuse_as_paths(paths)
            return settings | {"input": paths}, None, None
        rules = {} if reset else getattr(self, "summary_", {}).get("origin", {}).get("tokenisation", {})
        if is_a(X, "pandas", "DataFrame") and rules.get("column") in list(X.columns):
            settings = settings | {"text_column": settings["text_column"] or rules["column"]}
        # New samples need their labels only to say which batch each is in.
        has_labels = reset or bool(settings["batch"])
        if self._is_turned:
            X, stream = transposed(X, settings, has_labels)
        else:
            stream = stream_of(X, settings, has_labels)
        settings = {name: value for name, value in settings.items() if name not in FOR_FILES}
        settings["samples"] = "rows"
        if stream is None and is_cube(X):
            return settings, borrowed(X), None
        if stream is None:
            if settings["duplicates"] or settings["absent"] == "missing":
                X = with_repeats(X)
            X = validate_data(self, X, reset=reset, accept_sparse="csr", ensure_all_finite=False)
        shape = getattr(stream.content if stream else X, "shape", None)
        if settings["rank"] in (None, "auto"):
            settings["rank"] = shape and min(shape)
        if stream:
            return settings | stream.settings, stream.content, stream.feature_names
        return settings, borrowed(X), self._names() if reset else None

    def _held_uncertainty(self, X: Any, given: Any, settings: dict[str, Any]) -> object:
        """Returns uncertainties that are a Python object, in the form that the compiled module takes.

        If they are a path, it puts the path in `settings` and returns `None`.
        """
        given = settings["uncertainty"] if given is None else given
        settings["uncertainty"] = None if is_held(given) else given
        if not is_held(given):
            return None
        if is_a(given, "pandas", "DataFrame") and is_a(X, "pandas", "DataFrame"):
            given = lined_up(given, X)
        if self._is_turned:
            given, stream = transposed(given, settings, False)
        else:
            stream = stream_of(given, settings, False)
        return (
            stream.content if stream else borrowed(check_array(given, ensure_all_finite=False, allow_nd=True))
        )

    def _fitted(self, wanted: str) -> Findings:
        if self._result is None:
            raise AttributeError(
                f"this copy of the model lacks the fit's {wanted}. Set `out`, and use `nmfstream.load`."
            )
        return self._result

    def _lengths(self) -> Matrix:
        lengths = [component.get("length", 1) for component in self.summary_["components"]]
        return np.array(lengths, np.float64 if self.summary_["precision"] == "f64" else np.float32)

    def _weights(self) -> Matrix:
        if "weights" in self._saved:
            return np.array(self._saved["weights"])
        weights, lengths = self._fitted("weights").factor("H"), self._lengths()
        weights /= np.where(lengths > 0, lengths, 1)
        return weights

    def _names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _adopt(self, result: Findings) -> None:
        self.summary_ = summary = result.summary
        self._result: Findings | None = result
        self._saved: dict[str, Any] = {}
        self._keeps = []
        self.components_ = np.ascontiguousarray((result.W * self._lengths()).T)
        self.n_components_, features = self.components_.shape
        unprepared = None, result.feature_names, features, list(range(features))
        learned, names, columns, kept = result._outcome.learned() or unprepared
        self._learned: bytes | None = learned
        self.n_features_in_: int = columns
        self.kept_features_ = np.array(kept)
        self.n_iter_ = summary["iterations"]
        frobenius = summary["relative_error"] * summary["input_norm"]
        self.reconstruction_err_ = (
            math.sqrt(2 * max(summary["objective"] - summary.get("alpha_penalty", 0), 0))
            if summary["loss"] != "frobenius"
            else frobenius
        )
        self.usage_ = result.usage
        for name in ("feature_names_in_", "markers_", "marker_features_", "sample_fit_"):
            self.__dict__.pop(name, None)
        if result.settings["output"]["sample_fit"]:
            self.sample_fit_ = result.sample_fit
        if result.settings["markers"]:
            self.markers_ = result.markers.T
            self.marker_features_ = np.array(result.marker_features, dtype=object)
        if names is not None:
            self.feature_names_in_ = np.array(names, dtype=object)

    @classmethod
    def _from_result(cls, result: Findings) -> "NMF":
        job = result.settings
        parameters = {name: job[setting] for name, setting in RENAMED.items()}
        parameters |= {name: job[name] for name in ("solver", "loss", "beta", "robust", "precision")}
        renamed = {setting: name for name, setting in ALPHAS.items()}
        parameters |= {renamed.get(name, name): value for name, value in job["penalty"].items()}
        if job["assignment"] == "sparse" and job["fixed_w"]:
            parameters |= {name: job[name] for name in ("assignment", "assignment_threshold")}
        model = cls(**parameters, **{name: job["input"][name] for name in _PREPARATION})
        model._adopt(result)
        return model

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The components' names.

        A known component keeps its name, and any other is ``nmf`` and its number.
        """
        numbered = super().get_feature_names_out(input_features)
        for number, component in enumerate(getattr(self, "summary_", {}).get("components", ())):
            numbered[number] = component.get("name", numbered[number])
        return numbered

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _report(self) -> str | None:
        result = getattr(self, "_result", None)
        return result._outcome.report() if result else getattr(self, "_saved", {}).get("report")

    def _repr_html_inner(self) -> str:
        return framed(page) if (page := self._report()) else str(super()._repr_html_inner())

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = dict(super()._repr_mimebundle_(**options))
        return bundle | {"text/html": self._repr_html_inner()} if "text/html" in bundle else bundle

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if state.get("_result"):
            state["_result"], state["_saved"] = None, {}
            # The result's folder may have been replaced since the fit. The pickle then lacks the report, the
            # labels and the weights.
            with suppress(ValueError, OSError):
                state["_saved"]["report"] = self._report()
                state["_saved"] |= {
                    name: self.labels_ if name == "labels" else self._weights() for name in self._keeps
                }
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the newer parameters, so they get their defaults.
        fitted: dict[str, Any] = {"_result": None, "_saved": {}} if "components_" in state else {}
        super().__setstate__(vars(NMF()) | fitted | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.positive_only = self.negative == "error"
        tags.input_tags.allow_nan = self.missing != "error"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


@contextmanager
def _in_scikit_learn_words() -> Iterator[None]:
    """Rewords errors with scikit-learn's phrase for negative values, and its names for the alphas."""
    try:
        yield
    except ValueError as error:
        if 'negative = "clip"' in str(error):
            raise ValueError(f"Negative values in data passed to NMF: {error}") from None
        if "`alpha_" in (message := str(error)):
            for name, setting in ALPHAS.items():
                message = message.replace(setting, name)
            raise ValueError(message) from None
        raise


def _repeat_warnings(result: Findings) -> None:
    for warning in result.summary["warnings"]:
        if "`max_iterations`" in warning or "`max_seconds`" in warning:
            limit = result.summary["stop_reason"].replace("max_iterations", "max_iter")
            warnings.warn(f"`{limit}` was reached before convergence", ConvergenceWarning, stacklevel=4)
        else:
            warnings.warn(warning, UserWarning, stacklevel=4)
