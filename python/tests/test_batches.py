"""`batch`, on data in memory."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from nmfstream import NMF

RNG = np.random.default_rng(0)
KINDS, DONORS = np.arange(900) % 3, np.arange(900) // 300
COUNTS = RNG.poisson((1 + 20 * RNG.random((3, 100)) ** 4)[KINDS] * RNG.lognormal(0, 0.5, (3, 100))[DONORS])
OBS = pd.DataFrame({"donor": np.array(["a", "b", "c"])[DONORS]}, [f"c{at}" for at in range(900)])
GENES = [f"g{at}" for at in range(100)]


def as_cells(rows):
    return anndata.AnnData(sp.csr_matrix(COUNTS[rows].astype("f4")), OBS[rows], pd.DataFrame(index=GENES))


def as_frame(rows):
    return pd.DataFrame(COUNTS[rows], OBS.index[rows], GENES).assign(donor=OBS["donor"])


def kinds(weights):
    return (weights / weights.sum(axis=1, keepdims=True)).reshape(-1, 3, 3).mean(axis=0)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", [as_cells, as_frame])
def test_known_and_new_batches_are_put_beside_each_other(form):
    model = NMF(3, batch="donor", weighting="unit-variance")
    weights = model.fit_transform(form(DONORS < 2))
    np.testing.assert_allclose(kinds(weights[:300]), kinds(weights[300:]), atol=0.06)
    model = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(model.transform(form(DONORS == 1)), weights[300:], atol=0.01 * weights.max())
    with pytest.warns(UserWarning, match="new to the model"):
        new = model.transform(form(DONORS == 2))
    np.testing.assert_allclose(kinds(new), kinds(weights), atol=0.06)


def test_annotate_writes_proportions():
    cells = as_cells(DONORS < 1)
    model = NMF(3).fit(cells)
    model.annotate(cells)
    counts = cells.obsm["X_nmf"] * cells.varm["nmf"].sum(axis=0)
    np.testing.assert_allclose(
        cells.obsm["X_nmf_proportions"], counts / counts.sum(axis=1, keepdims=True), 1e-5
    )
