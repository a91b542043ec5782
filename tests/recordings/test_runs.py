import numpy as np
import pandas as pd
import pytest
import torch

from torchsec import SECVectorField
from torchsec.recordings.runs import Run, read_recording
from torchsec.recordings.smoothing import smooth


def ring(times):
    return np.stack([np.cos(times), np.sin(times)], -1)


TIMES = 0.1 * np.arange(60)
RING = ring(TIMES)


def read(states, times=None, batch_first=True):
    return read_recording(states, times, batch_first)


def lengths(recording):
    return [len(run.times) for run in recording.runs]


@pytest.mark.parametrize(
    ("states", "times", "options", "expected"),
    [
        (RING, 0.1, {}, [60]),
        (RING.tolist(), TIMES.tolist(), {}, [60]),
        (torch.tensor(RING), torch.tensor(0.1), {}, [60]),
        (np.stack([RING] * 3), TIMES, {}, [60] * 3),
        (np.stack([RING] * 3, 1), TIMES, {"batch_first": False}, [60] * 3),
        (np.stack([RING] * 3), np.stack([TIMES] * 3), {}, [60] * 3),
        ([RING, RING[:25]], 0.1, {}, [60, 25]),
        ([RING, RING[:25]], [TIMES, 7 + TIMES[:25]], {}, [60, 25]),
        (pd.DataFrame(RING, TIMES), None, {}, [60]),
        (pd.DataFrame(RING, pd.date_range("2020", periods=60, freq="100ms")), None, {}, [60]),
        (RING, pd.date_range("2020", periods=60, freq="100ms", tz="UTC"), {}, [60]),
        (RING, pd.Timedelta("100ms"), {}, [60]),
    ],
)
def test_every_layout_gives_the_same_runs(states, times, options, expected):
    recording = read(states, times, **options)
    assert lengths(recording) == expected
    for run in recording.runs:
        np.testing.assert_allclose(run.states, ring(run.times), atol=1e-6)


def test_long_gaps_and_pauses_split_a_run_and_are_counted():
    states, times = RING.copy(), TIMES.copy()
    states[10:25, 0] = states[28:37] = np.nan
    times[40:] += 5
    recording = read(states, times)
    assert lengths(recording) == [10, 20]
    assert (recording.n_dropped_rows, recording.n_gaps) == (30, 3)


def test_jittered_times_are_one_run():
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.18, 500))
    assert lengths(read(ring(times), times)) == [500]


@pytest.mark.parametrize(
    ("states", "times", "message"),
    [
        (RING, np.r_[TIMES[:30], TIMES[29:59]], "repeat in row 30"),
        (RING, TIMES[::-1], "go backward"),
        (RING, np.where(TIMES == 0, np.nan, TIMES), "missing or infinite in row 0"),
        (RING, TIMES[:50], "60 rows, but its times"),
        (RING.T, TIMES, "transposed"),
        (RING, -0.1, "positive"),
        (RING, None, "Pass times"),
        (pd.DataFrame(RING), None, "Pass times"),
        ([RING, RING[:3]], 0.1, "run 1 of states is too short"),
        ([RING, RING[:, :1]], 0.1, "same columns"),
        ([RING, RING], [TIMES], "2 runs, but times has 1"),
        (np.stack([RING] * 8, 1), TIMES, "batch_first"),
        (np.where(np.arange(60)[:, None] % 57 < 3, RING, np.nan), 0.1, "too short once split"),
        (np.where(TIMES[:, None] == 0, np.inf, RING), 0.1, "infinite values in row 0"),
        (np.ones((60, 2)), 0.1, "are equal"),
    ],
)
def test_bad_recordings_are_refused_and_the_old_model_stays(small, states, times, message):
    table = small.table.clone()
    with pytest.raises(ValueError, match=message):
        small.fit_trajectories(states, times)
    assert torch.equal(small.table, table)


def test_an_unfitted_field_cannot_forecast():
    with pytest.raises(RuntimeError, match="not fitted"):
        SECVectorField().forecast(RING[0], TIMES)


def slope_error(times, noise):
    states = ring(times) + noise * np.random.default_rng(0).standard_normal((len(times), 2))
    (track,) = smooth([Run(times, states)]).tracks
    return np.sqrt(np.mean((track.velocities - ring(times + np.pi / 2))[track.inner] ** 2))


def test_smoothing_follows_the_noise():
    times = 0.02 * np.arange(2000)
    assert slope_error(times, 0.0) < 1e-9
    # Central differences would leave noise / (sqrt(2) step), which is 35 times the noise.
    for noise in (1e-4, 1e-2, 0.1):
        assert slope_error(times, noise) < 3 * noise


def test_every_timestamp_is_used():
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.18, 500))
    assert slope_error(times, 0.0) < 1e-5
