import nmfstream
import numpy as np
import pandas as pd
import pytest
from nmfstream import NMF


@pytest.fixture
def counts():
    generator = np.random.default_rng(0)
    means = generator.gamma(0.5, 4, (150, 3)) @ generator.gamma(0.4, 2, (3, 40))
    return pd.DataFrame(generator.poisson(means).astype(float), columns=[f"g{at}" for at in range(40)])


@pytest.mark.parametrize("scaling", ["unit-sum", "proportions"])
def test_every_scaling_gives_the_same_product(counts, scaling, tmp_path):
    plain = NMF(3, tol=1e-12)
    wanted = plain.fit_transform(counts) @ plain.components_
    model = NMF(3, tol=1e-12, scaling=scaling, out=tmp_path).fit(counts)
    result = nmfstream.load(tmp_path)
    np.testing.assert_allclose(result.H @ result.W.T, wanted, atol=1e-9)
    for fitted in (model, result.model):
        np.testing.assert_allclose(fitted.inverse_transform(fitted.transform(counts)), wanted, atol=1e-3)
    written = pd.read_parquet(tmp_path / "H.parquet")[result.component_names]
    np.testing.assert_allclose(result.proportions, written.div(written.sum(axis=1), axis=0).fillna(0))


def test_the_recipe_gives_a_consensus_and_markers(counts):
    model = NMF(3, recipe="single-cell", variable_features=30).fit(counts)
    assert model.summary_["consensus"]["stability"] > 0.9
    kept = counts[model.marker_features_]
    shares = kept.div(kept.sum(axis=1), axis=0).fillna(0)
    weights = model.transform(counts)
    proportions = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    wanted = np.linalg.lstsq(proportions, (shares - shares.mean()) / shares.std(ddof=0), rcond=None)[0]
    np.testing.assert_allclose(model.markers_, wanted, atol=1e-6)


def test_known_components_keep_their_names_and_groups_are_counted(counts, tmp_path):
    counts.iloc[:2].T.set_axis(["first", "second"], axis=1)[::-1].to_csv(tmp_path / "known.csv")
    counts.assign(kind=["a", "b", "b"] * 50).to_parquet(tmp_path / "v.parquet")
    model = NMF(3, fixed_w=tmp_path / "known.csv", group_by=["kind"]).fit(tmp_path / "v.parquet")
    assert list(model.get_feature_names_out()) == ["first", "second", "nmf2"]
    np.testing.assert_allclose(model.components_[0], counts.iloc[0] / np.linalg.norm(counts.iloc[0]))
    assert [(line["group"], line["samples"]) for line in model.usage_] == [("a", 50), ("b", 100)]


def test_a_sparse_assignment_and_each_samples_fit_reach_the_estimator(tmp_path):
    generator = np.random.default_rng(0)
    known = generator.random((60, 6)) ** 6
    weights = generator.uniform(50, 100, (80, 6)) * [1, 1, 1, 0, 0, 0]
    data = generator.poisson(weights @ known.T).astype(float)
    model = NMF(6, loss="kl", fixed_w=known, assignment="sparse", sample_fit=True, out=tmp_path)
    fitted = model.fit_transform(data)
    assert fitted[:, :3].all() and not fitted[:, 3:].any()
    for each in (model, nmfstream.load(tmp_path).model):
        np.testing.assert_allclose(each.transform(data), fitted, rtol=1e-3)
    np.testing.assert_allclose(model.sample_fit_["total"], data.sum(axis=1))
    catalogue = pd.DataFrame(known, [f"f{at}" for at in range(60)], list("abcdef"))
    pure = pd.DataFrame(np.outer([90, 70], known[:, 4]), columns=catalogue.index)
    learned = NMF(1, loss="kl", match_to=catalogue, cap_total="auto").fit(pure)
    assert learned.summary_["components"][0]["match"] == {"name": "e", "cosine": pytest.approx(1)}
