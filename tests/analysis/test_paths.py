"""The analyses of orbits give one answer on the compiled path and on the torch path."""

import copy
import math

import pytest
import torch
from torch import nn

from torchsec import ResidualField, SECVectorField, datasets
from torchsec.analysis import dynamics, lyapunov_spectrum, periodic_orbit
from torchsec.flow.stored import StoredTerms
from torchsec.flow.terms import Terms, monomials

from helpers import tensor

UNITS = tensor([1e3, 1e-2])


@pytest.fixture(scope="module")
def oscillator():
    return SECVectorField().fit(*(x * UNITS for x in datasets.VanDerPol().sample(600)))


@pytest.mark.parametrize("path", ["compiled", "wide", "residual"])
def test_van_der_pol_s_cycle_and_exponents_in_unequal_units(oscillator, monkeypatch, path):
    field = oscillator
    if path == "compiled":
        monkeypatch.setattr(dynamics, "solve_ivp", None)
    elif path == "wide":
        monkeypatch.setattr(dynamics, "MAX_COMPILED_COLUMNS", 1)
    else:
        network = nn.Linear(2, 2, bias=False).double()
        field = ResidualField(oscillator, network)
        nn.init.zeros_(network.weight)
    cycle = periodic_orbit(field, tensor([2.00862, 0]) * UNITS, max_time=7.5)
    # The known period and Floquet exponent at mu = 1.
    assert cycle.period == pytest.approx(6.66329, rel=1e-3)
    assert cycle.multipliers.abs().log().tolist() == pytest.approx([0, -7.0589], abs=0.03)
    exponents = lyapunov_spectrum(field, cycle.orbit[0], cycle.period, transient=cycle.period)
    assert exponents.tolist() == pytest.approx([0, -1.0594], abs=0.01)


def test_a_trend_is_part_of_the_field_that_is_analysed(fitted):
    field, none = copy.deepcopy(fitted("circle_v1")), tensor([])
    axes, factors = torch.eye(2).double(), torch.tensor(monomials(2, 1)).T
    turn = tensor([[0, 2], [-2, 0]])  # two more radians in unit time
    trend = torch.cat([field.basis.centre[None] @ turn, turn])
    terms = Terms(axes, factors, none, none, none.view(0, 0), 0)
    field.terms = StoredTerms.of(terms, trend, torch.ones_like(trend), none.view(2, 0))
    assert periodic_orbit(field, [1.0, 0.0]).period == pytest.approx(math.tau / 3, rel=1e-3)


def test_a_subclass_is_analysed_by_its_own_methods(fitted):
    class Twice(SECVectorField):
        def velocity(self, y):
            return 2 * super().velocity(y)

        def jacobian(self, y):
            return 2 * super().jacobian(y)

    field = copy.deepcopy(fitted("circle_v1"))
    field.__class__ = Twice
    assert periodic_orbit(field, [1.0, 0.0], max_time=4).period == pytest.approx(math.pi, rel=1e-3)


def test_an_endless_search_is_refused(fitted):
    with pytest.raises(ValueError, match="max_time needs .* steps"):
        periodic_orbit(fitted("circle_v1"), [1.0, 0.0], max_time=1e12)
    with pytest.raises(ValueError, match="transient, needs .* steps"):
        lyapunov_spectrum(fitted("circle_v1"), [1.0, 0.0], 1e-6, transient=100)
