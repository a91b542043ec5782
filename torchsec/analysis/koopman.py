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
    """K solutions of `V psi = eigenvalue psi`, smoothest first, so the constant leads.

    Attributes:
        eigenvalues: (K,) complex: a growth rate, plus i times an angular frequency.
        eigenfunctions: (n, K) complex, at the landmarks `field.basis.points`, with mean square 1.
        roughness: (K,) the Dirichlet energy: the mean of `|grad psi|^2`.
        residuals: (K,) the root mean square of `V psi - eigenvalue psi`, which is a rate. Trust a
            pair only if this is small beside its eigenvalue.
    """

    eigenvalues: Tensor
    eigenfunctions: Tensor
    roughness: Tensor
    residuals: Tensor
    _system: Dynamics = field(repr=False)
    _table: Tensor = field(repr=False)

    def __call__(self, y: Any) -> Tensor:
        """The eigenfunctions (..., K), complex, at any states `y` (..., d)."""
        return _complex_average(self._system, self._system.inward(y), self._table)


def _complex_average(system: Dynamics, z: Tensor, table: Tensor) -> Tensor:
    return system.result(torch.complex(system.smooth(z, table.real), system.smooth(z, table.imag)))


@torch.no_grad()
def koopman_spectrum(field: Field, n_modes: int | None = None) -> KoopmanSpectrum:
    """Find eigenpairs of the Koopman generator `V f = v . grad f`, where v is the field.

    Use it for the frequencies and phases of periodic or quasiperiodic motion. A mixing flow has no
    eigenfunction beside the constant, and its residuals are large.

    It is Galerkin's method on the Laplace eigenfunctions: the matrix `<phi_i, V phi_j>` is
    diagonalised, with a little diffusion that separates smooth eigenfunctions from rough ones.

    Args:
        field: A fitted `SECVectorField` or `ResidualField`, or `field.driven(u)` at a constant u.
        n_modes: How many Laplace eigenfunctions to use, and so K. By default up to 200.

    Returns:
        The eigenpairs. Call it to evaluate the eigenfunctions anywhere.

    Raises:
        ValueError: `n_modes` is below 2, or more than the basis has.
        NotFittedError: The field is not fitted.

    Examples:
        >>> from torchsec import SECVectorField, analysis, datasets
        >>> field = SECVectorField().fit(*datasets.Circle("v1").sample(200))
        >>> spectrum = analysis.koopman_spectrum(field, n_modes=5)  # of d theta / dt = 1
        >>> [round(x) for x in spectrum.eigenvalues.imag.tolist()]
        [0, 1, -1, 2, -2]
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

    # A little diffusion separates smooth from rough eigenfunctions that share an eigenvalue. The
    # eigenvalues are then computed without it.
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
    """Find how fast a sampled function changes along the flow: `V f = v . grad f`.

    Use it for a quantity that was measured at some states and has no formula. The function is
    regressed on the Laplace eigenfunctions under a smoothness prior, so its values may be noisy.

    Args:
        field: A fitted `SECVectorField` or `ResidualField`, or `field.driven(u)` at a constant u.
        points: (N, d) the states at which the function is known.
        values: (N,) or (N, k) its values there.
        at: (..., d) the states at which the rate is wanted. By default `points`.

    Returns:
        (...,) or (..., k), in the values' unit per unit of time.

    Raises:
        ValueError: The shapes disagree, a number is not finite, or the points are too few.
        NotFittedError: The field is not fitted.

    Examples:
        >>> from torchsec import SECVectorField, analysis, datasets
        >>> points, velocities = datasets.Circle("v1").sample(200)
        >>> field = SECVectorField().fit(points, velocities)
        >>> rate = analysis.derivative_along_flow(field, points, points[:, 1], at=[1.0, 0.0])
        >>> round(rate.item(), 2)  # sin theta rises at cos theta
        1.0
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
