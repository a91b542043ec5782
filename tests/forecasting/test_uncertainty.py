"""Samples, the SDE, bands and warnings, against systems whose statistics are known."""

import copy
import warnings

import numpy as np
import pytest
import torch
import torchsde
from scipy.signal import lfilter, lsim
from scipy.special import ndtri

from torchsec import FitWarning, LeastSquares, SECVectorField

from helpers import tensor

# dy = -RATE (y - MEAN) dt + DIFFUSION dW
RATE, MEAN, DIFFUSION = 1.0, 0.5, 0.6
TIMES = np.array([0, 0.2, 0.5, 1, 3])


def fit(rows, step, degree, **options):
    field = SECVectorField(n_landmarks=24, regression=LeastSquares(degree=degree))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # only a forecast's are tested here
        return field.fit_trajectories(rows, step, **options)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def moments(start, times):
    """The Ornstein-Uhlenbeck process's mean and standard deviation."""
    decay = np.exp(-RATE * times)
    return MEAN + (start - MEAN) * decay, DIFFUSION * np.sqrt((1 - decay**2) / (2 * RATE))


def half_widths(band):
    return ((band.upper - band.lower) / 2).numpy()[..., 0]


@pytest.fixture(scope="module")
def process():
    kicks = moments(0, 0.1)[1] * np.random.default_rng(0).standard_normal(6000)
    return fit(MEAN + lfilter([1], [1, -np.exp(-0.1 * RATE)], kicks)[:, None], 0.1, 1)


@pytest.fixture(scope="module")
def wells():
    """dy = (y - 2 - (y - 2)^3) dt + 0.45 dW, whose rows are never negative."""
    y, rows = 1.0, []
    for kick in 0.45 * np.sqrt(0.02) * np.random.default_rng(0).standard_normal(25_000):
        y += 0.02 * (y - y**3) + kick
        rows.append(y)
    return fit(2 + np.array(rows[::5])[:, None], 0.1, 3)


def test_samples_have_the_process_s_mean_and_standard_deviation(process):
    futures = process.sample(np.full((100, 1, 1), 1.2), TIMES, 40, generator=seeded())
    futures, (mean, deviation) = futures.reshape(-1, len(TIMES)).numpy(), moments(1.2, TIMES)
    assert futures.mean(0) == pytest.approx(mean, abs=0.06)
    assert futures.std(0)[1:] == pytest.approx(deviation[1:], rel=0.1)
    assert futures[:, 0].std() < 0.06


def test_torchsde_finds_them_too(process):
    starts, times = tensor(np.full((4000, 1), 1.2)), tensor(TIMES)
    noise = torchsde.BrownianInterval(0.0, 3.0, (4000, 1), torch.float64, entropy=0)
    paths = torchsde.sdeint(process.sde(), starts, times, noise, "euler", dt=0.05)[..., 0].numpy()
    mean, deviation = moments(1.2, TIMES)
    assert paths.mean(1) == pytest.approx(mean, abs=0.06)
    assert paths.std(1) == pytest.approx(deviation, rel=0.1, abs=1e-9)


def test_a_band_is_the_process_s_quantile_however_far_apart_the_times_are(process):
    for times in (TIMES, np.array([0, 300.0])):
        band = process.forecast_interval([MEAN], times, level=0.8)
        # A band errs on the wide side, and holds the fitted sensor noise too.
        ratios = half_widths(band)[1:] / (ndtri(0.9) * moments(0, times)[1][1:])
        assert 0.9 < ratios.min() <= ratios.max() < 1.5


@pytest.mark.parametrize("batch", [(), (2, 3), (0,)])
@pytest.mark.parametrize("n_times", [1, 5])
def test_shapes_follow_the_history_and_the_times(process, batch, n_times):
    history, times = np.full((*batch, 4, 1), MEAN), TIMES[:n_times]
    assert process.sample(history, times, 2).shape == (2, *batch, n_times, 1)
    assert process.forecast_interval(history, times).lower.shape == (*batch, n_times, 1)


