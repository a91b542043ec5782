"""The compiled loops against `Flow`'s tensor code under other solvers, on fields made by hand."""

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from torchsec.flow import compiled
from torchsec.flow.compiled import Integrator, coefficient_derivatives
from torchsec.flow.flow import Flow
from torchsec.flow.signal import Signal
from torchsec.flow.terms import Terms, monomials
from torchsec.forecasting.integration import integrate_in_torch
from torchsec.geometry.projection import GATE_OFFSET

from helpers import tensor

MANY = {"most_steps": 1e5}


class Case:
    """A random flow, with three orbits whose times are padded to one length."""

    def __init__(self, seed, d, degree, held, anchors, affine, blocks, far):
        self.random = random = np.random.default_rng(seed)
        n, k = 21, len(held)

        def draw(*shape):
            return tensor(random.standard_normal(shape))

        offsets, terms, trend, width = draw(n, d), None, None, d
        if degree >= 0 or k:
            listed = monomials(r := max(d - 1, 1), degree)
            factors = torch.tensor(listed, dtype=torch.long).reshape(-1, max(degree, 1)).T
            n_driven = (len(listed) if affine else min(len(listed), 1)) if k else 0
            units, places = 1 + draw(k).abs(), draw(anchors if k else 0, k)
            terms = Terms(draw(d, r) / 3, factors, draw(k), units, places, n_driven)
            trend, width = draw(terms.n_features, d) / 4, d * (terms.n_blocks if blocks else 1)
        gate = (4 + draw(d, 1).abs(), tensor([GATE_OFFSET]))
        kernel = draw(d), offsets.T, -offsets.square().sum(1) / 2, offsets
        self.flow = Flow(*kernel, *gate, draw(n, width), 0.4, 1.5, terms, trend)
        self.starts = (self.flow.centre + offsets[:3] / 2).numpy()
        if far:  # one on the gate's slope, and one where it has closed
            edge = offsets[offsets.norm(dim=1).argmax()]
            self.starts[1:] = self.flow.centre + edge + tensor([[1.8], [30]]) * edge / edge.norm()
        self.times = 3 + random.uniform(0.1, 0.5, (3, 5)).cumsum(1)
        self.times[0, 2:] = self.times[0, 2]
        self.signal = Signal(draw(3, 5, k), held) if k else None

    def follow(self, starts=None, tolerance=1e-11, **changes):
        integrator = Integrator(self.flow._replace(**changes), tolerance)
        starts = self.starts if starts is None else starts
        return integrator.follow(starts, self.times, self.signal, **MANY).states

    def linearise(self, tolerance=1e-10):
        integrator, task = Integrator(self.flow, tolerance), (self.starts, self.times, self.signal)
        n_steps = integrator.follow(*task, stop_at_times=True, **MANY).n_steps
        orbits = integrator.linearise(*task, n_steps=n_steps, **MANY)
        assert orbits.n_steps.tolist() == n_steps.tolist()
        return orbits

    def by_scipy(self):
        """All orbits at once, in the share of each interval that has passed."""
        rows = [self.starts]
        for row, length in enumerate(np.diff(self.times).T):

            def rates(share, y, row=row, length=length):
                u = None
                if self.signal is not None:
                    first, last = self.signal.values[:, row], self.signal.values[:, row + 1]
                    u = first + share * (1 - tensor(self.signal.held)) * (last - first)
                velocity = self.flow.velocity(tensor(y).view(3, -1), u).numpy()
                return (length[:, None] * velocity).ravel()

            end = solve_ivp(rates, (0, 1), rows[-1].ravel(), "DOP853", rtol=1e-9, atol=1e-9).y
            rows.append(end[:, -1].reshape(3, -1))
        return np.stack(rows, 1)


def on_cases(test):
    """Every degree and every way for inputs to enter, and then random mixtures."""
    for arguments in [
        (0, 2, -1, (), 0, False, False, True),
        (1, 1, 0, (True,), 0, False, False, False),
        (2, 3, 1, (False,), 2, True, False, True),
        (3, 3, 2, (False, True), 0, False, True, False),
        (4, 4, 3, (True, False), 3, True, True, True),
        (5, 2, -1, (False,), 1, False, True, True),
        (6, 3, 3, (), 0, False, False, True),
    ]:
        test = example(arguments)(test)
    held, flag = st.lists(st.booleans(), max_size=2).map(tuple), st.booleans()
    sizes = st.integers(0, 999), st.integers(1, 4), st.integers(-1, 3)
    return given(st.tuples(*sizes, held, st.integers(0, 2), flag, flag, flag))(test)


def polynomial(coefficients, degree, n_inputs=0):
    """A flow that is its trend alone, with inputs that are added to it."""
    trend, zeros = tensor(coefficients), lambda *shape: tensor(np.zeros(shape))
    d, k = trend.shape[1], n_inputs
    factors = torch.tensor(monomials(d, degree)).T
    terms = Terms(tensor(np.eye(d)), factors, zeros(k), 1 + zeros(k), zeros(0, k), min(k, 1))
    kernel = zeros(d), zeros(d, 2), zeros(2), tensor([[-1] * d, [1] * d])
    return Flow(*kernel, 1 + zeros(d, 1), zeros(1), zeros(2, d), 0.0, 0.0, terms, trend)


