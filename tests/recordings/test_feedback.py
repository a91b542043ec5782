import numpy as np
import pytest

from torchsec.recordings.feedback import has_feedback
from torchsec.recordings.records import Run
from torchsec.recordings.series import Series


def lag(gain, seed):
    """A lag under a random held input, less `gain` times its measured output."""
    random, x, rows = np.random.default_rng(seed), 0.0, []
    for push in random.standard_normal(1500):
        y = x + 0.05 * random.standard_normal()
        rows.append((y, u := 0.3 * push - gain * y))
        x = 0.9 * x + 0.2 * np.tanh(u) + 0.2 * random.standard_normal()
    return Series([Run(np.arange(1500.0), *np.hsplit(np.array(rows), 2))], (True,))


@pytest.mark.parametrize("seed", range(4))
def test_a_closed_loop_is_told_from_an_open_one(seed):
    assert has_feedback(lag(1.0, seed))
    assert not has_feedback(lag(0.0, seed))
