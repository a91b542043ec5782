"""The paper's regression (its Algorithm 3), without ever forming the c or d tensors.

Each sum over p of c_ilp X_p is the inner product of phi_i phi_l with the function sum_p X_p phi_p,
so the contractions run through values at the points.
"""

import torch
from torch import Tensor

from torchsec.fitting.regression.prior import choose_prior
from torchsec.fitting.regression.solve import posterior_root
from torchsec.fitting.result import FieldState
from torchsec.fitting.settings import Galerkin
from torchsec.flow.rates import Rates
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.frame import Frame
from torchsec.geometry.moments import Moments
from torchsec.report import FitReport
from torchsec.support.errors import require_memory
from torchsec.tensors.arrays import row_chunks


def check_size(regression: Galerkin, n_points: int, n_columns: int) -> None:
    """Raise `TooLargeError` if the Gram matrix and the gradient fields would not fit."""
    unknowns = regression.n_functions * regression.n_gradients
    require_memory(
        5 * unknowns**2
        + 4 * n_points * regression.n_gradients * max(n_columns, regression.n_gradients),
        f"A Galerkin system of {unknowns:,} unknowns",
        "Lower n_functions or n_gradients",
    )


def modes_needed(regression: Galerkin) -> int:
    """The fewest eigenpairs that the basis must have for these truncations."""
    r = regression
    return max(r.n_functions, r.n_gradients + 1, r.n_embedding, r.n_products)


def _carre_du_champ(
    basis: DiffusionBasis, products: Tensor, product_rule: Tensor, n_products: int
) -> Tensor:
    """grad f . grad h = (f Lh + h Lf - L(f h)) / 2 at the points, on `n_products` modes.

    `products` holds f h, and `product_rule` holds f Lh + h Lf, a pair in each column.
    """
    phi = basis.eigenvectors[:, :n_products]
    analysis = phi.T * basis.weights
    g = analysis @ product_rule - basis.eigenvalues[:n_products, None] * (analysis @ products)
    return phi @ g / 2


def gradient_fields(basis: DiffusionBasis, regression: Galerkin) -> Tensor:
    """The pushforwards of grad phi_1 .. grad phi_J at the points, (n, J, d)."""
    phi, rates = basis.eigenvectors, basis.eigenvalues
    k, j = slice(regression.n_embedding), slice(1, regression.n_gradients + 1)
    f = phi[:, k].T @ (basis.weights[:, None] * (basis.points - basis.centre))
    embedding, laplacian = phi[:, k] @ f, phi[:, k] @ (rates[k, None] * f)
    products = torch.einsum("nj,nd->njd", phi[:, j], embedding)
    rule = rates[j, None] * products + torch.einsum("nj,nd->njd", phi[:, j], laplacian)
    fields = _carre_du_champ(basis, products.flatten(1), rule.flatten(1), regression.n_products)
    return fields.view(products.shape)


def gram_matrix(basis: DiffusionBasis, regression: Galerkin) -> Tensor:
    """G[(i, j), (k, l)] = d_ijlk. It is symmetric in i, k and in j, l, so a quarter is computed."""
    phi, rates, device = basis.eigenvectors, basis.eigenvalues, basis.points.device
    n_functions, n_gradients = regression.n_functions, regression.n_gradients
    j, l = torch.triu_indices(n_gradients, n_gradients, device=device)  # noqa: E741
    products = phi[:, j + 1] * phi[:, l + 1]
    rule = (rates[j + 1] + rates[l + 1]) * products
    metric = _carre_du_champ(basis, products, rule, regression.n_products) * basis.weights[:, None]

    i, k = torch.triu_indices(n_functions, n_functions, device=device)
    packed = phi.new_zeros(len(i), len(j))
    for rows in row_chunks(len(phi), len(i)):
        functions = phi[rows, :n_functions].T.contiguous()
        packed.addmm_(functions.index_select(0, i).mul_(functions.index_select(0, k)), metric[rows])
    gram = phi.new_empty(n_functions, n_gradients, n_functions, n_gradients)
    for first, second in ((i[:, None], k[:, None]), (k[:, None], i[:, None])):
        gram[first, j, second, l] = gram[first, l, second, j] = packed
    return gram.view(n_functions * n_gradients, -1)


def fit_galerkin(
    basis: DiffusionBasis,
    velocities: Tensor,
    regression: Galerkin,
    n_outputs: int,
    attraction: float | None,
) -> FieldState:
    """Solve the normal equations G b = v in the frame phi_i grad phi_j.

    G holds the inner products of the frame's fields, and v their inner products with the arrows,
    both by the basis's quadrature. The frame is redundant, so G is inverted only on its
    eigenvalues above `regression.cutoff`.

    Args:
        basis: In float64, with every sample as a landmark.
        velocities: (n, d) the arrows at the basis's points.
        regression: The truncations and the cutoff.
        n_outputs: The modes that the arrows are expanded in: the paper's L2.
        attraction: The rate of return to the manifold. None is 0, as in the paper.

    Returns:
        The field's tensors and its report.

    Raises:
        ValueError: The cutoff leaves no eigenvalue.
    """
    phi, weights = basis.eigenvectors, basis.weights[:, None]
    gradients = gradient_fields(basis, regression)
    outputs = phi[:, :n_outputs]
    smoothed = outputs @ (outputs.T @ (weights * velocities))
    overlaps = torch.einsum("njd,nd->nj", gradients, smoothed)
    right_side = phi[:, : regression.n_functions].T @ (weights * overlaps)

    values, vectors = torch.linalg.eigh(gram_matrix(basis, regression))
    # Truncation leaves small negative eigenvalues, which the cutoff drops too.
    kept = values > regression.cutoff
    if not kept.any():
        raise ValueError(
            f"cutoff={regression.cutoff:g} is above every eigenvalue of the Gram matrix; the "
            f"largest is {float(values[-1]):.3g}. The cutoff is absolute: lower it."
        )
    solved = vectors[:, kept] @ (right_side.flatten() @ vectors[:, kept] / values[kept])
    coefficients = solved.view_as(right_side)

    decays = basis._decays(phi.dtype)[:n_outputs]
    frame = Frame()
    frame._assign(amplitudes=torch.ones_like(coefficients), gradients=gradients)
    frame._assign(deconvolution=1 / decays)
    misfit = (outputs @ frame.arrows(basis, coefficients) - velocities).square().sum()
    energy = float(velocities.square().sum())
    speed = (energy / len(velocities)) ** 0.5
    rates = Rates.choose(attraction or 0.0, 0.0, speed, basis.bandwidth)
    report = FitReport(
        regression="Galerkin",
        n_samples=len(velocities),
        manifold_dim=basis.manifold_dim,
        n_landmarks=len(phi),
        n_eigenpairs=n_outputs,
        n_functions=regression.n_functions,
        bandwidth=basis.bandwidth,
        attraction=rates.attraction,
        training_nmse=float(misfit) / (energy or 1.0),
        model=f"Galerkin, on the paper's frame of {coefficients.numel()} fields",
    )
    # The paper has no noise model; the error bars are those of least squares on the same modes.
    moments = Moments.of(outputs * basis.volume**0.5, velocities)
    prior = choose_prior(moments, decays)
    posterior = basis.volume**0.5 * posterior_root(moments, prior.gains(decays), prior.noise)
    table = frame.table(basis, coefficients) + rates.attraction * basis.embedding
    return FieldState(basis, frame, coefficients, table, posterior, rates, report)
