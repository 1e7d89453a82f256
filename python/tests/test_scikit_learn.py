"""Each of scikit-learn's arguments does what it does there, or is refused."""

import inspect

import nmfstream
import numpy as np
import pytest
from scipy.special import kl_div
from sklearn import decomposition
from sklearn.datasets import load_digits

X = load_digits().data[:500]
RNG = np.random.default_rng(0)
START = {"W": RNG.uniform(0.1, 1, (500, 5)), "H": RNG.uniform(0.1, 1, (5, 64))}

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def objective(W, H, data=X, alpha_W=0, alpha_H="same", l1_ratio=0, beta_loss=2, **others):
    def net(factor):
        return l1_ratio * factor.sum() + (1 - l1_ratio) * (factor**2).sum() / 2

    loss = ((data - W @ H) ** 2).sum() / 2 if beta_loss == 2 else kl_div(data, np.maximum(W @ H, 1e-12)).sum()
    return (
        loss
        + alpha_W * data.shape[1] * net(W)
        + (alpha_W if alpha_H == "same" else alpha_H) * len(data) * net(H)
    )


def test_every_argument_is_taken_with_its_default():
    for name in ("NMF", "non_negative_factorization"):
        theirs = inspect.signature(getattr(decomposition, name)).parameters.values()
        defaults = {each.name: each.default for each in theirs if each.name != "X"} | {"n_components": 3}
        ours = getattr(nmfstream, name)
        weights = ours(**defaults).fit_transform(X) if name == "NMF" else ours(X, **defaults)[0]
        assert weights.shape == (500, 3)


@pytest.mark.parametrize("solver, beta_loss", [("auto", 2), ("cd", 2), ("admm", 2), ("auto", 1), ("mu", 1)])
@pytest.mark.parametrize("alpha_H, l1_ratio", [("same", 0), ("same", 1), (0.003, 0.5)])
def test_the_penalties_are_theirs(solver, beta_loss, alpha_H, l1_ratio):
    job = {
        "alpha_W": 0.1 if beta_loss == 2 else 0.02,
        "alpha_H": alpha_H,
        "l1_ratio": l1_ratio,
        "beta_loss": beta_loss,
    }
    theirs = decomposition.NMF(5, solver="cd" if beta_loss == 2 else "mu", random_state=0, **job)
    ours = nmfstream.NMF(5, solver=solver, **job)
    weights = ours.fit_transform(X)
    value = objective(weights, ours.components_, **job)
    assert value < 1.01 * objective(theirs.fit_transform(X), theirs.components_, **job)
    assert ours.summary_["objective"] == pytest.approx(beta_loss * value, 1e-6)
    assert ours.reconstruction_err_**2 == pytest.approx(
        2 * objective(weights, ours.components_, beta_loss=beta_loss), 1e-6
    )
    assert objective(ours.transform(X), ours.components_, **job) == pytest.approx(value, 1e-3)


@pytest.mark.parametrize("scale", [1, 1e9])
def test_the_penalties_descend_and_reach_a_result_folder(tmp_path, scale):
    job = {"alpha_W": 0.1 * scale**1.5, "l1_ratio": 1}
    model = nmfstream.NMF(5, solver="hals", out=tmp_path, scaling="unit-sum", **job)
    weights = model.fit_transform(X * scale)
    result = nmfstream.load(tmp_path)
    assert (np.diff([step["objective"] for step in result.trace]) <= 0).all()
    assert result.summary["objective"] == pytest.approx(
        2 * objective(weights, model.components_, X * scale, **job), 1e-6
    )
    assert np.array_equal(result.model.transform(X * scale), model.transform(X * scale))


def test_a_custom_start_takes_their_steps():
    job = {"init": "custom", "solver": "cd", "max_iter": 5, "tol": 0}
    ours = nmfstream.non_negative_factorization(X, **START, **job)
    theirs = decomposition.non_negative_factorization(X, START["W"].copy(), START["H"].copy(), **job)
    lengths = np.linalg.norm(theirs[1], axis=1)
    assert np.allclose(ours[0], theirs[0] * lengths) and np.allclose(ours[1], theirs[1] / lengths[:, None])
    assert ours[2] == theirs[2] == 5


def test_components_may_be_held_under_a_penalty():
    job = {"H": START["H"], "update_H": False, "alpha_W": 0.1, "alpha_H": 0, "l1_ratio": 0.5}
    ours, held, _ = nmfstream.non_negative_factorization(X, **job)
    assert np.allclose(
        ours, decomposition.non_negative_factorization(X, tol=1e-12, max_iter=9999, **job)[0], atol=1e-6
    )
    assert np.array_equal(held, START["H"])


@pytest.mark.parametrize(
    "arguments, nearest",
    [
        ({"shuffle": True}, "restarts"),
        ({"beta_loss": "itakura-saito"}, 'loss = "kl"'),
        ({"alpha_W": 0.1, "alpha_H": 0}, "alpha_W.*\n.*l1_h"),
        ({"alpha_W": 0.1, "l1_ratio": 2}, "l1_ratio"),
        ({"init": "custom"}, "init_w"),
    ],
)
def test_what_is_not_done_names_the_nearest_setting(arguments, nearest):
    with pytest.raises(ValueError, match=nearest):
        nmfstream.NMF(3, **arguments).fit(X)


def test_a_start_that_is_not_used_is_a_warning():
    with pytest.warns(RuntimeWarning, match="ignored"):
        nmfstream.NMF(5).fit_transform(X, **START)
