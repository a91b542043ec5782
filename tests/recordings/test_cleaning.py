import os

import numpy as np
import pytest
from scipy.signal import lfilter

from torchsec.recordings.runs import Run, read_recording
from torchsec.recordings.smoothing import smooth

from helpers import needs_data
from recorded_systems import SYSTEMS, N, orbit, record

each_system = pytest.mark.parametrize("system", ["cycle", "lorenz", "prey"])
each_noise = pytest.mark.parametrize("noise", [0, 0.02])


def read(states, times=0.1, inputs=None):
    return read_recording(states, times, True, inputs)


def some_rows(count):
    return np.random.default_rng(2).choice(np.arange(10, N - 20), count, replace=False)


def assert_untouched(recording, rows):
    assert (recording.warnings, recording.set_aside, recording.n_dropped_rows) == ([], {}, 0)
    (run,) = recording.runs
    np.testing.assert_array_equal(run.states, rows.reshape(len(rows), -1))


def assert_set_aside(damaged, sound, name, words):
    """Exactly the damaged cells are missing, counted and warned of."""
    recording, wrong = read(damaged), damaged != sound
    (run,), (warning,) = recording.runs, recording.warnings
    np.testing.assert_array_equal(run.states, np.where(wrong, np.nan, sound))
    assert recording.set_aside == {name: wrong.sum()}
    assert words in warning


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("sensor", ["exact", "noisy", "8 bits", "4 bits", "clipped", "rectified"])
def test_sound_recordings_lose_nothing(system, sensor):
    rows = record(system, 0.03 if sensor == "noisy" else 0)
    if "bits" in sensor:
        rows = np.round(rows / np.ptp(rows, axis=0) * 2 ** int(sensor[0]))
    elif sensor == "clipped":
        rows = np.minimum(rows, 0.5 * rows.max(0))
    elif sensor == "rectified":
        rows = np.maximum(rows, 0)
    assert_untouched(read(rows), rows)


@needs_data
def test_the_lasers_pulses_are_kept():
    rows = np.load(os.path.join(os.environ["TORCHSEC_DATA"], "santafe_laser.npy"))
    assert_untouched(read(rows), rows)
    spiked = rows.astype(float)
    spiked[some_rows(8)] += 1000
    assert_set_aside(spiked, rows, "n_spikes", "spikes")


def test_a_pulse_between_samples_is_known_by_its_aftermath():
    pulses = np.zeros(N)
    pulses[50::97] = 8
    wave = np.sin(0.05 * np.arange(N))
    rows = np.c_[wave + pulses, lfilter([0, 1], [1, -0.98], pulses)]
    assert_untouched(read(rows), rows)
    assert read(np.c_[wave + pulses, wave]).set_aside == {"n_spikes": 12}


