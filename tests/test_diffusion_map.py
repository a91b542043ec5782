import copy

import numpy as np
import pytest
import torch
from films import noisy, pulses, spots

from torchsec import DiffusionMap, NotFittedError, TooLargeError
from torchsec.coordinates.projection import Projection

from helpers import normal, tensor

PLACES = np.random.default_rng(0).uniform(-1, 1, 400)


def fitted(rows):
    return DiffusionMap().fit([tensor(noisy(rows))])


def unexplained(coordinates, truth):
    """The share of the truth's standard deviation that no affine map of the coordinates gives."""
    squares = np.linalg.lstsq(np.c_[coordinates, np.ones(len(truth))], truth, rcond=None)[1]
    return np.sqrt(squares.sum() / np.square(truth - truth.mean(0)).sum())


@pytest.fixture(scope="module")
def line():
    return fitted(spots(PLACES))


def test_an_open_curve_gets_its_arc_length(line):
    places = np.linspace(-0.95, 0.95, 2000)
    rows = tensor(spots(places))
    assert line.n_components == 1
    assert unexplained(line(rows), places) < 0.02
    length = rows.diff(dim=0).norm(dim=1).sum().item()
    assert np.ptp(line(rows).numpy()) == pytest.approx(length, rel=0.1)


def test_a_closed_curve_gets_a_circle():
    ring, angles = fitted(pulses(np.pi * PLACES)), np.linspace(0, 7, 100)
    assert ring.n_components == 2
    assert unexplained(ring(tensor(pulses(angles))), np.c_[np.cos(angles), np.sin(angles)]) < 0.05


def test_a_sheet_that_one_spiral_covers_gets_its_plane():
    turns = np.linspace(0.1, 1, 900)
    places = (turns * [np.cos(45 * turns), np.sin(45 * turns)]).T
    across, down = spots(places.T, 0.5, 12)
    rows = (across[:, :, None] * down[:, None]).reshape(len(places), -1)
    sheet = fitted(rows[np.random.default_rng(0).permutation(len(rows))])
    assert sheet.n_components == 2
    assert unexplained(sheet(tensor(rows)), places) < 0.05


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_the_way_back_leaves_out_the_noise_and_fills_in_cells(line, missing):
    clean = spots(np.linspace(-0.9, 0.9, 50))
    rows = noisy(clean, seed=1)
    rows[np.random.default_rng(2).random(rows.shape) < missing] = np.nan
    assert (line.inverse(line(tensor(rows))).numpy() - clean).std() < 0.02 / 2


def test_both_ways_have_the_gradients_of_finite_differences(line):
    rows = tensor(spots(PLACES[:1])).requires_grad_()
    assert torch.autograd.gradcheck(line, rows, fast_mode=True)
    assert torch.autograd.gradcheck(line.inverse, tensor([[0.5]]).requires_grad_(), fast_mode=True)


def test_it_works_in_float32_and_under_vmap(line):
    rows = tensor(noisy(spots(PLACES[:6])))
    rows[0, 40] = torch.nan
    single = copy.deepcopy(line).float()
    expected = line.inverse(line(rows)).float()
    torch.testing.assert_close(single.inverse(single(rows.float())), expected, atol=2e-3, rtol=0)
    torch.testing.assert_close(torch.vmap(line)(rows), line(rows))


def test_a_projection_finds_the_rank_and_the_noise():
    rows = normal(500, 3) @ normal(3, 100, seed=1) + 0.3 * normal(500, 100, seed=2)
    projection = Projection().fit([rows])
    assert projection.n_components == 3
    assert projection.noise == pytest.approx(0.3**2, rel=0.05)
    assert projection.leading(2).fit([rows]).n_components == 2


def test_misuse_is_named(line, monkeypatch):
    with pytest.raises(NotFittedError):
        DiffusionMap(1)(normal(5, 80))
    with pytest.raises(ValueError, match="must have 80 columns"):
        line(normal(5, 79))
    for runs, problem in (
        ([normal(10, 80)], "at least 48 rows"),
        ([torch.ones(60, 80)], "rows are equal"),
        ([normal(60, 80) / 0], "infinite"),
        (normal(60, 80), "list of tables"),
    ):
        with pytest.raises(ValueError, match=problem):
            DiffusionMap().fit(runs)
    monkeypatch.setenv("TORCHSEC_MEMORY_GB", "0.0005")
    with pytest.raises(TooLargeError):
        DiffusionMap().fit([normal(60, 80)])
