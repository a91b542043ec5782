"""From points and arrows to a model."""

import copy
import math
from dataclasses import replace

import torch

from torchsec.fitting.regression import galerkin
from torchsec.fitting.regression.least_squares import (
    Regressed,
    all_moments,
    assemble,
    modes_in_reach,
    regress,
    typical_speed,
)
from torchsec.fitting.regression.reuse import Memo, fingerprint, regress_on
from torchsec.fitting.regression.samples import Samples, independent_samples
from torchsec.fitting.result import Model
from torchsec.fitting.selection.cross_validation import Validated, split_moments
from torchsec.fitting.selection.scoring import GOOD_ENOUGH
from torchsec.fitting.selection.selector import Candidate
from torchsec.fitting.selection.shape import choose_geometry
from torchsec.fitting.settings import Galerkin, LeastSquares, Settings
from torchsec.geometry.basis import DiffusionBasis, build_basis
from torchsec.geometry.embedding import fit_embedding, quadrature_embedding
from torchsec.geometry.landmarks import nearest
from torchsec.geometry.settings import plain_spectrum
from torchsec.support.group import Group
from torchsec.tensors.arrays import CPU, Array, placement, to_double, working_device

# The attraction, in crossings of a bandwidth per unit time. It repels in the adjoint's backward
# pass, so fits that are accurate enough get the gentle one.
PULL, GENTLE_PULL = 1.0, 0.4


def fit_arrows(
    points: Array, velocities: Array, settings: Settings, basis: DiffusionBasis | None, group: Group
) -> Model:
    device = working_device(placement(points)[0])
    memo = None if basis is None else basis._memo
    if basis is not None:
        basis = copy.deepcopy(basis).to(device).double()
    if isinstance(settings.regression, Galerkin):
        if group.size > 1:
            raise ValueError("Galerkin needs all the points in one process. Use LeastSquares.")
        return _fit_galerkin(points, velocities, settings, settings.regression, basis)

    samples = independent_samples(points, velocities, group)
    n_rows = sum(group.collect(len(points)))
    if basis is None:
        settings.basis.check(n_rows, points.shape[1])
        trial = choose_geometry(samples, settings, Candidate(0, 0, 0.0))
        chosen, candidate, dimension = trial.fitted.samples, trial.fitted, trial.candidate.dimension
        basis, fit = finish(candidate, chosen, settings.regression, dimension)
        if chosen.denoiser is None:
            grams = candidate.moments.gram, candidate.first_fold.gram, fit.gram
            memo = Memo(fingerprint(samples), candidate.spectrum, *grams).to(CPU)
    else:
        fit = regress_on(basis, memo, samples, settings.regression)
    basis._memo = memo
    model = assemble(basis, fit, settings.attraction, choose_attraction(basis, fit))
    return replace(model, report=replace(model.report, n_samples=n_rows))


def finish(
    candidate: Validated,
    samples: Samples,
    regression: LeastSquares,
    dimension: int,
    stiffening: float = 1.0,
) -> tuple[DiffusionBasis, Regressed]:
    """Bring in the samples that the search did not see, and solve."""
    spectrum, moments, embedding = candidate.spectrum, candidate.moments, candidate.embedding
    used = spectrum
    if samples.everything:
        used = spectrum.truncated(modes_in_reach(spectrum, candidate.prior, samples, regression))
        moments = all_moments(used, samples)
        if embedding.n_modes <= (count := len(used.decays)):
            places = split_moments(moments)[1]
            embedding = fit_embedding(used, places, candidate.gradients[:count], dimension)
    if samples.denoiser:
        embedding = replace(embedding, misfit=samples.denoiser._facts.thickness)
    basis = build_basis(spectrum, embedding, dimension, samples.scales)
    arrows = split_moments(moments)[0]
    return basis, regress(
        used, basis.tangents, arrows, candidate.first_fold, samples, regression, stiffening
    )


def choose_attraction(basis: DiffusionBasis, fit: Regressed) -> float:
    """About speed over bandwidth, unless that would spoil the field at the samples."""
    if basis.tangents.shape[2] == 0:
        return 0.0
    speed = typical_speed(fit.moments)
    harmless = (
        speed
        * math.sqrt(min(max(fit.error, GOOD_ENOUGH), 3e-3))
        / max(basis._facts.thickness, 1e-300)
    )
    # Under a kernel that barely connects the landmarks, pi also tugs along the manifold.
    rough = fit.error > 0.03 and basis.bandwidth < 1.6 * basis._facts.spacing
    pull = GENTLE_PULL if fit.error < 1e-6 or rough else PULL
    return min(pull * speed / basis.bandwidth, harmless)


def _fit_galerkin(
    points: Array,
    velocities: Array,
    settings: Settings,
    regression: Galerkin,
    basis: DiffusionBasis | None,
) -> Model:
    n_outputs = settings.basis.n_eigenpairs or regression.n_products
    n_modes = max(n_outputs, galerkin.modes_needed(regression))
    if basis is None:
        count = settings.basis.n_landmarks or "all"
        wanted = replace(settings.basis, n_landmarks=count, n_eigenpairs=n_modes)
        wanted.check(*points.shape)
        galerkin.check_size(regression, len(points) if count == "all" else count, points.shape[1])
        spectrum, dimension = plain_spectrum(to_double(points), wanted, balancing=1)
        basis = build_basis(spectrum, quadrature_embedding(spectrum), dimension)
    elif len(basis.eigenvalues) < n_modes or torch.any(basis.scales != 1):
        raise ValueError(
            f"Galerkin needs a basis of {n_modes} eigenpairs on unscaled columns; this one has "
            f"{len(basis.eigenvalues)}, with scales {basis.scales.tolist()}. Leave basis out."
        )
    galerkin.check_size(regression, *basis.points.shape)
    x, v = to_double(points), to_double(velocities, basis.points.device)
    if x.shape != basis.points.shape or not torch.equal(x, basis.points):
        distances, rows = nearest(basis.points, x, 1)
        if distances.max() > 1e-2 * basis.bandwidth:
            raise ValueError(
                "Galerkin needs an arrow at each of the basis's points. Leave basis out."
            )
        v = v[rows[:, 0]]
    return galerkin.fit_galerkin(basis, v, regression, n_outputs, settings.attraction)
