"""The default regression, on a basis that is already chosen."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from torchsec.fitting.regression.prior import Prior, choose_prior
from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.regression.solve import TangentProblem, solve_by_component
from torchsec.fitting.result import Model, Rates, posterior_root
from torchsec.fitting.selection.cross_validation import joint_moments
from torchsec.fitting.settings import LeastSquares
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.frame import coordinate_frame
from torchsec.geometry.moments import Moments
from torchsec.geometry.projection import along
from torchsec.geometry.spectrum import Spectrum
from torchsec.report import FitReport

# The tangent solve is cubic in landmarks x dimension. Past this, the field is projected instead.
MAX_TANGENT_UNKNOWNS = 2100
# Below this NMSE there is too little noise for tangency to remove.
NOISELESS = 1e-7
# A mode is kept if the prior gives it this fraction of the noise in its coefficient.
VISIBLE = 0.02


@dataclass(frozen=True)
class Regressed:
    spectrum: Spectrum  # cut to the modes in use
    moments: Moments
    prior: Prior
    arrows: Tensor  # (L, d) on the spectrum's modes
    tangent: bool
    error: float  # NMSE on the first fold, of the same regression without it
    gram: Tensor  # of every mode that was summed, in use or not


def all_moments(spectrum: Spectrum, samples: Samples) -> Moments:
    width = len(spectrum.points) + 2 * spectrum.points.shape[1]
    parts = (joint_moments(spectrum, spectrum.features(x), x, v) for x, v in samples.chunks(width))
    return reduce(add, parts).summed(samples.group)


def modes_in_reach(
    spectrum: Spectrum, prior: Prior, samples: Samples, regression: LeastSquares
) -> int:
    """A generous count of the modes that all the samples may lift above the noise."""
    signal = prior.gains(spectrum.decays) * samples.n_rows
    visible = samples.group.agree(int((signal > VISIBLE / 100).sum()))
    return min(max(visible + visible // 4 + 16, regression.n_functions or 0), len(signal))


def regress(
    spectrum: Spectrum,
    tangents: Tensor,
    moments: Moments,
    first_fold: Moments,
    samples: Samples,
    regression: LeastSquares,
    stiffening: float = 1.0,
) -> Regressed:
    """Solve by component and along the tangents, and keep the likelier.

    `stiffening` multiplies the ridge, for errors that are not independent.
    """
    group, (n, d, m) = samples.group, tangents.shape
    prior = choose_prior(moments, spectrum.decays, regression.ridge, regression.smoothness)
    prior = replace(prior, ridge=prior.ridge * stiffening, noise=prior.noise * stiffening)
    signal = prior.gains(spectrum.decays) * moments.count * (d / (m or d))
    count = regression.n_functions or max(int((signal > VISIBLE).sum()), 2 * (m or d) + 1)
    if (regression.n_functions or 0) > len(signal):
        raise ValueError(
            f"n_functions={count} is more than the basis's {len(signal)} eigenpairs. Lower it."
        )
    prior, count = group.agree((prior, count))
    gram, spectrum, moments = moments.gram, spectrum.truncated(count), moments.truncated(count)
    training = moments - first_fold.truncated(count)
    held_out = spectrum.transitions(samples.points[samples.folds[0]])
    truth = samples.velocities[samples.folds[0]]
    energy = samples.total(truth.square().sum()) or 1.0

    def error(arrows: Tensor) -> float:
        return samples.total((held_out @ spectrum.table(arrows) - truth).square().sum()) / energy

    gains = prior.gains(spectrum.decays)
    plain, partial = (solve_by_component(x, gains, prior.noise) for x in (moments, training))
    best = Regressed(spectrum, moments, prior, plain.arrows, False, error(partial.arrows), gram)
    if m == 0 or best.error < NOISELESS:
        return best

    if n * m > MAX_TANGENT_UNKNOWNS:
        analysis = spectrum.modes.T * spectrum.probabilities
        arrows, trial = (
            analysis @ along(tangents, spectrum.modes @ x.arrows) for x in (plain, partial)
        )
        other = replace(best, arrows=arrows, tangent=True, error=error(trial))
        return other if other.error < 1.01 * best.error else best

    problem = TangentProblem(spectrum, tangents, moments)
    n_trials = 0 if regression.ridge or stiffening != 1 else 3
    tuned, solution = problem.tune(prior, n_trials)
    solution = problem.with_remainder(solution, prior.noise)
    tuned, likelier = group.agree((tuned, solution.loss < plain.loss))
    if not likelier:
        return best
    problem = TangentProblem(spectrum, tangents, training)
    checked = error(problem.with_remainder(problem.solve(tuned), prior.noise).arrows)
    if checked > 1.1 * best.error:
        return best
    return Regressed(spectrum, moments, tuned, solution.arrows, True, checked, gram)


def typical_speed(moments: Moments) -> float:
    return float((moments.energy.sum() / moments.count).sqrt())


def assemble(
    basis: DiffusionBasis, fit: Regressed, fixed_attraction: float | None, attraction: float
) -> Model:
    spectrum, prior, (_, d, m) = fit.spectrum, fit.prior, basis.tangents.shape
    root = math.sqrt(basis.volume)
    deviations = (prior.gains(spectrum.decays) * (prior.noise or prior.ridge)).sqrt()
    # The likelihood may pick a prior far wider than the field; steps are sized by the field.
    deviations = deviations * (
        (typical_speed(fit.moments) or 1.0) / math.sqrt(d) / deviations.norm()
    )
    frame, coefficients = coordinate_frame(basis, root * fit.arrows, root * deviations)
    share = 0.1 * m / (d - m) if fit.tangent else 1.0
    speed = typical_speed(fit.moments)
    rates = Rates.choose(fixed_attraction, attraction, speed, spectrum.bandwidth, share)
    report = FitReport(
        regression="LeastSquares",
        n_samples=round(float(fit.moments.count)),
        manifold_dim=basis.manifold_dim,
        n_landmarks=len(basis.points),
        n_eigenpairs=len(basis.eigenvalues),
        n_functions=len(fit.arrows),
        bandwidth=basis.bandwidth,
        attraction=rates.attraction,
        ridge=prior.ridge,
        smoothness=prior.smoothness,
        noise=math.sqrt(prior.noise),
        column_scales=tuple(basis.scales.tolist()) if torch.any(basis.scales != 1) else None,
        validation_nmse=fit.error,
    )
    posterior = posterior_root(fit.moments, prior, spectrum.decays, basis.volume)
    table = spectrum.table(fit.arrows) * basis.scales
    return Model(basis, frame, coefficients, table, posterior, rates, report)
