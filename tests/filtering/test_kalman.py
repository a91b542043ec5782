"""The filter against a textbook's, and its derivatives against finite differences."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from torchsec.filtering import kalman
from torchsec.filtering.kalman import Filtered, Noise, Rows, matrix_root
from torchsec.flow import compiled
from torchsec.flow.compiled import Integrator
from torchsec.flow.signal import Signal

from flows import Case, on_cases, polynomial
from helpers import tensor

# dy = (A y + BIAS + B u) dt + s dW, with one input that is held and one that is not.
A, BIAS = np.array([[-0.3, 1.0], [-1.5, -0.2]]), np.array([0.2, -0.1])
B, HELD = np.array([[0.5, 0.0], [-0.4, 0.8]]), (True, False)
READOUT = np.array([[1.0, 0.3, 0.0], [0.0, -0.7, 1.0], [0.5, 0.0, -2.0]])
PROCESS, START = np.array([[0.09, 0.03], [0.03, 0.04]]), np.array([[0.5, 0.1], [0.1, 0.3]])
NOISE = Noise(PROCESS, np.array([0.04, 0.01, 0.09]), START)
TREND = np.vstack([BIAS, A.T, B.T])


def run(rows, noise=NOISE, trend=TREND):
    return Filtered(Integrator(polynomial(trend, 1, 2), 1e-11), rows, noise)


def exact_step(h, first, last, process):
    """The transition, what the bias and inputs add, and the noise's covariance by Van Loan."""
    slope = (last - first) / h * ~np.array(HELD)
    grown = np.zeros((4, 4))  # on the state, a one and the time
    grown[:2], grown[3, 2] = np.c_[A, BIAS + B @ first, B @ slope], 1
    moved, blocks = expm(h * grown), expm(h * np.block([[-A, process], [0 * A, A.T]]))
    return moved[:2, :2], moved[:2, 2], moved[:2, :2] @ blocks[:2, 2:]


def recording(longest_step=0.02):
    """Three pieces at uneven times, one of them a single row, with missing cells and rows."""
    random, edges = np.random.default_rng(0), np.array([0, 25, 26, 40])
    times = np.concatenate([random.uniform(0.05, 0.3, n).cumsum() for n in np.diff(edges)])
    inputs, states = random.standard_normal((2, 40, 2))
    for row in np.setdiff1d(np.arange(40), edges):
        step = times[row] - times[row - 1], inputs[row - 1], inputs[row]
        move, push, covariance = exact_step(*step, PROCESS)
        states[row] = random.multivariate_normal(move @ states[row - 1] + push, covariance)
    outputs = random.normal(states @ READOUT[:2] + READOUT[2], np.sqrt(NOISE.sensor))
    outputs[random.random(outputs.shape) < 0.2] = outputs[[7, 8, 26]] = np.nan
    return Rows(times, outputs, READOUT, states + 0.3, edges, longest_step, Signal(inputs, HELD))


def textbook(rows, noise):
    """The states, their covariances, and -2 log likelihood. A row's cells are taken together."""
    states, covariances, loss, inputs = [], [], 0.0, rows.signal.values
    for first, last in pairwise(rows.edges):
        y, covariance = rows.guesses[first], noise.start
        for row in range(first, last):
            if row > first:
                step = rows.times[row] - rows.times[row - 1], inputs[row - 1], inputs[row]
                move, push, added = exact_step(*step, noise.process)
                y, covariance = move @ y + push, move @ covariance @ move.T + added
            seen = np.isfinite(rows.outputs[row])
            c = READOUT[:2, seen].T
            innovation = rows.outputs[row, seen] - c @ y - READOUT[2, seen]
            variance = c @ covariance @ c.T + np.diag(noise.sensor[seen])
            inverse = np.linalg.inv(variance)
            gain = covariance @ c.T @ inverse
            y, covariance = y + gain @ innovation, covariance - gain @ c @ covariance
            loss += np.linalg.slogdet(variance)[1] + innovation @ inverse @ innovation
            states.append(y)
            covariances.append(covariance)
    return np.array(states), np.array(covariances), loss


