"""A held flow, in tensors and compiled, on invariants and fields that are made by hand."""

import numpy as np
import pytest
import torch

from torchsec import Invariants
from torchsec.flow.hold import Hold
from torchsec.geometry.invariants import functions
from torchsec.geometry.invariants.families import Block, Family, assemble

from flows import Case
from helpers import normal, tensor
from invariant_systems import sphere


def random_invariants(d, ranks, kernel=False):
    """A quadric for each constraint, and for each conserved quantity a cubic or a sum of modes."""
    x, blocks = normal(200, d), []
    richer = Family.eigenfunctions(x, 1.5, 12) if kernel else Family.monomials(x, 3)
    for conserved, (family, rank) in enumerate(
        zip((Family.monomials(x, 2), richer), ranks, strict=True)
    ):
        vectors = normal(family.size, rank, seed=conserved) / 3
        blocks.append(Block(bool(conserved), family, vectors, vectors[0], rank, rank))
    return assemble(blocks, normal(d, seed=3) / 4, 1 + normal(d, seed=4).abs())


def held_case(found, inputs=(), rate=0.7):
    case = Case(1, len(found.centre), 2, inputs, 0, False, False, False)
    case.flow = case.flow._replace(hold=Hold(found, rate), recall=0.0)
    return case


@pytest.fixture(scope="module", params=["constraints", "both", "modes", "redundant"])
def case(request):
    if request.param == "redundant":  # three quadrics of rank 2: the cone of 2 x 3 minors
        points = (sphere(300, 2)[:, :, None] * normal(300, 1, 3, seed=1)).flatten(1)
        found = Invariants().fit(points)._plain(points)
        assert (found.split, found.n_constraints) == (3, 2)
        return held_case(found)
    ranks = {"constraints": (2, 0), "both": (1, 1), "modes": (0, 1)}[request.param]
    inputs = (True,) * (request.param == "both")
    return held_case(random_invariants(4, ranks, request.param == "modes"), inputs)


def test_compiled_orbits_are_those_of_the_tensor_code(case):
    assert case.follow() == pytest.approx(case.by_scipy(), abs=1e-6)


def test_carried_is_the_derivative_in_the_start(case):
    nudges = 1e-5 * np.eye(case.starts.shape[1])
    columns = [case.follow(case.starts + x) - case.follow(case.starts - x) for x in nudges]
    assert case.linearise().carried == pytest.approx(np.stack(columns, 3) / 2e-5, 1e-3, 1e-3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_jacobian_is_the_velocity_s(case, mode):
    y, u = tensor(case.starts), case.signal and case.signal.values[:, 0]
    nudges = 1e-6 * torch.eye(y.shape[1]).double()
    columns = [case.flow.velocity(y + x, u) - case.flow.velocity(y - x, u) for x in nudges]
    with mode():
        assert torch.allclose(case.flow.jacobian(y, u), torch.stack(columns, 2) / 2e-6, atol=1e-6)


def test_without_a_pull_orbits_keep_every_level():
    found = random_invariants(4, (1, 1))
    orbits = tensor(held_case(found, rate=0.0).follow())
    levels = functions.values(found, orbits.flatten(0, 1)).view(3, -1, 2)
    assert (orbits[1, -1] - orbits[1, 0]).norm() > 0.1
    assert (levels - levels[:, :1]).abs().max() < 1e-4


def test_near_a_constraint_its_value_decays_at_the_pull_s_rate():
    found = random_invariants(4, (1, 0))
    case = held_case(found, rate=0.7)
    starts = functions.projected(found, tensor(case.starts), 30) + 1e-3 * normal(3, 4)
    levels = functions.values(found, tensor(case.follow(starts)).flatten(0, 1)).view(3, -1)
    expected = np.exp(-0.7 * (case.times - case.times[:, :1]))
    assert (levels / levels[:, :1]).numpy() == pytest.approx(expected, abs=1e-3)
