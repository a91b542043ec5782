"""Any field, held to invariants or to a diffusion manifold."""

import copy
import math
from itertools import product

import pytest
import torch
from emulation import Device
from lightning.pytorch import Trainer
from torch import nn
from torchdiffeq import odeint, odeint_adjoint

from torchsec import ConstrainedField, DiffusionBasis, Invariants, NeuralField, NotFittedError
from torchsec.flow.tangency import Tangency
from torchsec.lightning import DynamicsDataModule, DynamicsModule

from helpers import CIRCLE, normal, tensor
from invariant_systems import energy, shaken, solve, sphere, swings, throws, top, torus


@pytest.fixture(scope="module")
def ring():
    # Evenly spaced, so that both columns have one scale and projections are Euclidean.
    angles = tensor(range(120)) * math.tau / 120
    return Invariants().fit(torch.stack([angles.cos(), angles.sin()], 1))


@pytest.fixture(scope="module")
def rotations():
    return Invariants().fit(solve(top, throws(32), 40, 0.05))


def network(*arguments, **options):
    torch.manual_seed(0)
    return NeuralField(*arguments, width=16, **options).double()


def wind(t, y):
    return tensor([0, 1]).to(y).expand_as(y)


def test_a_uniform_wind_on_the_circle_gives_the_gudermannian(ring):
    # The angle obeys a' = cos a, so sin a = tanh t.
    times = tensor([0, 0.5, 2])
    orbit = odeint(ConstrainedField(wind, ring), tensor([1, 0]), times)
    assert torch.allclose(orbit, torch.stack([1 / times.cosh(), times.tanh()], 1), atol=1e-5)


def test_the_pull_has_the_given_rate(ring):
    held = ConstrainedField(lambda t, y: 0 * y, ring, attraction=2.0)
    end = odeint(held, tensor([1.001, 0]), tensor([0, 1]), rtol=1e-10)[-1]
    assert float(end[0] - 1) == pytest.approx(1e-3 * math.exp(-2), rel=0.01)


def test_an_untrained_network_stays_on_a_torus():
    held = ConstrainedField(network(8), Invariants().fit(shaken(torus(2000, 4), 0.01)))
    with torch.no_grad():
        orbits = odeint(held, torus(8, 4, seed=3), tensor([0, 30]), rtol=1e-6)
    assert (orbits.unflatten(-1, (4, 2)).norm(dim=-1) - 1).abs().max() < 0.01


@pytest.mark.parametrize("given", [None, energy])
def test_damping_is_taken_out_of_a_held_pendulum(given):
    def damped(t, y):
        return torch.stack([y[..., 1], -y[..., 0].sin() - 0.1 * y[..., 1]], -1)

    held = ConstrainedField(damped, Invariants(conserved=given).fit(swings()))
    with torch.inference_mode():
        orbit = odeint(held, tensor([[1.5, 0]]), tensor(range(60)) / 10, method="rk4")
    assert orbit[:, 0, 0].min() < -1.49
    assert (energy(orbit) + math.cos(1.5)).abs().max() < 1e-3


def test_a_diffusion_manifold_holds_too():
    held = ConstrainedField(lambda t, y: y + y.flip(-1) * tensor([-1, 1]), DiffusionBasis())
    held.invariants.fit(sphere(300, 2))
    end = odeint(held, tensor([1, 0]), torch.linspace(0, math.pi, 40).double(), method="rk4")[-1]
    assert torch.allclose(end, tensor([-1, 0]), atol=0.03)


def test_the_adjoint_agrees_with_backpropagation(ring):
    held, slopes = ConstrainedField(network(2), ring), []
    for solver in (odeint, odeint_adjoint):
        end = solver(held, sphere(3, 2), tensor([0, 5]))[-1]
        slopes.append(torch.autograd.grad(end.sum(), list(held.parameters()))[-1])
    assert slopes[0].norm() > 0
    assert torch.allclose(*slopes, rtol=1e-3)


def test_redundant_functions_have_the_right_derivatives(rotations):
    held = ConstrainedField(network(12), rotations)
    assert (rotations.n_constraints, rotations.n_conserved) == (6, 4)
    assert torch.autograd.gradcheck(
        held.velocity, throws(2, 4).requires_grad_(), atol=1e-4, fast_mode=True
    )


