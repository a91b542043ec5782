"""The default regression, on a basis that is already chosen."""

from dataclasses import replace
from functools import reduce
from operator import add

import torch

from torchsec.fitting.regression.features import Features
from torchsec.fitting.regression.jacobians import Slopes
from torchsec.fitting.regression.model import Model
from torchsec.fitting.regression.prior import Prior
from torchsec.fitting.regression.samples import Batch, Samples
from torchsec.fitting.regression.solve import TangentProblem, solve_by_component
from torchsec.fitting.settings import LeastSquares
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.moments import Moments

# The tangent solve is cubic in landmarks x dimension. Past this, the field is projected instead.
MAX_TANGENT_UNKNOWNS = 2100
# Below this NMSE there is too little noise for tangency to remove.
NOISELESS = 1e-7
# A mode is kept if the prior gives it this fraction of the noise in its coefficient.
VISIBLE = 0.02


def joint_moments(features: Features, values: torch.Tensor, batch: Batch) -> Moments:
    """Of the arrows, then of the centred points. `values` are the features at the batch."""
    centred = batch.points - features.spectrum.centre
    return Moments.of(values, torch.cat([batch.velocities, centred], 1))


def split_moments(moments: Moments) -> tuple[Moments, Moments]:
    """`joint_moments` as those of the arrows, and those of the points."""
    d = moments.cross.shape[1] // 2
    return moments.columns(slice(d)), moments.columns(slice(d, None))


def all_moments(features: Features, samples: Samples) -> Moments:
    """`joint_moments` of all the samples, summed over chunks and ranks."""
    n, d = features.spectrum.points.shape
    batches = samples.chunks(max(n, features.size) + 2 * d)
    parts = (joint_moments(features, features(x.points, x.inputs), x) for x in batches)
    return reduce(add, parts).summed(samples.group)


def modes_in_reach(
    features: Features, prior: Prior, samples: Samples, regression: LeastSquares
) -> int:
    """A generous count of the modes that all the samples may lift above the noise."""
    signal = prior.gains(features.decays) * samples.n_rows
    visible = samples.group.agree(int((signal > VISIBLE / 100).sum()))
    return min(max(visible + visible // 4 + 16, regression.n_functions or 0), len(signal))


def regress(
    basis: DiffusionBasis,
    features: Features,
    moments: Moments,
    first_fold: Moments,
    samples: Samples,
    regression: LeastSquares,
    slopes: Slopes | None = None,
) -> Model:
    """Ridge regression of the arrows on the features, under the smoothness prior.

    With features F and the prior's variances D, in units of the noise's, the coefficients solve
    (F'F + D^-1) c = F'v. That is done for each component on its own, and on a curved manifold
    also among tangent fields. The tangent solution is kept if its marginal likelihood is higher,
    unless it does clearly worse on the first fold.

    Args:
        basis: The manifold, with its tangents.
        features: The trend and the modes. Modes that the noise hides are dropped.
        moments: Of the arrows on the features, over all the samples.
        first_fold: The same over the fold that is held out to measure the error.
        samples: The points, arrows and inputs, in the scaled columns.
        regression: What the user fixed.
        slopes: The moments of any known Jacobians, which join those of the arrows.

    Returns:
        The model on all the samples. Its `error` is the first fold's NMSE when that is left out.

    Raises:
        ValueError: `regression.n_functions` is more than the basis has.
    """
    group, (n, d, m) = samples.group, basis.tangents.shape
    arrows = moments
    if slopes:
        moments, first_fold = moments + slopes.whole, first_fold + slopes.folds[0]
    prior = features.choose_prior(moments, regression)
    signal = prior.gains(features.decays) * moments.count * (d / (m or d))
    if slopes:
        # A mode that the arrows' noise hides may still show in the slopes.
        signal = prior.gains(features.decays) * features.of_modes(moments).gram.diagonal()
        prior = replace(prior, noise=slopes.noise)
    count = regression.n_functions or max(int((signal > VISIBLE).sum()), 2 * (m or d) + 1)
    if (regression.n_functions or 0) > len(signal):
        raise ValueError(
            f"n_functions={count} is more than the basis's {len(signal)} eigenpairs. Lower it."
        )
    prior, count = group.agree((prior, count))
    features = features.truncated(count)
    moments = moments.truncated(features.size)
    training = moments - first_fold.truncated(features.size)
    points, truth, inputs, _ = samples.fold(0)
    energy = samples.total(truth.square().sum()) or 1.0

    def checked(model: Model, without_first_fold: torch.Tensor) -> Model:
        flow = replace(model, coefficients=without_first_fold).flow()
        predicted = flow.velocity(points * basis.scales, inputs) / basis.scales
        return replace(model, error=samples.total((predicted - truth).square().sum()) / energy)

    gains = features.gains(prior, moments)
    plain, partial = (solve_by_component(x, gains, prior.noise) for x in (moments, training))
    best = Model(basis, features, plain.arrows, arrows.truncated(features.size), prior)
    best = replace(best, slopes=slopes.whole.truncated(features.size) if slopes else None)
    best = checked(best, partial.arrows)
    if m == 0 or best.error < NOISELESS:
        return best
    if n * m > MAX_TANGENT_UNKNOWNS or features.n_trend:
        other = checked(replace(best, tangent=True, projected=True), partial.arrows)
        return other if other.error < 1.01 * best.error else best

    spectrum = features.spectrum.truncated(features.n_modes)
    problem = TangentProblem(spectrum, basis.tangents, moments)
    tuned, solution = problem.tune(prior, 0 if regression.ridge else 3)
    solution = problem.with_remainder(solution, prior.noise)
    tuned, likelier = group.agree((tuned, solution.loss < plain.loss))
    if not likelier:
        return best
    problem = TangentProblem(spectrum, basis.tangents, training)
    other = replace(best, coefficients=solution.arrows, prior=tuned, tangent=True)
    other = checked(other, problem.with_remainder(problem.solve(tuned), prior.noise).arrows)
    return best if other.error > 1.1 * best.error else other
