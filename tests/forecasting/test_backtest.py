import numpy as np
import pandas as pd
import pytest
import torch

from torchsec import SECVectorField, datasets


def turning(times, rate=1.0):
    return np.stack([np.cos(rate * times), np.sin(rate * times)], 1)


@pytest.fixture(scope="module")
def rotation():
    return SECVectorField(n_landmarks=24).fit(*datasets.Circle("v1").sample(200))


@pytest.mark.parametrize("jitter", [0.0, 0.3])
def test_the_errors_are_the_chords_between_two_rotations(rotation, jitter):
    times = 0.1 * (np.arange(571) + np.random.default_rng(0).uniform(-jitter, jitter, 571))
    result = rotation.backtest(turning(times, 1.1), times, horizon=2)
    leads = result.leads.numpy()
    assert leads[-1] == pytest.approx(2, abs=0.05)
    assert result.error == pytest.approx(2 * np.sin(0.05 * leads), abs=3e-3)
    assert result.persistence_error == pytest.approx(2 * np.sin(0.55 * leads), abs=1e-2)
    assert result.column_errors.norm(dim=1) == pytest.approx(result.error, abs=1e-3)
    assert result.coverage is None


def test_it_prints_as_a_table(rotation):
    lines = str(rotation.backtest(turning(0.1 * np.arange(63)), 0.1, horizon=1)).splitlines()
    assert lines[0].split() == ["lead", "error", "persistence"]
    assert list(map(float, lines[-2].split())) == pytest.approx([1, 0, 2 * np.sin(0.5)], abs=1e-2)
    assert lines[-1].startswith("53 forecasts")


def test_tables_are_read_by_name_as_the_fit_read_them(spring, log):
    fresh = log[400:][["push", "v", "when", "x"]].assign(note="text")
    result = spring.backtest(fresh, horizon=pd.Timedelta("4s"))
    assert result.leads == pytest.approx(0.2 * np.arange(1, 21))
    assert result.error.max() < 1e-3 < result.persistence_error.min()
    rows, push = fresh[["x", "v"]].to_numpy(), fresh["push"].to_numpy()
    plain = spring.backtest(rows, 0.2, horizon=4, inputs=push)
    assert torch.allclose(plain.persistence_error, result.persistence_error)
    wrong = spring.backtest(rows, 0.2, horizon=4, inputs=-push)
    assert wrong.error[-1] > 0.5
    assert wrong.coverage[-1] < 0.1


def test_runs_blanks_and_another_rate(wave):
    runs = [np.cos(0.1 * np.arange(200) + phase)[:, None] for phase in (0, 2)]
    runs[0][90] = np.nan
    result = wave.backtest(runs, 0.1, horizon=3)
    assert result.leads == pytest.approx(0.1 * np.arange(1, 31))
    assert result.error.max() < 0.02


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"horizon": 500}, "horizon is a time, and got 500"),
        (lambda x: {"horizon": 0.01}, "at least the step"),
        (lambda x: {"states": x.drop(columns="push")}, "driven by 1 input: pass inputs"),
        (lambda x: {"states": x.drop(columns="v")}, r"lacks the columns \['v'\]"),
        (lambda x: {"states": x["x"].to_numpy(), "times": 0.2, "inputs": 0.0}, "the fit had 2"),
    ],
)
def test_bad_use_is_named(spring, log, change, message):
    with pytest.raises(ValueError, match=message):
        spring.backtest(**{"states": log, "horizon": 1.0, **change(log)})
