"""Starts from awkward histories, and the decoding of hidden state."""

import copy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lsim

from torchsec import LeastSquares, SECVectorField
from torchsec.coordinates import Chain
from torchsec.coordinates.observer import Observer
from torchsec.flow.compiled import Integrator
from torchsec.forecasting.deviations import forecast_deviations
from torchsec.forecasting.forecaster import Forecaster
from torchsec.forecasting.start import History, filtered_start
from torchsec.lightning import DynamicsModule
from torchsec.lightning.batches import ObservedOrbits
from torchsec.lightning.recorded import Recorded
from torchsec.lightning.rollouts import Rollout
from torchsec.lightning.splits import split_runs
from torchsec.recordings.runs import Run

from flows import polynomial
from helpers import tensor

DEAD_ROWS, FEED = 8, 0.7
TIMES = 0.2 * np.arange(700)
PUSH = np.repeat(np.random.default_rng(0).uniform(-1, 1, 140), 5)[:, None]
ACTING = np.pad(PUSH, ((DEAD_ROWS, 0), (0, 0)))[:700]
SPRING = [[0, 1], [-1, -0.5]], [[0], [1]], [[1, 0]], [[0]]
ROWS = lsim(SPRING, ACTING, TIMES, interp=False)[1][:, None]
AHEAD = {"times": TIMES[600:640], "inputs": PUSH[600:640], "past_inputs": PUSH[500:601]}


def linear():
    return SECVectorField(n_landmarks=24, regression=LeastSquares(degree=1))


@pytest.fixture(scope="module")
def late():
    """A spring's position alone, under an input that acts late."""
    rows = ROWS[:500] + 0.003 * np.random.default_rng(1).standard_normal((500, 1))
    field = linear().fit_trajectories(rows, 0.2, inputs=PUSH[:500], coordinates="auto")
    assert field.coordinates.dead_rows
    return field


def with_feed(field):
    """A copy whose column also holds FEED times the input's departure from its mean."""
    observer = (field := copy.deepcopy(field)).coordinates.observer
    feed = FEED * observer.scale[1:, None] / observer.scale[0]
    observer.feed = feed + observer.feed.sum()
    field.forecaster.unexcited = tensor([])  # it describes the old column
    acting = np.roll(PUSH, observer.dead_rows)
    return field, FEED * (acting - float(observer.mean[1]))


def test_feed_through_acts_after_the_dead_time(late):
    field, added = with_feed(late)
    history = ROWS[500:601] + added[500:601]
    field.forecaster.memory = 100
    expected = ROWS[600:640] + added[600:640]
    band = field.forecast_interval(history, **AHEAD)
    assert band.forecast.numpy() == pytest.approx(expected, abs=0.05)
    field.forecaster.table_draws.zero_()
    field.forecaster.trend_draws.zero_()
    futures = field.sample(history, n=3, generator=torch.Generator().manual_seed(0), **AHEAD)
    assert futures.mean(0).numpy() == pytest.approx(expected, abs=0.05)


def test_an_observer_finds_the_feed_through_of_the_inputs_that_act():
    run = tensor(np.c_[ROWS + FEED * ACTING, PUSH])
    observer = Observer(2, 10, 1, dead_rows=DEAD_ROWS).fit([run], 1, direct=True)
    found = observer.feed * observer.scale[0] / observer.scale[1]
    assert found.item() == pytest.approx(FEED, rel=0.3)


def test_lightning_s_scores_include_the_feed_through(late):
    chain = with_feed(late)[0].coordinates
    states, inputs = tensor(np.ones((1, 20, late.report.state_dim))), tensor(PUSH[None, :20])
    orbits = ObservedOrbits(None, states, inputs, chain.inverse(states, inputs), None, None)
    share = SimpleNamespace(splits=SimpleNamespace(coordinates=chain))
    module = SimpleNamespace(
        field=torch.nn.Identity(),
        _data=SimpleNamespace(_share=lambda: share),
        _roll_out=lambda *_, adjoint: Rollout(states, torch.tensor([False]), 1),
    )
    assert not torch.allclose(chain.inverse(states, 0 * inputs), orbits[3])
    assert torch.allclose(DynamicsModule._forecast(module, orbits).rows, orbits[3])


def test_a_batch_of_inputs_shares_one_history(late):
    inputs = np.stack([PUSH[600:640], PUSH[640:680]])
    together = late.forecast_interval(ROWS[500:601], **AHEAD | {"inputs": inputs})
    alone = late.forecast_interval(ROWS[500:601], **AHEAD | {"inputs": inputs[1]})
    assert torch.allclose(together.upper[1], alone.upper)
    assert late.sample(ROWS[500:601], n=2, **AHEAD | {"inputs": inputs}).shape == (2, 2, 40, 1)


def test_a_driven_field_s_sde_needs_its_input(late):
    with pytest.raises(ValueError, match="pass u"):
        late.sde()
    y = tensor(np.ones((3, late.report.state_dim)))
    assert torch.allclose(late.sde([0.5]).f(0.0, y), late.velocity(y, [0.5]))


