"""The preparation from Python, and against scikit-learn's."""

import pickle

import nmfstream
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from nmfstream import NMF
from sklearn.feature_extraction.text import TfidfTransformer


@pytest.fixture
def counts():
    generator = np.random.default_rng(0)
    return generator.poisson(generator.gamma(0.5, 1, (90, 3)) @ generator.gamma(0.3, 1, (3, 40))).astype("f8")


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_tfidf_is_scikit_learns(counts, form):
    ours = NMF(3, weighting="tfidf", solver="hals", tol=0, max_iter=20)
    theirs = NMF(3, solver="hals", tol=0, max_iter=20)
    with pytest.warns(match="max_iter"):
        ours.fit(form(counts))
        theirs.fit(TfidfTransformer().fit_transform(counts))
    np.testing.assert_allclose(ours.components_, theirs.components_, atol=1e-9)


def test_a_model_takes_raw_data_after_a_pickle_and_from_its_folder(counts, tmp_path):
    frame = pd.DataFrame(counts).add_prefix("g")
    model = NMF(3, recipe="single-cell", variable_features=15, restarts=2, tol=1e-10, out=tmp_path / "out")
    H = model.fit_transform(frame)
    assert model.components_.shape == (3, 15) and list(model.feature_names_in_) == list(frame.columns)
    result = nmfstream.load(tmp_path / "out")
    assert list(frame.columns[model.kept_features_]) == result.feature_names
    for fitted in (model, pickle.loads(pickle.dumps(model)), result.model):
        np.testing.assert_allclose(fitted.transform(frame), H, atol=1e-3 * H.max())


def test_a_recipe_sets_what_the_user_has_not(counts):
    model = NMF(2, recipe="signatures", restarts=2).fit(counts)
    assert model.summary_["loss"] == "kl" and len(model.summary_["restarts"]["objectives"]) == 2
    assert NMF(2, recipe="signatures", beta_loss="frobenius").fit(counts).summary_["loss"] == "frobenius"


def test_what_a_sparse_matrix_does_not_list_can_be_missing():
    generator = np.random.default_rng(0)
    truth = generator.random((300, 3)) @ generator.random((3, 80))
    truth[:, 0] = 0
    rows, columns = np.nonzero(generator.random(truth.shape) < 0.3)
    listed = scipy.sparse.csr_array((truth[rows, columns], (rows, columns)), truth.shape)
    model = NMF(3, absent="missing")
    for weights in (model.fit_transform(listed), model.transform(listed)):
        np.testing.assert_allclose(weights @ model.components_, truth, atol=0.02)