@on_cases
def test_orbits_are_those_of_the_tensor_code(arguments):
    case = Case(*arguments)
    truth = case.by_scipy()
    assert case.follow() == pytest.approx(truth, abs=1e-6)
    assert case.linearise().states == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize("held", [(), (True, False)])
def test_the_torch_path_follows_the_same_orbits(held):
    case = Case(0, 2, 2, held, 1, True, True, False)
    case.times = case.times[1]

    def rates(*arguments):
        return case.flow.velocity(*arguments[not held :])

    orbits = integrate_in_torch(rates, tensor(case.starts), case.times, 1.0, case.signal)
    assert orbits.numpy() == pytest.approx(case.follow(), abs=1e-5)


@on_cases
def test_carried_is_the_derivative_in_the_start(arguments):
    case = Case(*arguments)
    nudges = 1e-5 * np.eye(case.starts.shape[1])
    columns = [case.follow(case.starts + x) - case.follow(case.starts - x) for x in nudges]
    assert case.linearise().carried == pytest.approx(np.stack(columns, 3) / 2e-5, 1e-4, 1e-4)


@on_cases
def test_the_loop_s_jacobian_is_the_closed_form(arguments):
    case, instant = Case(*arguments), 1e-7
    case.times = np.tile(instant * np.arange(5), (3, 1))
    inputs = None
    if case.signal is not None:
        inputs = case.signal.values[:, 0]
        case.signal.values[:] = inputs[:, None].clone()
    slopes = (case.linearise().carried[:, 1] - np.eye(case.starts.shape[1])) / instant
    assert slopes == pytest.approx(case.flow.jacobian(tensor(case.starts), inputs), 1e-4, 1e-4)


@on_cases
def test_coefficient_derivatives_are_finite_differences(arguments):
    case = Case(*arguments)
    flow, steps, d = case.flow, case.linearise().steps, case.starts.shape[1]
    centred = tensor(steps.states).flatten(0, 1) - flow.centre
    drive = case.signal and flow.terms.drive(tensor(steps.inputs).flatten(0, 1))
    weights = (centred @ flow.keys + flow.bias).softmax(1)
    if flow.table.shape[1] > d:
        weights = (weights[:, :, None] * drive[:, None]).flatten(1)
    parts = {"table": weights}
    if flow.terms is not None and flow.terms.n_features:
        parts["trend"] = flow.terms.features(centred, drive)
    rows, readouts = np.array([0, 1, 3, 4]), case.random.standard_normal((3, 4, 2, d))
    for name, features in parts.items():
        count, values = features.shape[1], getattr(flow, name)
        out = np.ones((3, 8 + 1, d * count + 2))
        coefficient_derivatives(steps, features.view(-1, 2, count).numpy(), readouts, rows, out)
        assert (out[:, 8:] == 1).all()
        assert (out[:, :, d * count :] == 1).all()
        direction = case.random.standard_normal((d, count))
        nudge = 1e-5 * tensor(direction.T).reshape(values.shape)
        moved = case.follow(**{name: values + nudge}) - case.follow(**{name: values - nudge})
        truth = np.einsum("brmd,brd->brm", readouts, moved[:, rows] / 2e-5).reshape(3, 8)
        found = (out[:, :8, : d * count] - 1) @ direction.ravel()
        assert found == pytest.approx(truth, abs=2e-4 * np.abs(truth).max())


@on_cases
def test_pauses_and_threads_change_nothing(arguments):
    case = Case(*arguments)
    whole, interpolated = case.linearise(1e-6), case.follow(tolerance=1e-6)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "WORK_PER_CALL", 1)  # one step a call
        patch.setattr(compiled, "WORK_PER_THREAD", 1)
        patch.setattr(torch, "get_num_threads", lambda: 1 + arguments[0] % 2)
        paused = case.linearise(1e-6)
        assert case.follow(tolerance=1e-6) == pytest.approx(interpolated, abs=1e-9)
    assert np.allclose(paused.states, whole.states, 0, 1e-9)
    assert np.allclose(paused.carried, whole.carried, 0, 1e-8)
    for name, values in vars(whole.steps).items():
        assert np.allclose(getattr(paused.steps, name), values, 0, 1e-7), name


