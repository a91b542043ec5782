import numpy as np
import pandas as pd
import pytest
import torch

from torchsec.recordings.runs import read_recording

TIMES = 0.1 * np.arange(60)
RING = np.c_[np.cos(TIMES), np.sin(TIMES)]
PUSH = np.c_[np.sin(2 * TIMES), TIMES // 1.5]
BATCH, PUSHES = np.stack([RING] * 3), np.stack([PUSH, 2 * PUSH, 3 * PUSH])
CONSTANTS = np.array([[1.0, 2], [3, 4], [5, 6]])
FRAME = pd.DataFrame(np.c_[PUSH[:, 1], RING, PUSH[:, 0]], columns=["valve", "x", "y", "force"])
NAMED = FRAME[["force", "valve"]]


def read(states, inputs, times=0.1, batch_first=True, hold=None):
    return read_recording(states, times, batch_first, inputs, hold)


@pytest.mark.parametrize(
    ("states", "inputs", "expected"),
    [
        (RING, PUSH, [PUSH]),
        (RING, PUSH.tolist(), [PUSH]),
        (RING, torch.tensor(PUSH[:, 0]), [PUSH[:, :1]]),
        (RING, [1, 2], CONSTANTS[:1]),
        (BATCH, PUSHES, PUSHES),
        (BATCH, PUSH, [PUSH] * 3),
        (BATCH, CONSTANTS, CONSTANTS),
        (BATCH, [1, 3, 5], CONSTANTS[:, :1]),
        ([RING, RING[:30]], [PUSH, PUSH[:30]], [PUSH, PUSH[:30]]),
        ([RING, RING[:30]], list(CONSTANTS[:2]), CONSTANTS[:2]),
        ([RING], [PUSH], [PUSH]),
        (FRAME, ["force", "valve"], [PUSH]),
        ([RING, RING], [NAMED, NAMED[["valve", "force"]]], [PUSH] * 2),
    ],
)
def test_every_layout_gives_a_row_of_inputs_for_each_row_of_states(states, inputs, expected):
    for run, own in zip(read(states, inputs).runs, expected, strict=True):
        length = len(run.times)
        np.testing.assert_array_equal(run.states, RING[:length])
        np.testing.assert_array_equal(run.inputs, np.broadcast_to(own, (length, own.shape[-1])))


def test_time_first_batches():
    recording = read(BATCH.swapaxes(0, 1), PUSHES.swapaxes(0, 1), batch_first=False)
    np.testing.assert_array_equal([run.inputs for run in recording.runs], PUSHES)


def test_names_and_holds_are_kept():
    recording = read(FRAME, ["force", "valve"])
    assert (recording.columns, recording.input_names) == (["x", "y"], ["force", "valve"])
    assert recording.held == (False, True)
    assert read(RING, PUSH, hold=True).held == (True, True)
    assert read(RING, PUSH, hold=[True, False]).held == (True, False)


RNG, T = np.random.default_rng(0), 0.1 * np.arange(600)
STAIRCASES = {
    "binary": RNG.choice([-1, 1], 600),
    "levels": RNG.standard_normal(300).repeat(2),
    "measured levels": RNG.standard_normal(20).repeat(30) + 0.01 * RNG.standard_normal(600),
    "step test": T // 5,
    "pulses": (RNG.random(600) < 0.03) * RNG.uniform(1, 5, 600),
    "constant": np.ones(600),
}
CURVES = {
    "chirp": np.sin(0.1 * T**2),
    "rounded sine": np.round(20 * np.sin(0.2 * T)),
    "ramp": T,
    "trapezoid": np.clip(4 * np.sin(0.3 * T), -1, 1),
    "bumps": np.exp(-2 * (T % 20 - 10) ** 2),
}


@pytest.mark.parametrize("name", [*STAIRCASES, *CURVES])
def test_staircases_are_held_and_curves_are_not(name):
    assert read(np.sin(T), (STAIRCASES | CURVES)[name]).held == (name in STAIRCASES,)


def test_inputs_are_filled_in_at_absent_rows():
    kept = np.delete(np.arange(60), [15, 40])
    inputs = np.c_[3 * TIMES, np.arange(60) // 15]
    (run,) = read(RING[kept], inputs[kept], TIMES[kept]).runs
    inputs[15, 1] = 0
    np.testing.assert_allclose(run.inputs, inputs)


def test_inputs_may_be_missing_where_the_states_are():
    states, inputs = BATCH.copy(), PUSHES.copy()
    states[1, 40:] = inputs[1, 40:] = np.nan
    np.testing.assert_array_equal(read(states, inputs).runs[1].inputs, PUSHES[1, :40])


@pytest.mark.parametrize(
    ("states", "inputs", "hold", "message"),
    [
        (RING, PUSH[:59], None, r"shape \(59, 2\), but its states have 60 rows"),
        (RING, PUSH[:59, 0], None, "60 rows"),
        (RING, PUSH.T, None, "transposed"),
        (BATCH, PUSHES[:2], None, "3 runs, but inputs has length 2"),
        ([RING, RING], [PUSH, PUSH[:, :1]], None, r"same inputs, got widths \[1, 2\]"),
        ([RING, RING], [PUSH, PUSH[:50]], None, "run 1 of inputs has shape"),
        (RING, np.where(np.arange(60) == 7, np.nan, TIMES), None, "inputs has NaN .* in row 7"),
        (RING, ["force"], None, "no column names"),
        (FRAME, ["pump"], None, r"names \['pump'\], but the columns"),
        (FRAME, ["force", "force"], None, "twice"),
        (FRAME, list(FRAME), None, "every column"),
        (FRAME.assign(valve="open"), ["valve"], None, "inputs has text in column 'valve'"),
        (RING, PUSH, [True], "one bool for each of the 2 inputs"),
        (RING, None, True, "there are none"),
    ],
)
def test_bad_inputs_are_refused(states, inputs, hold, message):
    with pytest.raises(ValueError, match=message):
        read(states, inputs, hold=hold)
