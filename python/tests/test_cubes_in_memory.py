"""Arrays of three axes, in memory or lazy."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from nmfstream import NMF

CUBE = np.random.default_rng(0).integers(1, 900, (9, 14, 6)).astype("f4")
KINDS = {
    "numpy": lambda cube: cube,
    "fortran": np.asfortranarray,
    "strided": lambda cube: np.repeat(cube, 2, 1)[:, ::2],
    "dask": lambda cube: da.from_array(cube, (4, 5, 4)),
    "xarray": lambda cube: xr.DataArray(cube, {"nm": np.arange(400, 460, 10)}, ("y", "x", "nm")),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("axes", [[0], [0, 1], [1]])
def test_an_array_gives_what_its_flattened_form_gives(kind, axes):
    flat = np.moveaxis(CUBE, axes, range(len(axes))).reshape(np.prod(np.take(CUBE.shape, axes)), -1)
    options = {"n_components": 2, "random_state": 0, "init": "random", "max_iter": 400, "tol": 1e-2}
    model, expected = NMF(sample_axes=axes, **options).fit(KINDS[kind](CUBE)), NMF(**options).fit(flat)
    np.testing.assert_array_equal(model.components_, expected.components_)
    np.testing.assert_array_equal(model.transform(KINDS[kind](CUBE)), expected.transform(flat))


def test_the_spectra_recipe_names_the_bands_by_their_coordinate():
    model = NMF(2, recipe="spectra").fit(KINDS["xarray"](CUBE))
    assert list(model.feature_names_in_) == ["400", "410", "420", "430", "440", "450"]
    assert model.transform(KINDS["xarray"](CUBE[:3])).shape == (3 * 14, 2)


@pytest.mark.parametrize("shape", [(300, 20), (12, 70_000)])
@pytest.mark.parametrize(("loss", "solver"), [("frobenius", "hals"), ("frobenius", "auto"), ("kl", "auto")])
def test_min_volume_draws_the_components_together_at_any_scale(shape, loss, solver):
    generator = np.random.default_rng(0)
    X = generator.dirichlet([2] * 3, shape[0]) @ generator.gamma(1, 1, (3, shape[1]))

    def volume(X, min_volume):
        options = {"min_volume": min_volume, "loss": loss, "solver": solver, "max_iter": 40, "tol": 0}
        model = NMF(3, random_state=0, **options).fit(X)
        W = model.components_ / np.linalg.norm(model.components_, axis=1, keepdims=True)
        return np.linalg.slogdet(W @ W.T + 0.1 * np.eye(3))[1] - np.log(3.1 * 0.1**2), model

    penalised, model = volume(X, 0.01)
    assert penalised < volume(X, 0)[0] - 0.1
    assert volume(X * 4096, 0.01)[0] == pytest.approx(penalised, rel=1e-3)
    if loss == "frobenius":
        share = model.summary_["relative_error"] ** 2 + 0.01 * penalised
        assert model.summary_["objective"] == pytest.approx(share * (X**2).sum(), rel=1e-4)