def test_an_orbit_s_steps_do_not_depend_on_its_batch():
    case = Case(0, 3, 2, (), 0, False, False, True)
    integrator = Integrator(case.flow, 1e-5)
    together = integrator.follow(case.starts, case.times, **MANY).states
    for b in range(3):
        alone = integrator.follow(case.starts[[b]], case.times[b], **MANY).states
        assert alone[0] == pytest.approx(together[b], abs=1e-13)


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("path", ["compiled", "torch", "float32"])
def test_a_pulse_one_sample_long_is_never_stepped_over(held, path):
    flow, times, pulse = polynomial([[0.0], [1.0]], 0, 1), 0.1 * np.arange(60), np.zeros((60, 1))
    pulse[47] = 10  # as a box or as a triangle, its area is 1
    if path == "compiled":
        orbit = Integrator(flow, 1e-6).follow([[0]], times, Signal(pulse, (held,)), **MANY).states
    else:
        values = tensor(pulse).to(torch.float32 if path == "float32" else None)
        start, signal = values.new_zeros(1, 1), Signal(values, (held,))
        orbit = integrate_in_torch(lambda y, u: u.expand_as(y), start, times, 1.0, signal)
    expected = np.r_[np.zeros(47), 0 if held else 0.5, np.ones(12)]
    assert np.asarray(orbit).ravel() == pytest.approx(expected, abs=1e-4)


def test_a_signal_is_read_between_and_beyond_padded_times():
    signal = Signal(tensor([[0, 0], [2, 2], [4, 4], [4, 4]]).float(), (False, True))
    times = tensor([0, 1, 3, 3])
    read = [signal.at(times, tensor(t)).tolist() for t in (-1, 0.5, 1 - 1e-12, 1, 2, 3, 9)]
    assert read == [[0, 0], [1, 0], [2, 0], [2, 2], [3, 2], [4, 4], [4, 4]]


def test_sensitivities_hold_at_rest_where_steps_are_long():
    matrix = np.array([[-0.1, 4.0], [-5.0, -0.2]])
    integrator = Integrator(polynomial([[0, 0], *matrix.T], 1), 1e-8)
    orbits = integrator.linearise([[0, 0]], [0, 7], **MANY)
    assert orbits.carried[0, 1] == pytest.approx(expm(7 * matrix), abs=1e-5)


def test_a_failed_orbit_is_nan_from_there_on_and_spares_the_others():
    integrator = Integrator(polynomial([[0], [0], [1]], 2), 1e-9)  # y = 1 / (1 / y0 - t)
    starts, times = [[1.0], [np.nan], [-1.0]], [0, 0.5, 2, 3]
    expected = [[1, 2, np.nan, np.nan], [np.nan] * 4, [-1, -2 / 3, -1 / 3, -1 / 4]]
    for method in (integrator.follow, integrator.linearise):
        states = method(starts, times, most_steps=np.inf).states[..., 0]
        assert states == pytest.approx(np.array(expected), abs=1e-6, nan_ok=True)
    assert np.isnan(integrator.follow([[-1.0]], times, most_steps=2).states[0, -1])


def test_the_last_step_ends_on_the_last_time():
    integrator = Integrator(polynomial([[1.0]], 0), 1e-8)
    # Steps grow fivefold here, so these ends lie within a rounding of a step's.
    for first, count in zip(np.linspace(0.1, 1, 200), [6, 31, 156, 781] * 50, strict=True):
        times = np.array([0, first, first * count])
        states = integrator.follow([[0.0], [5.0]], times, **MANY).states[..., 0]
        assert states == pytest.approx(np.stack([times, 5 + times]))


def test_no_orbits_one_time_and_no_time_passing():
    integrator = Integrator(polynomial([[1.0]], 0), 1e-8)
    assert integrator.follow(np.zeros((0, 1)), [0, 1], **MANY).states.shape == (0, 2, 1)
    for times in ([4], [4, 4, 4]):
        orbits = integrator.linearise([[2.0]], times, n_steps=np.array([0]), **MANY)
        assert orbits.states.ravel().tolist() == [2] * len(times)
        assert orbits.carried.ravel().tolist() == [1] * len(times)
        assert orbits.steps.ends.tolist() == [[0] * len(times)]


def test_shapes_are_checked_before_the_loops_read_past_an_array():
    case = Case(0, 2, 1, (False,), 0, True, True, False)
    follow, (values, held) = Integrator(case.flow, 1e-6).follow, case.signal
    for name, arguments in [
        ("inputs", (case.starts, case.times)),
        ("inputs", (case.starts, case.times, Signal(values[:2], held))),
        ("inputs", (case.starts, case.times, Signal(values, (True, True)))),
        ("starts", (case.starts[:, :1], case.times, case.signal)),
        ("times", (case.starts, case.times[:2], case.signal)),
        ("times", (case.starts, -case.times, case.signal)),
    ]:
        with pytest.raises(ValueError, match=name):
            follow(*arguments, **MANY)
    steps, readouts = case.linearise().steps, np.ones((3, 1, 1, 2))
    features = np.ones((len(steps.kicks), 2, 4))
    for row, width in [(4, 3), (5, 8)]:
        out = np.zeros((3, 1, width))
        with pytest.raises(ValueError, match="fit together"):
            coefficient_derivatives(steps, features, readouts, np.array([row]), out)
