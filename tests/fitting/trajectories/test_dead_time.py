"""A lag that answers five rows late, against its exact response."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from torchdiffeq import odeint

from torchsec import FitWarning, SECVectorField
from torchsec.flow.signal import Signal
from torchsec.lightning import DynamicsDataModule
from torchsec.recordings.dead_time import dead_rows
from torchsec.recordings.records import Run
from torchsec.recordings.series import Series

from helpers import normal, tensor

STEP, LATE = 0.5, 5
TIMES = STEP * np.arange(400)


def record(seed, late=LATE, finer=1):
    """dy/dt = (u - y) / 3, at `finer` times in each row, and the staircase u at the rows."""
    random = np.random.default_rng(seed)
    push = np.repeat(random.uniform(-1, 1, 400), random.integers(2, 9, 400))[:400]
    decay = np.exp(-STEP / finer / 3)
    return lfilter([0] * (late * finer + 1) + [1 - decay], [1, -decay], push.repeat(finer)), push


@pytest.fixture(scope="module")
def field():
    level, push = record(0)
    noisy = level + 0.005 * normal(400).numpy()
    return SECVectorField().fit_trajectories(noisy, STEP, inputs=push, coordinates="auto")


@pytest.mark.parametrize("late", [0, 1, 12])
def test_the_proposal_is_the_true_delay(late):
    level, push = record(0, late)
    rows = (level + 0.005 * normal(400).numpy())[:, None]
    assert dead_rows(Series([Run(TIMES, rows, push[:, None])], (True,)), rows) == late


def test_a_parameter_gets_no_dead_time():
    runs = [Run(TIMES, (k * np.cos(TIMES))[:, None], np.full((400, 1), k)) for k in (1.0, 2.0, 3.0)]
    series = Series(runs, (True,))
    assert dead_rows(series, series.rows + 0.01 * normal(1200, 1).numpy()) == 0


def test_a_late_signal_bends_where_its_samples_come_to_act():
    given = Signal(tensor([[3, 3], [7, 7], [0, 0]]), (False, True))
    past = tensor([[1, 1], [3, 3]])
    knots, late, places = given.delayed(np.array([10, 10.5, 13]), past, 1.0, 2)
    assert knots.tolist() == [0, 0.5, 1, 2, 2.5, 3]
    assert places.tolist() == [0, 1, 5]
    assert late.values[:, 0].tolist() == pytest.approx([1, 1, 1, 3, 7, 5.6])
    assert late.values[:, 1].tolist() == [1, 1, 1, 3, 7, 7]


def test_forecasts_take_the_inputs_as_recorded_also_between_rows(field, tmp_path):
    field.save(tmp_path / "model")
    assert field.report.dead_time == pytest.approx(LATE * STEP)
    truth, push = record(1, finer=3)
    for model in (field, SECVectorField.load(tmp_path / "model")):
        predicted = model.forecast(
            truth[::3][30:40],
            STEP / 3 * np.arange(117, 1200),
            inputs=push.repeat(3)[117:],
            past_inputs=push[30:40],
        )
        assert np.abs(predicted[:, 0].numpy() - truth[117:]).max() < 0.01


def test_a_history_shorter_than_the_dead_time_is_forgotten(field):
    truth, push = record(1)
    predicted = field.forecast(truth[38:40], TIMES[39:], inputs=push[39:], past_inputs=push[38:40])
    assert np.abs(predicted[50:, 0].numpy() - truth[89:]).max() < 0.01


def test_backtests_and_solvers_delay_the_inputs_too(field):
    truth, push = record(1)
    assert field.backtest(truth, STEP, horizon=10, inputs=push).error.max() < 0.02
    start = field.coordinates(tensor(truth[:100, None]), tensor(push[:100, None]))[-1]
    states = odeint(field.driven(push, TIMES), start, tensor(TIMES[99:130]))
    # The coordinates alone give a rough start, whose error dies out.
    assert np.abs(field.coordinates.inverse(states)[15:, 0].numpy() - truth[114:130]).max() < 0.01
    with pytest.warns(FitWarning, match="feedback"):
        late = field.driven(lambda t, y: t.reshape(1))
    assert late.input(tensor(4.0), start) == pytest.approx(4 - LATE * STEP)


def test_the_data_module_gives_the_inputs_as_they_act(field):
    truth, push = record(1)
    source = {"states": truth, "times": STEP, "inputs": push}
    data = DynamicsDataModule(source, coordinates="auto", horizon=4.0)
    data._adopt(field.coordinates)
    orbits = next(iter(data.test_dataloader()[-1]))
    level, decay = orbits.rows[..., 0], float(np.exp(-STEP / 3))
    acted = (level[:, 1:] - decay * level[:, :-1]) / (1 - decay)
    assert torch.allclose(orbits.inputs[:, :-1, 0], acted, atol=1e-4)
