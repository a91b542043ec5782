"""The field as an operator on functions: V f is the derivative of f along the flow."""

from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

import torch
from torch import Tensor

from torchsec.analysis.dynamics import Dynamics, Field
from torchsec.analysis.quadrature import mode_table, quadrature
from torchsec.fitting.regression.prior import choose_prior
from torchsec.fitting.regression.solve import solve_by_component
from torchsec.forecasting.labels import by_name, state_names
from torchsec.geometry.moments import Moments, cholesky
from torchsec.support.errors import check_count
from torchsec.tensors.arrays import CPU, as_array, as_table, require_spread, row_chunks, to_double

DEFAULT_MODES = 200


@dataclass(frozen=True)
class KoopmanSpectrum:
    """Solutions of V psi = eigenvalue psi, smoothest first, so the constant leads.

    Calling it gives the eigenfunctions at any y, (..., d) to (..., K).
    """

    eigenvalues: Tensor  # (K,) complex: a growth rate, plus i times an angular frequency
    eigenfunctions: Tensor  # (n, K) at `field.basis.points`, with mean square 1
    roughness: Tensor  # (K,) the mean of |grad psi|^2
    residuals: Tensor  # (K,) the root mean square of V psi - eigenvalue psi
    _system: Dynamics = field(repr=False)
    _table: Tensor = field(repr=False)

    def __call__(self, y: Any) -> Tensor:
        return _complex_average(self._system, self._system.inward(y), self._table)


def _complex_average(system: Dynamics, z: Tensor, table: Tensor) -> Tensor:
    return system.result(torch.complex(system.smooth(z, table.real), system.smooth(z, table.imag)))


@torch.no_grad()
def koopman_spectrum(field: Field, n_modes: int | None = None) -> KoopmanSpectrum:
    """The eigenpairs of <phi_i, V phi_j> on `n_modes` eigenfunctions, by default up to 200.

    Trust those with small `residuals`. Mixing flows have none beside the constant.
    """
    system = Dynamics(field)
    if n_modes is None:
        table = mode_table(system, DEFAULT_MODES, 1e-6)
    elif check_count("n_modes", n_modes, 2) <= len(system.basis.eigenvalues):
        table = mode_table(system, n_modes, 0.0)
    else:
        raise ValueError(
            f"n_modes={n_modes} is more than the basis's {len(system.basis.eigenvalues)}. Lower it."
        )
    nodes, weights = quadrature(system)
    roots = weights.sqrt()[:, None]
    modes = roots * system.smooth(nodes, table)
    moved = roots * system.slopes(nodes, system.velocity(nodes), table)
    generator = torch.cholesky_solve(modes.T @ moved, cholesky(modes.T @ modes))

    # A trace of diffusion parts smooth from rough eigenfunctions of one eigenvalue. It is taken
    # out of the eigenvalues again.
    rates = system.basis.eigenvalues[: len(generator)]
    diffusion = 1e-2 / system.time_scale * rates / rates[-1].clamp(min=1e-300)
    vectors = torch.linalg.eig(generator - torch.diag(diffusion)).eigenvectors
    generator, modes, moved = (x.to(vectors.dtype) for x in (generator, modes, moved))
    values = torch.linalg.solve(vectors, generator @ vectors).diagonal()
    vectors = vectors / torch.linalg.vector_norm(modes @ vectors, dim=0)
    roughness = rates @ vectors.abs().square() / vectors.abs().square().sum(0)
    residuals = torch.linalg.vector_norm(moved @ vectors - modes @ vectors * values, dim=0)

    # Of a conjugate pair, the positive frequency comes first.
    order = (roughness * (1 - 1e-9 * values.imag.sign())).argsort()
    table = table.to(vectors.dtype) @ vectors[:, order]
    values, roughness, residuals = (system.result(x[order]) for x in (values, roughness, residuals))
    functions = _complex_average(system, system.landmarks, table)
    return KoopmanSpectrum(values, functions, roughness, residuals, system, table)


@torch.no_grad()
def derivative_along_flow(field: Field, points: Any, values: Any, *, at: Any = None) -> Tensor:
    """V f, for a function known by its `values`, (N,) or (N, k), at `points` (N, d).

    The function is regressed on the basis, so its values may be noisy. The result is at the
    same points, or at the states `at` (..., d).
    """
    system, shape = Dynamics(field), as_array(values, "values").shape
    points = by_name(points, state_names(system.prior), "points")
    z = system.inward(to_double(as_table(points, "points"), CPU), "points")
    samples = to_double(as_table(values, "values"), CPU)
    if len(samples) != len(z):
        raise ValueError(f"values has {len(samples)} rows, but there are {len(z)} points.")
    require_spread(z)
    samples = samples - samples.mean(0)
    table = mode_table(system, len(z) // 2, 0.0)
    decays = system.basis._decays(z.dtype)[: table.shape[1]]
    parts = row_chunks(len(z), len(table))
    moments = reduce(add, (Moments.of(system.smooth(z[k], table), samples[k]) for k in parts))
    columns = (moments.columns(slice(k, k + 1)) for k in range(samples.shape[1]))
    fits = [solve_by_component(x, choose_prior(x, decays).gains(decays)).arrows for x in columns]

    states = z if at is None else system.inward(at, "at")
    rows = states.reshape(-1, z.shape[1])
    slopes = system.slopes(rows, system.velocity(rows), table @ torch.cat(fits, 1))
    return system.result(slopes.reshape((*states.shape[:-1], *shape[1:])))
