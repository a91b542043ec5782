import numpy as np
import pytest

from torchsec.recordings.records import Run
from torchsec.recordings.rests import without_rests

from helpers import normal

TIMES = 0.05 * np.arange(600)
SWING = np.exp(-0.25 * TIMES)[:, None] * np.stack([np.cos(TIMES), -np.sin(TIMES)], 1)


def spans(rows, noise=0.003):
    rows = rows + noise * normal(*rows.shape).numpy()
    parts = without_rests(Run(np.arange(len(rows), dtype=float), rows))
    return [(int(part.times[0]), int(part.times[-1]) + 1) for part in parts]


def test_a_hold_is_left_out_and_a_quiet_tail_is_shortened():
    ((first, last),) = spans(np.r_[np.tile(SWING[0], (300, 1)), SWING, np.zeros((3000, 2))])
    assert 300 <= first <= 320
    assert 700 < last < 1000


def test_a_hold_in_the_middle_splits_the_run():
    before, after = spans(np.r_[SWING[:100], np.tile(SWING[100], (200, 1)), SWING[100:250]])
    assert before[0] == 0
    assert 90 <= before[1] <= 110
    assert 300 <= after[0] <= 320


@pytest.mark.parametrize("noise", [0.0, 0.003, 0.05])
def test_slow_motion_is_no_rest(noise):
    assert spans(np.linspace([0, 1], [1, 0], 1000), noise) == [(0, 1000)]
    assert spans(np.sin(TIMES)[:, None], noise) == [(0, 600)]
