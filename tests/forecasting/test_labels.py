import copy

import numpy as np
import pandas as pd
import pytest
import torch

from torchsec import FitWarning, SECVectorField, analysis

from helpers import CIRCLE


def cosine(times):
    return pd.DataFrame({"x": np.cos(times)}, times)


def test_states_are_matched_by_name_in_every_method():
    points, velocities = (pd.DataFrame(x.numpy(), columns=["a", "b"]) for x in CIRCLE.sample(200))
    field = SECVectorField(n_landmarks=24).fit(points, velocities[["b", "a"]])
    other = points[["b", "a"]].assign(note="text")[:5]
    assert field.velocity(other) == pytest.approx(velocities[:5].to_numpy(), abs=1e-2)
    for method in (
        field.velocity,
        field.jacobian,
        field.project,
        field.tangent_projector,
        field.uncertainty,
        analysis.hodge_decomposition(field).potential,
    ):
        expected = method(points[:5].to_numpy())
        assert torch.equal(method(other), expected)
        assert torch.equal(method(pd.DataFrame(points[:5].to_numpy())), expected)
        assert torch.allclose(method(other.iloc[3]), expected[3])
    with pytest.raises(ValueError, match=r"y lacks the columns \['b'\]"):
        field.velocity(other.rename(columns={"b": "c"}))
    with pytest.raises(ValueError, match="'a' more than once"):
        field.velocity(points[["a", "b", "a"]])


def test_a_forecast_takes_its_columns_from_whole_tables_and_returns_one(spring, log):
    shuffled = log[["push", "v", "when", "x"]].assign(note="text")
    past, future = shuffled[:500], shuffled[499:560]
    frame = spring.forecast(past, future["when"], inputs=future, as_frame=True)
    expected = log.set_index("when")[["x", "v"]][499:560]
    pd.testing.assert_frame_equal(frame, expected, atol=1e-3, check_freq=False)

    band = spring.forecast_interval(past, 0.2 * np.arange(61), inputs=future["push"], as_frame=True)
    assert list(band.upper.index) == list(expected.index)
    assert band.forecast.to_numpy() == pytest.approx(frame.to_numpy(), abs=1e-6)
    assert ((band.lower <= band.forecast) & (band.forecast <= band.upper)).all(axis=None)
    with pytest.raises(ValueError, match=r"inputs lacks the columns \['push'\]"):
        spring.forecast(past, future["when"], inputs=future["v"])


def test_a_batch_becomes_runs(wave):
    histories = np.stack([np.cos(0.2 * np.arange(20) + phase)[:, None] for phase in (0, 1)])
    frame = wave.forecast(histories, torch.arange(19, 25) * 0.2, as_frame=True)
    assert frame.index.names == ["run", "time"]
    assert frame.loc[1, "x"].to_numpy() == pytest.approx(np.cos(frame.loc[1].index + 1), abs=1e-2)


@pytest.mark.parametrize("step", [0.2, 0.1, 0.07, 0.25])
def test_a_history_at_another_rate_is_resampled(wave, step):
    history, ahead = cosine(step * np.arange(100)), 0.2 * np.arange(30)
    expected = np.cos(history.index[-1] + ahead)
    assert wave.forecast(history["x"], ahead)[:, 0] == pytest.approx(expected, abs=1e-2)


def test_rows_that_are_absent_from_a_history_are_blanks(wave):
    times = 0.2 * np.arange(60)
    history = cosine(times[:40]).drop(times[[33, 37]])
    assert wave.forecast(history, times[39:])[:, 0] == pytest.approx(np.cos(times[39:]), abs=1e-2)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (0.4 * np.arange(50), "step of 0.4, but .* 0.2 apart"),
        (0.01 * np.arange(50), "needs 5 rows at the fit's step"),
        (-0.2 * np.arange(50), "go backward"),
    ],
)
def test_a_history_that_cannot_be_resampled_is_refused(wave, times, message):
    with pytest.raises(ValueError, match=message):
        wave.forecast(cosine(times), [0, 1])


def test_an_index_in_another_unit_than_the_fit_s_times_is_not_read():
    rows = cosine(0.2 * np.arange(200)).assign(v=lambda x: np.sin(x.index))
    field = SECVectorField(n_landmarks=24).fit_trajectories(rows, 1.0, refine=False)
    assert field.time_name is None
    assert torch.equal(field.forecast(rows, [0, 1]), field.forecast(rows.to_numpy(), [0, 1]))


def test_times_that_begin_elsewhere_than_the_history_ends_are_noticed(spring, wave, log):
    with pytest.warns(FitWarning, match="last row of history") as caught:
        spring.forecast(log[:500], log["when"][500:510], inputs=0.0)
    assert caught[0].filename == __file__
    with pytest.warns(FitWarning, match="last row of history"):
        wave.forecast(cosine(0.2 * np.arange(50)), 0.2 * np.arange(50, 60))
    with pytest.warns(FitWarning, match="cut history"):
        wave.forecast(cosine(0.2 * np.arange(50)), 0.2 * np.arange(30, 60))
    with pytest.raises(ValueError, match="step of 0.1 .* cannot be resampled"):
        wave.forecast(cosine(0.1 * np.arange(50)), 0.1 * np.arange(30, 60))


def test_the_names_are_saved(spring, tmp_path):
    copy.deepcopy(spring).save(tmp_path / "field")
    loaded = SECVectorField.load(tmp_path / "field")
    assert (loaded.time_name, loaded.terms.input_names) == ("when", ["push"])
    assert loaded.terms.held == (True,)