@pytest.mark.parametrize("delay", [1, 12])
@pytest.mark.parametrize("drive", ["pulses", "one step", "stairs", "switched off"])
def test_responses_to_inputs_are_kept(drive, delay):
    rng, ticks = np.random.default_rng(0), np.arange(N)
    inputs = {
        "pulses": 10.0 * (rng.random(N) < 0.01),
        "one step": 1.0 * (ticks > 200),
        "stairs": rng.standard_normal(N // 40).repeat(40),
        "switched off": rng.uniform(1, 2, N // 50).repeat(50) * (ticks < 900),
    }[drive]
    rows = lfilter([0] * delay + [0.95], [1, -0.05], inputs).round(3)
    assert_untouched(read(rows, inputs=inputs), rows)


@each_system
@each_noise
@pytest.mark.parametrize("kind", ["few", "one", "every size", "crowd", "whole rows", "wide"])
def test_spikes_are_set_aside(system, noise, kind):
    sound, rng = record(system, noise), np.random.default_rng(3)
    rows, std = sound.copy(), sound.std(0)
    if kind == "every size":
        rows[some_rows(20), 0] += std[0] * np.geomspace(5, 1e5, 20) * rng.choice([-1, 1], 20)
    elif kind == "crowd":
        rows[some_rows(40), 0] += 10 * std[0] * rng.choice([-1, 1], 40)
    elif kind == "whole rows":
        rows[some_rows(8)] += 10 * std
    elif kind == "wide":
        rows[some_rows(4)[:, None] + np.arange(4), 0] -= 20 * std[0]
    else:
        rows[some_rows(8 if kind == "few" else 1), 0] += 6 * std[0]
    if kind == "wide":
        # Four missing cells in a row may be too long a gap to bridge.
        assert read(rows).set_aside == {"n_spikes": 16}
    else:
        assert_set_aside(rows, sound, "n_spikes", "spikes in column")


def test_spikes_that_crowd_a_running_median():
    rows = record("cycle", 0.01)
    rows[[134, 135, 136, 138, 139, 140, 902], 0] += 18
    assert read(rows).set_aside == {"n_spikes": 7}


@each_system
def test_spikes_in_the_first_and_last_rows(system):
    sound = record(system, 0.01)
    rows = sound.copy()
    rows[[0, -1], 1] += 20 * sound[:, 1].std()
    np.testing.assert_array_equal(read(rows).runs[0].states, sound[1:-1])


@each_system
@each_noise
@pytest.mark.parametrize(("code", "count"), [(-9999, 15), (-999, 1), (65535, 60), (-1.7e308, 5)])
def test_missing_value_codes_are_set_aside(system, noise, code, count):
    sound = record(system, noise)
    rows = sound.copy()
    rows[some_rows(count), 1] = code
    assert_set_aside(rows, sound, "n_missing_codes", f"{code:g} in column 1")


@pytest.mark.parametrize("code", [0, -1])
def test_codes_within_the_range_are_set_aside(code):
    sound = record("cycle", 0.01)
    rows = sound.copy()
    rows[some_rows(15)] = code
    assert_set_aside(rows, sound, "n_missing_codes", "missing-value code")


def test_a_long_stretch_of_codes_splits_the_run():
    rows = record("cycle", 0.01)
    rows[400:700, 0] = -32768
    recording = read(rows)
    assert [len(run.times) for run in recording.runs] == [400, 500]
    assert (recording.set_aside, recording.n_gaps) == ({"n_missing_codes": 300}, 1)


@each_system
@each_noise
@pytest.mark.parametrize("filler", [0, -1, -9999, "edge", "before"])
def test_padding_is_removed(system, noise, filler):
    runs = np.split(record(system, noise), [600, 950])
    options = {"edge": {"mode": "edge"}, "before": {}}.get(filler, {"constant_values": filler})
    side = -1 if filler == "before" else 1
    recording = read(
        np.stack([np.pad(r, [(0, 600 - len(r))[::side], (0, 0)], **options) for r in runs])
    )
    for run, truth in zip(recording.runs, runs, strict=True):
        np.testing.assert_array_equal(run.states, truth)
    assert recording.set_aside == {"n_padded_rows": 600}
    assert "padding" in recording.warnings[0]


def test_runs_that_end_on_a_sensors_floor_are_not_padded():
    recording = read(np.maximum(record("cycle"), 0).reshape(-1, 50, 2))
    assert (recording.warnings, recording.n_dropped_rows) == ([], 0)


@each_system
def test_scattered_missing_cells_stay_missing_in_one_run(system):
    rows = record(system, 0.01)
    rows[1:-1][np.random.default_rng(0).random((N - 2, rows.shape[1])) < 0.2] = np.nan
    recording = read(rows)
    np.testing.assert_array_equal(recording.runs[0].states, rows)
    assert recording.set_aside == {"n_blank_cells": np.isnan(rows).sum()}
    assert not recording.warnings


def test_smoothing_bridges_missing_cells():
    times = 0.05 * np.arange(N)
    rows = np.c_[np.cos(times), np.sin(times)]
    rows[1:-1][np.random.default_rng(0).random((N - 2, 2)) < 0.3] = np.nan
    (track,) = smooth([Run(times, rows)]).tracks
    np.testing.assert_allclose(track.velocities, np.c_[-np.sin(times), np.cos(times)], atol=1e-4)


def test_absent_rows_become_empty_rows_of_an_even_clock():
    kept = np.delete(np.arange(N), some_rows(100))
    (run,) = read(record("cycle")[kept], 0.1 * kept).runs
    np.testing.assert_allclose(run.times, 0.1 * np.arange(N))
    np.testing.assert_array_equal(np.flatnonzero(~np.isnan(run.states[:, 0])), kept)


def test_losing_much_to_one_columns_gaps_is_warned_of():
    rows = record("cycle")
    rows[300:, 1] = np.nan
    (warning,) = read(rows).warnings
    assert "60% of the values" in warning
    assert "column 1" in warning


@each_system
@each_noise
@pytest.mark.parametrize(("packet", "within"), [(2, 1e-4), (4, 1e-4), (4, 0), (25, 1e-3)])
def test_stamps_in_bursts_go_back_on_an_even_clock(system, noise, packet, within):
    ticks = np.arange(N)
    recording = read(
        record(system, noise), 0.1 * (ticks - ticks % packet) + within * (ticks % packet)
    )
    np.testing.assert_allclose(recording.runs[0].times, 0.1 * ticks, atol=1e-9)
    assert "time stamps come in bursts" in recording.warnings[0]


@each_system
def test_rows_that_were_measured_in_bursts_keep_their_times(system):
    kept = np.flatnonzero(np.arange(N) % 12 < 4)
    recording = read(record(system, 0.01)[kept], 0.1 * kept)
    times = recording.runs[0].times[~np.isnan(recording.runs[0].states[:, 0])]
    np.testing.assert_allclose(times, 0.1 * kept[: len(times)])
    assert not recording.warnings


@each_noise
@pytest.mark.parametrize(("period", "low"), [(2 * np.pi, -np.pi), (360, 0)])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_wrapped_angle_is_named_and_split(noise, period, low, direction):
    angle, rate = direction * orbit("rotor").T
    angle = angle + noise * np.random.default_rng(0).standard_normal(N)
    recording = read(np.c_[(angle * period / (2 * np.pi) - low) % period + low, rate])
    (warning,) = recording.warnings
    assert "angle in column 0" in warning
    assert float(warning.split("period of ")[1].split(". ")[0]) == pytest.approx(period, rel=0.01)
    assert max(np.abs(np.diff(run.states[:, 0])).max() for run in recording.runs) < period / 10
    assert recording.n_dropped_rows < 10


def test_a_bounce_is_no_wrap():
    phase = 0.05 * np.arange(N) % 3.07 - 1.535
    rows = np.c_[1.535**2 / 2 - phase**2 / 2, -phase]
    assert_untouched(read(rows), rows)


def test_artefacts_of_every_kind_at_once():
    sound, (spiked, coded) = record("cycle", 0.01), np.split(some_rows(24), 2)
    rows = sound.copy()
    rows[1:-1][np.random.default_rng(0).random((N - 2, 2)) < 0.1] = np.nan
    rows[spiked, 0], rows[coded, 1] = sound[spiked, 0] + 25, -9999
    ticks = np.arange(N)
    recording = read(rows, 0.1 * (ticks - ticks % 4) + 1e-4 * (ticks % 4))
    rows[spiked, 0] = rows[coded, 1] = np.nan
    np.testing.assert_array_equal(recording.runs[0].states, rows)
    np.testing.assert_allclose(recording.runs[0].times, 0.1 * ticks, atol=1e-9)
    assert (recording.set_aside["n_spikes"], recording.set_aside["n_missing_codes"]) == (12, 12)


def damaged():
    """A rest, spikes, codes, a slow sensor, a long gap in one column, and padding."""
    rows = record("lorenz", 0.01)
    rows[:, 2] = rows[::8, 2].repeat(8)
    rows[[100, 250, 900], 0] += 500
    rows[[300, 1000], 1] = -9999
    rows[400:700, 1] = np.nan
    return np.r_[np.tile(rows[0], (300, 1)), rows, np.zeros((50, 3))]


def test_without_cleaning_every_value_stays():
    rows = damaged()
    assert len(read(rows).set_aside) == 4
    recording = read_recording(rows, 0.1, True, clean=False, drop_rests=True)
    (run,) = recording.runs
    np.testing.assert_array_equal(run.states, rows)
    assert recording.set_aside == {"n_blank_cells": 300}
    assert (recording.warnings, recording.slow_columns, recording.n_dropped_rows) == ([], (), 0)


@pytest.mark.parametrize("kind", ["bursts", "late"])
def test_without_cleaning_the_stamps_are_believed(kind):
    ticks, late = np.arange(N), np.random.default_rng(0).uniform(0, 0.06, N)
    stamps = 0.1 * ticks + (late - late[0] if kind == "late" else -0.099 * (ticks % 4))
    assert np.ptp(np.diff(read(record("cycle"), stamps).runs[0].times)) < 1e-9
    (run,) = read_recording(record("cycle"), stamps, True, clean=False).runs
    np.testing.assert_array_equal(run.times, stamps)


def test_without_cleaning_a_run_is_split_only_where_nothing_is_known():
    rows, times, inputs = record("cycle"), 0.1 * np.arange(N), np.ones(N)
    rows[:2] = rows[100:105] = rows[300:500] = rows[700] = inputs[700] = np.nan
    times[1000:] += 1e6
    recording = read_recording(rows, times, True, inputs, clean=False)
    spans = (2, 300), (500, 700), (701, 1000), (1000, N)
    for run, span in zip(recording.runs, spans, strict=True):
        np.testing.assert_array_equal(run.states, rows[slice(*span)])
    assert (recording.n_gaps, recording.n_dropped_rows) == (3, 203)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (np.s_[900:-3], "too few rows .* row 1197"),
        (np.s_[:, 1], "no values in column 1"),
        (np.s_[:], "every cell is NaN"),
    ],
)
def test_without_cleaning_what_cannot_be_fitted_is_refused(cells, words):
    rows = record("cycle")
    rows[cells] = np.nan
    with pytest.raises(ValueError, match=words):
        read_recording(rows, 0.1, True, clean=False)