def test_the_generator_decides_the_samples(process):
    first, again, other = (process.sample([1.0], TIMES, 3, generator=seeded(k)) for k in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert not torch.equal(first[0], first[1])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.equal(process.sample([1.0], TIMES, 3), first)


def test_copies_casts_and_modes_keep_the_samples_and_the_band(process, tmp_path):
    history = tensor([[0.8], [0.9], [1.0]])

    def results(field, rows=history):
        band = field.forecast_interval(rows, TIMES)
        futures = field.sample(rows, TIMES, 2, generator=seeded())
        assert futures.dtype == band.lower.dtype == rows.dtype
        return torch.stack([band.lower, band.upper, *futures]).detach().numpy()

    expected, trainable = results(process), SECVectorField(trainable=True)
    process.save(tmp_path / "field")
    trainable.load_state_dict(process.state_dict())
    for field in (SECVectorField.load(tmp_path / "field"), trainable):
        assert results(field) == pytest.approx(expected, abs=1e-5)
    assert results(copy.deepcopy(process).float(), history.float()) == pytest.approx(
        expected, abs=1e-4
    )
    for mode in (torch.inference_mode(), torch.device("meta")):
        with mode:
            assert results(process) == pytest.approx(expected)


def test_what_cannot_be_sampled_is_refused(process, small):
    with pytest.raises(ValueError, match="n must be"):
        process.sample([1.0], TIMES, 0)
    with pytest.raises(TypeError, match="generator"):
        process.sample([1.0], TIMES, 1, generator=0)
    with pytest.raises(MemoryError, match="Lower n"):
        process.sample([1.0], TIMES, 10**12)
    with pytest.raises(ValueError, match="without inputs"):
        process.sde([1.0])
    for field in (small, process.reversed()):
        with pytest.raises(ValueError, match="model of the noise"):
            field.sample([1.0], TIMES, 1)
        with pytest.raises(ValueError, match="model of the noise"):
            field.sde()
    with process.register_forward_hook(lambda *_: None), pytest.raises(ValueError, match="hooks"):
        process.sample([1.0], TIMES, 1)


def test_a_far_start_warns_and_a_near_one_does_not(wells):
    wells.forecast([3.8], TIMES)  # any warning fails a test
    with pytest.warns(FitWarning, match="far outside the training data") as caught:
        wells.forecast([30.0], TIMES)
    assert caught[0].filename == __file__


def test_a_band_is_wider_from_the_barrier_than_from_a_well(wells):
    barrier, well = half_widths(wells.forecast_interval([[[2.0]], [[3.0]]], [0, 1.0]))[:, 1]
    assert barrier > 2 * well


def test_samples_from_the_barrier_split_between_the_wells(wells):
    ends = wells.sample(np.full((20, 1, 1), 2.0), [0, 5.0], 20, generator=seeded())[..., 1, 0] - 2
    assert (ends > 0.5).double().mean() > 0.3 < (ends < -0.5).double().mean()


def test_the_band_of_a_column_that_was_never_negative_stays_so(wells):
    band = wells.forecast_interval([2.0], np.arange(9.0), level=0.9999)
    assert (band.upper - band.forecast > band.forecast).any()
    assert band.lower.min() == 0


def spring(push):
    system = [[0, 1], [-1, -0.6]], [[0], [1]], [[1, 0]], [[0]]
    return lsim(system, push, 0.2 * np.arange(len(push)))[1][:, None]


def test_one_sine_warns_for_steps_and_not_for_that_sine():
    times = 0.2 * np.arange(700)
    sine, steps = np.sin(0.7 * times), np.sign(np.sin(0.2 * times))
    rows = spring(sine) + 0.01 * np.random.default_rng(0).standard_normal((700, 1))
    field = fit(rows[100:500], 0.2, 1, inputs=sine[100:500, None], coordinates="auto")
    history, past = rows[500:601], sine[500:601]
    found = field.forecast(history, times[600:], inputs=sine[600:], past_inputs=past)
    assert found.numpy() == pytest.approx(rows[600:], abs=0.06)
    with pytest.warns(FitWarning, match="could not identify"):
        field.forecast(history, times[600:], inputs=steps[600:], past_inputs=past)
