"""A field with inputs, against a spring whose response is known in closed form."""

import copy
import io

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from torchdiffeq import odeint, odeint_adjoint

from torchsec import FitWarning, NotFittedError, SECVectorField

from helpers import normal, tensor

A, B = np.array([[0, 1], [-1, -0.3]]), np.array([[0, 0.5], [1, 0]])
Y = tensor(np.random.default_rng(0).uniform(-2, 2, (400, 2)))
U = tensor(np.random.default_rng(1).uniform(-1, 1, (400, 2)))
REST, TIMES = tensor([0, 0]), tensor(np.linspace(0, 2, 5))


def truth(y, u):
    return y @ tensor(A).T + u @ tensor(B).T


def response(start, end, now):
    """(2, 2): the state at `now`, from rest, for each unit input between start and end."""
    return np.linalg.solve(A, expm(A * (now - start)) - expm(A * (now - end))) @ B


@pytest.fixture(scope="module")
def spring():
    return SECVectorField(n_landmarks=40).fit(Y, truth(Y, U), inputs=U)


def test_velocity_and_jacobian_broadcast_states_against_inputs(spring):
    for y, u in ((Y, U), (Y[0], U[0]), (Y[:5], U[0]), (Y[0], U[:5]), (Y[:3, None], U[:4])):
        assert spring.velocity(y, u) == pytest.approx(truth(y, u), abs=1e-6)
    assert spring.velocity(Y[0].float(), [0.5, 0]).dtype == torch.float32
    assert spring.jacobian(Y[:3], U[:3]) == pytest.approx(np.stack([A] * 3), abs=1e-5)
    slopes = torch.func.vmap(torch.func.jacrev(spring.velocity, 1))(Y[:3], U[:3])
    assert slopes == pytest.approx(np.stack([B] * 3), abs=1e-5)


def test_a_single_input_needs_no_axis_of_its_own():
    field = SECVectorField(n_landmarks=24).fit(Y, U[:, :1] - Y, inputs=U[:, 0])
    assert field.velocity(Y[:2], U[:2, 0]) == pytest.approx(U[:2, :1] - Y[:2], abs=1e-6)
    assert field.velocity(Y[:3, None], U[:3, :1]).shape == (3, 1, 2)
    assert field.driven(0.5)(0, Y[0]) == pytest.approx(0.5 - Y[0], abs=1e-6)
    assert field.driven([0, 1], [3, 5])(4, Y[0]) == pytest.approx(0.5 - Y[0], abs=1e-6)
    assert field.driven([0, 1, 0], 2.0)(3, Y[0]) == pytest.approx(0.5 - Y[0], abs=1e-6)


def test_uncertainty_rises_far_outside_the_training_inputs(spring):
    assert spring.uncertainty(Y, U).max() < 0.05
    assert spring.uncertainty(REST, [5.0, 0.0]).min() > 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f(0.0, Y), "driven by 2 inputs: pass u, or .* field.driven"),
        (lambda f: f.velocity(Y[0]), "driven by 2 inputs"),
        (lambda f: f.jacobian(Y), "driven by 2 inputs"),
        (lambda f: f.uncertainty(Y), "driven by 2 inputs"),
        (lambda f: f.velocity(Y, [1, 2, 3]), r"u must have shape \(..., 400, 2\)"),
        (lambda f: f.velocity(Y, U[:7]), r"different sizes: y \(400,\), u \(7,\)"),
        (lambda f: f.velocity(Y, [np.nan, 0]), "u has NaN"),
        (lambda f: f.driven(tensor([np.nan, 0])), "u has NaN"),
        (lambda f: f.driven(U[:5]), "Pass the times of its samples"),
        (lambda f: f.driven(U[:4], TIMES), "one row for each of the 5 times"),
        (lambda f: f.driven(U[:5], -TIMES), "increasing"),
        (lambda f: f.driven(U[:5] / 0, TIMES), "u has NaN or infinite"),
        (lambda f: f.driven(U[:5], TIMES, hold=[True]), "one bool for each of the 2"),
        (lambda f: f.driven(lambda t, y: y, TIMES), "u is a function"),
        (lambda f: f.driven(U[:15].view(3, 5, 2), TIMES)(0.0, REST), r"must have shape \(3, 2\)"),
        (lambda f: f.driven(U[:5], TIMES)(tensor(2.1), REST), "2.1 is outside the span"),
        (lambda f: f.driven(U[:5], TIMES)(-1.0, REST), "outside the span .* 0 to 2"),
        (lambda f: odeint(f.driven(0 * U[:5], TIMES), REST, 1.1 * TIMES), "outside the span"),
        (lambda f: f.forecast(REST, TIMES), "driven by 2 inputs: pass inputs"),
        (lambda f: f.forecast(REST, TIMES, inputs=U[:4]), "each of the 5 times"),
        (lambda f: f.forecast(REST, TIMES, inputs=U[:5, :1]), r"\(..., 5, 2\)"),
        (lambda f: f.forecast(REST, TIMES, inputs=U[:5] / 0), "inputs has NaN"),
        (lambda f: f.forecast(Y[:3], TIMES, inputs=U[0], past_inputs=U[:2]), "3 rows of history"),
        (lambda f: f.forecast(Y[:3, None], TIMES, inputs=U[:10].view(2, 5, 2)), "different sizes"),
    ],
)
def test_bad_inputs_are_named(spring, call, message):
    with pytest.raises(ValueError, match=message):
        call(spring)


