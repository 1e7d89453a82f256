"""The β-divergences against scikit-learn, and uncertainties against plain NumPy."""

import json
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from nmfstream import NMF, load
from sklearn import decomposition
from sklearn.decomposition._nmf import _beta_divergence

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SOLVERS = "auto inom parinom acc-parinom mu acc-mu hals anls admm".split()


def planted(seed=0, shape=(70, 21), rank=3):
    """Positive values with noise, and uncertainties that differ by feature and by entry."""
    generator = np.random.default_rng(seed)
    clean = generator.gamma(1, 1, (shape[0], rank)) @ generator.gamma(1, 1, (rank, shape[1])) + 0.05
    clean *= 10 ** generator.uniform(-1, 1, shape[1])
    U = clean * generator.uniform(0.03, 0.2, shape)
    return np.abs(clean + U * generator.normal(size=shape)), U


def product(model, X, **more):
    return model.fit_transform(X, **more) @ model.components_


@pytest.mark.parametrize("beta", [0, 0.5, 1.5, 3, -0.7, 1.2])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_mu_takes_scikit_learn_s_steps(beta, dtype):
    X = planted()[0].astype(dtype)
    W, H = (np.random.default_rng(1).uniform(0.1, 1, shape).astype(dtype) for shape in ((70, 3), (3, 21)))
    shared = {"init": "custom", "solver": "mu", "beta_loss": beta, "max_iter": 12, "tol": 0}
    expected = product(decomposition.NMF(3, **shared), X, W=W.copy(), H=H.copy())
    ours = NMF(3, **shared)
    np.testing.assert_allclose(
        found := product(ours, X, W=W, H=H), expected, 2e-4 if dtype == np.float32 else 1e-9
    )
    divergence = _beta_divergence(X.astype(float), found.astype(float), np.eye(21), beta)
    assert ours.summary_["objective"] == pytest.approx(divergence, 1e-4)


@pytest.mark.parametrize("beta", [0.5, 1.5, 3])
@pytest.mark.parametrize("solver", ["auto", "mu", "acc-mu"])
def test_the_zeros_of_a_sparse_matrix_count(beta, solver):
    X = planted(shape=(300, 60))[0] * (np.random.default_rng(2).random((300, 60)) < 0.06)
    model = NMF(3, beta_loss=beta, solver=solver, max_iter=30)
    P = product(model, scipy.sparse.csr_array(X))
    loss = X**beta + (beta - 1) * P**beta - beta * X * np.maximum(P, 1e-300) ** (beta - 1)
    assert "sparse" in model.summary_["input"]
    assert model.summary_["objective"] == pytest.approx(loss.sum() / beta / (beta - 1), 1e-6)


@pytest.mark.parametrize("beta", [0, 0.5, 1.5, 3])
def test_transform_reaches_the_optimum_of_a_beta_divergence(beta):
    X = planted()[0]
    model = NMF(3, beta_loss=beta).fit(X)
    found = _beta_divergence(X, model.transform(X), model.components_, beta)
    assert found <= model.summary_["objective"] * (1 + 1e-4)


def test_zeros_are_refused_where_their_loss_is_infinite():
    X = planted()[0]
    X[3, 4] = 0
    with pytest.raises(ValueError, match="1 of the values are zero.*\n.*Add a small number"):
        NMF(2, beta_loss="itakura-saito").fit(X)
    X[3, 4] = np.nan
    assert np.isfinite(NMF(2, beta_loss=0, missing="mask").fit(X).summary_["objective"])


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_equal_uncertainties_give_the_unweighted_fit(solver):
    X = planted()[0]
    shared = {"solver": solver, "init": "random", "max_iter": 15, "tol": 0}
    plain, weighted = NMF(3, **shared), NMF(3, uncertainty=np.full(X.shape, 0.3), **shared)
    np.testing.assert_allclose(product(weighted, X), product(plain, X), 1e-6, 1e-6)
    assert weighted.summary_["q"] == pytest.approx(plain.summary_["objective"] / 0.09)


def test_huge_uncertainties_give_the_masked_fit():
    X = planted()[0]
    is_hidden = np.random.default_rng(3).random(X.shape) < 0.1
    shared = {"tol": 1e-12, "max_iter": 5000}
    masked = product(NMF(3, missing="mask", **shared), np.where(is_hidden, np.nan, X))
    weighted = product(NMF(3, uncertainty=np.where(is_hidden, 1e12, 1), **shared), np.where(is_hidden, 99, X))
    np.testing.assert_allclose(weighted, masked, 1e-3, 1e-3)