def slope(function, nudge=1e-5):
    return (function(nudge) - function(-nudge)) / (2 * nudge)


def derivatives(filtered, *arguments, **options):
    """Of the whitened predictions and of the states, in all the rows."""
    _, *parts = zip(*filtered.sensitivities(*arguments, **options), strict=True)
    return map(np.concatenate, parts)


def features(nodes):
    return np.c_[np.ones(len(nodes)), nodes][:, None]


def test_it_is_the_linear_kalman_filter():
    filtered, (states, covariances, loss) = run(recording()), textbook(recording(), NOISE)
    assert filtered.states == pytest.approx(states, abs=3e-5)
    assert filtered.covariances == pytest.approx(covariances, abs=3e-6)
    assert filtered.loss == pytest.approx(loss, abs=1e-3)
    assert np.flatnonzero(filtered.restarts).tolist() == [0, 25, 26]


def test_without_process_noise_it_is_exact():
    rows, noise = recording(), Noise(0 * PROCESS, 9 * NOISE.sensor, START)
    filtered, (states, covariances, loss) = run(rows, noise), textbook(rows, noise)
    assert filtered.states == pytest.approx(states, abs=1e-7)
    assert filtered.covariances == pytest.approx(covariances, abs=1e-7)
    assert filtered.loss == pytest.approx(loss, abs=1e-5)


def test_the_process_noise_converges_to_van_loan_s_at_second_order():
    exact, errors = exact_step(0.8, np.zeros(2), np.zeros(2), PROCESS)[2], []
    for count in (4, 8, 16):
        unmeasured = np.full((2, 3), np.nan), READOUT, np.zeros((2, 2)), np.array([0, 2])
        rows = Rows(np.array([0, 0.8]), *unmeasured, 0.8 / count, Signal(np.zeros((2, 2)), HELD))
        found = run(rows, NOISE._replace(start=0 * START)).covariances[1]
        errors.append(np.abs(found - exact).max())
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx([4, 4], rel=0.05)


