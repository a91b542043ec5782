"""Analyses at a constant input, on the normal form of a Hopf bifurcation."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

from torchsec import SECVectorField, analysis, plot

from helpers import tensor


@pytest.fixture(scope="module")
def hopf():
    random = np.random.default_rng(0)
    y, mu = tensor(random.uniform(-1, 1, (600, 2))), tensor(random.uniform(-0.5, 0.5, (600, 1)))
    velocities = (mu - y.square().sum(1, True)) * y + y.flip(1) * tensor([-1, 1])
    return SECVectorField(n_landmarks=60).fit(y, velocities, inputs=mu)


@pytest.fixture(autouse=True)
def _compiled_only(monkeypatch):
    monkeypatch.setattr("torchsec.analysis.dynamics.solve_ivp", None)


@pytest.mark.parametrize(("mu", "kind"), [(-0.3, "stable"), (0.25, "unstable")])
def test_the_fixed_point_follows_the_parameter(hopf, mu, kind):
    found = analysis.fixed_points(hopf.driven(2 * tensor([mu / 2]).requires_grad_()))
    assert found.stability == (kind,)
    assert found.eigenvalues.real == pytest.approx(np.full((1, 2), mu), abs=1e-3)


def test_the_cycle_and_its_rates(hopf):
    field = hopf.driven([0.25])
    cycle = analysis.periodic_orbit(field, [0.4, 0.0])
    assert cycle.period == pytest.approx(2 * np.pi, abs=1e-3)
    assert cycle.orbit.norm(dim=1) == pytest.approx(np.full(257, 0.5), abs=1e-3)
    exponents = analysis.lyapunov_spectrum(field, [0.5, 0.0], 100)
    assert exponents.tolist() == pytest.approx([0, -0.5], abs=0.02)
    assert analysis.divergence(field, tensor([0.5, 0])) == pytest.approx(-0.5, abs=1e-3)


def test_operators_and_plots_take_a_constant(hopf):
    field, y = hopf.driven(0.25), hopf.basis.points
    parts = analysis.hodge_decomposition(field)
    assert torch.allclose(parts.gradient(y) + parts.divergence_free(y), hopf.velocity(y, 0.25))
    assert abs(analysis.koopman_spectrum(field, 10).eigenvalues[0]) < 1e-3
    assert plot.surroundings(field).has_data()
    assert all(ax.has_data() for ax in plot.diagnosis(field).flat[1:])
    assert plot.eigenfunction(hopf).has_data()
    plt.close("all")


def test_an_analysis_says_that_it_needs_a_constant(hopf):
    for field in (hopf, hopf.driven([0.0, 0.1], [0, 1]), hopf.driven(lambda t, y: 0.0)):
        with pytest.raises(ValueError, match=r"field.driven\(u\)"):
            analysis.fixed_points(field)