@pytest.mark.parametrize(
    ("kind", "faded"), [*product(["redundant", "quartic"], [False, True]), ("given", False)]
)
def test_the_compiled_loop_is_the_tensor_code(rotations, kind, faded):
    given = energy if kind == "given" else None
    invariants = rotations if kind == "redundant" else Invariants(conserved=given).fit(swings())
    y = throws(37) if kind == "redundant" else normal(37, 2)  # not a whole number of lanes
    y[:9] *= 1 if kind == "redundant" else 0.01  # near rest, where the normal fades
    y, vectors = (y + 0.03 * normal(*y.shape)).requires_grad_(), normal(*y.shape, seed=1)
    tangency, results = Tangency(invariants, 0.3, 0.1 * (not faded), faded), []
    sources, weights = (y, vectors.requires_grad_()), normal(*y.shape, seed=2)
    for held in (tangency.velocity(y, vectors), tangency.in_torch(vectors, y)):
        first = torch.autograd.grad(held, sources, weights, retain_graph=True)
        slope = torch.autograd.grad(held, y, weights, create_graph=True)[0]
        results.append((held, first, torch.autograd.grad(slope.square().sum(), sources)))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-6)
    assert given or tangency.velocity(y[:0], vectors[:0]).shape == y[:0].shape


def test_the_loop_follows_a_new_fit_and_a_loaded_state(ring):
    held, y = ConstrainedField(wind, copy.deepcopy(ring), attraction=1.0), tensor([1, 0])
    assert abs(held(0, y)[0]) < 1e-6
    held.invariants.fit(2 * sphere(200, 2))
    assert held(0, y)[0] > 0.5
    held.invariants.load_state_dict(ring.state_dict())
    assert abs(held(0, y)[0]) < 1e-6


def test_inputs_reach_the_field(ring):
    class Blown(nn.Module):
        def velocity(self, y, u):
            return u * wind(0, y)

    y, u = tensor([1, 0]), tensor([3])
    assert torch.allclose(
        ConstrainedField(Blown(), ring).driven(lambda t, y: u)(0, y), tensor([0, 3])
    )
    inner, samples = network(2, n_inputs=1), normal(5, 1)
    held = ConstrainedField(inner, ring)
    assert held.velocity(y, samples).shape == (5, 2)
    wrapped = ConstrainedField(inner.driven(samples, 0.5, hold=True), ring)
    assert wrapped.callback_step == wrapped.field.callback_step
    ends = [
        odeint(f, y, tensor([0, 2]))[-1] for f in (held.driven(samples, 0.5, hold=True), wrapped)
    ]
    assert torch.allclose(*ends)


def test_compiled_whole_under_autocast(rotations):
    held, y = ConstrainedField(network(12), copy.deepcopy(rotations)).float(), throws(4).float()
    torch.compiler.reset()
    with torch.autocast("cpu", torch.bfloat16):
        found = torch.compile(held, fullgraph=True, backend="eager")(tensor(0), y)
        assert torch.allclose(found, held(0, y), atol=1e-5)
    assert found.dtype == torch.float32


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_on_an_emulated_device(kind):
    points = torus(400, 2).float()
    inner = network(4).float()
    expected = ConstrainedField(inner, Invariants().fit(points))(0, points)
    with Device(kind):
        found = ConstrainedField(inner.to(kind), Invariants().fit(points.to(kind)))(
            0, points.to(kind)
        )
        assert found.device.type == kind
        assert torch.allclose(found.cpu(), expected, atol=1e-5)


def test_half_precision_spares_the_invariants(ring):
    held = ConstrainedField(network(2), copy.deepcopy(ring)).bfloat16()
    y = sphere(9, 2).float()
    assert held.invariants.coefficients.dtype == torch.float32
    assert (held(0, y) * y).sum(1).abs().max() < 1e-5


def test_values_are_finite_at_singular_and_far_points(ring):
    y = tensor([[0, 0], [1e20, -1e20]]).float().requires_grad_()
    for invariants in (copy.deepcopy(ring), Invariants().fit(swings())):
        velocity = ConstrainedField(wind, invariants).float()(0, y)
        assert velocity.isfinite().all()
        assert torch.autograd.grad(velocity[0].sum(), y)[0][0].isfinite().all()


def test_a_lightning_checkpoint_rebuilds_it(tmp_path):
    points = CIRCLE.sample(200).points.float()
    model = DynamicsModule(
        ConstrainedField(NeuralField(2, 8), Invariants().fit(points), attraction=0.5)
    )
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_steps=2, accelerator="cpu", **quiet)
    trainer.fit(model, DynamicsDataModule("circle_v3", n_samples=200))
    trainer.save_checkpoint(path := tmp_path / "held.ckpt")
    loaded = DynamicsModule.load_from_checkpoint(path, weights_only=True)
    assert torch.equal(loaded.field(0, 2 * points), model.field(0, 2 * points))


def test_refusals(ring):
    with pytest.raises(TypeError, match="then Invariants"):
        ConstrainedField(ring, wind)
    with pytest.raises(ValueError, match="attraction"):
        ConstrainedField(wind, ring, attraction=-1)
    with pytest.raises(NotFittedError):
        ConstrainedField(wind, Invariants())(0, normal(2))
    with pytest.raises(ValueError, match="keep the shape"):
        ConstrainedField(lambda t, y: y[:, :1], ring)(0, normal(3, 2))
    with pytest.raises(TypeError, match="velocity"):
        ConstrainedField(wind, ring).velocity(normal(2), normal(1))