@pytest.mark.parametrize("seed", range(36))
def test_the_objective_never_rises_and_describes_the_factors(seed, tmp_path):
    generator = np.random.default_rng(seed)
    X, U = planted(seed, tuple(generator.integers(6, 90, 2)))
    X[generator.random(X.shape) < 0.03] *= 6
    X[generator.random(X.shape) < 0.1 * (seed % 2)] = np.nan
    solver, robust = SOLVERS[seed % 9], [None, 2.0][seed // 9 % 2]
    l2_h = 0.5 if seed >= 18 and "parinom" not in solver else 0
    model = NMF(3, solver=solver, robust=robust, l2_h=l2_h, missing="mask", max_iter=25, out=tmp_path / "out")
    with warnings.catch_warnings(action="ignore"):
        H = model.fit_transform(X, uncertainty=U)
    R = np.nan_to_num(np.abs(X - H @ model.components_) / U)
    loss = R**2 if robust is None else np.where(R > robust, 2 * robust * R - robust**2, R**2)
    summary = model.summary_
    assert summary["q"] == pytest.approx((R**2).sum())
    assert summary["q_expected"] == max(np.isfinite(X).sum() - 3 * sum(X.shape), 0)
    assert summary["objective"] == pytest.approx(loss.sum() + l2_h * (H**2).sum())
    assert summary["relative_error"] == pytest.approx(
        np.linalg.norm(R * U) / np.linalg.norm(np.nan_to_num(X))
    )
    objectives = pd.read_csv(tmp_path / "out/trace.csv").objective.to_numpy()
    assert (np.diff(objectives) <= 1e-9 * objectives[:-1]).all() and objectives[-1] < objectives[0]


def test_transform_solves_each_weighted_problem():
    X, U = planted()
    model = NMF(3).fit(X, uncertainty=U)
    expected = [
        scipy.optimize.nnls(model.components_.T / u[:, None], x / u)[0] for x, u in zip(X, U, strict=True)
    ]
    np.testing.assert_allclose(model.transform(X, uncertainty=U), expected, 1e-6, 1e-8)
    with pytest.warns(UserWarning, match="fitted with uncertainties"):
        model.transform(X)


def test_robust_weights_ignore_a_wild_value():
    X, U = planted()
    wild = X.copy()
    wild[5, 5] *= 30
    errors = [abs(product(NMF(3, robust=robust), wild, uncertainty=U) / X - 1)[5, 5] for robust in (None, 4)]
    assert errors[1] < 0.5 < errors[0]


def frames():
    names = {
        "index": pd.Index([f"day {at}" for at in range(70)], name="day"),
        "columns": [f"f{at}" for at in range(21)],
    }
    return [pd.DataFrame(values, **names) for values in planted()]


def command(line, folder):
    done = subprocess.run(["nmfstream", *line.split()], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def q_of(line, folder):
    return json.loads(command(f"{line} --precision f64 --out out --overwrite --json", folder).stdout)["q"]


def test_uncertainties_are_matched_by_name_from_any_source(tmp_path):
    X, U = frames()
    shuffled = U.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0)
    expected = NMF(3, uncertainty=U.to_numpy()).fit(X).summary_["q"]
    assert NMF(3, uncertainty=shuffled).fit(X).summary_["q"] == expected
    X.to_csv(tmp_path / "x.csv")
    shuffled.to_parquet(tmp_path / "u.parquet")
    np.save(tmp_path / "u.npy", U)
    pd.DataFrame({"v": X.stack(), "sd": U.stack()}).rename_axis(["s", "f"]).to_csv(tmp_path / "long.csv")
    command("convert x.csv x.nmfstore --uncertainty u.parquet --precision f64", tmp_path)
    for line in ("x.csv --uncertainty u.parquet", "x.csv --uncertainty u.npy", "x.nmfstore"):
        assert q_of(f"fit {line} --rank 3", tmp_path) == pytest.approx(expected, 1e-9)
    for absent in ("zero", "missing"):
        line = f"fit long.csv --triples s,f,v --uncertainty sd --absent {absent} --rank 3"
        assert q_of(line, tmp_path) == pytest.approx(expected, 1e-3)
    assert load(tmp_path / "out").summary["q"] == q_of("fit out/job.toml", tmp_path)


@pytest.mark.parametrize(
    "steps", ["--scale 1000", "--normalize l1", "--weighting unit-variance", "--weighting tfidf"]
)
def test_uncertainties_follow_the_choices_and_the_linear_steps(steps, tmp_path):
    X, U = frames()
    X.insert(0, "site", ["a", "b"] * 35)
    U.iloc[1, 0] = U.iloc[0, 3] = 0
    X.to_csv(tmp_path / "x.csv")
    U.to_csv(tmp_path / "u.csv")
    line = f"fit x.csv --uncertainty u.csv --where site=='a' --drop-features f3 {steps} --rank 3"
    # Q does not change when rows and columns are scaled together with their uncertainties.
    expected = NMF(3, uncertainty=U[::2].drop(columns="f3"), tol=1e-9, max_iter=5000).fit(
        X[::2].drop(columns=["site", "f3"])
    )
    assert q_of(f"{line} --tolerance 1e-9 --max-iterations 5000", tmp_path) == pytest.approx(
        expected.summary_["q"], 1e-3
    )


def test_known_components_consensus_and_rank_use_the_uncertainties(tmp_path):
    X, U = frames()
    best = NMF(3, uncertainty=U, restarts=4).fit(X)
    for more in ({"consensus": True, "restarts": 6}, {"fixed_w": best.components_[:2].T}):
        assert NMF(3, uncertainty=U, **more).fit(X).summary_["q"] == pytest.approx(best.summary_["q"], 0.1)
    X.to_csv(tmp_path / "x.csv")
    U.to_csv(tmp_path / "u.csv")
    survey = command("rank x.csv --uncertainty u.csv --ranks 1..5 --out out --json", tmp_path)
    assert json.loads(survey.stdout)["suggested_rank"] in (3, 4)


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (0, {}, 'feature "f2" in sample 4 is zero or missing'),
        (np.nan, {}, 'feature "f2" in sample 4 is zero or missing'),
        (-1, {}, "in `uncertainty`: .* has a negative value.*\nGive every value a positive"),
        (1, {"log1p": True}, "not linear"),
        (1, {"loss": "kl"}, "weigh squared errors"),
    ],
)
def test_a_bad_uncertainty_is_refused(change, settings, words):
    X, U = frames()
    U.iloc[4, 2] = change
    with pytest.raises(ValueError, match=words):
        NMF(3, uncertainty=U, **settings).fit(X)


def test_another_shape_is_refused():
    X, U = planted()
    with pytest.raises(ValueError, match="69 samples × 21 features, and the input has 70 × 21"):
        NMF(3, uncertainty=U[1:]).fit(X)
