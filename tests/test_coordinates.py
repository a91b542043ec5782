import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsec import PCA, Delay, NotFittedError, Standardize
from torchsec.coordinates import Chain

from helpers import normal


@given(st.integers(0, 99), st.permutations([Standardize(), PCA(3), Delay(3, 2)]))
def test_a_chain_inverts_data_that_it_can_hold(seed, steps):
    rows = normal(50, 1, seed=seed) @ normal(1, 5, seed=seed + 1) * 30 + 100
    chain = Chain(*steps).fit([rows])
    torch.testing.assert_close(chain.inverse(chain(rows)), rows[4:])


def test_pca_has_the_covariances_leading_eigenvalues():
    rows = normal(300, 6) @ normal(6, 6, seed=1)
    expected = np.linalg.eigvalsh(np.cov(rows.T))[:3:-1]
    np.testing.assert_allclose(np.cov(PCA(2).fit([rows])(rows).T), np.diag(expected), atol=1e-9)


def test_standardize_leaves_a_constant_column_finite():
    rows = torch.cat([5 * normal(40, 1), torch.full((40, 1), 0.1)], 1)
    scaled = Standardize().fit([rows])(rows)
    assert scaled.std(0).tolist() == pytest.approx([1, 0])


def test_delays_put_the_present_first():
    assert Delay(3, 2)(torch.arange(6.0)[:, None]).tolist() == [[4, 2, 0], [5, 3, 1]]


def test_the_chosen_lag_follows_the_period():
    for period in (40, 400):
        wave = torch.sin(torch.arange(4000.0) * (2 * np.pi / period))[:, None]
        assert 0.15 < Delay(3).fit([wave]).n_past / period < 0.5


def test_misuse_is_named():
    with pytest.raises(NotFittedError):
        PCA(2)(normal(5, 3))
    with pytest.raises(ValueError, match="n_components=4"):
        PCA(4).fit([normal(50, 3)])
    with pytest.raises(ValueError, match="needs 9 rows"):
        Delay(3, 4)(normal(5, 1))
    with pytest.raises(TypeError, match="coordinates must be"):
        Chain.of("pca")