def test_a_field_without_inputs_takes_none(small):
    for call in (lambda: small.velocity(REST, 1.0), lambda: small.driven(lambda t, y: y)):
        with pytest.raises(ValueError, match="fitted without inputs"):
            call()
    with pytest.raises(NotFittedError):
        SECVectorField().driven([1.0])


def test_inputs_far_outside_the_training_range_are_warned_of(spring):
    spring.driven([1.5, 0])
    for call in (spring.driven, lambda u: spring.forecast(REST, [0, 0.1], inputs=u)):
        with pytest.warns(FitWarning, match="Input 1 goes .* far outside") as caught:
            call([0, 3.0])
        assert caught[0].filename == __file__


def test_a_constant_samples_and_feedback_give_their_orbits(spring):
    step = response(0, 2, 2) @ [0.5, -0.2]
    assert odeint(spring.driven([0.5, -0.2]), REST, TIMES)[-1] == pytest.approx(step, abs=1e-5)
    # u = (t / 2, 0) is a sum of steps.
    ramp = np.linalg.solve(A, response(0, 2, 2) - 2 * B)[:, 0] / 2
    samples = torch.stack([TIMES / 2, 0 * TIMES], 1)
    both = spring.driven(torch.stack([samples, -samples]), TIMES)
    ends = odeint(both, REST.expand(2, 2), TIMES)[-1]
    assert ends == pytest.approx(np.stack([ramp, -ramp]), abs=1e-5)
    assert both.input(tensor([0.5, 1.2]))[:, 0] == pytest.approx(tensor([0.25, -0.6]))
    mapped = torch.vmap(spring.driven(samples, TIMES))(TIMES, Y[:5])
    assert mapped == pytest.approx(truth(Y[:5], samples), abs=1e-6)
    solved = solve_ivp(lambda t, y: spring.driven(samples, TIMES)(t, y).numpy(), (0, 2), [0, 0])
    assert solved.y[:, -1] == pytest.approx(ramp, abs=2e-3)
    closed = odeint(spring.driven(lambda t, y: -y / 2), tensor([1, 0]), TIMES)[-1]
    assert closed == pytest.approx(expm(2 * (A - B / 2))[:, 0], abs=1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("method", ["dopri5", "bosh3"])
def test_an_adaptive_solver_at_rest_does_not_step_over_a_pulse(spring, method, dtype):
    times, u = tensor([0, 50, 50.01, 51]), tensor([[0, 0], [1, 0], [0, 0], [0, 0]])
    driven = spring.driven(u, times, hold=True)
    end = odeint(driven, REST.to(dtype), times[[0, -1]], method=method, rtol=1e-5, atol=1e-7)[-1]
    assert end == pytest.approx(response(50, 50.01, 51)[:, 0], abs=2e-5)


def test_the_adjoint_does_not_step_over_a_pulse(spring):
    u = torch.zeros(4, 2, dtype=torch.float64, requires_grad=True)
    driven = spring.driven(u, [0, 1, 1.001, 3], hold=True)
    odeint_adjoint(driven, REST, tensor([0, 2.5]), rtol=1e-5, atol=1e-7)[-1, 0].backward()
    assert u.grad[1] == pytest.approx(response(1, 1.001, 2.5)[0], rel=1e-3)


def test_both_paths_of_a_forecast_see_a_pulse_among_many_samples(spring):
    times, u = np.arange(41) / 4, torch.zeros(41, 2, dtype=torch.float64)
    u[36, 0] = 1
    held = copy.deepcopy(spring)
    held.terms.held = (True, True)
    for own in (u, u.clone().requires_grad_()):
        end = held.forecast(REST, times, inputs=own)[-1].detach()
        assert end == pytest.approx(response(9, 9.25, 10)[:, 0], abs=1e-5)


def test_a_solver_s_first_probe_may_land_anywhere(spring):
    """Near rest it is tried at a time of about 1e4."""
    driven = spring.driven(tensor([[1, 0], [1, 0]]), [0, 1e-3])
    start = tensor([1, 1e-6])
    assert odeint(driven, start, tensor([0, 1e-3]))[-1] == pytest.approx(start, abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_wrapped_field_may_be_overshot_but_not_followed_past_its_span(spring, sign):
    driven = spring.driven(tensor([[0.2, 0]] * 2), [-1, 1])
    end = odeint(lambda t, y: driven(t, y), REST, tensor([0, sign]), rtol=1e-4, atol=1e-6)[-1]
    assert end == pytest.approx(0.2 * response(0, sign, sign)[:, 0], abs=1e-4)
    with pytest.raises(ValueError, match="outside the span"):
        odeint(lambda t, y: driven(t, y), REST, tensor([0, 3 * sign]))


@pytest.mark.parametrize("solve", [odeint, odeint_adjoint])
def test_gradients_reach_samples_constants_and_controllers(spring, solve):
    leaf = torch.zeros(5, 2, dtype=torch.float64, requires_grad=True)
    solve(spring.driven(2 * leaf, TIMES, hold=True), REST, TIMES[[0, -1]])[-1, 0].backward()
    expected = np.stack([response(t, min(t + 0.5, 2), 2)[0] for t in TIMES.tolist()])
    assert leaf.grad == pytest.approx(2 * expected, abs=1e-4)

    constant = tensor([0.3, 0.1]).requires_grad_()
    solve(spring.driven(constant), REST, TIMES)[-1, 0].backward()
    assert constant.grad == pytest.approx(expected.sum(0), abs=1e-4)

    class Controller(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.level = torch.nn.Parameter(tensor([0.3, 0.1]))

        def forward(self, t, y):
            return self.level

    solve(spring.driven(controller := Controller()), REST, TIMES)[-1, 0].backward()
    assert controller.level.grad == pytest.approx(expected.sum(0), abs=1e-4)


def test_a_driven_module_sees_an_optimizer_s_steps(spring):
    u = torch.zeros(5, 2, requires_grad=True)
    driven = spring.driven(u, TIMES)
    optimizer = torch.optim.SGD(driven.parameters(), 1.0)
    driven(0.5, REST)[1].backward()
    optimizer.step()
    assert driven(0.5, REST).detach() == pytest.approx(tensor([0, -1]), abs=1e-5)


def test_it_compiles_as_one_graph(spring):
    leaf = U[:5].clone().requires_grad_()
    for driven in (spring.driven(-leaf, TIMES, hold=[True, False]), spring.driven(leaf[0])):
        compiled = torch.compile(driven, fullgraph=True, backend="eager")
        for t in (tensor(0.2), tensor(1.7)):
            assert torch.allclose(compiled(t, Y[:3]), driven(t, Y[:3]))
            slopes = (torch.autograd.grad(f(t, Y[:3]).sum(), leaf)[0] for f in (compiled, driven))
            assert torch.allclose(*slopes)


def test_inputs_survive_saving_reversing_and_training(tmp_path):
    table = pd.DataFrame(torch.cat([U, Y], 1).numpy(), columns=["a", "b", "x", "v"])
    arrows = truth(Y, U) + U[:, :1] * Y.sin()
    field = SECVectorField(n_landmarks=40, trainable=True).fit(table, arrows, inputs=["a", "b"])
    expected = field.velocity(Y, U).detach()
    assert expected == pytest.approx(arrows, abs=0.05)
    assert field.reversed().velocity(Y, U).detach() == pytest.approx(-arrows, abs=0.05)

    field.velocity(Y, U).mul(normal(400, 2)).sum().backward()
    assert field.coefficients.grad.abs().sum(1).min() > 0
    field.requires_grad_(False).coefficients.mul_(2)
    assert field.velocity(Y, U) == pytest.approx(2 * arrows, abs=0.1)
    field.save(tmp_path / "field")
    torch.save(field, pickled := io.BytesIO())
    (plain := SECVectorField()).load_state_dict(field.state_dict())
    unpickled = torch.load(io.BytesIO(pickled.getvalue()), weights_only=False)
    for other in (SECVectorField.load(tmp_path / "field"), plain, unpickled):
        shuffled = table[["v", "b", "x", "a"]]
        assert torch.allclose(other.velocity(shuffled, shuffled), field.velocity(Y, U))
        with pytest.raises(ValueError, match="driven by 2 inputs"):
            other(0.0, Y)


def test_an_input_that_never_varies_is_warned_of():
    with pytest.warns(FitWarning, match="never varies"):
        field = SECVectorField(n_landmarks=24).fit(Y, -Y, inputs=torch.ones(400, 1))
    assert field.driven(1.0)(0, Y) == pytest.approx(-Y, abs=1e-6)
    with pytest.warns(FitWarning, match="far outside"):
        field.driven(1.1)
