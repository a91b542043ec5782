import numpy as np
import pytest
import torch
from films import noisy, spots, swings
from scipy.integrate import odeint

from torchsec import Delay, DiffusionMap, FitWarning, SECVectorField, TooLargeError
from torchsec.recordings.runs import read_recording

from helpers import tensor

STEP = 0.25
TIMES = STEP * np.arange(26)
FILM = noisy(spots(swings(np.linspace(0.4, 1, 10), 40)))
FRESH = spots(swings([0.6, 0.75, 0.9], 35))
HISTORY, TRUTH = noisy(FRESH[:, :10], seed=1), FRESH[:, 9:]


def nmse(predicted, truth):
    return np.square(predicted.numpy() - truth).mean() / truth.var((0, 1)).mean()


@pytest.fixture(scope="module")
def field():
    return SECVectorField().fit_trajectories(FILM, STEP, coordinates="auto", refine=False)


def test_a_film_gets_one_coordinate_and_a_hidden_velocity(field):
    assert field.report.model.endswith("of 1 diffusion coordinate")
    assert field.report.state_dim > 1
    assert nmse(field.forecast(HISTORY, TIMES), TRUTH) < 0.02
    assert field.report.sensor_noise == pytest.approx([0.02] * 80, rel=0.3)


def test_bands_and_samples_are_in_the_pixels(field):
    band, seen = field.forecast_interval(HISTORY, TIMES), tensor(noisy(TRUTH, seed=2))
    assert 0.85 < ((band.lower < seen) & (seen < band.upper)).double().mean() < 0.98
    futures = field.sample(HISTORY, TIMES, 8, generator=torch.Generator().manual_seed(0))
    assert futures.shape == (8, *TRUTH.shape)
    assert nmse(futures.mean(0), TRUTH) < 0.05


def test_the_coordinates_are_saved_with_the_field(field, tmp_path):
    field.save(tmp_path / "film.pt")
    loaded = SECVectorField.load(tmp_path / "film.pt")
    assert torch.equal(loaded.forecast(HISTORY, TIMES), field.forecast(HISTORY, TIMES))


def test_a_history_may_lack_pixels_and_frames(field):
    history = np.where(np.random.default_rng(0).random(HISTORY.shape) < 0.2, np.nan, HISTORY)
    history[:, 6] = np.nan
    assert nmse(field.forecast(history, TIMES), TRUTH) < 0.03


def test_a_history_on_another_scale_is_warned_of(field):
    with pytest.warns(FitWarning, match="unlike the training rows"):
        field.forecast(255 * HISTORY, TIMES)


def test_named_coordinates_forecast_and_pass_gradients():
    steps = [DiffusionMap(1), Delay(2, 3)]
    field = SECVectorField().fit_trajectories(FILM, STEP, coordinates=steps, refine=False)
    history = tensor(HISTORY[:, -4:]).requires_grad_()
    predicted = field.forecast(history, TIMES[:4])
    assert nmse(predicted.detach(), TRUTH[:, :4]) < 0.02
    assert torch.autograd.grad(predicted[:, -1].square().sum(), history)[0].any()


def test_many_linear_coordinates_get_a_quadratic():
    """Lorenz's 1996 model on nine sites is quadratic, and so is any linear image of it."""
    random = np.random.default_rng(0)
    ahead, behind, before = (np.roll(np.arange(9), k) for k in (-1, 1, 2))
    sites = odeint(
        lambda x, _: (x[ahead] - x[before]) * x[behind] - x + 8,
        random.normal(size=9),
        0.04 * np.arange(1000),
        rtol=1e-6,
    )
    rows = sites[100:] @ random.normal(size=(9, 30))
    field = SECVectorField().fit_trajectories(noisy(rows[:800], 0.1), 0.04, coordinates="auto")
    assert field.report.model == "quadratic, of 9 components"
    windows = rows[800:].reshape(5, 20, 30)
    assert nmse(field.forecast(windows[:, :1], 0.04 * np.arange(20)), windows) < 1e-3


def test_coordinates_that_lose_much_are_warned_of():
    rows = np.concatenate([FILM, spots(np.random.default_rng(0).uniform(-1, 1, (10, 40)))], 2)
    with pytest.warns(FitWarning) as caught:
        SECVectorField().fit_trajectories(rows, STEP, coordinates=DiffusionMap(1), refine=False)
    assert any("The coordinates leave out" in str(x.message) for x in caught)


def test_a_film_past_the_memory_limit_is_refused_unread():
    film = np.broadcast_to(np.float32(0), (100_000, 256**2))
    with pytest.raises(TooLargeError):
        SECVectorField().fit_trajectories(film, STEP, coordinates="auto")
    with pytest.raises(TooLargeError, match='Pass coordinates="auto"'):
        SECVectorField().fit_trajectories(noisy(np.zeros((40, 4096))), STEP, clean=False)


def cleaned(film):
    return read_recording(film, STEP, True, None, None, clean=True, drop_rests=True)


def test_cleaning_keeps_sharp_edges_and_finds_spikes():
    silhouettes = spots(swings(np.linspace(0.4, 1, 10), 40), count=600) > 0.5
    assert "n_spikes" not in cleaned(1.0 * silhouettes).set_aside
    film = FILM.copy()
    film[[1, 4, 7], [10, 20, 30], [3, 40, 70]] += 9, 11, 13
    assert cleaned(film).set_aside == {"n_spikes": 3}


def test_a_black_frame_is_a_missing_one():
    film = FILM.copy()
    film[2, 17] = 0
    assert cleaned(film).set_aside == {"n_missing_codes": 80}


def test_scattered_missing_pixels_split_no_run():
    recording = cleaned(np.where(np.random.default_rng(0).random(FILM.shape) < 0.1, np.nan, FILM))
    assert len(recording.runs) == len(FILM)
    assert recording.n_gaps == 0