def test_clean_must_be_a_bool():
    with pytest.raises(TypeError, match="clean must be True or False, got 'no'"):
        read_recording(record("cycle"), 0.1, True, clean="no")


@pytest.mark.parametrize("gap", [np.s_[400:700], np.s_[700:], np.s_[1:], np.s_[2:]])
def test_smoothing_stays_near_the_readings_in_a_long_gap(gap):
    rows = record("cycle", 0.02)
    rows[gap, 1] = np.nan
    (track,) = smooth([Run(0.1 * np.arange(N), rows)]).tracks
    assert np.abs(track.states[:, 1]).max() < 1.5 * np.nanmax(np.abs(rows[:, 1]))


def test_rests_are_dropped_on_request_and_counted():
    rows = record("cycle")
    rows = np.r_[np.tile(rows[0], (300, 1)), rows]
    rows += 0.003 * np.random.default_rng(0).standard_normal(rows.shape)
    assert_untouched(read(rows), rows)
    recording = read_recording(rows, 0.1, True, drop_rests=True)
    assert 300 <= recording.n_dropped_rows <= 320
    np.testing.assert_array_equal(recording.runs[0].states, rows[recording.n_dropped_rows :])


def test_reading_leaves_the_callers_array_alone():
    rows = record("cycle")
    rows[100, 0] = -9999
    before = rows.copy()
    read(rows)
    np.testing.assert_array_equal(rows, before)