def test_pieces_have_their_own_noises_in_any_thread(monkeypatch):
    monkeypatch.setattr(compiled, "WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    rows, factors = recording(), np.array([1.0, 2.0, 5.0])
    noise = Noise(PROCESS, factors[:, None] * NOISE.sensor, factors[:, None, None] * START)
    states = run(rows, noise).states
    for k, (first, last) in enumerate(pairwise(rows.edges)):
        expected = textbook(rows, Noise(PROCESS, noise.sensor[k], noise.start[k]))[0]
        assert states[first:last] == pytest.approx(expected[first:last], abs=3e-5)


def test_two_rows_at_one_time_are_averaged():
    flow, outputs = Integrator(polynomial([[1.0]], 0), 1e-8), np.array([[1.0], [2.0]])
    rows = Rows(np.ones(2), outputs, np.eye(2, 1), np.zeros((2, 1)), np.array([0, 2]), 0.1)
    filtered = Filtered(flow, rows, Noise(np.eye(1), np.ones(1), np.eye(1)))
    assert filtered.states[1, 0] == pytest.approx((0 + 1 + 2) / 3)
    assert filtered.covariances[1, 0, 0] == pytest.approx(1 / 3)


def test_scores_are_the_likelihood_s_gradient_in_the_noises():
    rows = recording(0.1)
    scores = run(rows).scores()
    for change in ([[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]):
        x = np.array(change)
        found = slope(lambda h, x=x: run(rows, NOISE._replace(process=PROCESS + h * x)).loss)
        assert np.sum((scores.process[1] - scores.process[0]) * x) == pytest.approx(found, 1e-4)
    for x in np.eye(3):
        found = slope(lambda h, x=x: run(rows, NOISE._replace(sensor=NOISE.sensor + h * x)).loss)
        assert (scores.sensor[1] - scores.sensor[0]) @ x == pytest.approx(found, 1e-4)


def test_adjoints_are_the_likelihood_s_gradient_in_the_guesses():
    rows, x = recording(0.1), np.random.default_rng(1).standard_normal((40, 2))
    found = slope(lambda h: run(replace(rows, guesses=rows.guesses + h * x)).loss)
    adjoints = run(rows).scores().adjoints
    assert -2 * (adjoints * x)[rows.edges[:-1]].sum() == pytest.approx(found, 1e-5)


@pytest.mark.parametrize("chunk", [100, kalman.CHUNK])
def test_sensitivities_to_inputs_and_feed_through_are_finite_differences(chunk, monkeypatch):
    """The gains of a linear system do not depend on these coefficients."""
    monkeypatch.setattr(kalman, "CHUNK", chunk)
    rows, random = recording(), np.random.default_rng(1)
    change, feed, inputs = (
        random.normal(size=(2, 5)),
        random.normal(size=(3, 2)),
        rows.signal.values,
    )
    change[:, 1:3] = 0

    def moved(h):
        outputs = rows.outputs - h * inputs @ feed.T
        return run(replace(rows, outputs=outputs), trend=TREND + h * change.T)

    filtered, direction = run(rows), np.r_[change.ravel(), feed.ravel()]
    whitened, states = derivatives(filtered, features, 16, n_blocks=2, direct=inputs, cuts=[13])
    expected = -slope(lambda h: moved(h).innovations, 1e-3) * np.sqrt(filtered.precisions)
    assert whitened @ direction == pytest.approx(expected, abs=1e-3)
    assert states @ direction == pytest.approx(slope(lambda h: moved(h).states, 1e-3), abs=2e-4)


def test_mixing_and_blocks_are_a_dense_forcing():
    filtered, mixing = run(recording(0.1)), np.array([[1.0, 2.0], [-0.5, 0.3]])
    dense = derivatives(filtered, lambda nodes: np.kron(mixing, features(nodes)), 10)
    whitened, states = derivatives(filtered, features, 10, n_blocks=2, mixing=mixing, every=3)
    assert whitened == pytest.approx(next(dense))
    assert states == pytest.approx(next(dense)[::3])


@on_cases
def test_without_gains_sensitivities_are_those_of_the_orbit(arguments):
    case = Case(*arguments[:-1], False)
    case.times = case.times / 4
    flow, d = case.flow, case.starts.shape[1]
    names = ["table"] if flow.trend is None else ["table", "trend"]
    changes = {x: tensor(case.random.standard_normal(getattr(flow, x).shape)) for x in names}

    def moved(h):
        return {name: getattr(flow, name) + h * x for name, x in changes.items()}

    def forcing(nodes):
        at = tensor(nodes[:, :d]), case.signal and tensor(nodes[:, d:])
        return slope(lambda h: flow._replace(**moved(h)).velocity(*at))[:, :, None]

    signal = case.signal and case.signal._replace(values=case.signal.values.flatten(0, 1))
    unmeasured = np.full((15, 1), np.nan), np.zeros((d + 1, 1)), case.starts.repeat(5, 0)
    rows = Rows(case.times.ravel(), *unmeasured, np.arange(0, 16, 5), 1e-3, signal)
    filtered = Filtered(Integrator(flow, 1e-10), rows, Noise(np.eye(d), np.ones(1), np.eye(d)))
    assert filtered.states == pytest.approx(case.follow().reshape(15, d), abs=1e-7)
    _, found = derivatives(filtered, forcing, 1)
    expected = slope(lambda h: case.follow(**moved(h))).reshape(15, d, 1)
    assert found == pytest.approx(expected, abs=5e-3 * np.abs(expected).max())


def test_a_spike_counts_as_little_more_than_a_missing_cell():
    rows, results = recording(), []
    for value in (np.nan, 1e3, 1e6):
        outputs = rows.outputs.copy()
        outputs[15, 0] = value
        results.append(run(replace(rows, outputs=outputs)))
    missing, spike, greater = results
    assert spike.states == pytest.approx(missing.states, abs=0.01)
    # The loss grows as 25 times the logarithm of the square.
    assert greater.loss - spike.loss == pytest.approx(25 * np.log(1e6), rel=0.01)


def test_a_second_outlier_is_believed():
    outputs = np.r_[np.zeros(10), np.full(10, 5.0)][:, None]
    rows = Rows(np.arange(20.0), outputs, np.eye(2, 1), 0 * outputs, np.array([0, 20]), 1.0)
    noise = Noise(np.zeros((1, 1)), np.full(1, 1e-4), np.eye(1))
    states = Filtered(Integrator(polynomial([[0.0]], 0), 1e-8), rows, noise).states[:, 0]
    assert states == pytest.approx(np.r_[np.zeros(11), np.full(9, 5)], abs=1e-3)


def exploding(guesses):
    """dy = y^2 dt from y reaches infinity after 1 / y. Rows are 1 apart, and measure nothing."""
    n, noise = len(guesses), Noise(np.zeros((1, 1)), np.ones(1), np.eye(1))
    unmeasured = np.full((n, 1), np.nan), np.eye(2, 1), np.array(guesses)[:, None]
    rows = Rows(np.arange(float(n)), *unmeasured, np.array([0, n]), 0.1)
    return Filtered(Integrator(polynomial([[0], [0], [1]], 2), 1e-8), rows, noise)


def test_a_lost_orbit_starts_again_from_its_guess_and_pays_for_it():
    filtered = exploding([0.6, 9, -1, 9])
    assert filtered.states[:, 0] == pytest.approx([0.6, 1.5, -1, -0.5], abs=1e-6)
    assert filtered.restarts.tolist() == [True, False, True, False]
    assert filtered.covariances[2, 0, 0] == 1
    assert exploding([-1.0, 9, 9, 9]).loss == 0 < filtered.loss < np.inf
    # Nothing that came before the restart reaches past it.
    _, states = derivatives(filtered, lambda nodes: np.ones((len(nodes), 1, 1)), 1)
    assert states[2, 0, 0] == 0 < states[1, 0, 0]


def test_the_filter_gives_up_on_an_orbit_that_is_always_lost():
    filtered = exploding([2.0] * 30)
    assert filtered.loss == np.inf
    assert filtered.restarts.all()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("edges", [0, 50, 40]),
        ("edges", [-5, 40]),
        ("edges", [0, 40, 40]),
        ("edges", [0, 39]),
        ("times", -np.arange(40.0)),
        ("times", np.full(40, np.nan)),
        ("times", np.arange(39.0)),
        ("guesses", np.zeros((39, 2))),
        ("readout", READOUT[:2]),
        ("sensor", np.ones((2, 3))),
        ("start", np.zeros((0, 2, 2))),
        ("process", np.eye(1)),
    ],
)
def test_rows_and_noises_are_checked_before_the_loops_read_them(name, value):
    change = {name: np.array(value)}
    rows = recording() if name in Noise._fields else replace(recording(), **change)
    with pytest.raises(ValueError, match=name):
        run(rows, NOISE._replace(**change) if name in Noise._fields else NOISE)


def test_what_sensitivities_are_given_is_checked():
    filtered = run(recording())
    for name, size, options in [
        ("forcing", 12, {"n_blocks": 2}),
        ("n_blocks", 15, {"n_blocks": 3}),
        ("direct", 16, {"n_blocks": 2, "direct": np.zeros((39, 2))}),
        ("mixing", 10, {"n_blocks": 2, "mixing": np.ones((2, 1))}),
    ]:
        with pytest.raises(ValueError, match=name):
            derivatives(filtered, features, size, **options)


def test_too_large_a_pass_is_refused(monkeypatch):
    monkeypatch.setenv("TORCHSEC_MEMORY_GB", "1e-6")
    with pytest.raises(MemoryError, match="filter"):
        run(recording())


def test_a_matrix_root_keeps_small_units_and_singular_directions():
    factor = np.array([[1e8, 2e8], [3e-8, -1e-8], [1.0, 1.0], [0.0, 0.0]])
    root = matrix_root(factor @ factor.T)
    assert root @ root.T == pytest.approx(factor @ factor.T, rel=1e-9, abs=1e-30)
