import datetime

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from torchsec.recordings.runs import read_recording

TIMES = 0.5 * np.arange(40)
FRAME = pd.DataFrame({"time": TIMES, "x": np.cos(0.2 * TIMES), "y": np.sin(0.2 * TIMES)})
STATES = FRAME[["x", "y"]]
DATES = pd.date_range("2021-03-28 01:59:50", periods=40, freq="500ms", tz="Europe/Paris")
NAIVE = DATES.tz_convert(None)
LONG = pd.concat(
    [FRAME[:n].assign(trial=key, mu=n / 10) for key, n in (("a", 40), ("b", 30), ("c", 20))],
    ignore_index=True,
)
TRIALS = LONG.drop(columns="mu")


def read(states, times=None, inputs=None):
    return read_recording(states, times, True, inputs)


def assert_runs(recording, lengths):
    assert recording.columns == ["x", "y"]
    assert not recording.warnings
    assert [len(run.times) for run in recording.runs] == lengths
    for run, length in zip(recording.runs, lengths, strict=True):
        np.testing.assert_allclose(run.times, TIMES[:length])
        np.testing.assert_array_equal(run.states, STATES[:length])


@pytest.mark.parametrize(
    ("states", "times", "name", "dated"),
    [
        (FRAME, "time", "time", False),
        (FRAME.set_index("time"), None, "time", False),
        (FRAME.set_index("time"), "time", "time", False),
        (STATES, FRAME["time"], "time", False),
        (STATES, FRAME[["time"]], "time", False),
        (STATES, TIMES[:, None], None, False),
        (STATES, torch.tensor(TIMES)[:, None], None, False),
        (STATES, 0.5, None, False),
        (FRAME.convert_dtypes(), "time", "time", False),
        (FRAME.assign(time=DATES - DATES[0]), "time", "time", False),
        (FRAME.assign(time=DATES), "time", "time", True),
        (FRAME.assign(time=NAIVE), "time", "time", True),
        (FRAME.assign(time=NAIVE.to_period("ms")), "time", "time", True),
        (FRAME.assign(time=DATES.astype(str)), "time", "time", True),
        (STATES.set_index(DATES), None, None, True),
        (STATES, list(DATES.to_pydatetime()), None, True),
    ],
)
def test_times_are_found_and_described(states, times, name, dated):
    recording = read(states, times)
    assert_runs(recording, [40])
    assert (recording.time_name, recording.dated) == (name, dated)


def test_days_count_in_seconds_and_an_empty_row_needs_no_date():
    days = [datetime.date(2020, 2, 1) + datetime.timedelta(k) for k in range(40)]
    for stamps in (days, pd.to_datetime(days)):
        frame = FRAME.assign(time=stamps).reindex(range(-1, 41))
        np.testing.assert_array_equal(read(frame, "time").runs[0].times, 86400 * np.arange(40))


@pytest.mark.parametrize(
    ("states", "times"),
    [
        (TRIALS.set_index(["trial", "time"]), None),
        (TRIALS.set_index(["trial", "time"]), "time"),
        (TRIALS.set_index(["trial", "time"]), 0.5),
        (TRIALS.set_index(["time", "trial"]), None),
        (TRIALS.set_index(["trial", "time"]).rename_axis([None, None]), None),
        (TRIALS.set_index(["trial", "time"]).groupby("trial"), None),
        (LONG.set_index(["mu", "trial", "time"]), None),
        (TRIALS.groupby("trial"), "time"),
        (TRIALS.sort_values(["time", "trial"]).groupby("trial"), "time"),
        (TRIALS.groupby(TRIALS["trial"].to_numpy())[["x", "y"]], "time"),
        (LONG.groupby(["trial", "mu"]), "time"),
        (LONG.groupby("trial")[["x", "y"]], "time"),
        (LONG.groupby("trial")[["x", "y"]], LONG["time"]),
        (LONG.groupby("trial")[["x", "y"]], 0.5),
        (pd.concat([TRIALS, TRIALS[:1].assign(trial="stub")]).groupby("trial"), "time"),
        ([FRAME, FRAME[["y", "time", "x"]][:30], FRAME[["y", "x", "time"]][:20]], "time"),
    ],
)
def test_long_tables_and_lists_give_the_same_runs(states, times):
    assert_runs(read(states, times), [40, 30, 20])


