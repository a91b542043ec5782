import numpy as np
import pytest
from scipy.signal import lfilter

from torchsec.recordings.repeats import with_repeats, without_repeats
from torchsec.recordings.runs import read_recording
from torchsec.recordings.series import Series

from recorded_systems import N, orbit, record

ROWS = np.arange(N)
each_seed = pytest.mark.parametrize("seed", range(3))
each_system = pytest.mark.parametrize("system", ["cycle", "lorenz", "rotor"])


def read(states, inputs=None):
    return read_recording(states, 0.1, True, inputs, drop_rests=True)


def slowed(values, updates):
    """As a logger writes a sensor that is read at these rows, and at the first."""
    return values[np.maximum.accumulate(np.where(np.isin(ROWS, updates), ROWS, 0))]


@each_seed
@each_system
@pytest.mark.parametrize("interval", [2, 2.5, 3, 8, 30])
@pytest.mark.parametrize("jitter", [0, 0.2])
@pytest.mark.parametrize("alone", [False, True])
def test_repeats_become_missing_cells(system, interval, jitter, alone, seed):
    rng, sound = np.random.default_rng(seed), record(system, 0.02, seed)[:, int(alone) :]
    ticks = np.arange(rng.uniform(0, interval), N, interval)
    updates = (ticks + jitter * interval * rng.random(len(ticks))).astype(int)
    slow = list(range(sound.shape[1])) if alone else [1]
    rows, expected = sound.copy(), sound.copy()
    rows[:, slow] = slowed(sound[:, slow], updates)
    expected[np.ix_(~np.isin(ROWS, updates), slow)] = np.nan
    recording = read(rows)
    (run,) = recording.runs
    assert recording.slow_columns == tuple(slow)
    np.testing.assert_array_equal(run.states[1:], expected[1:])
    assert recording.set_aside == {"n_blank_cells": np.isnan(run.states).sum()}
    assert "slow sensor" in recording.warnings[0]


@pytest.mark.parametrize("phase", [0, 3])
def test_short_runs_stay_whole_and_lose_a_stale_first_value(phase):
    rows = record("cycle", 0.02)
    rows[:, 1] = slowed(rows[:, 1], ROWS[phase::8])
    recording = read(rows.reshape(-1, 24, 2))
    known = ~np.isnan([run.states[:, 1] for run in recording.runs])
    np.testing.assert_array_equal(known, (phase == ROWS % 8).reshape(-1, 24))


def test_a_saturated_slow_sensor_keeps_a_reading_in_each_interval():
    rows = record("cycle", 0.02)
    rows[:, 1] = slowed(np.minimum(rows[:, 1], 1).round(2), ROWS[::4])
    (run,) = read(rows).runs
    np.testing.assert_array_equal(np.flatnonzero(~np.isnan(run.states[:, 1])), ROWS[::4])


def test_a_slow_sensor_is_cleaned_like_any_other():
    rows = record("cycle", 0.02)
    rows[200, 1], rows[400, 1] = 80, -9999
    rows[:, 1] = slowed(rows[:, 1], ROWS[::4])
    rows[600:800, 1] = np.nan
    recording = read(rows)
    counts = recording.set_aside["n_spikes"], recording.set_aside["n_missing_codes"]
    assert (*counts, recording.n_gaps) == (1, 1, 1)


def other_columns(rng):
    wave = np.sin(rng.uniform(0.02, 0.06) * ROWS)
    yield from (np.round(levels * wave) for levels in (3, 6, 10, 20, 40))
    yield from (np.round(10 * wave + 0.2 * rng.standard_normal(N)), np.exp(np.round(8 * wave) / 4))
    yield from (ROWS // 8, 0.1 * np.abs(ROWS // 5 % 40 - 20), ROWS // 10 % 2, ROWS // 6 % 24)
    yield from (np.clip(wave, -0.3, 0.3), wave * (ROWS < 100), np.ones(N))
    for rate in (0.1, 0.5, 2 * wave**2):
        counts = rng.poisson(rate, N)
        yield from (counts, counts.cumsum(), (counts * rng.integers(-9, 10, N)).cumsum())


@each_seed
def test_rounded_saturated_resting_and_counting_columns_are_no_slow_sensors(seed):
    for k, values in enumerate(other_columns(np.random.default_rng(seed))):
        assert read(np.c_[record("cycle", 0.02), values]).slow_columns == (), k


def test_a_staircase_input_and_a_fast_response_to_it_are_kept():
    inputs = np.random.default_rng(0).standard_normal(N // 30).repeat(30)
    rows = np.c_[record("cycle", 0.02), lfilter([0, 2], 1, inputs)]
    assert read(rows).slow_columns == (2,)
    (run,) = read(rows, inputs).runs
    np.testing.assert_array_equal(np.c_[run.states, run.inputs], np.c_[rows, inputs])


@each_seed
@each_system
@pytest.mark.parametrize("phase", [0, 1, 4])
def test_smoothing_fills_seven_cells_of_eight(system, phase, seed):
    rows, truth = record(system, 0.02, seed), orbit(system)[:, 1]
    rows[:, 1] = slowed(rows[:, 1], ROWS[phase::8])
    series = Series(read(rows).runs)
    for found in (series.smooth_rows, series.filled):
        errors = (found[:, 1] - truth) / truth.std()
        assert errors.std() < 0.05
        # Before the first reading and after the last, the curve is extrapolated.
        assert np.abs(errors[8:-8]).max() < 0.3
        assert np.abs(errors).max() < 1


def test_a_history_loses_the_repeats_of_the_named_columns():
    nan = np.nan
    rows = np.array([[nan, 1, 1, nan, 1, 2, 1], [5, 5, 6, 6, 6, 7, 7]])[..., None].repeat(2, -1)
    before, found = rows.copy(), without_repeats(rows, [1])
    expected = [[nan, 1, nan, nan, nan, 2, 1], [5, nan, 6, nan, nan, 7, nan]]
    np.testing.assert_array_equal(found, np.stack([before[..., 0], expected], -1))
    np.testing.assert_array_equal(rows, before)
    np.testing.assert_array_equal(with_repeats(found, [1])[1], rows[1])
    np.testing.assert_array_equal(without_repeats(np.array([[3], [3]]), [0]), [[3], [nan]])