@pytest.mark.parametrize(("even", "memory"), [(True, 30), (False, 30), (False, 0)])
def test_gradients_to_a_history_with_missing_cells_are_finite_differences(late, even, memory):
    field, history = copy.deepcopy(late), tensor(ROWS[500:601])
    field.forecaster.memory, field.forecaster.step = memory, 0.2 if even else None
    history[[90, 97]] = np.nan
    change = 1e-4 * tensor(np.random.default_rng(0).standard_normal((101, 1)))
    short = AHEAD | {"times": TIMES[600:603], "inputs": PUSH[600:603]}
    up, down = (field.forecast(history + x, **short)[-1, 0] for x in (change, -change))
    field.forecast(history.requires_grad_(), **short)[-1, 0].backward()
    assert float((history.grad * change).nansum()) == pytest.approx(float(up - down) / 2, rel=1e-2)


def circle(times):
    return np.c_[np.cos(times), np.sin(times)]


def test_lightning_encodes_hidden_state_at_uneven_times():
    chain = Chain.observing(Observer(2, 6, 1).fit([tensor(circle(TIMES)[:, :1])]))
    times = np.random.default_rng(0).uniform(0.1, 0.3, 200).cumsum()
    runs = [Run(times, circle(times)[:, :1])]
    (run,) = split_runs(Recorded([runs] * 3, False), chain).test.runs
    windows = np.cos(run.times[:, None] - 0.2 * np.arange(5, -1, -1))[:, :, None]
    assert run.states == pytest.approx(chain(tensor(windows))[:, 0].numpy(), abs=0.1)


@pytest.fixture(scope="module")
def turning():
    """A rotation whose second column is taken for a slow sensor's."""
    times = 0.1 * np.arange(400)
    rows = circle(times) + 0.01 * np.random.default_rng(0).standard_normal((400, 2))
    field = SECVectorField(n_landmarks=24).fit_trajectories(pd.DataFrame(rows, times))
    field.forecaster.slow_columns = (1,)
    return field


def slow_history(step):
    """The second column is read at every fourth row, and last three rows before the end."""
    times = step * np.arange(-79, 1)
    rows = circle(times)
    rows[:, 1] = rows[::4, 1].repeat(4)
    return pd.DataFrame(rows, times)


@pytest.mark.parametrize(("stride", "step"), [(1, 0.1), (2, 0.1), (1, 0.0737)])
def test_a_slow_sensor_s_repeats_are_no_measurements(turning, stride, step):
    field = copy.deepcopy(turning)
    field.forecaster.stride = stride
    found = field.forecast(slow_history(step), TIMES[:5])
    assert found.numpy() == pytest.approx(circle(TIMES[:5]), abs=0.03)


def test_a_slow_sensor_s_last_value_stands_if_nothing_can_replace_it(turning):
    field, history = copy.deepcopy(turning), slow_history(0.1).to_numpy()
    field.forecaster.step = None  # so that rows without times cannot be filtered
    assert field.forecast(history, [0.0])[0].numpy() == pytest.approx(history[-1])
    resting = pd.DataFrame(np.tile([1.0, 0.0], (400, 1)), 0.1 * np.arange(-399, 1))
    assert turning.forecast(resting, [0.0]).isfinite().all()


def test_stamps_place_uneven_rows(turning):
    field, times = copy.deepcopy(turning), np.r_[-np.geomspace(3, 0.3, 12), 0]
    field.forecaster.step, rows = None, circle(times)
    rows[-1] = np.nan
    found = field.forecast(pd.DataFrame(rows, times), [0.0])
    assert found[0].numpy() == pytest.approx([1, 0], abs=0.03)


def by_hand(climate):
    """What a fit would know of states that are their own columns, with noises of 0.1."""
    known, n = Forecaster(), len(climate[0])
    known.step = known.interval = 1.0
    known.longest_step = 0.02
    known.noise = known.start_noise = known.deviation = tensor(np.full(n, 0.1))
    known.diffusion = known.start_diffusion = tensor(0.1 * np.eye(n))
    known.table_draws, known.trend_draws = tensor(np.zeros((1, 2, n))), tensor(np.zeros((1, 3, n)))
    known.climate, known.residual = tensor(climate), tensor(np.zeros(n))
    return known


EXPLODING = polynomial([[0], [0], [1]], 2)  # dy = y^2 dt


def test_where_the_filter_gives_up_the_last_row_is_the_start():
    history = History(tensor(np.linspace(2, 3, 40)[None, :, None]), np.arange(40.0)[None])
    known = by_hand([[0], [1], [-1]])
    start = filtered_start(Integrator(EXPLODING, 1e-6), Chain(), known, history, 40)
    assert start.state.item() == 3
    assert start.covariance.item() == pytest.approx(0.01)


def test_deviations_are_infinite_after_an_orbit_is_lost():
    known, start = by_hand([[0], [1], [-1]]), (np.full((1, 1), 0.6), np.zeros((1, 1, 1)))
    found = forecast_deviations(EXPLODING, Chain(), known, start, np.arange(4.0)[None], None)
    assert np.isfinite(found).ravel().tolist() == [True, True, False, False]


def test_a_constant_column_leaves_the_others_deviations_alone():
    flow, known = polynomial([[0, 0], [-1, 0], [0, -1]], 1), by_hand([[0, 5], [1, 0], [-1, 5]])
    start, times = (np.zeros((1, 2)), np.zeros((1, 2, 2))), np.array([0, 0.1, 0.3])
    found = forecast_deviations(flow, Chain(), known, start, times[None], None)[0, :, 0]
    assert found == pytest.approx(0.1 * np.sqrt(1 + (1 - np.exp(-2 * times)) / 2), rel=0.01)