def test_a_selection_keeps_its_order():
    assert read(LONG.groupby("trial")[["y", "x"]], "time").columns == ["y", "x"]


def test_an_index_of_years_and_quarters_is_one_run():
    index = pd.MultiIndex.from_product([range(2000, 2010), range(4)])
    assert_runs(read(STATES.set_index(index), 0.5), [40])


@pytest.mark.parametrize(
    ("states", "inputs"),
    [
        (LONG.groupby("trial"), ["mu"]),
        (LONG.groupby(["trial", "mu"]), "mu"),
        (LONG.groupby("trial")[["x", "y"]], ["mu"]),
        (TRIALS.groupby("trial"), LONG[["mu"]]),
        (TRIALS.groupby("trial"), pd.DataFrame({"mu": [4.0, 3.0, 2.0]})),
        (LONG.set_index(["trial", "time"]), ["mu"]),
        (LONG.set_index(["trial", "mu", "time"]), ["mu"]),
    ],
)
def test_inputs_follow_their_runs(states, inputs):
    recording = read(states, "time", inputs)
    assert_runs(recording, [40, 30, 20])
    assert recording.input_names == ["mu"]
    assert [np.unique(run.inputs).tolist() for run in recording.runs] == [[4], [3], [2]]


@pytest.mark.parametrize(
    ("states", "step", "words"),
    [
        (FRAME, 0.5, "times='time'"),
        (FRAME.rename(columns={"time": "Time [ms]"}), 5e-4, "times='Time [ms]'"),
        (FRAME.rename(columns={"time": "Zeit"}), 0.5, "times='Zeit'"),
        (FRAME.to_numpy(), 0.5, "column 0"),
    ],
)
def test_time_left_among_the_states_is_warned_of(states, step, words):
    (warning,) = read(states, step).warnings
    assert words in warning


def test_a_rising_temperature_is_not_the_time():
    assert not read(STATES.assign(T=300 - np.exp(-0.1 * TIMES)), 0.5).warnings


@pytest.mark.parametrize(
    ("states", "times", "message"),
    [
        (FRAME, "t", r"column 't', but the columns of states are \['time', 'x', 'y'\]"),
        (FRAME.to_numpy(), "time", "no column names"),
        (FRAME[["x", "y"]], None, "Which column is the time"),
        (FRAME[["time"]], "time", "no columns"),
        (STATES, FRAME, "times must be one column"),
        (LONG.groupby("trial"), None, "Pass times"),
        (LONG, "time", "text in column 'trial', such as 'a'.*groupby"),
        (FRAME.assign(time=NAIVE), 0.5, "dates or durations in column 'time'. Pass times='time'"),
        (FRAME.assign(time=NAIVE.strftime("%d/%m/%y")), "time", "pandas.to_datetime"),
        (FRAME.assign(z=np.nan), "time", "no values in column 'z'"),
        (FRAME.assign(z=None), "time", "no values in column 'z'"),
        ([FRAME, FRAME.rename(columns={"y": "z"})], "time", "same columns.*'y'.*'z'"),
        (pd.concat([TRIALS, TRIALS[-9:]]).groupby("trial"), "time", "run 'c' of states go back"),
        (scipy.sparse.csr_matrix(STATES), 0.5, "sparse.*toarray"),
        ([scipy.sparse.csr_array(STATES)] * 2, 0.5, "run 0 of states is a sparse"),
        (torch.tensor(STATES.to_numpy()).to_sparse(), 0.5, "sparse.*to_dense"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(states, times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(states, times)
