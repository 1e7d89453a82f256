import os
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path

import nmfstream
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from sklearn import decomposition
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

DIGITS = Path(__file__).parents[2] / "data" / "digits.parquet"
X, Y = load_digits(return_X_y=True)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@parametrize_with_checks([nmfstream.NMF()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_a_pipeline_is_searched_and_pickled():
    pipeline = make_pipeline(nmfstream.NMF(tol=1e-3), StandardScaler(), LogisticRegression())
    search = GridSearchCV(pipeline, {"nmf__n_components": [2, 12]}, cv=2).fit(X, Y)
    assert search.best_params_ == {"nmf__n_components": 12}
    assert search.best_score_ > 0.8
    assert np.array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        lambda x: x.astype(np.uint8),
        lambda x: x.astype(">f4"),
        lambda x: x.astype(np.float16),
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
        pd.DataFrame,
        lambda x: DIGITS,
        lambda x: [str(DIGITS)],
    ],
)
def test_every_form_of_the_data_gives_the_error_that_is_reported(form):
    model = nmfstream.NMF(8, solver="hals", max_iter=20)
    weights = model.fit_transform(form(X))
    assert model.reconstruction_err_ == pytest.approx(
        np.linalg.norm(X - model.inverse_transform(weights)), 1e-4
    )
    plain = nmfstream.NMF(8, solver="hals", max_iter=20).fit(X)
    assert model.reconstruction_err_ == pytest.approx(plain.reconstruction_err_, 1e-4)


MEASURE_A_FIT = """
import sys, nmfstream, numpy as np
def peak(): return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024
mapped, model = np.load(sys.argv[1], mmap_mode="r"), nmfstream.NMF(2, max_iter=1, init="random")
model.fit(mapped[:100])
mapped.sum()
before = peak()
model.set_params(scale=float(sys.argv[2])).fit(mapped)
print((peak() - before) / mapped.nbytes)
"""


def test_a_memmap_is_not_copied(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((50_000, 200)))

    def growth(scale):
        line = [sys.executable, "-c", MEASURE_A_FIT, tmp_path / "x.npy", scale]
        return float(subprocess.run(line, capture_output=True, check=True).stdout)

    # Values that have to change are copied, which shows that a copy would be seen.
    assert growth("1") < 0.25 < 0.9 < growth("2")


def test_transform_is_nonnegative_least_squares():
    model = nmfstream.NMF(12, max_iter=30).fit(X[:1500])
    wanted = [scipy.optimize.nnls(model.components_.T, sample)[0] for sample in X[1500:]]
    assert np.abs(model.transform(X[1500:]) - wanted).max() < 1e-6


@pytest.mark.parametrize("form", [np.asarray, lambda x: scipy.sparse.csr_array(x * (x > 15))])
def test_mu_under_kl_follows_scikit_learn(tmp_path, form):
    data, generator = form(X), np.random.default_rng(0)
    h, w = generator.uniform(0.1, 1, (len(X), 6)), generator.uniform(0.1, 1, (64, 6))
    np.save(tmp_path / "W.npy", w)
    np.save(tmp_path / "H.npy", h)
    common = {"solver": "mu", "beta_loss": "kullback-leibler", "max_iter": 10, "tol": 0}
    ours = nmfstream.NMF(6, init_w=tmp_path / "W.npy", init_h=tmp_path / "H.npy", **common)
    theirs = decomposition.NMF(6, init="custom", **common)
    wanted = theirs.fit_transform(data, W=h, H=w.T.copy()) @ theirs.components_
    assert np.abs(ours.fit_transform(data) @ ours.components_ - wanted).max() < 1e-6 * wanted.max()
    assert ours.reconstruction_err_ == pytest.approx(theirs.reconstruction_err_, 1e-6)


def test_the_command_writes_a_folder_that_load_opens(tmp_path):
    command = Path(sys.executable).with_name("nmfstream")
    subprocess.run([command, "fit", DIGITS, "--rank=5", "--log1p", "--out", tmp_path], check=True)
    result = nmfstream.load(tmp_path)
    error = np.linalg.norm(np.log1p(X) - result.H @ result.W.T) / np.linalg.norm(np.log1p(X))
    assert result.summary["relative_error"] == pytest.approx(error, 1e-4)
    assert result.trace[-1]["iteration"] == result.summary["iterations"]
    assert list(result.model.feature_names_in_) == result.feature_names
    assert np.linalg.norm(result.model.transform(DIGITS) - result.H) < 0.02 * np.linalg.norm(result.H)


def test_errors_are_ordinary_exceptions_with_the_remedy(tmp_path):
    with pytest.raises(ValueError, match='negative = "clip"'):
        nmfstream.NMF(2).fit(X - 1)
    with pytest.raises(ValueError, match="hals"):
        nmfstream.NMF(2, solver="halls").fit(X)
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="scratch"):
        nmfstream.NMF(2, scratch=tmp_path / "file" / "folder").fit(X)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        nmfstream.NMF(8, max_iter=2).fit(X)


def test_ctrl_c_stops_a_fit(tmp_path):
    # A shell's background job starts with SIGINT ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    # A fit that misses the signal runs into its limit and writes a result.
    model = nmfstream.NMF(16, solver="parinom", tol=0, max_iter=10**9, max_seconds=60, out=tmp_path)
    # The timer can fire only if the fit has released the GIL.
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit(X)
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert not (tmp_path / "summary.json").exists()


def test_beta_loss_may_be_a_number():
    losses = [nmfstream.NMF(2, beta_loss=beta, max_iter=2).fit(X).summary_["loss"] for beta in (1, 2.0)]
    assert losses == ["kl", "frobenius"]
    with pytest.raises(ValueError, match="loss"):
        nmfstream.NMF(2, beta_loss=0).fit(X)


def test_a_model_of_a_prepared_store_warns_of_raw_data(tmp_path):
    store = tmp_path / "v.nmfstore"
    subprocess.run([sys.executable, "-m", "nmfstream", "convert", DIGITS, store, "--log1p"], check=True)
    with pytest.warns(UserWarning, match="log1p = true"):
        nmfstream.NMF(2).fit(store).transform(DIGITS)
