import numpy as np
import pandas as pd
import pytest

from torchsec import FitWarning, SECVectorField

TIMES = 0.1 * np.arange(400)


def spiral(times):
    return np.exp(-0.03 * times)[:, None] * np.c_[np.cos(times), np.sin(times)]


def test_a_damaged_table_gives_a_sound_field_and_says_what_was_set_aside():
    rng = np.random.default_rng(0)
    rows = spiral(TIMES) + 0.002 * rng.standard_normal((400, 2))
    rows[5:-5:7, 0] = np.nan
    rows[[50, 170, 300], 0] += 30
    rows[[20, 99, 250, 333], 1] = -9999
    rows = np.r_[rows, np.zeros((40, 2))]
    frame = pd.DataFrame(rows, columns=["x", "y"]).assign(time=0.1 * np.arange(440))
    with pytest.warns(FitWarning) as caught:
        field = SECVectorField().fit_trajectories(frame, "time")
    said, report = " ".join(str(warning.message) for warning in caught), field.report
    for words in ("spikes in column 'x'", "-9999 in column 'y'", "padding"):
        assert words in said
    counts = report.n_blank_cells, report.n_spikes, report.n_missing_codes, report.n_padded_rows
    assert counts == (56, 3, 4, 40)
    truth = spiral(TIMES[50:200])
    np.testing.assert_allclose(field.forecast(truth[0], TIMES[:150]), truth, atol=0.02)
